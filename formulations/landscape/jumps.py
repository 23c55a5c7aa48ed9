"""Jumps in the dynamics or the cost, which a solver that follows slopes cannot see.

The commonest is a set-up cost, which is spared only if a control is exactly at rest.
"""

from collections.abc import Callable

import numpy as np

from ddot_model.problem import Problem
from ddot_model.values import Floats, Mask
from formulations.landscape.scales import Scales
from formulations.landscape.smoothness import charging, kink, kink_on_a_path

_SAMPLES, _PIECES, _LEVELS = 128, 16, 6
#: In the typical size of a state, or of a trajectory's cost.
_NOTABLE = 1e-6


def special_at_rest(problem: Problem, scales: Scales) -> Mask:
    """For each control, whether a move changes by a step as soon as it leaves rest."""
    special = np.zeros(len(scales.rest), dtype=bool)
    if kink(problem.system) is None:
        return special
    effects, x = (
        _effects(problem, scales),
        samples_round(problem, scales, 0)[:, : len(scales.centre)],
    )
    still = np.hstack([x, np.tile(scales.rest, (len(x), 1))])
    for axis, sign in np.ndindex(len(special), 2):
        push = np.zeros(still.shape[1])
        push[len(scales.centre) + axis] = (-1) ** sign * scales.controls[axis]
        low, high = problem.system.control_bounds[axis]
        if low <= scales.rest[axis] + 1e-4 * push.sum() <= high:
            near, far = (np.abs(effects(still + t * push) - effects(still)) for t in (1e-7, 1e-4))
            special[axis] |= bool(((near > _NOTABLE) & (near > far / 2)).any())
    return special


def has_jumps(problem: Problem, scales: Scales) -> bool:
    """Whether the dynamics or the cost jump along some of many lines, each searched ever closer."""
    if jumps_at_a_seam(problem, scales):
        return True
    if kink_on_a_path(problem) is None:
        return False
    effects, rows = _effects(problem, scales), np.arange(_SAMPLES)
    start, end = (samples_round(problem, scales, seed) for seed in (1, 2))
    for _ in range(_LEVELS):
        points = np.linspace(start, end, _PIECES + 1)
        rises = np.diff(effects(points), axis=0)
        odd = np.abs(rises - np.median(rises, axis=0)).max(axis=-1)
        piece = odd.argmax(axis=0)
        start, end = points[piece, rows], points[piece + 1, rows]
    return bool(odd.max() > _NOTABLE or scales.special.any())


def jumps_at_a_seam(problem: Problem, scales: Scales) -> bool:
    """Whether a formula differs at the two ends of a periodic state, which are one point."""
    system, n = problem.system, len(scales.centre)
    if not system.periodic.any():
        return False
    effects, z = _effects(problem, scales), samples_round(problem, scales, 0)
    limited = {each.quantity: each.stages for each in problem.limits}
    for axis in np.flatnonzero(system.periodic):
        sides = np.array([z, z])
        sides[..., axis] = system.state_bounds[axis, :, None]
        gaps = np.ptp(effects(sides), axis=0)
        if (gaps > _NOTABLE).any():
            return True
        for formula, stages in limited.items():
            quantity = charging(system, formula).cost
            for k in {stages[0], stages[-1]}:
                size = np.abs(np.nan_to_num(quantity(k, z[:, :n], z[:, n:]))).max()
                if (np.ptp(quantity(k, sides[..., :n], sides[..., n:]), 0) > _NOTABLE * size).any():
                    return True
    return False


def samples_round(problem: Problem, scales: Scales, seed: int) -> Floats:
    """Rows (x, u) round the marginals."""
    system = problem.system
    centre, sizes = np.append(scales.centre, scales.rest), np.append(scales.states, scales.controls)
    low, high = np.vstack([system.state_bounds, system.control_bounds]).T
    box = np.maximum(centre - 2 * sizes, low), np.minimum(centre + 2 * sizes, high)
    return np.random.default_rng(seed).uniform(*box, (_SAMPLES, len(centre)))


def _effects(problem: Problem, scales: Scales) -> Callable[[Floats], Floats]:
    """Rows (x, u) -> the cost and the shift of the state at a few stages, in typical sizes."""
    system, n = problem.system, len(scales.centre)

    def effects(z: Floats) -> Floats:
        x, u, columns = z[..., :n], z[..., n:], []
        for k in {0, problem.steps // 2, problem.steps - 1}:
            columns.append(system.cost(k, x, u)[..., None] / scales.cost)
            columns.append(system.difference(system.step(k, x, u), x) / scales.states)
        if problem.target is None:
            columns.append(problem.final_cost(x)[..., None] / scales.cost)
        return np.nan_to_num(np.concatenate(columns, axis=-1), posinf=0, neginf=0)

    return effects
