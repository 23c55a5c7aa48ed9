"""The Kantorovich problem, K (Problem 2), with c(x, y) by trajectory optimisation and no grid.

    c(x, y) = least sum of L_k(x_k, u_k), with x_0 = x, x_steps = y, x_{k+1} = f_k(x_k, u_k)

    minimise    sum of c(x, y) plan(x, y)  over plans between two sets of points

Between point marginals every plan on real trajectories costs at least the optimum, so the value
is an upper bound, whatever local optima the solver finds. A density is replaced by points, and
the value is then an estimate.

A free end is a single target, whose c is the least of the cost and the terminal cost over all ends.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import sympy as sp

from ddot_model.errors import Unavailable
from ddot_model.features import ENDS
from ddot_model.problem import Problem
from ddot_model.values import whole_number
from formulations.core.formulation import Formulation, Outcome, SolverFailed, premise
from formulations.core.instance import Instance
from formulations.core.run import Run
from formulations.core.trajectories import Trajectories
from formulations.landscape.smoothness import charging, kink, kink_on_a_path
from formulations.results.curve_transport import TrajectoryTransport
from formulations.trajectory.choice import (
    likely_seconds,
    pair_size,
    require_solver,
    why_not_convex,
)
from formulations.trajectory.matching import Matching
from formulations.trajectory.plan import Plan
from formulations.trajectory.polishing import polished
from formulations.trajectory.program import TrajectoryProgram, as_points, end_marginals, program_of
from formulations.trajectory.solving import Answer, solve
from formulations.trajectory.verification import breaches, verified

_MOST_SAMPLES, _MOST_PENALISED_PAIRS = 4_096, 40_000
#: Atoms lighter than this are not among those over which rounding is spread.
_LIGHT = 1e-9
#: A Gaussian often has far tails with no route. Less mass than this is not reported.
_FAR_TAILS = 5e-4


def check(instance: Instance) -> None:
    problem = instance.continuous
    _require_ends(problem, _MOST_SAMPLES)
    if problem.limits:
        _require_smooth_limits(problem)


def _require_ends(problem: Problem, samples: int) -> None:
    ends = [as_points(each, problem, samples) for each in end_marginals(problem)]
    kinds = [each.kind for each in problem.matches]
    counts = [np.inf if each is None else len(each.points) for each in ends]
    if None in ends or problem.limits:
        _require_steerable(problem)
    for end, kind in zip(ends, kinds, strict=True):
        if kind in ("at-most", "kl") and problem.limits:
            raise Unavailable(f"with side constraints it needs exact marginals, and one is {kind}")
        if kind in ("at-most", "kl") and end is None:
            raise Unavailable(f"it needs an end that is matched {kind} to be up to 1,000 points")
    if "kl" in kinds and None not in ends and np.prod(counts) > _MOST_PENALISED_PAIRS:
        raise Unavailable(f"with a kl end it needs at most {_MOST_PENALISED_PAIRS:,} pairs")
    if problem.limits and min(counts) > 1:
        raise Unavailable(
            "with side constraints it needs a free end, or one marginal that is a single point"
        )


def _require_smooth_limits(problem: Problem) -> None:
    for limit in {(each.constraint, each.sign): each for each in problem.limits}.values():
        if not isinstance(limit.quantity, sp.Expr):
            raise Unavailable(
                f"it follows slopes, and the probability that {limit.name} bounds has none"
            )
        if found := kink(charging(problem.system, limit.sign * limit.quantity)):
            name = found.split()[0]
            raise Unavailable(f"it needs smooth side constraints, and {limit.name} has {name}")
    if found := kink_on_a_path(problem):
        raise Unavailable(f"with side constraints it needs smooth formulas, and there is {found}")


def _require_steerable(problem: Problem) -> None:
    if pair_size(problem)[0] < problem.steps * len(problem.states):
        raise Unavailable("it needs enough steps and controls to steer any one point to another")


def default_solver(instance: Instance) -> str:
    problem = instance.continuous
    return "ipopt" if problem.limits or why_not_convex(problem) else "cvxpy:clarabel"


def build(instance: Instance, run: Run) -> TrajectoryProgram:
    given = {key: each for key, each in run.settings.items() if each is not None}
    samples = (
        whole_number(given["samples"], "samples", 8, _MOST_SAMPLES) if "samples" in given else None
    )
    if "workers" in given:
        whole_number(given["workers"], "workers", 1, 1024)
    program = program_of(
        instance.continuous, samples, whole_number(given.get("seed", 0), "seed", 0, 2**63)
    )
    problem = program.problem
    with premise():
        _require_ends(problem, program.samples)
        require_solver(problem, run.solver, program.convex)
    run.require_budget(likely_seconds(problem, program.sources, program.targets, program.convex))
    return program


def certify(
    instance: Instance, program: TrajectoryProgram, answer: Answer | str, run: Run
) -> Outcome:
    if isinstance(answer, str):
        return Outcome(witness=answer)
    problem, plan, scales = program.problem, answer.plan, answer.search.starts.scales
    ends = answer.sources, answer.targets
    matching = Matching.of(problem, *ends)
    if problem.limits and not plan.routed:
        raise SolverFailed(
            "no trajectories were found that keep the side constraints; that does not prove the "
            "problem infeasible"
        )
    lost = [] if program.quantised else matching.overlooked(plan.pairs, plan.masses)
    if not plan.routed or lost:
        missing = max([plan.unrouted, *(mass for _, _, mass in lost)])
        raise SolverFailed(
            f"no trajectories were found for {100 * missing:.3g}% of the mass "
            f"({plan.failed:,} of {plan.tried:,} pairs tried had none); that does not prove the "
            "problem infeasible"
        )
    real = True
    if not program.quantised:
        found = [polished(problem, scales, each) for each in plan.curves]
        real = all(each is not None for each in found)
        plan = plan._replace(
            curves=[new or old for new, old in zip(found, plan.curves, strict=True)]
        )
    curves, residuals = verified(problem, scales, plan, *ends)
    penalty = matching.penalty(plan.pairs, plan.masses)
    value = float(curves.weights @ curves.costs) + penalty + answer.offset
    slack = float(plan.masses @ [each.slack for each in plan.curves])
    slack += _misplaced_cost(plan, curves, matching) + _breach_cost(problem, answer, curves)
    slack += 1e-14 * (penalty + float(curves.weights @ np.abs(curves.costs)))
    unsettled = plan.masses * [not each.converged for each in plan.curves]
    error = slack + 1e-8 * (abs(value) + scales.cost) + float(unsettled @ np.abs(curves.costs))
    error += answer.error or plan.doubt
    if answer.blind:  # nothing limits what another side of a jump might save
        error = max(error, float(curves.weights @ np.abs(curves.costs)) / 3)
    diagnostics = residuals | {
        **({"samples": program.samples} if program.quantised else {}),
        **({"unrouted_mass": answer.unrouted} if answer.unrouted > _FAR_TAILS else {}),
        "pairs_solved": plan.tried,
        "pairs_failed": plan.failed,
        "solves": answer.search.workers.solves,
        "pairs": len(answer.sources.points) * len(answer.targets.points),
    }
    if not problem.mass_is_fixed:
        diagnostics["moved_mass"] = float(plan.masses.sum())
    prices = None if answer.prices is None else problem.mass * answer.prices
    transport = TrajectoryTransport(instance, curves, limit_prices=prices)
    outcome = Outcome(
        value=value,
        iterations=plan.rounds,
        warnings=tuple(_warnings(program, answer, real, float(unsettled.sum()), run)),
        diagnostics=diagnostics,
        transport=transport if plan.curves else None,
    )
    if program.quantised:
        return replace(outcome, kind="estimate", error=error)
    if not real:
        return outcome
    diagnostics = diagnostics | {"probable_excess": error}
    return replace(
        outcome, kind="bound", upper=value + slack, allowance=slack, diagnostics=diagnostics
    )


def _misplaced_cost(plan: Plan, curves: Trajectories, matching: Matching) -> float:
    """What it can cost to put right the rounding by which the plan misses its marginals."""
    if not plan.curves:
        return 0.0
    costs = np.abs(curves.costs)
    heavy = costs[plan.masses > _LIGHT].max(initial=0.0)
    total = 2 * matching.fixed * abs(float(plan.masses.sum()) - 1) * heavy
    missing = matching.shortfalls(plan.pairs, plan.masses)
    for atoms, own in zip(np.transpose(plan.pairs), missing, strict=True):
        dearest = np.full(len(own), heavy)
        np.maximum.at(dearest, atoms, costs)
        total += 2 * float(np.abs(own) @ dearest)
    return total


def _breach_cost(problem: Problem, answer: Answer, curves: Trajectories) -> float:
    """What it can cost to put right the rounding by which the means pass their bounds."""
    if answer.prices is None:
        return 0.0
    from formulations.trajectory.limits import limit_sizes

    sizes = limit_sizes(problem, answer.search.starts.scales)
    excess = breaches(problem, curves.states, curves.controls, curves.weights, sizes)
    if excess is None:
        raise SolverFailed("the trajectories break a side constraint")
    return 2 * float(answer.prices @ excess)


def _warnings(
    program: TrajectoryProgram, answer: Answer, real: bool, unsettled: float, run: Run
) -> Iterator[str]:
    if not real:
        yield (
            "a trajectory keeps the dynamics only within the solver's tolerance, and no exact one "
            "was found near it; there is no bound, and the target may be out of reach"
        )
    if answer.blind:
        yield "the dynamics or the cost jump, which a local solver cannot see across"
    elif answer.search.rugged:
        yield "pairs have several local optima; better ones than those found may exist"
    if answer.prices is not None and answer.plan.doubt > 1e-6 * abs(answer.plan.cost):
        yield (
            "each point follows one trajectory, and sharing its mass among several may keep the "
            f"side constraints for about {answer.plan.doubt:.2g} less"
        )
    if not answer.plan.complete and not program.quantised:
        yield "pairs were ruled out by extrapolated costs, so a cheaper plan may exist"
    if answer.unrouted > _FAR_TAILS:
        yield (
            f"no trajectory was found for about {100 * answer.unrouted:.1g}% of the mass, far from "
            "the rest; the value leaves that out, and the problem may be infeasible"
        )
    elif answer.plan.failed and program.quantised:
        yield "some pairs had no trajectory; mass between the points may have none"
    if unsettled:
        share = f"{100 * unsettled:.3g}% of the mass"
        yield f"for {share}, {run.solver} found a trajectory but no optimum"


FORMULATION = Formulation(
    name="trajectory",
    quantity="K",
    scope="continuous",
    solvers=("ipopt", "conic"),
    check=check,
    build=build,
    solve=solve,
    certify=certify,
    default_solver=default_solver,
    supports=(
        "dynamics",
        "state-bounds",
        "control-bounds",
        "forbidden",
        "periodic",
        *ENDS,
        "constraints",
    ),
    optional=True,
    settings=("samples", "seed", "workers", "scheduler"),
)
