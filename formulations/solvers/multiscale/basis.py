"""From any flow to a basis of the network simplex."""

import numpy as np

from ddot_model.values import Indices, Mask
from formulations.runtime.jit import kernel, subroutine
from formulations.solvers.multiscale.tree import cycle, push, rehang, tree_of


def basis_of(tails: Indices, heads: Indices, costs: Indices, flows: Indices, root: int) -> Mask:
    """A strongly feasible tree, and `flows` changed round cycles so that it carries them all.

    Arc n leads from node n to the root, and the arcs between other nodes form no directed cycle.
    """
    _cancel(tails, heads, flows, _spanning(tails, heads, costs, flows, root), root)
    return _spanning(tails, heads, costs, flows, root)


def _spanning(tails: Indices, heads: Indices, costs: Indices, flows: Indices, root: int) -> Mask:
    """Arcs with flow while they close no cycle, and then empty ones that point towards the root."""
    basic, groups, exits = np.zeros(len(tails), np.bool_), np.arange(root + 1), np.arange(root)
    _span(tails, heads, costs, flows, basic, groups, exits, np.ones(root + 1, np.bool_))
    return basic


@kernel()
def _span(
    tails: Indices,
    heads: Indices,
    costs: Indices,
    flows: Indices,
    basic: Mask,
    groups: Indices,
    exits: Indices,
    idle: Mask,
) -> None:
    root = len(exits)
    for arc in range(len(tails)):
        if flows[arc]:
            basic[arc] = _joined(groups, tails[arc], heads[arc])
            idle[tails[arc]] = idle[heads[arc]] = False
        elif tails[arc] != root and costs[arc] < costs[exits[tails[arc]]]:
            exits[tails[arc]] = arc
    for node in range(root):
        if idle[node] and exits[node] != node:
            basic[exits[node]] = _joined(groups, node, heads[exits[node]])
    for node in range(root):
        if not idle[node] or exits[node] == node:
            basic[node] |= _joined(groups, node, root)


@subroutine
def _joined(groups: Indices, a: int, b: int) -> bool:
    """Unite the groups of two nodes, and say whether they were apart."""
    while groups[a] != groups[b]:  # Rem's algorithm
        if groups[a] > groups[b]:
            a, b = b, a
        above, groups[a] = groups[a], groups[b]
        if above == a:
            return True
        a = above
    return False


@kernel()
def _cancel(tails: Indices, heads: Indices, flows: Indices, basic: Mask, root: int) -> None:
    """Move the flow of each arc outside the tree round its cycle, until some arc of it is empty."""
    tree, numbers = tree_of(tails, heads, flows, basic, root + 1)
    paths = np.empty((2, root + 1), np.uint32)
    for arc in range(len(flows)):
        flow, flows[arc] = flows[arc], 0
        if flow and not basic[arc]:
            tail, head = numbers[tails[arc]], numbers[heads[arc]]
            downs, ups, side, cut, room = cycle(tree, paths, head, tail)
            moved = np.int64(tree[paths[side, cut]]["size"]) if room < flow else 0
            push(tree, paths, downs, ups, min(room, flow), -moved if side else moved)
            if moved:
                rehang(tree, paths, side, cut, head if side else tail, moved, arc, flow - room)
                tree[paths[side, 0]]["upward"] = side  # the cycle ran against the arc
    for number in range(1, root + 1):
        flows[tree[number]["arc"]] = tree[number]["flow"]
