"""Which formulations a comparison runs, on which solvers, and for how long."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

from ddot.checks.findings import Skipped
from ddot.checks.relations import SETTLED
from ddot.selection import own_settings
from ddot_model.errors import Unavailable, unknown
from ddot_model.features import between_points, is_classical
from formulations.core.formulation import DoesNotApply, Formulation
from formulations.core.instance import Instance
from formulations.fitting.default_grid import with_default_grid
from formulations.graph.layout import state_box, without_a_box
from formulations.pipeline import Request, solve_instance
from formulations.results.solution import Solution
from formulations.runtime.stopping import Stopped, watched
from formulations.solvers.registry import accepted_solvers, accepts, check_solver, choose_solver

#: An optional formulation that nobody asked for declines if it expects to take longer than the
#: first of these, and is stopped after the second.
_BUDGET, _UNASKED_SECONDS = 5.0, 20.0
_MOST_UNBOUNDED_STATES = 2


class Plan(NamedTuple):
    """What to run on which solver (None for the default), and what to skip.

    `late` says whether the time limit or Ctrl-C was the reason to skip something. `gridded` is the
    instance that the formulations on the grid share.
    """

    runs: list[tuple[Formulation, str | None]]
    skipped: list[Skipped]
    late: bool
    gridded: Instance


def check_solvers(chosen: list[Formulation], solvers: list[str]) -> None:
    for solver in solvers:
        if not any(accepts(each, solver) for each in chosen):
            raise Unavailable(
                unknown("solver", solver, (s for f in chosen for s in accepted_solvers(f)))
            )
        check_solver(solver)


def plan(
    instance: Instance,
    chosen: list[Formulation],
    solvers: list[str],
    request: Request,
    named: bool,
    answered: bool = False,
) -> Plan:
    """Check each formulation, and build the graph if one needs it.

    `answered` says that the problem's own optimum is known exactly.
    """
    late, gridded = False, instance
    runs: list[tuple[Formulation, str | None]] = []
    needless = not named and _needs_no_box(instance, answered)
    skipped, shared = [], cache(lambda: needless or _with_graph(instance, request))
    for formulation in chosen:
        usable = [each for each in solvers if accepts(formulation, each)]
        wanted = named or own_settings(formulation, request.settings)
        try:
            if solvers and not usable and not named:
                raise Unavailable("it takes none of the solvers asked for")
            watched(partial(formulation.require, instance), request.run("").should_stop)
            own = shared() if formulation.scope == "grid" else instance
            if not isinstance(own, Instance):
                raise own
            gridded = own if formulation.scope == "grid" else gridded
            if not wanted and (why := formulation.too_costly(own)):
                raise Unavailable(f"{why}; name it to run it")
        except Stopped:
            skipped.append(Skipped(formulation.name, "it was stopped before it could start"))
            late = True
        except Unavailable as error:
            if named:
                raise Unavailable(f"{formulation.name}: {error}") from None
            skipped.append(Skipped(formulation.name, str(error)))
        else:
            backends: Sequence[str | None] = [*usable] or [None]
            runs += [(formulation, solver) for solver in backends]
    return Plan(runs, skipped, late, gridded)


def _needs_no_box(instance: Instance, answered: bool) -> Unavailable | None:
    """Unasked, unbounded states get a grid only if it can tell something new."""
    if instance.finite or instance.grid.states or instance.grid.controls:
        return None
    problem = instance.continuous
    if problem.control_values or (between_points(problem) and problem.steps == 1):
        return None
    closed_form = problem.matrices is not None and is_classical(problem)
    if not answered and not closed_form and len(problem.states) <= _MOST_UNBOUNDED_STATES:
        return None
    box = state_box(problem, instance.grid)
    return without_a_box(box, problem.system.x, "name it, or give grid.bounds")


def _with_graph(instance: Instance, request: Request) -> Instance | Unavailable | Stopped:
    """The instance with the graph that all formulations on the grid share, or what prevents it."""
    run = request.run("multiscale")

    def built() -> Instance:
        gridded = with_default_grid(instance, run)
        return gridded.keeping(gridded.graph)

    try:
        return watched(built, run.should_stop)
    except (Unavailable, Stopped) as reason:
        return reason


def attempt(
    instance: Instance, formulation: Formulation, request: Request, named: bool
) -> Solution | str:
    """The solution, or why there is none."""
    if request.interrupted.is_set():
        return "the run was interrupted"
    own = own_settings(formulation, request.settings)
    optional = formulation.optional and not named and not own
    report = request.progress
    request = replace(
        request,
        settings=own,
        budget=_BUDGET if optional else math.inf,
        time_limit=request.time_limit or (_UNASKED_SECONDS if optional else None),
        progress=None if report is None else lambda line: report(f"{formulation.name}: {line}"),
    )
    try:
        solution = _solved(instance, formulation, request)
    except Unavailable as error:
        if named and isinstance(error, DoesNotApply):
            raise Unavailable(f"{formulation.name}: {error}") from None
        return str(error)
    late = sum(solution.seconds.values()) >= (request.time_limit or float("inf"))
    gave_up = solution.status == "failed" if formulation.splits_mass else late
    return (
        no_answer(solution) if optional and gave_up and solution.status not in SETTLED else solution
    )


def no_answer(solution: Solution) -> str:
    """Why an optional formulation that got nowhere is listed as skipped."""
    return f"it found no answer ({(solution.status, *solution.warnings)[-1]})"


def _solved(instance: Instance, formulation: Formulation, request: Request) -> Solution:
    """On the solver asked for; or on the one for comparisons, and on the default if that fails."""
    if request.solver is not None or (other := formulation.compare_solver(instance)) is None:
        return solve_instance(instance, formulation, request)
    solution = solve_instance(instance, formulation, replace(request, solver=other))
    limited = request.max_iterations or request.interrupted.is_set()
    late = sum(solution.seconds.values()) >= (request.time_limit or math.inf)
    usual = choose_solver(formulation, instance, None)
    if solution.status in SETTLED or limited or late or usual == other:
        return solution
    second = solve_instance(instance, formulation, request)
    note = f"{other} was tried first, and ended {solution.status}"
    return replace(second, warnings=(note, *second.warnings))
