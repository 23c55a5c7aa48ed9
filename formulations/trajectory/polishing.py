"""From a trajectory that nearly keeps the dynamics to one that keeps them to rounding.

A solver's tolerance is not enough for an upper bound. An unstable system magnifies a miss of
1e-12 until that alone steers it to the target, and then no real trajectory need be near. Newton's
method, with the given ends fixed and the least change in each step, removes the misses or fails to.
Even rounding can steer such a system, so what is left must be one that small changes could undo.
"""

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.linalg import splu

from ddot_model.problem import Problem
from ddot_model.values import Floats
from formulations.landscape.scales import Scales
from formulations.trajectory.curves import Curve, replay

_ROUNDS = 25
_ROUNDING = 16 * float(np.finfo(np.float64).eps)
_DIFFERENCE, _DAMPING = 1e-7, 1e-14
#: In `Scales`: the changes that count as small, for what is free and for what is on a bound, is
#: held at rest, or is a given end point.
_SMALL, _SMALL_IF_FIXED = 1e-6, 1e-10


def polished(problem: Problem, scales: Scales, curve: Curve) -> Curve | None:
    """A nearby trajectory whose steps miss only by rounding that is harmless, or None."""
    system, steps, n = problem.system, problem.steps, len(scales.states)
    # Row k holds (x[k], u[k]); the last row's controls are padding.
    z = np.hstack([curve.states, np.vstack([curve.controls, curve.controls[-1:]])])
    sizes = np.concatenate([scales.states, scales.controls])
    walls = np.where(system.periodic[:, None], [-np.inf, np.inf], system.state_bounds)
    lower, upper = np.vstack([walls, system.control_bounds]).T
    free = np.ones(z.shape, dtype=bool)
    free[0, :n] = free[-1] = False
    free[-1, :n] = problem.target is None
    free[:-1, n:] &= ~scales.held(curve.controls)
    for _ in range(_ROUNDS):
        landed, slopes = _linearised(problem, z, sizes)
        misses = system.difference(landed, z[1:, :n])
        terms = np.abs(z[1:, :n]) + np.einsum("kij,kj->ki", np.abs(slopes), np.abs(z[:-1]))
        # Constants of the dynamics, and the wrapping of an angle, round too.
        terms += np.abs(landed - np.einsum("kij,kj->ki", slopes, z[:-1]))
        terms += np.where(system.periodic, np.abs(system.state_bounds).max(axis=1), 0)
        if not np.isfinite(misses + terms).all():
            return None
        here = sparse.block_diag([*map(sparse.coo_array, slopes * sizes / scales.states[:, None])])
        there = sparse.kron(sparse.eye_array(steps, steps + 1, k=1), np.eye(n, len(sizes)))
        J = (there - sparse.hstack([here, sparse.csr_array((steps * n, len(sizes)))])).tocsc()
        if (np.abs(misses) <= _ROUNDING * (terms + scales.states)).all():
            # A state that a step leaves exactly as it is has not been rounded.
            rounded = (landed != z[:-1, :n]) | (landed != z[1:, :n])
            rounding = (np.abs(misses) + np.finfo(np.float64).eps * terms * rounded) / scales.states
            room = np.where(free & (z > lower) & (z < upper), _SMALL, _SMALL_IF_FIXED)
            room[:, :n] += 64 * rounding.sum(axis=0)
            room[0, :n] = room[-1, n:] = 0
            real = _undone_within(J, room.ravel(), rounding.ravel())
            return _recosted(problem, scales, curve, z[:, :n], z[:-1, n:]) if real else None
        J = J[:, free.ravel()]
        normal = J @ J.T
        normal += sparse.diags_array(_DAMPING * np.maximum(normal.diagonal(), 1e-30))
        change = np.zeros(z.shape)
        change[free] = J.T @ splu(normal.tocsc()).solve((misses / scales.states).ravel())
        z = z + change * sizes
        free &= (z >= lower) & (z <= upper)
        z = np.clip(z, lower, upper)
    return None


def _undone_within(J: sparse.csc_array, room: Floats, misses: Floats) -> bool:
    """Whether changes within `room` cancel misses of these sizes, with a few choices of sign."""
    A = (J @ sparse.diags_array(room / _SMALL)).tocsc()
    system = sparse.block_array([[_SMALL * sparse.eye_array(A.shape[1]), A.T], [A, None]])
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(misses), 4))
    signs[:, 0] = 1
    wanted = misses[:, None] * signs / _SMALL
    try:
        changes = splu(system.tocsc()).solve(np.vstack([np.zeros((A.shape[1], 4)), wanted]))
    except RuntimeError:  # it is singular to working precision
        return False
    changes = changes[: A.shape[1]]
    left = np.abs(A @ changes - wanted).max()
    return bool(np.abs(changes).max() <= 1 and left <= 1e-3 * np.abs(wanted).max())


def _linearised(problem: Problem, z: Floats, sizes: Floats) -> tuple[Floats, Floats]:
    """Where each step lands, and its derivatives in (x, u) by central differences."""
    system, n = problem.system, len(problem.states)
    nudges = _DIFFERENCE * np.diag(sizes)
    around = z[:-1, None] + np.vstack([np.zeros(len(sizes)), nudges, -nudges])
    ends = np.array([system.step(k, system.wrap(w[:, :n]), w[:, n:]) for k, w in enumerate(around)])
    rises = system.difference(*np.split(ends[:, 1:], 2, axis=1))
    return ends[:, 0], np.nan_to_num(rises.transpose(0, 2, 1) / (2 * nudges.diagonal()))


def _recosted(problem: Problem, scales: Scales, curve: Curve, x: Floats, u: Floats) -> Curve | None:
    defects, costs, forbidden = replay(problem, problem.system.wrap(x)[None], u[None])
    if forbidden.any() or not np.isfinite(costs).all():
        return None
    defect = float((defects / scales.states).max())
    return curve._replace(states=x, controls=u, cost=float(costs.sum()), defect=defect)
