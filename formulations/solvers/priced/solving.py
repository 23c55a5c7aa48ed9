"""Solving a program with terms, and certifying an answer on any staged graph."""

import math
from dataclasses import replace

from ddot_model.errors import Unavailable
from ddot_model.values import Floats
from formulations.core.formulation import Outcome
from formulations.core.instance import Instance
from formulations.core.run import Run
from formulations.graph.flow import Flow
from formulations.graph.priced.lower import best_priced_bound
from formulations.graph.priced.network import is_network
from formulations.graph.priced.upper import pushed_bound
from formulations.graph.staged import StagedGraph
from formulations.results.grid_outcome import certify, outcome
from formulations.solvers.linear import solve_linear
from formulations.solvers.priced.columns import is_a_sweep, solve_by_columns, solve_by_sweep
from formulations.solvers.priced.networks import Answer, require_flow, solve_network
from formulations.solvers.priced.programs import TermProgram
from formulations.solvers.priced.repair import repaired
from formulations.solvers.program import LinearAnswer

#: The solvers that work on the graph itself, and never write its program out.
ON_THE_GRAPH = ("multiscale", "columns")
CONIC_SOLVER = "cvxpy:clarabel"
#: Sinkhorn's iteration, which works on the graph too if the problem has an entropy.
SOFT_SWEEPS = "soft-sweeps"


def is_curved(graph: StagedGraph) -> bool:
    """Whether its programs are not linear."""
    return bool(graph.entropy) or any(each.kind == "kl" for each in graph.matches)


def solver_on_the_graph(graph: StagedGraph) -> str | None:
    """The better of the solvers that do not list the moves; None if neither takes this graph."""
    if graph.entropy:
        return SOFT_SWEEPS
    if is_a_sweep(graph) or is_network(graph):
        return "multiscale"
    return None if is_curved(graph) else "columns"


def require_suitable(graph: StagedGraph, solver: str) -> None:
    """Raise `Unavailable` if the solver cannot take the graph's terms into account."""
    if solver == SOFT_SWEEPS:
        if not graph.entropy:
            raise Unavailable(
                f"{solver} needs an entropy; without one, use the formulation sinkhorn"
            )
        return
    if solver in ON_THE_GRAPH and is_a_sweep(graph):
        return
    if is_curved(graph) and not (solver.startswith("cvxpy:") and solver != "cvxpy:highs"):
        raise Unavailable(
            f"{solver} solves linear programs, and a penalty or an entropy makes this one curved; "
            f"use {CONIC_SOLVER}, or the formulation sinkhorn"
        )
    if solver == "multiscale" and not is_network(graph):
        raise Unavailable(
            "multiscale solves networks, and these side constraints or this noise make none; use "
            "the solver columns"
        )
    if solver == "network-simplex" and not graph.classical:
        raise Unavailable("network-simplex needs two exact marginals and no terminal cost")


def solve_program(program: TermProgram, run: Run) -> LinearAnswer:
    """The answer, read as one to the minimising form. The value is that of the form meant."""
    if program.curved:
        from formulations.solvers.priced.conic import solve_penalised

        return solve_penalised(program, run)
    if not program.dual:
        return solve_linear(program.minimum, run)
    answer = solve_linear(program.written, run)
    return replace(answer.of_dual(program.minimum), value=answer.value)


def solve_on_the_graph(graph: StagedGraph, run: Run) -> Answer:
    """By `multiscale` or by `columns`, as the run says."""
    if is_a_sweep(graph):
        return solve_by_sweep(graph)
    require_flow(graph)
    return solve_by_columns(graph, run) if run.solver == "columns" else solve_network(graph, run)


def certified(
    instance: Instance,
    value: float,
    terminal: Floats | None,
    prices: Floats | None,
    flow: Flow | None,
    iterations: int | None,
    run: Run,
) -> Outcome:
    """`certify`, with a repair of a flow that misses a constraint beyond the classical ones."""
    graph = instance.graph
    if graph.classical:
        return certify(instance, value, terminal, flow, iterations)
    lower = best_priced_bound(graph, terminal, prices)
    upper = pushed_bound(graph, flow, lower)
    if flow is not None and upper.bound == math.inf and not run.should_stop():
        mended = repaired(graph, upper.flow, lower, run)
        upper = upper if mended is None else pushed_bound(graph, mended, lower)
    return outcome(instance, value, lower, upper, iterations)
