"""Coarser versions of a staged graph, whose solutions are a first guess for the finer one.

A coarse graph keeps some of the nodes and all arcs between them, so it meets no cost that the
fine one lacks. It may miss a narrow feature or be infeasible; that only makes the guess worse.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from ddot_model.values import Floats, Indices
from formulations.graph.composite import Block, CompositeStage
from formulations.graph.layer import Layer
from formulations.graph.pair_stage import PairStage
from formulations.graph.stage import Arcs, ListedStage, Stage
from formulations.graph.staged import StagedGraph
from formulations.graph.sweeps import forward
from formulations.solvers.multiscale.restricted import MASS_UNIT, whole
from formulations.solvers.multiscale.thinning import Thinned, side_by_side, thinned, untouched


class Level(NamedTuple):
    """A graph, its two marginals in whole units, and how the next coarser one thins each layer."""

    graph: StagedGraph
    masses: tuple[Indices, Indices]
    thinned: tuple[Thinned, ...] = ()


def hierarchy(graph: StagedGraph) -> list[Level]:
    """Ever finer graphs, the last of which is `graph`.

    Only the layers of stages with computed arcs are thinned. Listed arcs follow their ends.
    """
    levels, masses = [], (whole(graph.initial), whole(graph.target))
    places = {
        layer: layer.lattice.places if layer.lattice else None for *_, layer in _computed(graph)
    }
    while all(map(_has_coarse_version, graph.stages)):
        subsets = {layer: thinned(layer, own) for layer, own in places.items()}
        if all(each.layer is layer for layer, each in subsets.items()):
            break
        parts: list[dict[int, Thinned]] = [{} for _ in graph.layers]
        for k, first, layer in _computed(graph):
            parts[k][first] = subsets[layer]
        layers = tuple(
            subsets.get(layer) or side_by_side(layer, own)
            for layer, own in zip(graph.layers, parts, strict=True)
        )
        levels.append(Level(graph, masses, layers))
        masses = layers[0].gathered(masses[0]), layers[-1].gathered(masses[1])
        graph = StagedGraph(
            tuple(each.layer for each in layers),
            tuple(map(_Coarsening(), graph.stages, layers, layers[1:])),
            masses[0].astype(float) * MASS_UNIT,
            masses[1].astype(float) * MASS_UNIT,
            system=graph.system,
        )
        places = {each.layer: each.places for each in subsets.values()}
    return [Level(graph, masses), *levels[::-1]]


def terminal_values(
    graph: StagedGraph, initial_values: Floats, finer: Level | None = None
) -> Floats:
    """The least terminal values that these initial ones allow, or those of the next `finer` level.

    This is the c-transform. It extends a solution to more nodes without interpolating, so it
    also follows kinks and jumps. Initial values of -inf allow anything.
    """
    last, layer = graph.stages[-1], (finer.graph if finer else graph).layers[-1]
    if finer:
        fine = finer.graph.stages[-1]
        parts = {
            first: untouched(own) for k, first, own in _computed(finer.graph) if k == graph.steps
        }
        last = _Coarsening()(fine, finer.thinned[-2], side_by_side(layer, parts))
    reach = forward((*graph.stages[:-1], last), -initial_values).values[-1]
    found, missed = np.flatnonzero(np.isfinite(reach)), np.flatnonzero(~np.isfinite(reach))
    if finer and len(found) and len(missed):
        if layer.named:
            reach[missed] = np.interp(missed, found, reach[found])
        else:
            reach[missed] = reach[layer.nearest(layer.points[missed], found)]
    return np.where(np.isfinite(reach), -reach, 0.0)


def _has_coarse_version(stage: Stage) -> bool:
    if isinstance(stage, CompositeStage):
        return all(isinstance(part.stage, PairStage) for part in stage.parts)
    return isinstance(stage, PairStage | ListedStage)


def _computed(graph: StagedGraph) -> Iterator[tuple[int, int, Layer]]:
    """Each end of a stage with computed arcs: which layer holds it, from which node, and it."""
    for k, stage in enumerate(graph.stages):
        parts = stage.parts if isinstance(stage, CompositeStage) else [(stage, 0, 0)]
        for own, row, column, *_ in parts:
            if isinstance(own, PairStage):
                yield from ((k, row, own.before), (k + 1, column, own.after))


class _Coarsening:
    """Stages between thinned layers. Computed stages that were one and the same remain so."""

    def __init__(self) -> None:
        self._moved = cache(lambda stage, before, after: replace(stage, before=before, after=after))

    def __call__(self, stage: Stage, before: Thinned, after: Thinned) -> Stage:
        if isinstance(stage, PairStage):
            return self._computed(stage, before, after, 0, 0)
        if not isinstance(stage, CompositeStage):
            return _between_stand_ins(stage, before, after)
        blocks = []
        for own, row, column, tolls in stage.parts:
            assert isinstance(own, PairStage)
            top, left = int(before.kept.searchsorted(row)), int(after.kept.searchsorted(column))
            coarse = self._computed(own, before, after, row, column)
            heads = after.kept[left : left + coarse.shape[1]] - column
            blocks.append(Block(coarse, top, left, tolls[heads]))
        return CompositeStage(blocks, _between_stand_ins(stage.extra, before, after))

    def _computed(
        self, stage: PairStage, before: Thinned, after: Thinned, row: int, column: int
    ) -> PairStage:
        tails, heads = before.parts.get(row, before), after.parts.get(column, after)
        return self._moved(stage, tails.layer, heads.layer)


def _between_stand_ins(stage: Stage, before: Thinned, after: Thinned) -> ListedStage:
    tails, heads, costs = stage.arcs
    arcs = Arcs(before.stand_ins[0, tails], after.stand_ins[0, heads], costs)
    return ListedStage.of((len(before.kept), len(after.kept)), arcs, np.empty((len(costs), 0)))
