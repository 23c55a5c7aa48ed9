"""The staged graph of a problem that is a graph already."""

from collections.abc import Mapping

import numpy as np
import scipy.sparse as sparse

from ddot_model.graph_problem import GraphProblem
from ddot_model.values import Floats, Indices, normalised
from formulations.graph.layer import Layer
from formulations.graph.priced.side_rows import capacity_rows, graph_limit_rows
from formulations.graph.priced.terms import with_terms
from formulations.graph.sides import one_in_each
from formulations.graph.stage import Arcs, ListedStage, joined
from formulations.graph.staged import StagedGraph
from formulations.graph.written import Written
from formulations.runtime.memory import require_memory


def finite_graph(problem: GraphProblem) -> StagedGraph:
    """Every layer has all nodes. If the stage has aims, the problem's n-th arc has the aim n."""
    number = {node: index for index, node in enumerate(problem.nodes)}
    size = len(number)

    def on_nodes(values: Mapping[str, float]) -> Floats:
        vector = np.zeros(size)
        for node, value in values.items():
            vector[number[node]] = value
        return vector

    stage = _stage(problem, number)
    given = [
        on_nodes(problem.initial),
        np.ones(size) if problem.target is None else on_nodes(problem.target),
    ]
    written = tuple(Written(normalised(w), problem.precision, (np.arange(size), w)) for w in given)
    layers = (Layer(np.empty((size, 0)), problem.nodes),) * (problem.steps + 1)
    initial, target = (each.masses for each in written)
    graph = StagedGraph(layers, (stage,) * problem.steps, initial, target, written=written)
    terminal = None if problem.terminal_cost is None else on_nodes(problem.terminal_cost)
    quantities = [on_nodes(limit.quantity) for limit in problem.limits]
    rows = [capacity_rows(problem, stage.shape[1]), graph_limit_rows(problem, quantities)]
    return with_terms(graph, problem, terminal, rows)


def _stage(problem: GraphProblem, number: dict[str, int]) -> ListedStage:
    size, table = len(number), problem.table
    chances, parts = table.outcomes, [Arcs(table.tails, table.heads, table.costs)]
    if problem.wait is not None:
        parts.append(Arcs(np.arange(size), np.arange(size), np.full(size, problem.wait)))
    if problem.default_cost is not None:
        tails, heads = _unlisted(joined(parts), size)
        parts.append(Arcs(tails, heads, np.full(len(tails), problem.default_cost)))
    moves = joined(parts)
    controls = np.empty((len(moves.costs), 0))
    if not (chances or problem.capacities or problem.entropy):  # the cheapest parallel arc serves
        return ListedStage.of((size, size), moves, controls)
    entries = [
        (n, number[node], chance / sum(head.values()))
        for n, head in chances.items()
        for node, chance in head.items()
        if chance
    ]
    outcomes = sparse.csr_array(one_in_each(moves.heads, size).T)
    if entries:
        rows, columns, values = zip(*entries, strict=True)
        outcomes = outcomes + sparse.csr_array((values, (rows, columns)), shape=outcomes.shape)
    return ListedStage.of_moves(size, moves.tails, moves.costs, outcomes, controls)


def _unlisted(arcs: Arcs, size: int) -> tuple[Indices, Indices]:
    require_memory(100.0 * size**2, f"default_cost on {size:,} nodes", "list the arcs instead")
    unlisted, sure = np.ones((size, size), dtype=bool), arcs.heads >= 0
    unlisted[arcs.tails[sure], arcs.heads[sure]] = False
    tails, heads = np.nonzero(unlisted)
    return tails, heads
