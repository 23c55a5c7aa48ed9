"""A stage made of other stages side by side, and of some further arcs."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ddot_model.values import Floats, Indices
from formulations.graph.kernels.ranking import NO_JITTER, Ranking
from formulations.graph.stage import Arcs, ListedStage, Stage, cheapest_of, joined


class Block(NamedTuple):
    """A stage whose tails start at `row` and heads at `column`. Each head adds its `tolls`."""

    stage: Stage
    row: int
    column: int
    tolls: Floats

    @property
    def spans(self) -> tuple[slice, slice]:
        rows, columns = self.stage.shape
        return slice(self.row, self.row + rows), slice(self.column, self.column + columns)

    def placed(self, arcs: Arcs) -> Arcs:
        costs = arcs.costs + self.tolls[arcs.heads]
        return Arcs(arcs.tails + self.row, arcs.heads + self.column, costs)

    def holds(self, tails: Indices, heads: Indices) -> np.ndarray:
        rows, columns = self.spans
        within = (tails >= rows.start) & (tails < rows.stop)
        return within & (heads >= columns.start) & (heads < columns.stop)


@dataclass(frozen=True, eq=False)
class CompositeStage(Stage):
    """The `parts` share no tail and no head, and keep their fast sweeps. `extra` adds arcs."""

    parts: Sequence[Block]
    extra: ListedStage

    @classmethod
    def of(
        cls, shape: tuple[int, int], parts: Sequence[Block], tails: Indices, heads: Indices
    ) -> "CompositeStage":
        """With extra arcs that cost nothing."""
        arcs = Arcs(tails, heads, np.zeros(len(tails)))
        return cls(parts, ListedStage.of(shape, arcs, np.empty((len(tails), 0))))

    @property
    def shape(self) -> tuple[int, int]:  # type: ignore[override]
        return self.extra.shape

    @property
    def size(self) -> int:
        return self.extra.size + sum(part.stage.size for part in self.parts)

    @property
    def complete(self) -> bool:
        return False

    @cached_property
    def arcs(self) -> Arcs:
        arcs = joined(list(self.blocks()))
        return arcs.where(np.lexsort((arcs.heads, arcs.tails)))

    def cost(self, tails: Indices, heads: Indices) -> Floats:
        tails, heads = np.broadcast_arrays(tails, heads)
        costs = self.extra.cost(tails, heads)
        for part in self.parts:
            own = part.holds(tails, heads)
            ends = heads[own] - part.column
            costs[own] = part.stage.cost(tails[own] - part.row, ends) + part.tolls[ends]
        return costs

    def controls(self, tails: Indices, heads: Indices) -> Floats:
        return np.empty((len(tails), 0))

    def blocks(self) -> Iterator[Arcs]:
        yield self.extra.arcs
        for part in self.parts:
            yield from map(part.placed, part.stage.blocks())

    def sweep_back(self, after: Floats) -> tuple[Floats, Indices]:
        totals, others, _ = self.ranked(after, 1, False)
        return totals.ravel(), others.ravel()

    def sweep_forward(self, before: Floats) -> tuple[Floats, Indices]:
        totals, others, _ = self.ranked(before, 1, True)
        return totals.ravel(), others.ravel()

    def ranked(
        self, known: Floats, count: int, forward: bool, jitter: Floats = NO_JITTER
    ) -> Ranking:
        ranking = self.extra.ranked(known, count, forward, jitter)
        for part in self.parts:
            far, own = part.spans[:: 1 if forward else -1]
            given = known[far] if forward else known[far] + part.tolls
            totals, others, costs = part.stage.ranked(given, count, forward, jitter)
            tolls = part.tolls[:, None] if forward else part.tolls[others]
            found = Ranking(
                totals + tolls if forward else totals,
                np.where(others < 0, -1, others + far.start),
                costs + tolls,
            )
            both = [np.hstack([new, old[own]]) for new, old in zip(found, ranking, strict=True)]
            order = np.argsort(both[0], axis=1, kind="stable")[:, :count]
            for column, merged in zip(ranking, both, strict=True):
                column[own] = np.take_along_axis(merged, order, axis=1)
        return ranking

    def cheapest(self, before: Floats, after: Floats, limit: int) -> Arcs:
        kept = self.extra.cheapest(before, after, limit)
        for part in self.parts:
            rows, columns = part.spans
            own = part.stage.cheapest(before[rows], after[columns] + part.tolls, limit)
            kept = cheapest_of(kept, part.placed(own), before, after, limit, np.inf)[0]
        return kept
