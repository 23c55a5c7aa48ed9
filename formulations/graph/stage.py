"""The arcs between two neighbouring layers."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse

from ddot_model.values import Floats, Indices, totals
from formulations.graph.kernels.ranking import NO_JITTER, Ranking, rank_listed
from formulations.runtime.jit import kernel


class Arcs(NamedTuple):
    """Arcs tail -> head with their costs. No pair occurs twice."""

    tails: Indices
    heads: Indices
    costs: Floats

    def where(self, chosen: np.ndarray) -> "Arcs":
        return Arcs(self.tails[chosen], self.heads[chosen], self.costs[chosen])


def joined(parts: list[Arcs]) -> Arcs:
    """Several sets of arcs as one."""
    return Arcs(*(np.concatenate(column) for column in zip(*parts, strict=True)))


class Stage(ABC):
    """The moves of one transition. They need not be stored: a sweep visits them in blocks.

    A move leads from a node to an aim, and no two share both. Mostly the aims are the nodes of
    the next layer, and a move is an arc to its head. Otherwise `outcomes` has, for each aim, the
    probability of each of those nodes. That covers noise, and arcs that run side by side. The
    methods below call an aim a head.
    """

    #: The number of nodes in the layer before, and of aims.
    shape: tuple[int, int]
    outcomes: sparse.csr_array | None = None
    #: For each aim, the probability of leaving a box that is only the grid's, if any is above 0.
    escapes: Floats | None = None

    @cached_property
    def random(self) -> bool:
        """Whether some aim has several outcomes."""
        return self.outcomes is not None and bool((np.diff(self.outcomes.indptr) > 1).any())

    def expected(self, after: Floats, aims: Indices | None = None) -> Floats:
        """For each aim, or for these, the mean of the values on the next layer."""
        means = after if self.outcomes is None else self.outcomes @ after
        return means if aims is None else means[aims]

    def sweep_means(self, after: Floats, rounding: float) -> tuple[Floats, Indices]:
        """`sweep_back` on the means of these values, each lowered for its rounding errors."""
        means = self.expected(after)
        if rounding and self.outcomes is not None and self.random:
            sizes = self.expected(np.abs(np.nan_to_num(after, posinf=0)))
            means = means - (np.diff(self.outcomes.indptr) + 2) * rounding * sizes
        return self.sweep_back(means)

    def least_into(self, aimed: Floats) -> Floats:
        """For each node of the next layer, the least value of an aim that may lead to it."""
        if self.outcomes is None:
            return aimed
        least, counts = np.full(self.outcomes.shape[1], np.inf), np.diff(self.outcomes.indptr)
        np.minimum.at(least, self.outcomes.indices, np.repeat(aimed, counts))
        return least

    def arrivals(self, aims: Indices, masses: Floats) -> Floats:
        """The measure on the next layer that these masses on these aims give."""
        aimed = totals(aims, masses, self.shape[1])
        return aimed if self.outcomes is None else aimed @ self.outcomes

    def landings(self, aims: Indices) -> sparse.csr_array:
        """These aims by the nodes of the next layer: the probabilities of their outcomes."""
        if self.outcomes is not None:
            return self.outcomes[aims]
        entries = np.ones(len(aims)), aims, np.arange(len(aims) + 1)
        return sparse.csr_array(entries, shape=(len(aims), self.shape[1]))

    def heads(self, aims: Indices) -> Indices:
        """The node of each aim, in a stage that is not `random`."""
        return aims if self.outcomes is None else self.outcomes.indices[aims].astype(np.int64)

    @property
    def steps(self) -> int:
        """How many steps of the problem one arc takes."""
        return 1

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of arcs; for arcs that are not stored, an upper bound on it."""

    @property
    @abstractmethod
    def complete(self) -> bool:
        """Whether every pair of nodes is known to have an arc."""

    @property
    @abstractmethod
    def arcs(self) -> Arcs:
        """All arcs, sorted by tail and then head. This stores them."""

    @abstractmethod
    def cost(self, tails: Indices, heads: Indices) -> Floats:
        """The cost of each pair, or inf where it has no arc."""

    @abstractmethod
    def controls(self, tails: Indices, heads: Indices) -> Floats:
        """The controls of each arc, step after step, in one row."""

    def misses(self, tails: Indices, heads: Indices) -> Floats | None:
        """For each arc, its true end less its head; None if all arcs land exactly."""
        return None

    def blocks(self) -> Iterator[Arcs]:
        """All arcs, a manageable number at a time."""
        yield self.arcs

    def sweep_back(self, after: Floats) -> tuple[Floats, Indices]:
        """min over heads of cost + after[head], for each tail, and the head that attains it.

        Where no arc gives a finite sum, they are inf and -1.
        """
        values, best = np.full(self.shape[0], np.inf), np.full(self.shape[0], -1)
        for tails, heads, costs in self.blocks():
            _relax(tails, heads, costs, np.array(after, dtype=np.float64), values, best)
        return values, best

    def sweep_forward(self, before: Floats) -> tuple[Floats, Indices]:
        """min over tails of before[tail] + cost, for each head, and the tail that attains it."""
        values, best = np.full(self.shape[1], np.inf), np.full(self.shape[1], -1)
        for tails, heads, costs in self.blocks():
            _relax(heads, tails, costs, np.array(before, dtype=np.float64), values, best)
        return values, best

    def ranked(
        self, known: Floats, count: int, forward: bool, jitter: Floats = NO_JITTER
    ) -> Ranking:
        """A sweep that keeps the `count` best arcs: of each tail, or `forward` of each head.

        A `jitter` breaks ties, so that nodes with many equal arcs do not all pick the same few.
        """
        ranking = Ranking.empty(self.shape[forward], count)
        for tails, heads, costs in self.blocks():
            ends = (heads, tails) if forward else (tails, heads)
            rank_listed(*ends, costs, np.array(known, dtype=np.float64), jitter, *ranking)
        return ranking

    def best_arcs(self, known: Floats, count: int, forward: bool, jitter: Floats) -> Arcs:
        """The arcs that `ranked` keeps."""
        _, others, costs = self.ranked(known, count, forward, jitter)
        kept = own, _ = np.nonzero(others >= 0)
        tails, heads = (others[kept], own) if forward else (own, others[kept])
        return Arcs(tails, heads, costs[kept])

    def cheapest(self, before: Floats, after: Floats, limit: int) -> Arcs:
        """The `limit` arcs with the least finite before[tail] + cost + after[head]."""
        kept = Arcs(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))
        threshold = np.inf
        for block in self.blocks():
            kept, threshold = cheapest_of(kept, block, before, after, limit, threshold)
        return kept


