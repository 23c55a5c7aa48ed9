"""A coarse graph's flow as a flow on the next finer graph.

Each node of the first layer gave shares of its mass to its stand-ins. It now sends those shares
along their routes, which keep their inner nodes; and likewise at the last layer. The result meets
both marginals exactly, unless one of the new arcs does not exist, and it errs only locally.
"""

import numpy as np

from ddot_model.values import Indices
from formulations.solvers.multiscale.coarse import Level
from formulations.solvers.multiscale.pricing import Routes, joined_routes, junction_offsets
from formulations.solvers.multiscale.restricted import Load
from formulations.solvers.multiscale.thinning import Thinned


def lifted(load: Load, level: Level) -> Load:
    """The load of the next coarser graph on this level's graph, with the same junctions."""
    graph, thinned = level.graph, level.thinned
    offsets, parts, carried = junction_offsets(graph, load.junctions), [], []
    for span, (layers, paths, units) in enumerate(load.spans()):
        for column, k in enumerate(layers):
            if k in (0, graph.steps):
                masses = level.masses[k > 0]
                chosen, nodes, units = _shared(thinned[k], masses, paths[:, column], units)
                paths = paths[chosen]
                paths[:, column] = nodes
            else:
                paths[:, column] = thinned[k].kept[paths[:, column]]
        tails, heads = paths[:, 0] + offsets[span], paths[:, len(layers) - 1] + offsets[span + 1]
        pairs = tails * offsets[-1] + heads
        _, chosen, pair = np.unique(pairs, return_index=True, return_inverse=True)
        totals, costs, paths = np.zeros(len(chosen), np.int64), np.zeros(len(chosen)), paths[chosen]
        np.add.at(totals, pair, units)
        for column, k in enumerate(layers[:-1]):
            costs += graph.stages[k].cost(paths[:, column], paths[:, column + 1])
        routes = Routes(tails[chosen], heads[chosen], costs, paths.astype(np.int32))
        exist = np.flatnonzero(np.isfinite(costs))
        parts.append(routes.where(exist))
        carried.append(totals[exist])
    return Load(load.junctions, offsets, joined_routes(parts), np.concatenate(carried))


def _shared(
    thinned: Thinned, masses: Indices, ends: Indices, units: Indices
) -> tuple[Indices, Indices, Indices]:
    """Match the `units` on routes with these coarse `ends` to the shares of the fine `masses`.

    Both are laid along one line, stand-in after stand-in. Returns the route, the fine node and the
    length of each overlap.
    """
    sides = (ends, units), (thinned.stand_ins.T.ravel(), thinned.shares(masses).T.ravel())
    totals = np.zeros((2, thinned.layer.size), np.int64)
    for total, (stand_ins, lengths) in zip(totals, sides, strict=True):
        np.add.at(total, stand_ins, lengths)
    # A stand-in may have sent a part of its mass to the root. So the shorter side skips a stretch.
    skipped = totals.max(axis=0) - totals
    orders, lefts, rights = [], [], []
    for skips, (stand_ins, lengths) in zip(
        np.cumsum(skipped, axis=1) - skipped, sides, strict=True
    ):
        order = np.argsort(stand_ins, kind="stable")
        orders.append(order := order[lengths[order] > 0])
        rights.append(np.cumsum(lengths[order]) + skips[stand_ins[order]])
        lefts.append(rights[-1] - lengths[order])
    starts = np.sort(np.concatenate(lefts), kind="stable")
    starts = starts[(np.diff(starts, prepend=-1) > 0) & all(map(len, lefts))]
    route, share = (np.searchsorted(each, starts, side="right") - 1 for each in lefts)
    overlaps = np.minimum(rights[0][route], rights[1][share]) - starts
    real = (route >= 0) & (share >= 0) & (overlaps > 0)
    return orders[0][route[real]], orders[1][share[real]] // len(thinned.stand_ins), overlaps[real]
