"""The values of a spanning tree's nodes, held so that one side of an arc can be raised at once.

A walk round the tree passes each arc twice, and each side of an arc is one stretch of that walk
(an Euler tour). The walk is cut into chunks, and a node's value is its own part plus the offset of
its chunk. A pivot then costs a few cuts and one addition for each chunk, not one for each node.

The items of the walk are the nodes, and then two passages for each arc of the tree: from its tail
to its head, and back. Any two chunks in a row hold more than one can, which bounds their number.

The kernels of simplex.py have these built in: after a change here, touch that file.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ddot_model.values import Indices
from formulations.runtime.jit import subroutine
from formulations.solvers.multiscale.tree import Tree

_ITEM = np.dtype([("part", "i8"), ("chunk", "u4"), ("place", "u4")])
_CHUNK = np.dtype([("offset", "i8"), ("next", "u4"), ("previous", "u4"), ("count", "i8")])
#: The count of a chunk that is not in use. The last chunk is never used, and heads those.
_UNUSED = 2**30
Records = NDArray[Any]
#: A row for each chunk: its items in order.
Contents = NDArray[np.uint32]


@subroutine
def tour_of(tree: Tree, costs: Indices) -> tuple[Records, Records, Contents]:
    """The items, chunks and contents for a new tree, on which tail - head = cost in values."""
    count = len(tree)
    width = 16 + int(np.sqrt(count) * 0.4)
    fill, length = 3 * width // 4, 3 * count - 2
    used, room = (length + fill - 1) // fill, 2 * length // width + 16
    items, chunks = np.zeros(length, _ITEM), np.zeros(room + 1, _CHUNK)
    contents, depths = np.empty((room, width), np.uint32), np.zeros(count, np.int64)
    for number in range(1, count):
        node, cost = tree[number], costs[tree[number]["arc"]]
        items[number]["part"] = items[node["parent"]]["part"] + (cost if node["upward"] else -cost)
        depths[number] = depths[node["parent"]] + 1
        # Each earlier node has given three items, but an ancestor's way back is still to come.
        place, passage, upward = 3 * number - depths[number], node["passage"], node["upward"]
        for item, at in (
            (np.int64(passage + upward), place - 1),
            (number, place),
            (np.int64(passage + 1 - upward), place + 3 * np.int64(node["size"]) - 2),
        ):
            items[item]["chunk"], items[item]["place"] = at // fill, at % fill
    for item in range(length):
        contents[items[item]["chunk"], items[item]["place"]] = item
        chunks[items[item]["chunk"]]["count"] += 1
    for chunk in range(room):
        chunks[chunk]["next"], chunks[chunk]["previous"] = chunk + 1, max(0, chunk - 1)
    chunks[used - 1]["next"], chunks[0]["previous"], chunks[room]["next"] = 0, used - 1, used
    return items, chunks, contents


@subroutine
def exchange(
    items: Records,
    chunks: Records,
    contents: Contents,
    passage: int,
    raise_head_side: bool,
    by: int,
    tail: int,
    head: int,
) -> None:
    """Take out an arc, raise one of its sides, and join the sides again by tail -> head.

    `passage` and the next item are those of the old arc, and become those of the new one.
    """
    none, one = np.int64(0), np.int64(1)  # each literal would have `_cut` compiled anew
    head_side = _cut(items, chunks, contents, passage, one)
    tail_side = _cut(items, chunks, contents, passage + 1, one)
    ends = chunks[head_side]["previous"], chunks[tail_side]["previous"]
    _cross(chunks, head_side, tail_side)
    chunk = first = head_side if raise_head_side else tail_side
    while True:
        chunks[chunk]["offset"] += by
        chunk = chunks[chunk]["next"]
        if chunk == first:
            break
    at_tail = _cut(items, chunks, contents, tail, none)
    at_head = _cut(items, chunks, contents, head, none)
    fronts = chunks[at_tail]["previous"], chunks[at_head]["previous"]
    for back in range(2):
        chunk, item = fronts[back], items[passage + back]
        item["chunk"], item["place"] = chunk, chunks[chunk]["count"]
        contents[chunk, item["place"]] = passage + back
        chunks[chunk]["count"] += 1
    _cross(chunks, at_tail, at_head)
    for chunk in (ends[0], ends[1], fronts[0], fronts[1], head_side, tail_side, at_tail, at_head):
        while chunks[chunk]["count"] != _UNUSED:
            if _fits(chunks, chunks[chunk]["previous"], contents.shape[1]):
                chunk = chunks[chunk]["previous"]
            elif not _fits(chunks, chunk, contents.shape[1]):
                break
            _merge(items, chunks, contents, chunk)


@subroutine
def _cut(items: Records, chunks: Records, contents: Contents, item: int, drop: int) -> np.uint32:
    """Start a new chunk at the item, or with `drop` just after it, and return that chunk."""
    old, place, spare = items[item]["chunk"], items[item]["place"], chunks[len(contents)]
    new, after = spare["next"], chunks[old]["next"]
    spare["next"] = chunks[new]["next"]
    chunks[old]["next"], chunks[new]["previous"] = new, old
    chunks[new]["next"], chunks[after]["previous"] = after, new
    first = np.int64(place) + drop
    count = chunks[old]["count"] - first
    for index in range(count):
        moved = contents[new, index] = contents[old, np.uint64(first + index)]
        items[moved]["chunk"], items[moved]["place"] = new, index
    chunks[old]["count"], chunks[new]["count"] = place, count
    chunks[new]["offset"] = chunks[old]["offset"]
    return new


@subroutine
def _cross(chunks: Records, first: np.uint32, second: np.uint32) -> None:
    """Swap what comes before two chunks. That splits one circle in two, or makes one of two."""
    one, other = chunks[first]["previous"], chunks[second]["previous"]
    chunks[one]["next"], chunks[second]["previous"] = second, one
    chunks[other]["next"], chunks[first]["previous"] = first, other


@subroutine
def _fits(chunks: Records, chunk: np.uint32, width: int) -> bool:
    """Whether the chunk has room for the next."""
    other = chunks[chunk]["next"]
    return other != chunk and chunks[chunk]["count"] + chunks[other]["count"] <= width


@subroutine
def _merge(items: Records, chunks: Records, contents: Contents, chunk: np.uint32) -> None:
    """Let the chunk take in the next."""
    other, count, spare = chunks[chunk]["next"], chunks[chunk]["count"], chunks[len(contents)]
    change = chunks[other]["offset"] - chunks[chunk]["offset"]
    for index in range(chunks[other]["count"]):
        moved = contents[chunk, np.uint64(count + index)] = contents[other, index]
        items[moved]["chunk"], items[moved]["place"] = chunk, count + index
        items[moved]["part"] += change
    after = chunks[other]["next"]
    chunks[chunk]["count"] += chunks[other]["count"]
    chunks[chunk]["next"], chunks[after]["previous"] = after, chunk
    chunks[other]["next"], chunks[other]["count"], spare["next"] = spare["next"], _UNUSED, other
