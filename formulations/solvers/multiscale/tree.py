"""A spanning tree that carries a flow, and what a further arc does to it.

The nodes are numbered in the order of a depth-first search, so that those of a path lie close in
memory. The root is 0. Kernels index with unsigned numbers, which spares a check for sign.

The kernels of simplex.py, pieces.py and basis.py have these built in: after a change, touch those.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ddot_model.values import Indices, Mask
from formulations.runtime.jit import kernel, subroutine

#: A node's parent, the size of its subtree, and of the arc to its parent: its flow, its number,
#: its first passage in the `Tour`, and whether it points to the parent.
_NODE = np.dtype(
    [
        *[("parent", "u4"), ("size", "i4"), ("flow", "i8")],
        *[("arc", "i8"), ("passage", "u4"), ("upward", "u4")],
    ]
)
Tree = NDArray[Any]
#: Two rows: the nodes from each end of an arc up to their common ancestor, which is left out.
Paths = NDArray[np.uint32]
_UNLIMITED = 2**63 - 1


@kernel()
def tree_of(
    tails: Indices, heads: Indices, flows: Indices, basic: Mask, count: int
) -> tuple[Tree, Indices]:
    """The tree of the basic arcs, rooted at the last of `count` nodes, and each node's number."""
    first, link = np.empty(count, np.int64), np.empty(2 * count, np.int64)
    arcs, used = np.empty(2 * count, np.int64), 0
    for node in range(count):
        first[node] = -1
    for arc in range(len(basic)):
        if basic[arc]:
            for node in (tails[arc], heads[arc]):
                arcs[used], link[used], first[node] = arc, first[node], used
                used += 1
    tree, numbers, node, used = np.empty(count, _NODE), np.empty(count, np.int64), count - 1, 1
    numbers[node], tree[0]["arc"], tree[0]["size"] = 0, -1, count
    while used < count or node != count - 1:
        here = tree[numbers[node]]
        if first[node] < 0:
            here["size"], node = (
                used - numbers[node],
                tails[here["arc"]] + heads[here["arc"]] - node,
            )
            continue
        arc, first[node] = arcs[first[node]], link[first[node]]
        if arc != here["arc"]:
            child = tree[used]
            child["parent"], child["arc"], child["flow"] = numbers[node], arc, flows[arc]
            child["upward"], child["passage"] = node == heads[arc], count + 2 * used - 2
            node = tails[arc] + heads[arc] - node
            numbers[node], used = used, used + 1
    return tree, numbers


@subroutine
def cycle(tree: Tree, paths: Paths, tail: int, head: int) -> tuple[int, int, int, int, int]:
    """Find the cycle that tail -> head closes, and the arc that limits a flow round it.

    Returns the lengths of the two paths, the path and the place of the node below that arc, and
    its flow. Of equal arcs it is the last one after the common ancestor.
    """
    down, up = np.uint32(tail), np.uint32(head)
    down_room = up_room = _UNLIMITED
    downs = ups = down_place = up_place = 0
    while down != up:
        if tree[down]["size"] < tree[up]["size"]:
            room = tree[down]["flow"] | (_UNLIMITED if tree[down]["upward"] == 0 else 0)
            if room < down_room:
                down_room, down_place = room, downs
            paths[0, np.uint64(downs)], down, downs = down, tree[down]["parent"], downs + 1
        else:
            room = tree[up]["flow"] | (_UNLIMITED if tree[up]["upward"] else 0)
            if room <= up_room:
                up_room, up_place = room, ups
            paths[1, np.uint64(ups)], up, ups = up, tree[up]["parent"], ups + 1
    if up_room <= down_room:
        return downs, ups, 1, up_place, up_room
    return downs, ups, 0, down_place, down_room


@subroutine
def push(tree: Tree, paths: Paths, downs: int, ups: int, amount: int, moved: int) -> None:
    """Send the amount round a cycle, and count `moved` nodes from the first path to the second."""
    for side in range(2):
        sign = 2 * side - 1
        for place in range(ups if side else downs):
            node = tree[paths[side, place]]
            node["flow"] += sign * amount if node["upward"] else -sign * amount
            node["size"] += sign * moved


@subroutine
def rehang(
    tree: Tree, paths: Paths, side: int, cut: int, outer: int, moved: int, arc: int, flow: int
) -> None:
    """Take off the `moved` nodes from the place `cut` of a path down, and hang them from `outer`.

    The new arc joins that to the path's first node, and points to `outer` if `side` is 0. Each arc
    on the way passes to the node that was its parent. `push` has already changed the path's sizes.
    """
    parent, size, upward = np.int64(outer), np.int64(moved), np.int64(1 - side)
    passage = np.int64(tree[paths[side, cut]]["passage"])
    for place in range(cut + 1):
        node = tree[paths[side, place]]
        node["parent"], parent = parent, np.int64(paths[side, place])
        node["size"], size = size, -np.int64(node["size"])
        node["arc"], arc = arc, node["arc"]
        node["flow"], flow = flow, node["flow"]
        node["passage"], passage = passage, np.int64(node["passage"])
        node["upward"], upward = upward, 1 - np.int64(node["upward"])
