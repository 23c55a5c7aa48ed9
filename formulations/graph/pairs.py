"""The pair cost c(x, y) of a staged graph, and its cheapest paths, by dynamic programming."""

from collections.abc import Callable
from dataclasses import dataclass

import numba
import numpy as np

from ddot_model.values import Floats, Indices
from formulations.graph.stage import Stage
from formulations.graph.staged import StagedGraph
from formulations.runtime.jit import kernel
from formulations.runtime.memory import require_memory
from formulations.runtime.stopping import Stopped
from formulations.runtime.threads import in_threads

_WORK_BETWEEN_POLLS = 10**9
#: With fewer additions than this, starting a thread takes longer than it saves.
_WORK_PER_THREAD = 2_000_000


@dataclass(frozen=True, eq=False)
class Pairs:
    """The pairs of a source and a sink that some path joins, with the least cost of one.

    `rows` and `columns` number them within `graph.sources` and `graph.sinks`.
    """

    graph: StagedGraph
    rows: Indices
    columns: Indices
    costs: Floats

    def paths(self, chosen: Indices) -> Indices:
        """A cheapest path, as a row of nodes, for each of the chosen pairs."""
        graph = self.graph
        return cheapest_paths(
            graph, graph.sources[self.rows[chosen]], graph.sinks[self.columns[chosen]]
        )


def pair_work(graph: StagedGraph) -> float:
    """The additions that `joined_pairs` takes."""
    return graph.stages[0].size + float(len(graph.sources)) * (graph.size - graph.stages[0].size)


def joined_pairs(graph: StagedGraph, should_stop: Callable[[], bool] = lambda: False) -> Pairs:
    """c(x, y) from every source to every sink. Long work raises `Stopped` when it should."""
    widest = max(layer.size for layer in graph.layers)
    require_memory(
        64.0 * len(graph.sources) * widest,
        f"the table of c(x, y) for {len(graph.sources):,} sources",
        "use a smaller grid, or bellman-lp with the solver multiscale",
    )
    parts: list[Floats] = []
    batch = max(16, _WORK_BETWEEN_POLLS // max(graph.size, 1))
    for first in range(0, len(graph.sources), batch):
        if parts and should_stop():
            raise Stopped
        parts.append(pair_costs(graph, graph.sources[first : first + batch])[:, graph.sinks])
    costs = np.concatenate(parts)
    rows, columns = np.nonzero(np.isfinite(costs))
    return Pairs(graph, rows, columns, costs[rows, columns])


def pair_costs(graph: StagedGraph, starts: Indices) -> Floats:
    """The least cost from each start to each node of the last layer; inf where there is no path."""
    table = _start_table(graph, starts)
    for stage in graph.stages:
        table = _through(table, stage)
    return table


def cheapest_paths(graph: StagedGraph, starts: Indices, ends: Indices) -> Indices:
    """A cheapest path from each start to its end, one row of nodes each."""
    paths = np.empty((len(starts), graph.steps + 1), dtype=np.int64)
    paths[:, -1] = ends
    distinct, row = np.unique(starts, return_inverse=True)
    batch = max(1, 2**24 // int(graph.offsets[-1]))
    incoming = {stage: np.argsort(stage.arcs.heads, kind="stable") for stage in set(graph.stages)}
    for first in range(0, len(distinct), batch):
        tables = [_start_table(graph, distinct[first : first + batch])]
        for stage in graph.stages[:-1]:
            tables.append(_through(tables[-1], stage))
        mine = np.flatnonzero((row >= first) & (row < first + batch))
        for k in reversed(range(graph.steps)):
            stage = graph.stages[k]
            arcs = stage.arcs.where(incoming[stage])
            offsets = _offsets(arcs.heads, stage.shape[1])
            nodes = paths[mine, k + 1]
            _step_back(tables[k], row[mine] - first, nodes, offsets, arcs.tails, arcs.costs)
            paths[mine, k] = nodes
    return paths


def _start_table(graph: StagedGraph, starts: Indices) -> Floats:
    table = np.full((len(starts), graph.layers[0].size), np.inf)
    table[np.arange(len(starts)), starts] = 0.0
    return table


def _offsets(sorted_nodes: Indices, size: int) -> Indices:
    return np.searchsorted(sorted_nodes, np.arange(size + 1))


def _through(table: Floats, stage: Stage) -> Floats:
    tails, heads, costs = stage.arcs
    heads = np.ascontiguousarray(heads)  # or else the kernel is compiled for each layout
    offsets, result = _offsets(tails, stage.shape[0]), np.full((len(table), stage.shape[1]), np.inf)
    threads = min(numba.config.NUMBA_NUM_THREADS, len(table) * len(costs) // _WORK_PER_THREAD)
    in_threads(
        lambda rows: _advance(table, rows, offsets, heads, costs, result),
        len(table),
        max(1, threads),
    )
    return result


@kernel()
def _advance(
    table: Floats, rows: Indices, offsets: Indices, heads: Indices, costs: Floats, result: Floats
) -> None:
    """These rows of the min-plus product of `table` with one stage, into `result`."""
    width = result.shape[1]
    for row in rows:
        out = result[row]
        for tail in range(table.shape[1]):
            so_far, first, last = table[row, tail], offsets[tail], offsets[tail + 1]
            if so_far == np.inf:
                continue
            if last - first == width:  # all heads in order: a loop that vectorises
                dense = costs[first:last]
                for head in range(width):
                    out[head] = min(out[head], so_far + dense[head])
            else:
                for arc in range(first, last):
                    out[heads[arc]] = min(out[heads[arc]], so_far + costs[arc])


@kernel()
def _step_back(
    table: Floats, rows: Indices, nodes: Indices, offsets: Indices, tails: Indices, costs: Floats
) -> None:
    """Replace each path's node by the one before it."""
    for path in range(len(nodes)):
        least, previous = np.inf, 0
        for arc in range(offsets[nodes[path]], offsets[nodes[path] + 1]):
            total = table[rows[path], tails[arc]] + costs[arc]
            if total < least:
                least, previous = total, tails[arc]
        nodes[path] = previous
