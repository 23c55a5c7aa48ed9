"""The soft pair cost, and the flow that goes with a plan on pairs.

    c(x, y) = softmin over the paths from x to y of their cost

Given its two ends, mass takes each path in proportion to exp(-cost / entropy).
"""

from collections.abc import Callable

import numpy as np

from ddot_model.values import Floats
from formulations.graph.flow import Flow, StageFlow
from formulations.graph.pairs import Pairs
from formulations.graph.soft.sweeps import SoftGraph, SoftSweeps
from formulations.graph.staged import StagedGraph
from formulations.graph.sweeps import only
from formulations.runtime.memory import require_memory
from formulations.runtime.stopping import Stopped


def soft_pairs(graph: StagedGraph, should_stop: Callable[[], bool]) -> Pairs:
    """c(x, y) from every source to every sink, by one forward sweep for each source."""
    what = f"the table of c(x, y) for {len(graph.sources):,} sources"
    require_memory(64.0 * len(graph.sources) * len(graph.sinks), what, "use sinkhorn")
    sweeps, table = _sweeps(graph), []
    for source in graph.sources:
        if should_stop():
            raise Stopped
        costs = only(np.arange(len(graph.initial)) == source)
        for _, minimum, at_tails, at_aims, landings, _ in sweeps.steps:
            costs = minimum.sweep(costs + at_tails, sweeps.t, forward=True) + at_aims
            costs = costs if landings is None else landings.sweep(costs, sweeps.t, forward=True)
        table.append(costs[graph.sinks])
    rows, columns = np.nonzero(np.isfinite(table))
    return Pairs(graph, rows, columns, np.array(table)[rows, columns])


def soft_flow(pairs: Pairs, plan: Floats) -> Flow:
    """The flow that carries each pair's mass over all of its paths."""
    graph, sweeps = pairs.graph, _sweeps(pairs.graph)
    moves = [stage.arcs for stage in graph.stages]
    masses = [np.zeros(len(each.costs)) for each in moves]
    firsts = np.searchsorted(pairs.rows, np.arange(len(graph.sources) + 1))
    for row, source in enumerate(graph.sources):
        own = firsts[row] + np.flatnonzero(plan[firsts[row] : firsts[row + 1]] > 0)
        # With these terminal values, the soft policy from this source ends as the plan does.
        terminal, measure = np.full(len(graph.target), np.inf), np.zeros(len(graph.initial))
        terminal[graph.sinks[pairs.columns[own]]] = -sweeps.t * np.log(plan[own]) - pairs.costs[own]
        values, measure[source] = sweeps.backward(terminal), plan[own].sum()
        for k, stage in enumerate(graph.stages):
            carried = sweeps.shares(k, values, moves[k]) * measure[moves[k].tails]
            masses[k] += carried
            measure = stage.arrivals(moves[k].heads, carried)
    parts = zip(moves, masses, strict=True)
    return tuple(StageFlow(each.tails, each.heads, own).where(own > 0) for each, own in parts)


def _sweeps(graph: StagedGraph) -> SoftSweeps:
    return SoftGraph(graph).priced(np.empty(0), graph.entropy)
