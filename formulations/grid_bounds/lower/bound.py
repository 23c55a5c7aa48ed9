"""The lower bound: <initial, v[0]> - <target, v[steps]>, for functions v that satisfy

    v[k](x) <= L(x, u) + v[k + 1](f(x, u))

at every allowed (x, u). The last function comes from the plan, and the others are swept from it.
With a free end it is 0, and the sweep is dynamic programming from below.
"""

import math
from collections.abc import Sequence

import numpy as np

from ddot_model.symbolic.ranges import value_range
from ddot_model.system import System
from ddot_model.values import Floats, Indices
from formulations.core.run import Run
from formulations.grid_bounds.arithmetic.intervals import EPSILON
from formulations.grid_bounds.ends import End
from formulations.grid_bounds.lower.layout import inner_edges
from formulations.grid_bounds.lower.pieces import Pieces, at_corners, joined_corners
from formulations.grid_bounds.lower.sweep import Sweep
from formulations.grid_bounds.lower.tangents import Tangents
from formulations.grid_bounds.moments import Moments, middles
from formulations.grid_bounds.search.plan import Plan
from formulations.grid_bounds.stages import StageFormulas

#: Values are cut off so many typical costs above the plan's, lest their rounding swamp the rest.
_HIGHEST = 1e4


def lower_bound(
    plan: Plan,
    ends: tuple[End, End],
    stages: Sequence[StageFormulas],
    cells: Sequence[int],
    run: Run,
) -> float:
    """The bound from about so many `cells` along each state."""
    system, model, (used, weights) = plan.model.system, plan.model, _trusted(plan)
    first = ends[0].edges(cells)
    initial = ends[0].moments(first)
    controls = plan.paths.controls[used]
    costs = model.values(plan.paths.states[used, :-1], controls)[0]
    size = float(weights @ np.abs(costs).sum(axis=1)) or model.cost_scale
    tolerance = size / math.prod(cells) ** (2 / len(cells))
    scale = np.sqrt(weights @ (controls**2).mean(axis=1))
    scale = np.where(scale > 1e-3 * model.control_scale, scale, model.control_scale)

    values = plan.matching.terminal[plan.heads[used]]
    if model.free:
        last = [np.union1d(each, np.clip(0.0, *each)) for each in system.state_bounds]
        nothing = at_corners(np.zeros([len(each) for each in last]))
        proved, arrival = Pieces.below(last, nothing, system.periodic), 0.0
    else:
        target = ends[1].moments(last := ends[1].edges(cells))
        known = Tangents.of(plan, used, model.steps, values, size)
        proved = _last_function(known, last, target.mass, tolerance, _HIGHEST * size)
        arrival = least_integral(proved, target, -1)
    for k in reversed(range(model.steps)):
        if run.should_stop():
            return -math.inf
        run.progress(f"lower bound, stage {k}")
        values = values + costs[:, k]
        edges = (
            [inner_edges(plan, k, axis, count) for axis, count in enumerate(cells)] if k else first
        )
        advice = Tangents.of(plan, used, k, values, size).advice(edges, tolerance, size)
        usual, highest = weights @ controls[:, k], values.max() + _HIGHEST * size
        sweep = Sweep(system, stages[k], proved, usual, scale, highest, run.should_stop)
        wanted = np.ones(advice.shape[1:], dtype=bool) if k else initial.mass > 0
        corners = sweep.corners(edges, wanted, advice)
        # A plane through a steep cell can dive far below anything that the Bellman equation allows.
        floor = _least_cost(system, stages[k]) + proved.least
        floor -= 4 * EPSILON * abs(floor)
        corners[:, corners.min(axis=0) < floor - size] = floor
        corners = joined_corners(corners, system.periodic) if k else corners
        proved = Pieces.below(edges, corners, system.periodic)
    bound = least_integral(proved, initial, 1) + arrival
    return bound - 2 * EPSILON * abs(bound)


def _least_cost(system: System, stage: StageFormulas) -> float:
    """At most the cost of any step at this stage."""
    sides = map(tuple, np.vstack([system.state_bounds, system.control_bounds]))
    box = dict(zip((*system.x, *system.u), sides, strict=True))
    return value_range(stage.cost, box)[0]


def _last_function(
    known: Tangents, edges: list[Floats], mass: Floats, tolerance: float, highest: float
) -> Pieces:
    """The plan's tangents, raised where that costs little, and barred off the target.

    The plan says little of the far tails, and values that are too low there would draw all paths.
    """
    nodes = [np.clip(each, *each[np.isfinite(each)][[0, -1]]) for each in edges]
    share = tolerance / np.count_nonzero(mass) / 4
    raised = np.where(mass > 0, share / (mass + share / highest), np.inf)
    return Pieces.below(
        edges, at_corners(known.at(nodes).values) + raised, known.model.system.periodic
    )


def _trusted(plan: Plan) -> tuple[Indices, Floats]:
    """The paths that carry mass, and their shares. Infeasible ones count only if all are so."""
    used = plan.used[plan.paths.feasible[plan.used]]
    used = used if len(used) else plan.used
    return used, plan.matching.masses[used] / plan.matching.masses[used].sum()


def least_integral(function: Pieces, moments: Moments, sign: int) -> float:
    """At most the integral of sign * function. A barred cell counts as the highest other."""
    found = function.coefficients.reshape(*moments.mass.shape, 4)
    held, known, n = moments.mass > 0, np.isfinite(found[..., 0]), moments.mass.ndim
    if np.isneginf(found[held, 0]).any() or not known[held].any():
        return -math.inf
    values = np.where(known, found[..., 0], found[known, 0].max())[held]
    slopes, mass = found[held, 1 : 1 + n].T, moments.mass[held]
    sides = zip(function.edges, np.nonzero(held), strict=True)
    places, radii = np.array([np.array(middles(each))[:, i] for each, i in sides]).swapaxes(0, 1)
    terms = sign * np.concatenate([mass * values, (slopes * moments.first[:, held]).ravel()])
    errors = moments.doubt[held] @ np.abs(values) + (np.abs(slopes) * moments.blur[:, held]).sum()
    errors += (mass + moments.doubt[held]) @ np.abs(found[held, 3] * radii.prod(axis=0))
    size = np.abs(terms).sum() + np.abs(slopes * places * mass).sum()
    return math.fsum(terms.tolist()) - float(errors + 64 * EPSILON * size)
