"""Dinic's maximum flow, in floating point.

SciPy's takes 32-bit integer capacities, which cannot hold the masses of a Gaussian's tails.
"""

import numpy as np

from ddot_model.values import Floats, Indices, Mask
from formulations.runtime.jit import kernel, subroutine


def augment(tails: Indices, heads: Indices, masses: Floats, excess: Floats) -> Mask:
    """Move as much as possible from nodes with positive `excess` to those with negative.

    Mass may go forwards along any arc, and backwards up to what the arc carries. `masses` and
    `excess` are updated in place. Returns the nodes that the remaining excess can reach.
    """
    starts, edges = _grouped(np.concatenate([tails, heads]), len(excess))
    return _dinic(starts, edges, np.concatenate([heads, tails])[edges], masses, excess) >= 0


@kernel()
def _grouped(ends: Indices, count: int) -> tuple[Indices, Indices]:
    """A stable counting sort: where each node's edges start, and the edges in that order."""
    starts, edges = np.zeros(count + 1, np.int64), np.empty(len(ends), np.int64)
    for node in ends:
        starts[node + 1] += 1
    for node in range(count):
        starts[node + 1] += starts[node]
    cursor = starts.copy()
    for edge, node in enumerate(ends):
        edges[cursor[node]] = edge
        cursor[node] += 1
    return starts, edges


@kernel()
def _dinic(
    starts: Indices, edges: Indices, far: Indices, masses: Floats, excess: Floats
) -> Indices:
    """Edge e is arc e forwards if e < len(masses), else arc e - len(masses) backwards."""
    count, arcs = len(excess), len(masses)
    level, queue = np.empty(count, np.int64), np.empty(count, np.int64)
    trail, taken = np.empty(count + 1, np.int64), np.empty(count, np.int64)
    while True:
        level[:] = -1
        size = 0
        for node in range(count):
            if excess[node] > 0:
                level[node], queue[size] = 0, node
                size += 1
        sources, index, found = size, 0, False
        while index < size:
            node = queue[index]
            index += 1
            found |= excess[node] < 0
            for slot in range(starts[node], starts[node + 1]):
                if level[far[slot]] < 0 and (edges[slot] < arcs or masses[edges[slot] - arcs] > 0):
                    level[far[slot]], queue[size] = level[node] + 1, far[slot]
                    size += 1
        if not found:
            return level

        cursor = starts[:-1].copy()
        for source in queue[:sources]:
            depth, trail[0] = 0, source
            while depth >= 0 and excess[source] > 0:
                node = trail[depth]
                if excess[node] < 0:
                    _push(source, node, taken[:depth], masses, excess)
                    depth = 0
                elif cursor[node] == starts[node + 1]:
                    level[node] = -1  # a dead end for the rest of this phase
                    depth -= 1
                else:
                    edge, other = edges[cursor[node]], far[cursor[node]]
                    if level[other] == depth + 1 and (edge < arcs or masses[edge - arcs] > 0):
                        taken[depth], trail[depth + 1] = edge, other
                        depth += 1
                    else:
                        cursor[node] += 1


@subroutine
def _push(source: int, sink: int, path: Indices, masses: Floats, excess: Floats) -> None:
    amount = min(excess[source], -excess[sink])
    for edge in path:
        if edge >= len(masses):
            amount = min(amount, masses[edge - len(masses)])
    for edge in path:
        if edge < len(masses):
            masses[edge] += amount
        else:
            masses[edge - len(masses)] -= amount
    excess[source] -= amount
    excess[sink] += amount
