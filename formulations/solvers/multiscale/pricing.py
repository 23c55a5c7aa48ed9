"""Bellman sweeps that also propose routes for the restricted problem.

The restricted problem has nodes only in a few layers, its junctions, and its arcs are routes:
paths from one junction to the next. So its size does not grow with the horizon. A sweep carries
for each node the best few routes that end at different nodes of the junction it came from.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numba
import numpy as np
from numpy.typing import NDArray

from ddot_model.values import Floats, Indices, Mask
from formulations.graph.kernels.ranking import NO_JITTER, Ranking
from formulations.graph.staged import StagedGraph
from formulations.runtime.jit import kernel
from formulations.runtime.threads import in_threads

_NODES_PER_THREAD = 5_000


class Routes(NamedTuple):
    """Paths between neighbouring junctions.

    `tails` and `heads` count through the nodes of all junctions. A row of `paths` holds the node
    in each layer on the way, both ends included, and is padded to the longest span.
    """

    tails: Indices
    heads: Indices
    costs: Floats
    paths: NDArray[np.int32]

    def where(self, chosen: Indices) -> "Routes":
        paths = self.paths.take(chosen, axis=0)
        return Routes(self.tails[chosen], self.heads[chosen], self.costs[chosen], paths)


def joined_routes(parts: Sequence[Routes]) -> Routes:
    return Routes(*map(np.concatenate, zip(*parts, strict=True)))


def junction_offsets(graph: StagedGraph, junctions: Sequence[int]) -> Indices:
    """Where each junction starts among the nodes of all junctions; last, their number."""
    return np.cumsum([0, *(graph.layers[k].size for k in junctions)])


def price(
    graph: StagedGraph,
    junctions: Sequence[int],
    known: Floats,
    wanted: Mask,
    count: int,
    forward: bool,
    jitter: Floats = NO_JITTER,
) -> tuple[list[Floats], Routes]:
    """Sweep the values `known` from the last layer to the first, or `forward` the other way.

    Returns the least totals at each junction, in the order of time, and `count` routes for each
    `wanted` node of the layer where the sweep ends, continued to the layer where it began.
    """
    offsets, spans = junction_offsets(graph, junctions), list(enumerate(pairwise(junctions)))
    values, trails = [known], []
    for _, (first, last) in spans if forward else spans[::-1]:
        stages = graph.stages[first:last]
        start, links = known, list[NDArray[Any]]()
        ends, costs = np.empty(0, np.int64), np.empty(0)
        for stage in stages if forward else stages[::-1]:
            ranking = stage.ranked(known, count, forward, jitter)
            if links:
                ends, costs, link = _extended(ranking, ends, costs, start)
            else:
                ends, costs, link = ranking.others, ranking.costs, ranking.others.astype(np.int32)
            known = np.ascontiguousarray(ranking.totals[:, 0])
            links.append(link)
        values.append(known)
        trails.append((ends, costs, links))

    parts, width = [], max(np.diff(junctions)) + 1
    for span, _ in spans[::-1] if forward else spans:
        ends, costs, links = trails.pop()
        labels: NDArray[Any] = np.flatnonzero((ends >= 0) & wanted[:, None])
        costs, paths = costs.ravel()[labels], np.zeros((len(labels), width), np.int32)
        columns = range(len(links), -1, -1) if forward else range(len(links) + 1)
        for column, link in zip(columns, links[::-1], strict=False):
            paths[:, column], labels = labels // count, link.ravel()[labels]
        paths[:, columns[-1]] = labels
        tails, heads = paths[:, 0] + offsets[span], paths[:, len(links)] + offsets[span + 1]
        parts.append(Routes(tails, heads, costs, paths))
        wanted = np.zeros(np.diff(offsets)[span + (not forward)], dtype=bool)
        wanted[labels] = True
    return values if forward else values[::-1], joined_routes(parts)


def _extended(
    ranking: Ranking, ends: Indices, costs: Floats, start: Floats
) -> tuple[Indices, Floats, NDArray[np.int32]]:
    """The best routes of each node: one of its ranked arcs, then a route of that arc's other end.

    A route is the node where it `ends` and its cost, and is ranked by cost + start[end]. The link
    is the flat index of the route that it continues.
    """
    shape, given = ranking.others.shape, (ranking.others, ranking.costs, ends, costs, start)
    found = np.full(shape, -1), np.zeros(shape), np.zeros(shape, np.int32)
    threads = max(1, min(numba.config.NUMBA_NUM_THREADS, shape[0] // _NODES_PER_THREAD))
    in_threads(lambda nodes: _extend(nodes, *given, *found), shape[0], threads)
    return found


@kernel()
def _extend(
    nodes: Indices,
    others: Indices,
    arc_costs: Floats,
    ends: Indices,
    costs: Floats,
    start: Floats,
    new_ends: Indices,
    new_costs: Floats,
    links: NDArray[np.int32],
) -> None:
    """Merge the routes of each node's arcs, and pass over those whose end is taken."""
    count = others.shape[1]
    taken, cursor, totals = np.full(len(start), -1), np.empty(count, np.int64), np.empty(count)
    for node in nodes:
        for arc in range(count):
            other, cursor[arc], totals[arc] = others[node, arc], 0, np.inf
            if other >= 0:
                totals[arc] = arc_costs[node, arc] + costs[other, 0] + start[ends[other, 0]]
        found = 0
        while found < count:
            arc = 0
            for rival in range(1, count):
                if totals[rival] < totals[arc]:
                    arc = rival
            if totals[arc] == np.inf:
                break
            other, slot = others[node, arc], cursor[arc]
            if taken[ends[other, slot]] != node:
                taken[ends[other, slot]], new_ends[node, found] = node, ends[other, slot]
                new_costs[node, found] = arc_costs[node, arc] + costs[other, slot]
                links[node, found] = other * ends.shape[1] + slot
                found += 1
            slot += 1
            while slot < ends.shape[1] and ends[other, slot] >= 0:
                if taken[ends[other, slot]] != node:
                    break
                slot += 1
            cursor[arc], totals[arc] = slot, np.inf
            if slot < ends.shape[1] and ends[other, slot] >= 0:
                totals[arc] = arc_costs[node, arc] + costs[other, slot] + start[ends[other, slot]]
