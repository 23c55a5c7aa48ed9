"""Coarser versions of a staged graph, whose values are a first guess for the finer one.

A coarse graph keeps some of the nodes and all arcs between them, so it meets no cost that the
fine one lacks. It may miss a narrow feature or be infeasible; that only makes the guess worse.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from ddot_model.values import Floats, Indices
from formulations.graph.layer import Layer
from formulations.graph.pair_stage import PairStage
from formulations.graph.staged import StagedGraph
from formulations.graph.sweeps import forward
from formulations.solvers.multiscale.restricted import MASS_UNIT, whole

#: A layer with no more nodes than this is not thinned.
_COARSEST = 100
_POINTS_FOR_ONE = 3


class Thinned(NamedTuple):
    """A layer's subset, the places of its nodes if it is a grid, and which nodes are `kept`.

    `stand_ins` has several rows, each of which takes an equal share of every node's mass.
    """

    layer: Layer
    places: Indices | None
    kept: Indices
    stand_ins: Indices

    def shares(self, masses: Indices) -> Indices:
        """The whole units of mass that each entry of `stand_ins` takes."""
        rows = len(self.stand_ins)
        return (masses + np.arange(rows)[:, None]) // rows

    def gathered(self, masses: Indices) -> Indices:
        totals = np.zeros(self.layer.size, np.int64)
        np.add.at(totals, self.stand_ins.ravel(), self.shares(masses).ravel())
        return totals


class Level(NamedTuple):
    """A graph, its two marginals in whole units, and how the next coarser one thins each layer."""

    graph: StagedGraph
    masses: tuple[Indices, Indices]
    thinned: tuple[Thinned, ...] = ()


def hierarchy(graph: StagedGraph) -> list[Level]:
    """Ever finer graphs, the last of which is `graph`. Listed arcs have no coarse version."""
    levels, masses = [], (whole(graph.initial), whole(graph.target))
    stages = [stage for stage in graph.stages if isinstance(stage, PairStage)]
    places = {layer: layer.lattice.places if layer.lattice else None for layer in graph.layers}
    while len(stages) == graph.steps:
        thinned = {layer: _thinned(layer, own) for layer, own in places.items()}
        if all(each.layer is layer for layer, each in thinned.items()):
            break
        coarse = {
            stage: replace(
                stage, before=thinned[stage.before].layer, after=thinned[stage.after].layer
            )
            for stage in set(stages)
        }
        stages, each_layer = [coarse[stage] for stage in stages], [*map(thinned.get, graph.layers)]
        levels.append(Level(graph, masses, tuple(each_layer)))
        masses = each_layer[0].gathered(masses[0]), each_layer[-1].gathered(masses[1])
        layers, (initial, target) = tuple(each.layer for each in each_layer), masses
        graph = StagedGraph(
            layers, tuple(stages), initial * MASS_UNIT, target * MASS_UNIT, system=graph.system
        )
        places = {each.layer: each.places for each in thinned.values()}
    return [Level(graph, masses), *levels[::-1]]


def terminal_values(graph: StagedGraph, initial_values: Floats, finer: StagedGraph) -> Floats:
    """The least terminal values that these initial ones allow, on the last layer of `finer`.

    This is the c-transform. It extends a solution to more nodes without interpolating, so it
    also follows kinks and jumps. Initial values of -inf allow anything.
    """
    last = graph.stages[-1]
    if finer is not graph:
        assert isinstance(last, PairStage)
        last = replace(last, after=finer.layers[-1])
    reach = forward((*graph.stages[:-1], last), -initial_values).values[-1]
    found = np.isfinite(reach)
    if found.any() and not found.all() and finer is not graph:
        layer, missed = finer.layers[-1], np.flatnonzero(~found)
        reach[missed] = reach[layer.nearest(layer.points[missed], np.flatnonzero(found))]
    return np.where(np.isfinite(reach), -reach, 0.0)


def _thinned(layer: Layer, places: Indices | None) -> Thinned:
    """Every other node along each axis of a grid, or a fixed random third of other points."""
    nodes = np.arange(layer.size)
    if layer.size <= _COARSEST:
        return Thinned(layer, places, nodes, nodes[None])
    if places is None or (counts := np.ptp(places, axis=0) + 1).max() <= 2:
        kept = np.sort(np.random.default_rng(0).permutation(nodes)[::_POINTS_FOR_ONE])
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
