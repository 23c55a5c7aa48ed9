"""Where the outcomes of moves count as arriving.

On a lattice an outcome is shared among the corners of its cell, with the weights of multilinear
interpolation. That keeps its mean, so no move gains from rounding. On a layer of points it has to
hit one. A move is allowed only if all its outcomes keep the state bounds, avoid the forbidden
states and arrive.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse
import sympy as sp

from ddot_model.symbolic.meant import simplest
from ddot_model.system import System
from ddot_model.values import Floats, Indices, Mask
from formulations.graph.lattice import Lattice
from formulations.graph.layer import Layer

#: Two states that differ by this share of the numbers that they come from are the same.
SAME_STATE = 1e-12
#: So many outcomes are evaluated at once.
OUTCOMES_AT_ONCE = 200_000


class Landings(NamedTuple):
    """Which moves are `allowed`; and for those, by the next nodes, the probability of each.

    `escapes` is the probability that such a move leaves the lattice's box within the state bounds.
    That mass is put back on the edge.
    """

    allowed: Mask
    outcomes: sparse.csr_array
    escapes: Floats


def landings(system: System, k: int, y: Floats, weights: Floats, after: Layer) -> Landings:
    """The landings at step k of the ends y, which are moves by outcomes by states."""
    lattice = after.lattice
    slack = lattice.slack if lattice else _slack(after)
    allowed = admissible(system, k, y, slack)
    y = y if allowed.all() else y[allowed]
    if lattice is None:
        nodes, shares = _hits(system, y, after)[..., None], np.ones((*y.shape[:2], 1))
        escapes = np.zeros(len(y))
    else:
        nodes, shares = lattice.shares(y)
        escapes = ~lattice.contains(y) @ weights
    closed = np.append(system.forbids_state(k, after.points), True)  # the last is for the node -1
    arrives = ~(closed[nodes] & (shares > 0)).any(axis=(1, 2))
    if not arrives.all():
        allowed[allowed] = arrives
        nodes, shares, escapes = nodes[arrives], shares[arrives], escapes[arrives]
    starts = np.arange(len(nodes) + 1, dtype=np.int32) * np.int32(len(weights) * nodes.shape[2])
    entries = (shares * weights[:, None]).ravel(), nodes.clip(0).astype(np.int32).ravel(), starts
    outcomes = sparse.csr_array(entries, shape=(len(nodes), after.size))
    outcomes.sum_duplicates()
    outcomes.eliminate_zeros()
    return Landings(allowed, outcomes, escapes)


def admissible(system: System, k: int, y: Floats, slack: Floats) -> Mask:
    """For each move, whether all its ends y keep the bounds and are not forbidden at step k."""
    lower, upper = system.state_bounds.T
    inside = (np.isfinite(y) & (y >= lower - slack) & (y <= upper + slack)).all(axis=(1, 2))
    if system.forbidden_states != sp.false and inside.any():
        hit = system.forbids_state(k, y) & inside[:, None]
        # An end that enters a region only by rounding does not count.
        hit[hit] = system.forbids_state(k, simplest(y[hit], slack))
        inside &= ~hit.any(axis=1)
    return np.asarray(inside)


def on_nodes(lattice: Lattice, points: Floats) -> bool:
    """Whether each of the points is a node, up to rounding."""
    nodes, shares = lattice.shares(points)
    return bool(lattice.contains(points).all() and shares.shape[-1] == 1 and (nodes >= 0).all())


def _slack(layer: Layer) -> Floats:
    sizes = np.abs(layer.points).max(axis=0)
    return (16 * SAME_STATE + layer.blur) * np.where(sizes > 0, sizes, sizes.max() or 1.0)


def _hits(system: System, y: Floats, layer: Layer) -> Indices:
    """The point of the layer that each end is, up to rounding; -1 if there is none."""
    from scipy.spatial import KDTree

    slack, wraps = _slack(layer), system.periodic
    origin, ends = np.where(wraps, system.state_bounds.T, 0.0)
    slack = np.maximum(slack, SAME_STATE * (ends - origin))
    periods = (ends - origin) / slack

    def scaled(points: Floats) -> Floats:
        position = ((points - origin) / slack).clip(-1e100, 1e100)
        position[..., wraps] = position[..., wraps] % periods[wraps] % periods[wraps]
        return position

    tree = KDTree(scaled(layer.points), boxsize=periods if wraps.any() else None)
    distances, nodes = tree.query(scaled(y), p=np.inf, distance_upper_bound=1.0)
    return np.where(np.isfinite(distances), nodes, -1)
