"""The Kantorovich problem, K (Problem 2), with c(x, y) by trajectory optimisation and no grid.

    c(x, y) = least sum of L_k(x_k, u_k), with x_0 = x, x_steps = y, x_{k+1} = f_k(x_k, u_k)

    minimise    sum of c(x, y) plan(x, y)  over plans between two sets of points

Between point marginals every plan on real trajectories costs at least the optimum, so the value
is an upper bound, whatever local optima the solver finds. A density is replaced by points, and
the value is then an estimate.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ddot_model.errors import Unavailable
from ddot_model.marginals.simple import Points
from ddot_model.problem import Problem
from ddot_model.values import whole_number
from formulations.core.formulation import Formulation, Outcome, SolverFailed, premise
from formulations.core.instance import Instance
from formulations.core.run import Run
from formulations.results.curve_transport import TrajectoryTransport
from formulations.trajectory.choice import (
    likely_seconds,
    pair_size,
    require_solver,
    why_not_convex,
)
from formulations.trajectory.plan import Plan, overlooked, shortfalls
from formulations.trajectory.polishing import polished
from formulations.trajectory.program import TrajectoryProgram, as_points, program_of
from formulations.trajectory.solving import Answer, solve
from formulations.trajectory.verification import verified

_MOST_SAMPLES = 4_096
#: Atoms lighter than this are not among those over which rounding is spread.
_LIGHT = 1e-9
#: A Gaussian often has far tails with no route. Less mass than this is not reported.
_FAR_TAILS = 5e-4


def check(instance: Instance) -> None:
    problem = instance.continuous
    ends = (as_points(each, problem, _MOST_SAMPLES) for each in (problem.initial, problem.goal))
    if None in ends:
        _require_steerable(problem)


def _require_steerable(problem: Problem) -> None:
    if pair_size(problem)[0] < problem.steps * len(problem.states):
        raise Unavailable("it needs enough steps and controls to steer any one point to another")


def default_solver(instance: Instance) -> str:
    return "ipopt" if why_not_convex(instance.continuous) else "cvxpy:clarabel"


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
        if program.quantised:
            _require_steerable(problem)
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
    lost = [] if program.quantised else overlooked(plan.pairs, plan.masses, *ends)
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
    value = float(curves.weights @ curves.costs)
    slack = float(plan.masses @ [each.slack for each in plan.curves]) + _misplaced_cost(plan, *ends)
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
    outcome = Outcome(
        value=value,
        iterations=plan.rounds,
        warnings=tuple(_warnings(program, answer, real, float(unsettled.sum()), run)),
        diagnostics=diagnostics,
        transport=TrajectoryTransport(instance, curves),
    )
    if program.quantised:
        return replace(outcome, kind="estimate", error=error)
    if not real:
        return outcome
    diagnostics = diagnostics | {"probable_excess": error}
    return replace(
        outcome, kind="bound", upper=value + slack, allowance=slack, diagnostics=diagnostics
    )


def _misplaced_cost(plan: Plan, sources: Points, targets: Points) -> float:
    """What it can cost to put right the rounding by which the plan misses its marginals."""
    costs, total = np.abs([each.cost for each in plan.curves]), 0.0
    heavy = costs[plan.masses > _LIGHT].max(initial=0.0)
    missing = shortfalls(plan.pairs, plan.masses, sources, targets)
    for atoms, own in zip(np.transpose(plan.pairs), missing, strict=True):
        dearest = np.full(len(own), heavy)
        np.maximum.at(dearest, atoms, costs)
        total += 2 * float(np.abs(own) @ dearest)
    return total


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
    supports=("dynamics", "state-bounds", "control-bounds", "forbidden", "periodic"),
    optional=True,
    settings=("samples", "seed", "workers", "scheduler"),
)
