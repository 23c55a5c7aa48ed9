"""A stage whose controls run over a grid, and whose moves are rounded to the nearest node."""

import numpy as np
import scipy.sparse as sparse

from ddot_model.system import System
from ddot_model.values import Floats, Indices
from formulations.graph.lattice import Lattice
from formulations.graph.layer import Layer
from formulations.graph.pair_stage import BLOCK, undefined
from formulations.graph.sides import one_in_each
from formulations.graph.stage import Arcs, ListedStage, joined


def control_stage(
    system: System,
    k: int,
    before: Layer,
    after: Layer,
    controls: Lattice,
    lattice: Lattice,
    keep_all: bool = False,
) -> ListedStage:
    """Apply each of the `controls` at each node. `misses` are in units of the lattice's spacing.

    Of the moves that join the same two nodes only the cheapest is kept, unless `keep_all`.
    """
    arcs, used, misses = [], [], []
    rows = max(1, BLOCK // controls.size)
    plain = before.points if before.lattice is None else before.lattice.plain_points
    for first in range(0, before.size, rows):
        nodes = np.arange(first, min(first + rows, before.size))
        tails, which = np.repeat(nodes, controls.size), np.tile(range(controls.size), len(nodes))
        allowed = ~system.forbids(k, before.points[tails], controls.points[which])
        tails, which = tails[allowed], which[allowed]
        u = controls.points[which]
        x = before.points[tails]
        y = system.step(k, x, u)
        if np.isnan(y).any():
            row, axis = np.argwhere(np.isnan(y))[0]
            raise undefined(f"dynamics.{system.x[axis]}", system.describe(x[row], u[row]), k)

        ends = _ties_broken(system, k, plain[tails], controls.plain_points[which], y, lattice)
        moves, heads = _landings(system, ends, after, lattice)
        allowed = ~system.forbids_state(k + 1, after.points[heads])
        moves, heads = moves[allowed], heads[allowed]
        costs = system.cost(k, x[moves], u[moves])
        if system.cost_has_pole:
            moves, heads, costs = (each[costs != np.inf] for each in (moves, heads, costs))
        if not np.isfinite(costs).all():
            row = moves[~np.isfinite(costs)][0]
            raise undefined("cost", system.describe(x[row], u[row]), k)
        arcs.append(Arcs(tails[moves], heads, costs))
        used.append(u[moves])
        misses.append(system.difference(y[moves], after.points[heads]) / lattice.spacing)
    found, details = joined(arcs), (np.concatenate(used), np.concatenate(misses))
    if not keep_all:
        return ListedStage.of((before.size, after.size), found, *details)
    outcomes = sparse.csr_array(one_in_each(found.heads, after.size).T)
    return ListedStage.of_moves(before.size, found.tails, found.costs, outcomes, *details)


def _ties_broken(
    system: System, k: int, x: Floats, u: Floats, y: Floats, lattice: Lattice
) -> Floats:
    """The ends y, with the rounding errors that they have from the plain points x and u.

    Those errors decide which way a move goes that ends half way between two nodes. A saved flow
    names the arcs that result, so this arithmetic is part of the file format.
    """
    plain, wraps = system.step(k, x, u), system.periodic
    lower, upper = system.state_bounds[wraps].T
    with np.errstate(invalid="ignore"):
        plain[:, wraps] = lower + (plain[:, wraps] - lower) % (upper - lower)
        return np.where(np.abs(plain - y) <= lattice.slack, plain, y)


def _landings(system: System, y: Floats, after: Layer, lattice: Lattice) -> tuple[Indices, Indices]:
    """Pairs (move, node that it counts as reaching)."""
    if after.lattice is not None:
        moves = np.flatnonzero(lattice.contains(y))
        return moves, lattice.nearest(y[moves])

    # A point of the target is reached by every move that ends within half a spacing of it.
    from scipy.spatial import KDTree

    periods = np.where(system.periodic, lattice.shape, 0).astype(np.float64)

    def tree(points: Floats) -> KDTree:
        position = (points - lattice.box[:, 0]) / lattice.spacing
        wraps = system.periodic
        position[:, wraps] = position[:, wraps] % periods[wraps] % periods[wraps]
        return KDTree(position, boxsize=periods if wraps.any() else None)

    moves = np.flatnonzero(np.isfinite(y).all(axis=1))
    near = tree(y[moves]).sparse_distance_matrix(
        tree(after.points),
        0.5 + (lattice.slack / lattice.spacing).max(),
        p=np.inf,
        output_type="ndarray",
    )
    return moves[near["i"]], near["j"].astype(np.int64)
