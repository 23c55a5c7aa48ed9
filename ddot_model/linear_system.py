"""A problem given by its matrices. Its formulas are written out only if something asks for them."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp

from ddot_model.errors import ProblemError, Unavailable
from ddot_model.grid import Counts, Grid
from ddot_model.problem import Problem
from ddot_model.structure.actuation import Actuation, full_actuation
from ddot_model.structure.linear_quadratic import LinearQuadratic
from ddot_model.symbolic import algebra
from ddot_model.system import System
from ddot_model.values import Floats, FrozenMapping, finite_array, read_only

#: The key under which a document holds the matrices.
KEY = "linear_quadratic"
_MATRICES = ("A", "B", "Q", "R", "N", "drift")
_SETTINGS = ("steps", "initial", "target", "grid", "name")
#: The dynamics are solved for the controls only up to this many states, and without a grid only
#: up to this many entries of A.
_MOST_SOLVED_STATES = 6
_FEW_ENTRIES = 16
#: A formulation that works on formulas is refused beyond this many coefficients.
_MOST_TERMS = 600


def linear_quadratic(
    A: Any,
    B: Any = None,
    Q: Any = None,
    R: Any = None,
    *,
    steps: int,
    initial: Any,
    target: Any = None,
    N: Any = None,
    drift: Any = None,
    grid: Grid | Counts | None = None,
    name: str = "",
) -> Problem:
    """The problem x[k + 1] = A x + B u + drift with the stage cost x'Qx + u'Ru + 2 x'Nu.

    The states x1, x2, ... and the controls u1, u2, ... are unbounded. Each matrix, and the drift,
    may be a stack with one for each stage.

    Parameters
    ----------
    A
        A square matrix, or a discrete-time state-space system (python-control, `scipy.signal`),
        which then gives B too.
    B
        One column for each control; a flat list is one column. The identity if left out.
    Q, R
        A number stands for that multiple of the identity. Left out, Q is 0 and R the identity.
    N, drift
        Zero if left out.
    steps, initial, target, grid, name
        As for `Problem`.

    Examples
    --------
    >>> linear_quadratic([[1, 1], [0, 1]], [0, 1], steps=3, initial=[[0, 0]], target=[[1, 0]])
    Problem(linear-quadratic; 2 states, 1 control; 3 steps)
    """
    if hasattr(A, "dt") or hasattr(A, "ninputs"):
        A, B = _state_space(A, B)
    given = dict(zip(_MATRICES, (A, B, Q, R, N, drift), strict=True))
    return LinearProblem(given, steps, initial, target, grid, name)


class LinearProblem(Problem):
    """What `linear_quadratic` returns (internal)."""

    _given: Mapping[str, Floats]

    def __init__(
        self, given: Mapping[str, Any], steps: int, initial: Any, target: Any, grid: Any, name: str
    ) -> None:
        arrays = _shaped(given)
        states, controls = (
            {f"{letter}{i + 1}": (-np.inf, np.inf) for i in range(count)}
            for letter, count in zip("xu", arrays["B"].shape[1:], strict=True)
        )
        self._declare(states, controls, {}, (), steps, grid, name)
        for key, stack in arrays.items():
            if len(stack) not in (1, self.steps):
                raise ProblemError(
                    f"{key}: it has {len(stack)} stages, but steps is {self.steps}; give one {key} "
                    "for all stages, or one for each"
                )
        self._set(_given=FrozenMapping(arrays), forbidden=())
        self._place(initial, target)

    def to_document(self) -> dict[str, Any]:
        """What a document holds in place of the variables and the formulas."""
        return {KEY: {key: (v[0] if len(v) == 1 else v).tolist() for key, v in self._given.items()}}

    def replace(self, **changes: Any) -> Problem:
        """A copy with some arguments changed: those of `linear_quadratic`, or of `Problem`."""
        if not changes.get("parameters"):
            changes.pop("parameters", None)
        own = {key: changes.pop(key) for key in (*_MATRICES, *_SETTINGS) if key in changes}
        if changes:  # bounds or formulas: the result is an ordinary problem
            matrices = {key: own.pop(key) for key in _MATRICES if key in own}
            return Problem.replace(self.replace(**matrices), **own, **changes)
        kept = {**self._given, **{key: getattr(self, key) for key in _SETTINGS}}
        for place, match in zip(("initial", "target"), self.matches, strict=True):
            kept[place] = match.around(kept[place])
        if hasattr(own.get("A"), "dt"):
            del kept["B"]
        return linear_quadratic(**kept | own)

    def __repr__(self) -> str:
        counts = {"state": len(self.states), "control": len(self.controls), "step": self.steps}
        states, controls, steps = (f"{n} {word}{'s' * (n != 1)}" for word, n in counts.items())
        return f"Problem(linear-quadratic; {states}, {controls}; {steps})"

    def __getstate__(self) -> dict[str, Any]:
        derived = ("matrices", "dynamics", "cost")
        return {key: each for key, each in super().__getstate__().items() if key not in derived}

    @cached_property
    def matrices(self) -> LinearQuadratic:
        n, m = len(self.states), len(self.controls)
        stacks = {"q": np.zeros((1, n)), "r": np.zeros((1, m)), "constant": np.zeros(1)}
        return LinearQuadratic(
            **{
                key: np.broadcast_to(stack, (self.steps, *stack.shape[1:]))
                for key, stack in {**stacks, **self._given}.items()
            }
        )

    @cached_property
    def dynamics(self) -> Mapping[sp.Symbol, sp.Expr]:  # type: ignore[override]
        A, B, drift = (self._given[key] for key in ("A", "B", "drift"))
        x, u = list(self.states), list(self.controls)
        return FrozenMapping(
            {
                state: _sum(A[:, i], x) + _sum(B[:, i], u) + _coefficient(drift[:, i])
                for i, state in enumerate(x)
            }
        )

    @cached_property
    def cost(self) -> sp.Expr:  # type: ignore[override]
        x, u = list(self.states), list(self.controls)
        terms = [_sum(2 * self._given["N"][:, i], [a * b for b in u]) for i, a in enumerate(x)]
        for key, z in (("Q", x), ("R", u)):
            upper = self._given[key] * (2 - np.eye(len(z)))
            terms += [_sum(upper[:, i, i:], [a * b for b in z[i:]]) for i, a in enumerate(z)]
        return sp.Add(*terms)

    @cached_property
    def system(self) -> System:
        return _LinearSystem(self)

    @property
    def disturbed(self) -> System:
        return self.system

    @cached_property
    def actuation(self) -> Actuation | None:
        n, stages = len(self.states), max(map(len, self._given.values()))
        wanted = self.grid.bounds is not None or n * n * stages <= _FEW_ENTRIES
        return full_actuation(self.system) if wanted and n <= _MOST_SOLVED_STATES else None


class _LinearSystem(System):
    """A system that computes with its matrices, and has formulas on demand."""

    _problem: LinearProblem

    def __init__(self, problem: LinearProblem) -> None:
        vars(self).update(
            _problem=problem,
            x=tuple(problem.states),
            u=tuple(problem.controls),
            k=algebra.symbol("k"),
            forbidden=sp.false,
            forbidden_states=sp.false,
            state_bounds=read_only(np.array(list(problem.states.values()))),
            control_bounds=read_only(np.array(list(problem.controls.values()))),
            periodic=problem._periodic_mask(),
            has_edges=False,
            cost_has_pole=False,
            time_invariant=all((each == each[0]).all() for each in problem._given.values()),
        )

    @cached_property
    def f(self) -> tuple[sp.Expr, ...]:  # type: ignore[override]
        return tuple(self._written_out().dynamics.values())

    @cached_property
    def L(self) -> sp.Expr:  # type: ignore[override]
        return self._written_out().cost

    def step(self, k: int, x: Floats, u: Floats) -> Floats:
        given = self._problem.matrices
        return x @ given.A[k].T + u @ given.B[k].T + given.drift[k]

    def cost(self, k: int, x: Floats, u: Floats) -> Floats:
        given = self._problem.matrices
        by_state = (x @ given.Q[k] * x).sum(axis=-1)
        return by_state + ((u @ given.R[k] + 2 * x @ given.N[k]) * u).sum(axis=-1)

    def _written_out(self) -> LinearProblem:
        stacks = self._problem._given.values()
        terms = sum(np.count_nonzero(np.diff(each, axis=0, prepend=0)) for each in stacks)
        if terms > _MOST_TERMS:
            raise Unavailable(
                f"it needs formulas, and these matrices would make {terms:,} terms; only the "
                "Gaussian formulations and linear-quadratic work on the matrices themselves"
            )
        return self._problem


def _state_space(system: Any, B: Any) -> tuple[Any, Any]:
    if not (hasattr(system, "A") and hasattr(system, "B")):
        raise ProblemError("A: the system must be in state-space form; convert it with control.ss")
    if not system.dt:
        raise ProblemError(
            "A: the system is not in discrete time; sample it first, as in control.c2d(system, 0.1)"
        )
    if B is not None:
        raise ProblemError("B: the system has its own; leave B out, and pass Q and R by name")
    return system.A, system.B


def _shaped(given: Mapping[str, Any]) -> dict[str, Floats]:
    """Every array checked, with a first axis for the stages, which may have length 1."""
    arrays = {key: finite_array(each, key) for key, each in given.items() if each is not None}
    if "A" not in arrays:
        raise ProblemError("A: expected a square matrix, got None")
    A = np.atleast_2d(arrays["A"])
    if A.ndim > 3 or A.shape[-1] != A.shape[-2] or not A.size:
        raise ProblemError(
            f"A: expected a square matrix, or one for each stage, got shape {arrays['A'].shape}"
        )
    n = A.shape[-1]
    B = arrays.get("B", np.eye(n))
    m = max(B.shape[-1], 1) if B.ndim > 1 else 1 if B.ndim else n
    shapes = {"A": (n, n), "B": (n, m), "Q": (n, n), "R": (m, m), "N": (n, m), "drift": (n,)}
    stacks = {}
    for key, shape in shapes.items():
        array = arrays.get(key, np.array(float(key in ("B", "R"))))
        if array.ndim == 0 and key in ("B", "Q", "R"):
            array = array * np.eye(*shape)
        elif array.ndim == 0 and not array:
            array = np.zeros(shape)
        elif array.ndim < 2 and array.size == np.prod(shape) == max(shape):
            array = array.reshape(shape)
        if array.shape[-len(shape) :] != shape or array.ndim > len(shape) + 1 or not array.size:
            raise ProblemError(
                f"{key}: with {n} state(s) and {m} control(s) it must have shape {shape}, or "
                f"(steps, {', '.join(map(str, shape))}); got {array.shape}"
            )
        stack = array.reshape(-1, *shape)
        stacks[key] = read_only(_symmetric(stack, key) if key in ("Q", "R") else stack)
    return stacks


def _symmetric(stack: Floats, key: str) -> Floats:
    mirrored, roots = stack.swapaxes(1, 2), np.sqrt(np.abs(stack.diagonal(axis1=1, axis2=2)))
    sizes = np.maximum(np.abs(stack), roots[:, :, None] * roots[:, None, :])
    if (np.abs(stack - mirrored) > 1e-5 * sizes).any():  # wide enough for single precision
        raise ProblemError(f"{key}: the matrix is not symmetric")
    return stack / 2 + mirrored / 2


def _coefficient(by_stage: Floats) -> sp.Expr:
    """A number, or a function of the stage if it changes."""
    changes = np.flatnonzero(np.diff(by_stage)).tolist()
    values = [sp.Rational(algebra.rational(float(by_stage[i]))) for i in (*changes, -1)]
    if not changes:
        return values[0]
    conditions = [*(algebra.symbol("k") <= stage for stage in changes), sp.true]
    return sp.Piecewise(*zip(values, conditions, strict=True), evaluate=False)


def _sum(weights: Floats, terms: Sequence[sp.Expr]) -> sp.Expr:
    """The terms, weighted by the columns of `weights`, whose rows are the stages."""
    used = np.flatnonzero(weights.any(axis=0)).tolist()
    return sp.Add(*(_coefficient(weights[:, j]) * terms[j] for j in used))
