"""Pivots within pieces of the spanning tree.

A connected piece of the tree, with the arcs between its nodes, is a network of its own that has a
strongly feasible basis already. Pivots there change nothing outside it. They are far cheaper than
those of the whole network, as the cycles are short and all numbers stay in the processor's cache,
and threads can share the pieces. So a flow that errs locally is best mended piece by piece.
"""

import numba
import numpy as np

from ddot_model.values import Indices, Mask
from formulations.runtime.jit import kernel
from formulations.runtime.threads import in_threads
from formulations.solvers.multiscale.simplex import PIVOTS_BETWEEN_POLLS, pivot
from formulations.solvers.multiscale.tree import Tree, tree_of

_NODES_PER_THREAD = 5_000


def improve_pieces(
    tails: Indices,
    heads: Indices,
    costs: Indices,
    flows: Indices,
    basic: Mask,
    nodes: int,
    size: int,
) -> None:
    """Pivot within pieces of about `size` of the `nodes`. The arrays are as `pivot` takes them."""
    tree, numbers = tree_of(tails, heads, flows, basic, nodes)
    pieces, places, sizes = _cut(tree, size)
    pieces, places = pieces[numbers], places[numbers]
    arcs, starts = _inner_arcs(tails, heads, pieces, len(sizes))

    def improve(share: Indices) -> None:
        for piece in share:
            own = arcs[starts[piece] : starts[piece + 1]]
            if len(own) >= sizes[piece]:
                ends, state = (places[tails[own]], places[heads[own]]), (flows[own], basic[own])
                values = np.empty(sizes[piece], np.int64)
                pivot(*ends, costs[own], *state, values, PIVOTS_BETWEEN_POLLS)
                flows[own], basic[own] = state

    threads = min(numba.config.NUMBA_NUM_THREADS, nodes // _NODES_PER_THREAD)
    in_threads(improve, len(sizes), max(1, threads))


@kernel()
def _cut(tree: Tree, size: int) -> tuple[Indices, Indices, Indices]:
    """By a node's number: its piece, and its place there, the topmost last. Then their sizes."""
    count, made = len(tree), 0
    held, pieces = np.zeros(count, np.int64), np.empty(count, np.int64)
    for number in range(count - 1, -1, -1):
        held[number] += 1
        if number and held[number] < size:
            held[tree[number]["parent"]] += held[number]
    sizes, left, places = np.empty(count, np.int64), np.empty(count, np.int64), held
    for number in range(count):
        if number and held[number] < size:
            pieces[number] = pieces[tree[number]["parent"]]
        else:
            pieces[number], sizes[made], left[made], made = (
                made,
                held[number],
                held[number],
                made + 1,
            )
        left[pieces[number]] -= 1
        places[number] = left[pieces[number]]
    return pieces, places, sizes[:made]


@kernel()
def _inner_arcs(
    tails: Indices, heads: Indices, pieces: Indices, count: int
) -> tuple[Indices, Indices]:
    """The arcs with both ends in one piece, piece after piece, and where each piece starts."""
    starts, arcs = np.zeros(count + 2, np.int64), np.empty(len(tails), np.int64)
    for arc in range(len(tails)):
        starts[pieces[tails[arc]] + 2] += pieces[tails[arc]] == pieces[heads[arc]]
    for piece in range(count):
        starts[piece + 2] += starts[piece + 1]
    for arc in range(len(tails)):
        piece = pieces[tails[arc]]
        if piece == pieces[heads[arc]]:
            arcs[starts[piece + 1]] = arc
            starts[piece + 1] += 1
    return arcs, starts
