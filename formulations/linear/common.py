"""What the linear programs share: their size limits, their native models, their endings."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from ddot_model.errors import Unavailable
from ddot_model.features import BASIC_FEATURES, ENDS, SIDE_CONSTRAINTS, Feature
from formulations.core.formulation import DoesNotApply, Library, Outcome, SolverFailed
from formulations.core.instance import Instance
from formulations.core.run import Run
from formulations.graph.staged import StagedGraph
from formulations.runtime.memory import require_memory
from formulations.solvers.linear import as_written
from formulations.solvers.priced.programs import TermProgram
from formulations.solvers.priced.solving import solve_program
from formulations.solvers.program import LinearAnswer
from formulations.solvers.registry import takes_inequalities

#: Peak bytes for each column of a program, by the first part of the solver's name.
_BYTES_PER_COLUMN = {"pyomo": 2_500, "cvxpy": 1_500, "network-simplex": 200}
_BYTES_OTHERWISE = 700
#: A default `compare` leaves out a general LP solver beyond this many columns.
COMFORTABLE_COLUMNS = 400_000
#: With an entropy each column is an exponential cone, and this many take a few seconds.
COMFORTABLE_CONES = 10_000
#: What a program takes into account if it is written on pairs of ends, on paths, or on moves.
ON_PAIRS: tuple[Feature, ...] = (*BASIC_FEATURES, "control-values", *ENDS, "entropy")
ON_PATHS: tuple[Feature, ...] = (*ON_PAIRS, *SIDE_CONSTRAINTS)
ON_MOVES: tuple[Feature, ...] = (*ON_PATHS, "noise")


def require_room(columns: float, run: Run, advice: str = "") -> None:
    """Refuse a program that would not fit, and say how much smaller it has to be."""
    each = _BYTES_PER_COLUMN.get(run.solver.partition(":")[0], _BYTES_OTHERWISE)
    what = f"a program with {columns:,.0f} arcs on {run.solver}"
    require_memory(columns * each, what, f"use a smaller grid{advice}")


def require_paths(graph: StagedGraph) -> None:
    """Refuse a graph on which a control does not decide the next node."""
    if graph.random:
        raise DoesNotApply(
            "this grid shares the end of a move among several nodes, so a pair of points has no "
            "cost c(x, y)"
        )


def too_large(
    count: Callable[[StagedGraph], float], most: float, what: str
) -> Callable[[Instance], str | None]:
    """A `too_costly` that objects once `count` of the graph is above `most`."""

    def reason(instance: Instance) -> str | None:
        size = count(instance.graph)
        return f"it would take long ({size:,.0f} {what})" if size > most else None

    return reason


def native_model(program: TermProgram, library: Library | None) -> Any:
    """The program as a Pyomo model, or as a CVXPY problem."""
    if program.curved:
        if library == "pyomo":
            raise Unavailable(
                "a penalty or an entropy makes this program curved, so it is written in CVXPY only"
            )
        from formulations.solvers.priced.conic import conic_problem

        return conic_problem(program)
    if library == "cvxpy":
        from formulations.solvers.cvxpy_backend import cvxpy_problem

        return cvxpy_problem(program.written)
    from formulations.solvers.pyomo_backend import pyomo_model

    return pyomo_model(program.written)


def solved(program: TermProgram, run: Run) -> LinearAnswer:
    """The answer, read as one to the minimising form.

    If the solver finds no flow, the pipeline looks for a proof that there is none.
    """
    answer = solve_program(program, run)
    if answer.status in ("infeasible", "unbounded"):
        status = answer.of_dual(program.written).status if program.dual else answer.status
        raise SolverFailed(f"it calls the program {status}, but ddot finds no proof of that")
    return answer


def with_notes(outcome: Outcome, program: TermProgram, answer: LinearAnswer, run: Run) -> Outcome:
    """The outcome, with a warning if the solver did not finish or was given the dual."""
    notes = ["the solver stopped before it converged"] * (answer.status != "optimal")
    linear = not program.curved and takes_inequalities(run.solver)
    if linear and not as_written(program.written, run.solver):
        notes.append(
            f"{len(program.written.limits):,} inequalities would take {run.solver} long, so it "
            "was given the dual program"
        )
    return replace(outcome, warnings=(*outcome.warnings, *notes))
