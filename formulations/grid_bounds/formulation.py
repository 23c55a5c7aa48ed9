"""Both sides of Theorem 1 for the continuous problem, proved on cells.

    lower = <initial, v[0]> - <target, v[steps]>,   with v[k](x) <= L(x, u) + v[k + 1](f(x, u))
    upper = the cost of a transport that takes all of the initial marginal to the target

The v[k] are multilinear on the cells of a grid, and their inequality is proved for every state and
control by interval arithmetic. The transport joins cells of the two marginals by tubes of true
trajectories. A search supplies the plan behind both, and nothing that it finds is believed. On a
smooth problem the two sides close like the square of the cells' width.

A target's terminal cost is a constant, which is enclosed by itself. With a free end nothing is
matched: the last v is the terminal cost, and each cell of the initial marginal has one tube.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import sympy as sp

from ddot_model.errors import ProblemError, Unavailable
from ddot_model.limits import NOTABLE_MASS
from ddot_model.marginals.simple import Points
from ddot_model.marginals.within import sample_within
from ddot_model.problem import Problem
from formulations.core.formulation import Formulation, Outcome, agree
from formulations.core.instance import Instance
from formulations.core.run import Run
from formulations.grid_bounds.arrival import mean_range
from formulations.grid_bounds.effort import SECONDS, Effort
from formulations.grid_bounds.ends import End
from formulations.grid_bounds.lower.bound import lower_bound
from formulations.grid_bounds.search.plan import find_plan, rescaled
from formulations.grid_bounds.search.seeds import grid_paths, scaled_model
from formulations.grid_bounds.stages import StageFormulas, all_stages, seams
from formulations.grid_bounds.upper.bound import Upper, upper_bound
from formulations.landscape.scales import likely_ends
from formulations.landscape.smoothness import has_moving_edge, kink_on_a_path, steered_end_cost
from formulations.results.curve_transport import TrajectoryTransport
from formulations.results.digits import rounded_outwards
from formulations.runtime.memory import require_memory

_MOST_STATES, _MOST_STEPS, _MOST_POINTS = 2, 200, 20_000
#: A default solve starts with this share of its work, which often reaches `tol` already.
_FIRST_SHARE = 1 / 16
#: The rounding of the cells' masses can add up to this.
_ROUNDING_MASS = 1e-11


@dataclass(frozen=True, eq=False)
class BoundsProgram:
    """The problem, with the effort to start from and the most that may be spent.

    For a free end, the second of the `ends` is only a point for the search to start from.
    """

    problem: Problem
    ends: tuple[End, End]
    stages: tuple[StageFormulas, ...]
    first: Effort
    most: Effort


class _Answer(NamedTuple):
    lower: float
    upper: Upper
    effort: Effort


def check(instance: Instance) -> None:
    problem = instance.continuous
    if len(problem.states) > _MOST_STATES:
        raise Unavailable(f"it needs one or two states, and this problem has {len(problem.states)}")
    if problem.steps > _MOST_STEPS:
        raise Unavailable(f"it needs at most {_MOST_STEPS} steps")
    problem.system.require_formulas()


def build(instance: Instance, run: Run) -> BoundsProgram:
    if run.solver_options:
        raise ProblemError(f"{run.solver} takes no solver options")
    problem, system = instance.continuous, instance.continuous.system
    if (target := problem.target) is None:
        starts = sample_within(problem.initial, system, np.random.default_rng(0), 32)
        target = Points(np.median(likely_ends(problem, starts), axis=0, keepdims=True))
    ends = End.of(problem.initial, system), End.of(target, system)
    if max(len(each.weights) for each in ends) > _MOST_POINTS:
        raise Unavailable(f"it needs at most {_MOST_POINTS:,} points in a marginal")
    # Where nobody asked for this formulation, the grid's counts were meant for others.
    if instance.grid.states is not None and math.isinf(run.budget):
        nodes = np.broadcast_to(instance.grid.states, len(system.x))
        first = most = Effort(tuple((nodes - 1).tolist()))
        cells = math.prod(most.cells)
        require_memory(1000.0 * cells, f"a grid of {cells:,} cells", "use a smaller grid")
    else:
        seconds = min(SECONDS, run.budget, (run.time_limit or math.inf) / 3)
        first, most = (Effort.within(problem, share * seconds) for share in (_FIRST_SHARE, 1))
        run.require_budget(first.seconds(problem) + 0.03 * problem.steps)
    return BoundsProgram(problem, ends, all_stages(problem), first, most)


def solve(program: BoundsProgram, run: Run) -> _Answer:
    """Bound the optimum with the first effort, and then with as much as `tol` seems to need."""
    best = _bounded(program, program.first, run)
    while best.effort != program.most and not run.should_stop():
        ends = best.lower, best.upper.bound
        if agree(ends, run.tol, best.upper.allowance):
            break
        wanted = run.tol * min(map(abs, ends)) + best.upper.allowance
        factor = (ends[1] - ends[0]) / wanted if math.isfinite(sum(ends)) and wanted else math.inf
        found = _bounded(program, best.effort.narrowing(max(factor, 2), program.most), run)
        upper = min(found.upper, best.upper, key=lambda each: (each.bound, each.stranded))
        best = _Answer(max(found.lower, best.lower), upper, found.effort)
    return best


@np.errstate(all="ignore")  # the search tries states at which formulas have no value
def _bounded(program: BoundsProgram, effort: Effort, run: Run) -> _Answer:
    problem, system = program.problem, program.problem.system
    sites = program.ends[0].sites(effort.sites), program.ends[1].sites(effort.sites)
    run.progress("seeking a plan")
    model, nodes = scaled_model(problem, sites), effort.seed_nodes
    seeds = run.computations.once(
        ("grid-bounds", problem, nodes), lambda: grid_paths(problem, sites, nodes, run)
    )
    costs = sp.Tuple(system.L, steered_end_cost(problem))
    rough = kink_on_a_path(problem) is not None or has_moving_edge(system, *costs)
    rough |= any(each.has(*system.x, *system.u) for each in costs.atoms(sp.Abs, sp.Max, sp.Min))
    plan = find_plan(model, sites, seeds, rough, run.should_stop)
    if plan is None:
        return _Answer(-math.inf, Upper(math.inf, math.inf, 1.0), effort)
    run.progress("upper bound")
    upper = upper_bound(plan, sites, program.stages, seams(problem))
    if rough and seeds is not None and not any(each.spread for each in program.ends):
        other = upper_bound(plan.of_seeds(seeds), sites, program.stages, seams(problem))
        upper = other if other.bound < upper.bound else upper
    plan = rescaled(plan) if model.free else plan
    found = _Answer(
        lower_bound(plan, program.ends, program.stages, effort.cells, run), upper, effort
    )
    return (
        found
        if problem.target is None or problem.terminal_cost is None
        else _arrived(program, found)
    )


def _arrived(program: BoundsProgram, found: _Answer) -> _Answer:
    """With the terminal cost of the target."""
    problem, upper = program.problem, found.upper
    low, high = mean_range(problem.terminal, program.ends[1], found.effort.cells)
    if (curves := upper.curves) is not None:
        curves = replace(
            curves,
            costs=curves.costs + problem.final_cost(problem.system.wrap(curves.states[:, -1])),
        )
    upper = upper._replace(
        bound=math.nextafter(upper.bound + high, math.inf),
        routed=math.nextafter(upper.routed + high, math.inf),
        curves=curves,
        allowance=upper.allowance + (1e-12 * abs(high) if math.isfinite(high) else 0.0),
    )
    return _Answer(math.nextafter(found.lower + low, -math.inf), upper, found.effort)


def certify(instance: Instance, program: BoundsProgram, answer: _Answer, run: Run) -> Outcome:
    lower, upper, warnings = answer.lower, answer.upper, []
    diagnostics = {"cells": float(math.prod(answer.effort.cells)), "stranded_mass": upper.stranded}
    if math.isinf(lower) and not run.should_stop():
        warnings.append("no lower bound: no floor under the cost could be proved on some cells")
    if math.isinf(upper.routed) and upper.stranded <= NOTABLE_MASS:
        warnings.append("no upper bound: no ceiling over the terminal cost could be proved")
    elif math.isinf(upper.bound) and upper.stranded <= NOTABLE_MASS:
        diagnostics["upper_without_stranded"] = upper.routed
        warnings.append(
            f"no upper bound: a mass of {upper.stranded:.2g} is stranded, with no proved route; "
            f"moving all the rest costs at most {rounded_outwards(upper.routed, True):.10g}"
        )
    elif math.isinf(upper.bound) and not run.should_stop():
        warnings.append(f"no upper bound: no route was proved for a mass of {upper.stranded:.2g}")
    elif math.isfinite(upper.bound) and upper.stranded > _ROUNDING_MASS:
        warnings.append(
            f"the upper bound is proved for all but a mass of {upper.stranded:.2g}, which is "
            "stranded, and charged at twice the dearest route"
        )
    outcome = Outcome(lower=lower, warnings=tuple(warnings), diagnostics=diagnostics)
    if upper.curves is None or math.isinf(upper.bound):
        return replace(outcome, kind="bound", value=lower if math.isfinite(lower) else math.nan)
    transport = TrajectoryTransport(instance, upper.curves)
    outcome = replace(outcome, upper=upper.bound, allowance=upper.allowance, transport=transport)
    if math.isinf(lower):
        return replace(outcome, kind="bound", value=upper.bound)
    value = min(max(float(upper.curves.weights @ upper.curves.costs), lower), upper.bound)
    return replace(outcome, value=value, error=max(value - lower, upper.bound - value))


FORMULATION = Formulation(
    name="grid-bounds",
    quantity="K",
    scope="continuous",
    solvers=("multiscale",),
    check=check,
    build=build,
    solve=solve,
    certify=certify,
    supports=(
        "dynamics",
        "state-bounds",
        "control-bounds",
        "forbidden",
        "periodic",
        "terminal-cost",
        "free-end",
    ),
    optional=True,
)