def cheapest_of(
    kept: Arcs, block: Arcs, before: Floats, after: Floats, limit: int, threshold: float
) -> tuple[Arcs, float]:
    """One step of `Stage.cheapest`: the arcs to keep, and the sum that later ones must beat."""
    sums = before[block.tails] + block.costs + after[block.heads]
    kept = joined([kept, block.where(sums < threshold)])
    if len(kept.costs) <= limit:
        return kept, threshold
    sums = before[kept.tails] + kept.costs + after[kept.heads]
    order = np.argpartition(sums, limit)
    return kept.where(order[:limit]), sums[order[limit]]


@kernel()
def _relax(
    own: Indices, other: Indices, costs: Floats, known: Floats, values: Floats, best: Indices
) -> None:
    for arc in range(len(costs)):
        total = costs[arc] + known[other[arc]]
        if total < values[own[arc]]:
            values[own[arc]] = total
            best[own[arc]] = other[arc]


@dataclass(frozen=True, eq=False)
class ListedStage(Stage):
    """A stage given by a list of its arcs, each with its control and how far it misses its head."""

    shape: tuple[int, int]
    listed: Arcs
    arc_controls: Floats
    arc_misses: Floats | None = None
    outcomes: sparse.csr_array | None = None

    @classmethod
    def of_moves(
        cls,
        nodes: int,
        tails: Indices,
        costs: Floats,
        outcomes: sparse.csr_array,
        controls: Floats,
        misses: Floats | None = None,
    ) -> "ListedStage":
        """A stage out of so many nodes, in which the n-th of these moves has the aim n."""
        moves = Arcs(tails, np.arange(len(tails)), costs)
        return replace(cls.of((nodes, len(tails)), moves, controls, misses), outcomes=outcomes)

    @classmethod
    def of(
        cls, shape: tuple[int, int], arcs: Arcs, controls: Floats, misses: Floats | None = None
    ) -> "ListedStage":
        """Sort the arcs, and of parallel ones keep the cheapest."""
        keys = arcs.tails * shape[1] + arcs.heads
        order = np.lexsort((arcs.costs, keys))
        kept = order[np.diff(keys[order], prepend=-1) != 0]
        return cls(
            shape, arcs.where(kept), controls[kept], None if misses is None else misses[kept]
        )

    @property
    def size(self) -> int:
        return len(self.listed.costs)

    @property
    def complete(self) -> bool:
        return self.size == self.shape[0] * self.shape[1]

    @property
    def arcs(self) -> Arcs:
        return self.listed

    def cost(self, tails: Indices, heads: Indices) -> Floats:
        index = self._index(tails, heads)
        costs = np.full(index.shape, np.inf)
        costs[index >= 0] = self.listed.costs[index[index >= 0]]
        return costs

    def controls(self, tails: Indices, heads: Indices) -> Floats:
        return self.arc_controls[self._index(tails, heads)]

    def misses(self, tails: Indices, heads: Indices) -> Floats | None:
        return None if self.arc_misses is None else self.arc_misses[self._index(tails, heads)]

    @cached_property
    def _keys(self) -> Indices:
        return np.append(self.listed.tails * self.shape[1] + self.listed.heads, 2**62)

    def _index(self, tails: Indices, heads: Indices) -> Indices:
        keys = tails * self.shape[1] + heads
        index = np.searchsorted(self._keys, keys)
        return np.where(self._keys[index] == keys, index, -1)
