"""What `bellman-lp` and `flow-lp` share: a general solver on all moves, or one on the graph."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from formulations.core.formulation import Formulation, Library, Outcome
from formulations.core.instance import Instance
from formulations.core.run import Run
from formulations.graph.flow import flow_from_vector
from formulations.graph.priced.upper import total_cost
from formulations.graph.soft.volumes import discounts
from formulations.graph.staged import StagedGraph
from formulations.linear import common
from formulations.results.grid_transport import GridTransport
from formulations.runtime.stopping import Stopped
from formulations.sinkhorn import formulation as sinkhorn
from formulations.sinkhorn.annealing import Answer as SoftAnswer
from formulations.solvers.priced.columns import is_a_sweep
from formulations.solvers.priced.networks import Answer as GraphAnswer
from formulations.solvers.priced.programs import TermProgram, end_nodes, with_terms
from formulations.solvers.priced.solving import (
    CONIC_SOLVER,
    ON_THE_GRAPH,
    SOFT_SWEEPS,
    certified,
    is_curved,
    require_suitable,
    solve_on_the_graph,
    solver_on_the_graph,
)
from formulations.solvers.program import LinearAnswer, LinearProgram

#: Above this many arcs the default solver is one that does not list them.
_ON_THE_GRAPH_FROM = 60_000
#: Arcs times nodes. Up to these, HiGHS takes about a second on the inequalities, and some seconds
#: on the equations, which `compare` spends to have a second opinion on multiscale.
_WORK_WITH_INEQUALITIES, _WORK_FOR_A_SECOND_OPINION = 4e7, 2e8

#: A solver on the graph never writes the program out, and gets the instance.
ArcProgram = TermProgram | Instance
ArcAnswer = LinearAnswer | GraphAnswer | SoftAnswer


def arc_formulation(
    name: str, quantity: str, program_of: Callable[[StagedGraph], LinearProgram], dual: bool
) -> Formulation[ArcProgram, ArcAnswer]:
    """A formulation whose variables are the values (`dual`) or else the masses on the arcs."""

    def build(instance: Instance, run: Run) -> ArcProgram:
        graph = instance.graph
        require_suitable(graph, run.solver)
        if run.solver in (*ON_THE_GRAPH, SOFT_SWEEPS):
            return instance
        other = solver_on_the_graph(graph)
        common.require_room(_entries(graph), run, f", or the solver {other}" if other else "")
        usage = graph.usage() if graph.sides.kinds else None
        program = with_terms(program_of(graph), graph, end_nodes(graph), usage)
        return _with_entropy(program, graph) if graph.entropy else program

    def read_back(instance: Instance, program: ArcProgram, answer: ArcAnswer, run: Run) -> Outcome:
        if isinstance(answer, GraphAnswer | SoftAnswer):
            return certified_answer(instance, answer, dual, run)
        assert isinstance(program, TermProgram)
        graph, values, masses = instance.graph, answer.dual, answer.primal
        terminal = None if values is None else values[graph.offsets[-2] : graph.offsets[-1]]
        flow = None if masses is None else flow_from_vector(graph, masses)
        prices = program.prices(values)
        outcome = certified(instance, answer.value, terminal, prices, flow, answer.iterations, run)
        return common.with_notes(outcome, program, answer, run)

    def default_solver(instance: Instance) -> str:
        graph = instance.graph
        if graph.entropy:
            sweep = graph.matches[1].kind == "free" and not graph.sides.kinds
            large = _entries(graph) > common.COMFORTABLE_CONES
            # The tails of a density are lighter than a conic solver can see.
            return SOFT_SWEEPS if sweep or large or graph.lattice else CONIC_SOLVER
        slow = (dual and _work(graph) > _WORK_WITH_INEQUALITIES) or _entries(
            graph
        ) > _ON_THE_GRAPH_FROM
        return (slow and solver_on_the_graph(graph)) or (
            CONIC_SOLVER if is_curved(graph) else "highs"
        )

    def compare_solver(instance: Instance) -> str | None:
        if instance.graph.entropy:
            few = _entries(instance.graph) <= common.COMFORTABLE_CONES
            return CONIC_SOLVER if few else None
        small = _work(instance.graph) <= _WORK_FOR_A_SECOND_OPINION
        return "highs" if not dual and small and not is_curved(instance.graph) else None

    def too_costly(instance: Instance) -> str | None:
        listed = solver_on_the_graph(instance.graph) is None
        return (
            common.too_large(_entries, common.COMFORTABLE_COLUMNS, "arcs")(instance)
            if listed
            else None
        )

    return Formulation(
        name=name,
        quantity=quantity,
        scope="grid",
        solvers=("linear", *ON_THE_GRAPH, SOFT_SWEEPS),
        check=Instance.check_grid,
        build=build,
        solve=solve,
        certify=read_back,
        default_solver=default_solver,
        compare_solver=compare_solver,
        too_costly=too_costly,
        model=_model,
        supports=common.ON_MOVES,
        in_theorem=True,
    )


def solve(program: ArcProgram, run: Run) -> ArcAnswer:
    if isinstance(program, TermProgram):
        return common.solved(program, run)
    graph = program.graph
    if run.solver == SOFT_SWEEPS:
        return sinkhorn.solve(sinkhorn.build(program, run), run)
    return run.computations.solved(run.solver, (id(graph),), lambda: solve_on_the_graph(graph, run))


def certified_answer(
    instance: Instance, answer: GraphAnswer | SoftAnswer, dual: bool, run: Run
) -> Outcome:
    """The outcome of a solver on the graph, with the objective of its values or of its flow."""
    if isinstance(answer, SoftAnswer):
        return sinkhorn.certified_answer(instance, answer, dual, run)
    value, found = answer.dual_value if dual else answer.primal_value, answer.flow
    try:
        outcome = certified(
            instance, value, answer.terminal, answer.prices, found, answer.iterations, run
        )
    except Stopped:  # its last step was the certificate's own sweep, so that side stands
        if run.solver == "multiscale" and not instance.graph.classical:
            raise
        return Outcome(value, lower=answer.dual_value, iterations=answer.iterations)
    if not dual and is_a_sweep(instance.graph) and isinstance(outcome.transport, GridTransport):
        return replace(outcome, value=total_cost(instance.graph, outcome.transport.flow)[0])
    return outcome


def _with_entropy(program: TermProgram, graph: StagedGraph) -> TermProgram:
    """Each node shares out its mass among its moves."""
    moves = [stage.arcs for stage in graph.stages]
    nodes = np.concatenate([each.tails + graph.offsets[k] for k, each in enumerate(moves)])
    off = np.concatenate([discounts(graph, k, *each[:2]) for k, each in enumerate(moves)])
    return program.with_entropy(graph.entropy, nodes, off)


def _model(program: ArcProgram, library: Library | None) -> Any:
    assert isinstance(program, TermProgram)
    return common.native_model(program, library)


def _entries(graph: StagedGraph) -> float:
    """The arcs, with a move counted once for each of its outcomes."""
    return sum(
        stage.size
        * (1 if stage.outcomes is None else max(1, stage.outcomes.nnz / max(1, stage.shape[1])))
        for stage in graph.stages
    )


def _work(graph: StagedGraph) -> float:
    return _entries(graph) * int(graph.offsets[-1])
