"""A primal network simplex in integers, that resumes from any feasible basis.

    minimise    sum of cost * flow,    flow >= 0,    the same net outflow at each node as now

POT's cannot serve here. It takes bipartite networks only, restarts from potentials and not from
a basis, cannot be interrupted, and in floating point loses small masses and small costs beside
large ones. With integers every pivot is exact, and Cunningham's rule (the tree stays strongly
feasible) rules out cycling.

A `Tree` serves to find a pivot's cycle. The values, which a pivot changes on a whole side of the
tree, are in a tour.
"""

import numpy as np

from ddot_model.values import Indices, Mask
from formulations.runtime.jit import kernel, subroutine
from formulations.solvers.multiscale.tour import Records, exchange, tour_of
from formulations.solvers.multiscale.tree import cycle, push, rehang, tree_of

#: So many pivots take a few seconds at most.
PIVOTS_BETWEEN_POLLS = 200_000
_ARC = np.dtype([("tail", "u4"), ("head", "u4"), ("cost", "i8")])
#: A block of arcs to price is the root of their number divided by this.
_BLOCK_DIVISOR = 12
#: Arcs are priced in runs of this many, which share nodes. The runs are scattered by a prime
#: stride, so that each block samples the whole network. That saves pivots.
_RUN, _STRIDE = 32, 2_654_435_761


@kernel()
def pivot(
    tails: Indices,
    heads: Indices,
    costs: Indices,
    flows: Indices,
    basic: Mask,
    values: Indices,
    most: int,
) -> int:
    """Make up to `most` pivots, and return how many. Fewer mean that the flow is optimal.

    The `basic` arcs form a spanning tree, rooted at the last node, in which every arc without
    flow points towards the root. No cycle may have a negative cost. `flows` and `basic` are
    updated, and `values` is set so that values[tail] - values[head] = cost on the tree.
    """
    tree, numbers = tree_of(tails, heads, flows, basic, len(values))
    items, chunks, contents = tour_of(tree, costs)
    runs, paths = (len(costs) + _RUN - 1) // _RUN, np.empty((2, len(values)), np.uint32)
    arcs, names = np.zeros(runs * _RUN, _ARC), np.empty(runs * _RUN, np.int64)
    for arc in range(len(costs)):
        place = arc // _RUN * _STRIDE % runs * _RUN + arc % _RUN
        arcs[place]["tail"], arcs[place]["head"] = numbers[tails[arc]], numbers[heads[arc]]
        arcs[place]["cost"], names[place], flows[arc], basic[arc] = costs[arc], arc, 0, False
    block = max(32, int(np.sqrt(len(costs)) / _BLOCK_DIVISOR))
    start = count = np.int64(0)
    while count < most:
        place, slack, start = _entering(arcs, items, chunks, start, block)
        if place < 0:
            break
        count += 1
        tail, head = np.int64(arcs[place]["tail"]), np.int64(arcs[place]["head"])
        downs, ups, side, cut, amount = cycle(tree, paths, tail, head)
        below = tree[paths[side, cut]]
        # The subtree below the arc that leaves rises, or all else falls if that is less.
        moved, rise = np.int64(below["size"]), -slack if side else slack
        fewer, passage = 2 * moved < len(values), np.int64(below["passage"])
        head_side = fewer != (below["upward"] == 1)
        exchange(items, chunks, contents, passage, head_side, rise if fewer else -rise, tail, head)
        push(tree, paths, downs, ups, amount, -moved if side else moved)
        rehang(tree, paths, side, cut, tail if side else head, moved, names[place], amount)
    for number in range(1, len(values)):
        flows[tree[number]["arc"]], basic[tree[number]["arc"]] = tree[number]["flow"], True
    level = items[0]["part"] + chunks[items[0]["chunk"]]["offset"]
    for node in range(len(values)):
        item = items[numbers[node]]
        values[node] = item["part"] + chunks[item["chunk"]]["offset"] - level
    return int(count)


@subroutine
def _entering(
    arcs: Records, items: Records, chunks: Records, start: int, block: int
) -> tuple[int, int, int]:
    """In the next block with a negative slack: the arc of the least, that slack, and the end."""
    best, least, seen = np.int64(-1), 0, 0
    while best < 0 and seen < len(arcs):
        stop = min(start + block, len(arcs))
        for arc in range(np.uint64(start), np.uint64(stop)):
            tail, head = items[arcs[arc]["tail"]], items[arcs[arc]["head"]]
            slack = arcs[arc]["cost"] + head["part"] - tail["part"]
            slack += chunks[head["chunk"]]["offset"] - chunks[tail["chunk"]]["offset"]
            if slack < least:
                best, least = np.int64(arc), slack
        seen += stop - start
        start = stop if stop < len(arcs) else 0
    return int(best), least, start
