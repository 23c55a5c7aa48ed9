"""The nodes of a layer that a coarser graph keeps, and those that stand in for the others."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product

import numpy as np

from ddot_model.values import Indices
from formulations.graph.layer import Layer

#: A layer with no more nodes than this is not thinned.
_COARSEST = 100
_POINTS_FOR_ONE = 3


@dataclass(frozen=True, eq=False)
class Thinned:
    """A layer's subset, the places of its nodes if it is a grid, and which nodes are `kept`.

    `stand_ins` has several rows, each of which takes an equal share of every node's mass. A layer
    that holds other layers side by side has them in `parts`, by their first node.
    """

    layer: Layer
    places: Indices | None
    kept: Indices
    stand_ins: Indices
    parts: Mapping[int, "Thinned"] = field(default_factory=dict)

    def shares(self, masses: Indices) -> Indices:
        """The whole units of mass that each entry of `stand_ins` takes."""
        rows = len(self.stand_ins)
        return (masses + np.arange(rows)[:, None]) // rows

    def gathered(self, masses: Indices) -> Indices:
        totals = np.zeros(self.layer.size, np.int64)
        np.add.at(totals, self.stand_ins.ravel(), self.shares(masses).ravel())
        return totals


def untouched(layer: Layer, places: Indices | None = None) -> Thinned:
    """The layer with all its nodes."""
    return Thinned(layer, places, np.arange(layer.size), np.arange(layer.size)[None])


def side_by_side(layer: Layer, parts: Mapping[int, Thinned]) -> Thinned:
    """The layer with these stretches of its nodes thinned, and all others kept."""
    rows = max((len(part.stand_ins) for part in parts.values()), default=1)
    stand_ins = np.tile(np.arange(layer.size), (rows, 1))
    for first, part in parts.items():
        own = first + part.kept[part.stand_ins[np.arange(rows) % len(part.stand_ins)]]
        stand_ins[:, first : first + own.shape[1]] = own
    kept = np.flatnonzero(np.bincount(stand_ins[0]))
    fewer = Layer(layer.points[kept], layer.names)
    return Thinned(fewer, None, kept, np.searchsorted(kept, stand_ins), parts)


def thinned(layer: Layer, places: Indices | None) -> Thinned:
    """Every other node along each axis of a grid, or a fixed random third of other points."""
    if layer.size <= _COARSEST:
        return untouched(layer, places)
    if places is None or (counts := np.ptp(places, axis=0) + 1).max() <= 2:
        kept = np.sort(np.random.default_rng(0).permutation(layer.size)[::_POINTS_FOR_ONE])
        stand_ins = np.searchsorted(kept, layer.nearest(layer.points, kept))
        return Thinned(Layer(layer.points[kept], layer.names), None, kept, stand_ins[None])
    strides = np.where((counts > 2) & (4 * counts > counts.max()), 2, 1)
    places = places - places.min(axis=0)

    def cells(shift: Sequence[int]) -> Indices:
        return np.ravel_multi_index(tuple(((places + shift) // strides).T), counts + 1)

    flat, kept, own = np.unique(cells([0] * len(strides)), return_index=True, return_inverse=True)
    # A node between two that are kept gives half to each. All to one would shift the marginal,
    # and tilt the values by far more than their local roughness.
    rows = []
    for shift in product(*map(range, strides)):
        found = np.searchsorted(flat, wanted := cells(shift)).clip(max=len(flat) - 1)
        rows.append(np.where(flat[found] == wanted, found, own))
    layer = Layer(layer.points[kept], layer.names)
    return Thinned(layer, places[kept] // strides, kept, np.array(rows))
