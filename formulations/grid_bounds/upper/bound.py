"""The cost of a true transport: a plan between sites in which each pair is joined by a tube.

A pair takes its share of the mass of its source, as the marginal spreads it there, to its share of
the mass of its sink. The cost on a tube is affine in both ends up to a proved error, so its mean
follows from the means of the two sites, whichever point is sent to which.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ddot_model.values import Floats, Indices, Mask
from formulations.core.trajectories import Trajectories
from formulations.grid_bounds.arithmetic.intervals import EPSILON
from formulations.grid_bounds.ends import Sites
from formulations.grid_bounds.search.plan import Plan
from formulations.grid_bounds.search.steering import MARGIN, Paths, gains, steer
from formulations.grid_bounds.stages import StageFormulas
from formulations.grid_bounds.upper.tubes import Costs, Tubes, tube_costs

#: Each further attempt at a tube keeps further from the constraints: (margin, caution).
_ATTEMPTS = ((MARGIN, 1e-5), (1e-3, 1e-3), (1e-2, 3e-2), (5e-2, 1.0), (0.25, 10.0))
_ROUNDS = 4
_NUMBERS_AT_ONCE = 60_000
#: The mass of a weighted point that may be lost to rounding.
_ROUNDING_MASS = 1e-14
_ALLOWANCE = 1e-12
#: The charge for stranded mass is not proved, so it may be only this share of the cost.
_MOST_CHARGE = 1e-5


class Upper(NamedTuple):
    """`routed` bounds the cost of moving all but the `stranded` mass. `bound` is for all of it.

    `curves` are the trajectories between the middles of the sites, and `allowance` is the
    difference that rounding alone explains.
    """

    bound: float
    routed: float
    stranded: float
    curves: Trajectories | None = None
    allowance: float = 0.0


def upper_bound(
    plan: Plan, ends: tuple[Sites, Sites], stages: Sequence[StageFormulas], seams: Mask
) -> Upper:
    """Prove the pairs that the plan uses. If some fail, match again without them."""
    count, n = plan.paths.states.shape[::2]
    costs = Costs(np.zeros(count), np.zeros((count, 2 * n)), np.full(count, np.inf))
    tried, paths = ~plan.paths.feasible, Paths(*(each.copy() for each in plan.paths))
    for left in range(_ROUNDS, -1, -1):
        fresh = plan.used[~tried[plan.used]]
        _prove(plan, ends, stages, seams, fresh, paths, costs)
        tried[fresh], proved = True, np.isfinite(costs.error)
        if proved[plan.used].all() or plan.should_stop():
            break
        plan = plan.matched(np.where(proved | (~tried & (left > 0)), paths.costs, np.inf))
    return _totalled(plan, ends, paths, costs)


def _prove(
    plan: Plan,
    ends: tuple[Sites, Sites],
    stages: Sequence[StageFormulas],
    seams: Mask,
    rows: Indices,
    paths: Paths,
    costs: Costs,
) -> None:
    """Fill in the `costs` of these rows, and their `paths` if those have to be moved."""
    model, system = plan.model, plan.model.system
    starts, goals = (np.stack([each.low, each.high], axis=1) for each in ends)
    size = max(200, _NUMBERS_AT_ONCE // (len(system.x) * (model.steps + 3)))
    for margin, caution in _ATTEMPTS:
        for first in range(0, len(rows), size):
            if plan.should_stop():
                return
            part = rows[first : first + size]
            start, goal, own = starts[plan.tails[part]], goals[plan.heads[part]], paths.take(part)
            if margin > MARGIN:
                own = steer(model, own, start.mean(1), goal.mean(1), plan.should_stop, 12, margin)
            step = gains(model, own, goal.mean(1), margin, caution)
            tubes = Tubes(own.states, own.controls, step.feedback, step.aim, start, goal)
            found = tube_costs(system, stages, seams, tubes, model.free)
            for column, values in zip((*paths, *costs), (*own, *found), strict=True):
                column[part] = values
        rows = rows[np.isinf(costs.error[rows]) & paths.feasible[rows]]


def _totalled(plan: Plan, ends: tuple[Sites, Sites], paths: Paths, costs: Costs) -> Upper:
    used = plan.used[np.isfinite(costs.error[plan.used])]
    if not len(used):
        return Upper(math.inf, math.inf, 1.0)
    masses, sites = plan.matching.masses[used], (plan.tails[used], plan.heads[used])
    centre, terms, error = (each[used] for each in costs)
    mean, blur = (
        np.hstack([getattr(end, key)[rows] for end, rows in zip(ends, sites, strict=True)])
        for key in ("mean", "blur")
    )
    means = centre + (terms * mean + np.abs(terms) * blur).sum(axis=1) + error
    spread = np.abs(terms).sum(axis=1) + error
    cheapest, dearest = float((centre - spread).min()), float((centre + spread).max())
    size = float(masses @ (np.abs(centre) + spread))
    routed = math.fsum((masses * means).tolist()) + 16 * EPSILON * size

    gaps = [
        np.abs(end.mass - np.bincount(rows, masses, len(end.mass)))
        for end, rows in zip(ends, sites, strict=True)
    ]
    stranded = max(float(gap.sum()) + end.left_out for gap, end in zip(gaps, ends, strict=True))
    doubt = sum(each.doubt for each in ends)
    # If every pair has a tube, any error in the masses can be mended along them.
    if len(used) < len(ends[0].mass) * len(ends[1].mass):
        stranded += doubt
    routed += doubt * (dearest - cheapest)
    charge = 2 * stranded * max(abs(cheapest), abs(dearest))
    negligible = stranded <= min(end.negligible for end in ends) and charge <= _MOST_CHARGE * size
    bound = routed + charge if negligible and all(map(_keeps_points, ends, gaps)) else math.inf
    own = paths.take(used)
    plain = plan.model.values(own.states[:, :-1], own.controls)[0].sum(axis=1)
    steps = plan.model.steps - plan.model.free
    curves = Trajectories(
        own.states[:, : steps + 1], own.controls[:, :steps], masses / masses.sum(), plain
    )
    return Upper(bound, routed, min(stranded, 1.0), curves, _ALLOWANCE * size)


def _keeps_points(end: Sites, gaps: Floats) -> bool:
    """Whether each weighted point is routed, however light it is."""
    return bool((gaps < np.minimum(_ROUNDING_MASS, end.mass / 2))[end.written].all())
