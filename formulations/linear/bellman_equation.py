"""The dual over exact solutions of the Bellman equation, C1 (Problem 6).

    maximise    <initial, v[0]> - <target, v[steps]>
    subject to  v[k](x) = min over arcs x -> y of cost + v[k + 1](y)

That set is not convex, but v[steps] fixes each of its members. By item 2 of Theorem 1 the psi
of an optimiser of KR is a best choice, so this solves the Kantorovich dual for the final values,
then finds the earlier ones by dynamic programming.

With noise or side constraints there is no KR. The solver `columns` then searches among the final
values and the prices, and sweeps each of its trials back. With an entropy the minimum is soft, and
`soft-sweeps` does that.
"""

import math
from dataclasses import replace
from typing import Any

from ddot_model.errors import Unavailable
from formulations.core.formulation import Library, Outcome
from formulations.core.instance import Instance
from formulations.core.run import Run
from formulations.graph.priced.lower import dual_objective
from formulations.graph.soft.sweeps import SoftGraph
from formulations.graph.staged import StagedGraph
from formulations.graph.sweeps import backward
from formulations.linear import arc_programs, common, kantorovich_dual
from formulations.linear.pair_programs import PairProgram, pair_formulation, terminal_values
from formulations.solvers.priced.solving import SOFT_SWEEPS, require_suitable, solver_on_the_graph
from formulations.solvers.program import LinearAnswer

_SWEEPING = "columns"


def swept_objective(graph: StagedGraph, answer: LinearAnswer) -> float:
    terminal = terminal_values(graph, answer.dual)
    if terminal is None:
        return math.nan
    if graph.matches[1].kind == "free":
        terminal[graph.sinks] = graph.final_costs[graph.sinks]
    if graph.entropy:
        v = SoftGraph(graph).priced(graph.sides.bounds, graph.entropy).backward(terminal)[0]
    else:
        v = backward(graph.stages, terminal).values[0]
    return dual_objective(graph, v, terminal, graph.sides.bounds)[0]


_BY_PAIRS = pair_formulation(
    "bellman-equation",
    "C1",
    kantorovich_dual.build,
    in_compare="pyomo:highs",
    value_of=swept_objective,
)


def _has_pairs(graph: StagedGraph) -> bool:
    """The soft pair cost takes arcs that run side by side too."""
    return not (graph.random or graph.sides.kinds) if graph.entropy else graph.has_pair_costs


def _by_sweeps(instance: Instance) -> bool:
    """With a free end, the final values are the terminal cost, and there is nothing to solve."""
    return not _has_pairs(instance.graph) or instance.graph.matches[1].kind == "free"


def _build(instance: Instance, run: Run) -> PairProgram | Instance:
    if run.solver in (_SWEEPING, SOFT_SWEEPS):
        if solver_on_the_graph(instance.graph) is None:
            raise Unavailable("with noise or side constraints it takes no penalty on an end")
        require_suitable(instance.graph, run.solver)
        return instance
    if not _has_pairs(instance.graph):
        raise Unavailable(
            f"with noise or side constraints it needs the solver {_default_solver(instance)}, "
            "which writes no program out; bellman-lp does"
        )
    return _BY_PAIRS.build(instance, run)


def _solve(program: PairProgram | Instance, run: Run) -> Any:
    if isinstance(program, Instance):
        return arc_programs.solve(program, run)
    return _BY_PAIRS.solve(program, run)


def _certify(instance: Instance, program: PairProgram | Instance, answer: Any, run: Run) -> Outcome:
    if isinstance(program, Instance):
        return arc_programs.certified_answer(instance, answer, True, run)
    return _BY_PAIRS.certify(instance, program, answer, run)


def _model(program: PairProgram | Instance, library: Library | None) -> Any:
    assert isinstance(program, PairProgram)
    return common.native_model(program.program, library)


def _default_solver(instance: Instance) -> str:
    assert _BY_PAIRS.default_solver is not None
    if not _by_sweeps(instance):
        return _BY_PAIRS.default_solver(instance)
    return SOFT_SWEEPS if instance.graph.entropy else _SWEEPING


FORMULATION = replace(
    _BY_PAIRS,
    solvers=(*_BY_PAIRS.solvers, _SWEEPING, SOFT_SWEEPS),
    build=_build,  # type: ignore[arg-type]
    solve=_solve,
    certify=_certify,
    model=_model,
    default_solver=_default_solver,
    compare_solver=lambda each: None if _by_sweeps(each) else _BY_PAIRS.compare_solver(each),
    too_costly=lambda each: None if _by_sweeps(each) else _BY_PAIRS.too_costly(each),
    supports=common.ON_MOVES,
)
