"""The matrices of a linear system as its user gives them: checked, and sampled in time."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ddot_model.errors import ProblemError
from ddot_model.values import Floats, finite_array, read_only

MATRICES = ("A", "B", "Q", "R", "N", "drift", "Qf", "noise")


def is_system(value: Any) -> bool:
    """Whether it is a system of python-control or `scipy.signal`, in any form."""
    return hasattr(value, "dt") or hasattr(value, "ninputs")


def state_space(system: Any, B: Any, time_step: Any) -> tuple[Any, Any]:
    """A and B of a system, which has to be in continuous time exactly if there is a `time_step`."""
    if not (hasattr(system, "A") and hasattr(system, "B")):
        raise ProblemError(
            "A: the system must be in state-space form; convert it with control.ss or its to_ss()"
        )
    if not system.dt and time_step is None:
        raise ProblemError(
            "A: the system is not in discrete time; give the length of a step, as in time_step=0.1"
        )
    if system.dt and time_step is not None:
        raise ProblemError("time_step: the system is in discrete time already; leave it out")
    if B is not None:
        raise ProblemError("B: the system has its own; leave B out, and pass Q and R by name")
    return system.A, system.B


def shaped(given: Mapping[str, Any]) -> dict[str, Floats]:
    """Every array checked, with a first axis for the stages, which may have length 1.

    `Qf` and `noise` are there only if they were given.
    """
    arrays = {key: finite_array(_dense(x), key) for key, x in given.items() if x is not None}
    if "A" not in arrays:
        raise ProblemError("A: expected a square matrix, got None")
    A = np.atleast_2d(arrays["A"])
    if A.ndim > 3 or A.shape[-1] != A.shape[-2] or not A.size:
        raise ProblemError(
            f"A: expected a square matrix, or one for each stage, got shape {arrays['A'].shape}"
        )
    n = A.shape[-1]
    m = _columns(arrays.get("B", np.eye(n)), n)
    shapes = {"A": (n, n), "B": (n, m), "Q": (n, n), "R": (m, m), "N": (n, m), "drift": (n,)}
    shapes |= {"Qf": (n, n)} if "Qf" in arrays else {}
    shapes |= {"noise": (n, _columns(arrays["noise"], n))} if "noise" in arrays else {}
    stacks = {}
    for key, shape in shapes.items():
        array = arrays.get(key, np.array(float(key in ("B", "R"))))
        if array.ndim == 0 and key in ("B", "Q", "R", "Qf", "noise"):
            array = array * np.eye(*shape)
        elif array.ndim == 0 and not array:
            array = np.zeros(shape)
        elif array.ndim < 2 and array.size == np.prod(shape) == max(shape):
            array = array.reshape(shape)
        if key == "Qf" and array.shape not in (shape, (1, *shape)):
            raise ProblemError(
                f"Qf: with {n} state(s) it must have shape {shape}; got {array.shape}"
            )
        if array.shape[-len(shape) :] != shape or array.ndim > len(shape) + 1 or not array.size:
            raise ProblemError(
                f"{key}: with {n} state(s) and {m} control(s) it must have shape {shape}, or "
                f"(steps, {', '.join(map(str, shape))}); got {array.shape}"
            )
        stack = array.reshape(-1, *shape)
        stacks[key] = read_only(_symmetric(stack, key) if key in ("Q", "R", "Qf") else stack)
    return stacks


def sampled(given: Mapping[str, Floats], time_step: float) -> dict[str, Floats]:
    """The steps of dx = (A x + B u + drift) dt + noise dW, with u held and the cost a rate.

    In z = (1, x, u) that is dz = M z dt + ..., with the cost z'Wz. The result has the further keys
    q, r and `constant`, for the terms that the drift and the noise add to the cost of a step.
    """
    (n, m), count = given["B"].shape[1:], max(map(len, given.values()))
    x, u = slice(1, 1 + n), slice(1 + n, None)
    M, W, D = np.zeros((3, count, 1 + n + m, 1 + n + m))
    M[:, x, 0], M[:, x, x], M[:, x, u] = given["drift"], given["A"], given["B"]
    W[:, x, x], W[:, u, u] = given["Q"], given["R"]
    W[:, x, u], W[:, u, x] = given["N"], given["N"].swapaxes(1, 2)
    with np.errstate(all="ignore"):
        if "noise" in given:
            D[:, x, x] = given["noise"] @ given["noise"].swapaxes(1, 2)
        steps = [_integrals(*each, time_step) for each in zip(M, W, D, strict=True)]
    F, W, D = (np.array(each) for each in zip(*steps, strict=True))
    if not all(np.isfinite(each).all() for each in (F, W, D)):
        raise ProblemError("time_step: the state overflows within one step; use a shorter one")
    found = {"A": F[:, x, x], "B": F[:, x, u], "drift": F[:, x, 0], "constant": W[:, 0, 0]}
    found |= {"Q": W[:, x, x], "R": W[:, u, u], "N": W[:, x, u]}
    found |= {"q": 2 * W[:, 0, x], "r": 2 * W[:, 0, u]}
    if "noise" in given:
        found["noise"] = np.array([_root(each) for each in D[:, x, x]])
    return {**given, **{key: read_only(each.copy()) for key, each in found.items()}}


def _integrals(M: Floats, W: Floats, D: Floats, length: float) -> tuple[Floats, Floats, Floats]:
    """Over a time of this `length`: the transition, the cost's form, and the noise's covariance.

    Van Loan's block exponentials hold exp(-M t), which overflows for a fast stable mode. So they
    are taken over a short time, which is then doubled.
    """
    from scipy.linalg import expm

    reach, size = np.abs(M).sum(axis=0).max() * length, len(M)
    if not (np.isfinite(reach) and np.isfinite(D).all()):
        return M + np.nan, W, D
    doublings = max(0, int(np.frexp(reach)[1]))
    h, zero = np.ldexp(length, -doublings), np.zeros_like(M)
    cost, spread = (np.abs(each).max() or 1.0 for each in (W, D))
    F = expm(h * M)
    blocks = expm(
        np.block([[-h * M.T, np.eye(size), zero], [zero, -h * M.T, W / cost], [zero, zero, h * M]])
    )
    W, twice = (cost * h * F.T @ blocks[at : at + size, 2 * size :] for at in (size, 0))
    W[0, 0] += h * (twice * D).sum()  # the cost of the noise that gathers within the step
    D = spread * h * F @ expm(np.block([[-h * M, D / spread], [zero, h * M.T]]))[:size, size:]
    for _ in range(doublings):
        gathered = (W * D).sum()
        F, W, D = F @ F, W + F.T @ W @ F, D + F @ D @ F.T
        W[0, 0] += gathered
    return F, (W + W.T) / 2, (D + D.T) / 2


def _root(covariance: Floats) -> Floats:
    std = np.sqrt(covariance.diagonal().clip(0))
    scale = np.where(std > 0, std, 1.0)
    values, vectors = np.linalg.eigh(covariance / scale / scale[:, None])
    return np.asarray(std[:, None] * vectors * np.sqrt(values.clip(0)))


def _columns(array: Floats, n: int) -> int:
    """A number is a multiple of the identity, and a flat list is one column."""
    return max(array.shape[-1], 1) if array.ndim > 1 else 1 if array.ndim else n


def _dense(value: Any) -> Any:
    """A sparse matrix, or a list of them, as arrays."""
    if isinstance(value, list | tuple):
        return [each.toarray() if hasattr(each, "toarray") else each for each in value]
    return value.toarray() if hasattr(value, "toarray") else value


def _symmetric(stack: Floats, key: str) -> Floats:
    mirrored, roots = stack.swapaxes(1, 2), np.sqrt(np.abs(stack.diagonal(axis1=1, axis2=2)))
    sizes = np.maximum(np.abs(stack), roots[:, :, None] * roots[:, None, :])
    if (np.abs(stack - mirrored) > 1e-5 * sizes).any():  # wide enough for single precision
        raise ProblemError(f"{key}: the matrix is not symmetric")
    return stack / 2 + mirrored / 2
