"""Soft minima over the moves of one stage, at a temperature t.

    softmin of z = -t log sum exp(-z / t)

The least entry is taken out before any exponential, so nothing overflows. An entry of inf adds
nothing, and the soft minimum of no entries is inf.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ddot_model.values import Floats, Indices
from formulations.graph.pair_stage import BLOCK, PairStage
from formulations.graph.stage import Arcs

#: Smaller exponents are raised to this. That changes a sum that includes 1 by far less than its
#: rounding, and avoids subnormal numbers, on which arithmetic is slow.
_LEAST_EXPONENT = -345.0
#: exp(-this) is below the rounding of 1.
_BELOW_ROUNDING = 37.0
_RANKED = 32


def weights(excess: Floats, t: float) -> Floats:
    """exp(-excess / t), in place, for an excess over the least entry."""
    excess *= -1 / t
    return np.exp(np.maximum(excess, _LEAST_EXPONENT, out=excess), out=excess)


def finite_or_zero(values: Floats) -> Floats:
    return np.where(np.isfinite(values), values, 0.0)


def softmin(totals: Floats, t: float) -> Floats:
    """Along the last axis."""
    least = totals.min(axis=-1, initial=np.inf)
    sums = weights(totals - finite_or_zero(least)[..., None], t).sum(axis=-1)
    return least - t * np.log(np.maximum(sums, 1.0))


class SoftMinimum(ABC):
    """The soft counterpart of a stage's two sweeps."""

    #: The size of the numbers that cancel within a sweep, beyond those of its result.
    cancelled: float = 0.0

    @abstractmethod
    def sweep(self, known: Floats, t: float, forward: bool) -> Floats:
        """softmin of cost + known[aim] for each tail; `forward`, of known[tail] + cost by aim."""


@dataclass(frozen=True, eq=False)
class Listed(SoftMinimum):
    """Over a list of moves. This is the plain twin of all the others."""

    shape: tuple[int, int]
    arcs: Arcs

    def sweep(self, known: Floats, t: float, forward: bool) -> Floats:
        nodes, firsts, counts, others, costs = self._groups[forward]
        values = np.full(self.shape[forward], np.inf)
        if len(nodes):
            totals = costs + known[others]
            least = np.minimum.reduceat(totals, firsts)
            totals -= np.repeat(finite_or_zero(least), counts)
            values[nodes] = least - t * np.log(np.add.reduceat(weights(totals, t), firsts))
        return values

    @cached_property
    def _groups(self) -> list[tuple[Indices, Indices, Indices, Indices, Floats]]:
        """By tail and by aim: each node with moves, its first, their number, far ends and costs."""
        tails, heads, costs = self.arcs
        groups = []
        for own, other in ((tails, heads), (heads, tails)):
            order = np.argsort(own, kind="stable")
            firsts = np.flatnonzero(np.diff(own[order], prepend=-1))
            counts = np.diff(firsts, append=len(own))
            groups.append((own[order[firsts]], firsts, counts, other[order], costs[order]))
        return groups


@dataclass(frozen=True, eq=False)
class Streamed(SoftMinimum):
    """Over a stage of pairs that is too large to store.

    The stage's own pruned search finds each node's best few moves. If the last of them is so dear
    that all further ones together add less than rounding, the node needs no others. Any other node
    visits all its moves. The search is left out while it would settle few nodes.
    """

    stage: PairStage
    _searching: dict[bool, bool] = field(default_factory=dict)

    def sweep(self, known: Floats, t: float, forward: bool) -> Floats:
        count, others = self.stage.shape[forward], np.flatnonzero(np.isfinite(known))
        values, open_nodes = np.full(count, np.inf), np.arange(count)
        if not len(others):
            return values
        negligible, narrow = t * (_BELOW_ROUNDING + math.log(len(others))), 0
        if self._searching.get(forward, True):
            totals = self.stage.ranked(known, _RANKED, forward).totals
            values = softmin(totals, t)
            open_nodes = np.flatnonzero(totals.max(axis=1) < totals.min(axis=1) + negligible)
            narrow = count - len(open_nodes)
        rows = max(1, BLOCK // len(others))
        for first in range(0, len(open_nodes), rows):
            own = open_nodes[first : first + rows]
            ends = (others, own[:, None]) if forward else (own[:, None], others)
            totals = self.stage.cost(*ends) + known[others]
            values[own] = softmin(totals, t)
            relevant = (totals < values[own, None] + negligible).sum(axis=1)
            narrow += int((relevant < _RANKED).sum())
        self._searching[forward] = 4 * narrow > count
        return values
