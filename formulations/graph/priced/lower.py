"""The lower bound on any staged graph, from terminal values and prices of the side constraints.

Any prices that are not negative may be added to the costs of the moves that use their rows. The
Bellman equation with those costs, swept back from any terminal values, then proves

    least(v[0]) + least(terminal cost - v[steps]) - <prices, bounds>  <=  optimum,

where `least` is the conjugate of that end's convex term. With an entropy its minima are soft.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ddot_model.values import Floats, Indices
from formulations.graph.certificate import LowerBound
from formulations.graph.kernels.ranking import NO_JITTER, Ranking
from formulations.graph.soft.sweeps import SoftGraph
from formulations.graph.stage import Arcs, Stage
from formulations.graph.staged import StagedGraph
from formulations.graph.sweeps import Sweep, backward

_EPSILON = float(np.finfo(np.float64).eps)
#: In a graph with up to this many moves, what each uses of the side constraints is worked out once.
_MOST_STORED = 12_000_000


@dataclass(frozen=True, eq=False)
class PricedStage(Stage):
    """Stage k with each move charged for the rows that it uses. Charges are rounded down.

    With `weight` 0 the moves cost nothing but those charges.
    """

    graph: StagedGraph
    k: int
    prices: Floats
    weight: float = 1.0

    def __post_init__(self) -> None:
        vars(self).update(shape=self._plain.shape, outcomes=self._plain.outcomes)

    @property
    def size(self) -> int:
        return self._plain.size

    @property
    def complete(self) -> bool:
        return self._plain.complete

    @cached_property
    def arcs(self) -> Arcs:
        return self._charged(self._plain.arcs, every=True)

    def controls(self, tails: Indices, heads: Indices) -> Floats:
        return self._plain.controls(tails, heads)

    def cost(self, tails: Indices, heads: Indices) -> Floats:
        costs = np.array(self._plain.cost(tails, heads))
        exists = np.isfinite(costs)
        costs[exists] = self._charged(Arcs(tails, heads, costs).where(exists)).costs
        return costs

    def blocks(self) -> Iterator[Arcs]:
        if self.graph.size > _MOST_STORED:
            return map(self._charged, self._plain.blocks())
        return iter([self.arcs])

    def sweep_back(self, after: Floats) -> tuple[Floats, Indices]:
        if not self._only_at_nodes:
            return super().sweep_back(after)
        least, heads = self._plain.sweep_back(_sum(after, self._at_aims))
        return _sum(least, self._at_tails), heads

    def sweep_forward(self, before: Floats) -> tuple[Floats, Indices]:
        if not self._only_at_nodes:
            return super().sweep_forward(before)
        least, tails = self._plain.sweep_forward(before + self._at_tails)
        return least + self._at_aims, tails

    def ranked(
        self, known: Floats, count: int, forward: bool, jitter: Floats = NO_JITTER
    ) -> Ranking:
        if not self._only_at_nodes:
            return super().ranked(known, count, forward, jitter)
        far, own = (self._at_tails, self._at_aims)[:: 1 if forward else -1]
        totals, others, costs = self._plain.ranked(known + far, count, forward, jitter)
        return Ranking(totals + own[:, None], others, costs + own[:, None] + far[others])

    @property
    def _plain(self) -> Stage:
        return self.graph.stages[self.k]

    @cached_property
    def _on_moves(self) -> bool:
        kinds = self.graph.sides.split(self.prices)
        return any(self.k in rows.on_moves and own.any() for rows, own in kinds)

    @property
    def _only_at_nodes(self) -> bool:
        """Whether the plain stage's own fast sweeps serve."""
        return self.weight == 1 and not self._on_moves

    @cached_property
    def _at_tails(self) -> Floats:
        return self._charges(self.graph.sides.at_nodes(self.k, self.shape[0]))

    @cached_property
    def _at_aims(self) -> Floats:
        graph = self.graph
        if self.k < graph.steps - 1:
            return np.zeros(self.shape[1])
        usage = graph.sides.at_nodes(graph.steps, graph.layers[-1].size)
        return self._charges(usage if self.outcomes is None else usage @ self.outcomes.T)

    def _charges(self, usage: np.ndarray) -> Floats:
        return self.prices @ usage - 64 * _EPSILON * (self.prices @ abs(usage))

    def _charged(self, arcs: Arcs, every: bool = False) -> Arcs:
        tails, heads, costs = arcs
        charges = _sum(self._at_tails[tails], self._at_aims[heads])
        if self._on_moves:
            sides = self.graph.sides
            usage = (sides.at_all_moves if every else sides.at_moves)(self.k, tails, heads)
            charges = _sum(charges, self._charges(usage))
        return Arcs(tails, heads, _sum(self.weight * costs, charges))


def _sum(first: Floats, second: Floats) -> Floats:
    """Rounded down, with room for a rounding error that `first` may have already."""
    sizes = np.where(np.isfinite(first) & (second != 0), np.abs(first) + np.abs(second), 0.0)
    return first + second - 2 * _EPSILON * sizes


def priced_stages(graph: StagedGraph, prices: Floats, weight: float = 1.0) -> tuple[Stage, ...]:
    """The stages with the side constraints' charges in their costs."""
    if weight == 1 and not prices.any():
        return graph.stages
    key, last = (weight, prices.tobytes()), vars(graph).setdefault("_last_priced", {})
    if key not in last:  # a round of a solver sweeps several times with the same prices
        last.clear()
        last[key] = tuple(PricedStage(graph, k, prices.copy(), weight) for k in range(graph.steps))
    stages: tuple[Stage, ...] = last[key]
    return stages


def priced_bound(
    graph: StagedGraph, terminal: Floats | None, prices: Floats | None, weight: float = 1.0
) -> LowerBound:
    """The bound from these terminal values and prices, however poor. Either may be missing."""
    prices = np.zeros(len(graph.sides)) if prices is None else _finite(prices).clip(min=0)
    last = _terminal_values(graph, terminal)
    if graph.entropy:
        soft = SoftGraph(graph).priced(prices, graph.entropy)
        values, choices = Sweep(soft.backward(last, round_down=True), ())
    else:
        values, choices = backward(priced_stages(graph, prices, weight), last, round_down=True)
    value, rounding = dual_objective(graph, values[0], last, prices)
    return LowerBound(value - rounding, values, prices, choices)


def best_priced_bound(
    graph: StagedGraph, terminal: Floats | None, prices: Floats | None
) -> LowerBound:
    """`priced_bound`, or that of no prices, which proves an optimum of 0 without rounding."""
    found = priced_bound(graph, terminal, prices)
    if found.bound >= 0 or graph.entropy or (terminal is None and prices is None):
        return found
    plain = priced_bound(graph, None, None)
    return plain if plain.bound == 0 or found.bound == -math.inf else found


def dual_objective(
    graph: StagedGraph, first: Floats, last: Floats, prices: Floats
) -> tuple[float, float]:
    """The objective at the values of the two end layers, and a bound on its rounding error."""
    paid = prices * graph.sides.bounds
    ends = graph.ends[0].least(first), graph.ends[1].least(end_prices(graph, last))
    parts = [ends[0][0], ends[1][0], -math.fsum(paid.tolist())]
    size = np.abs(paid).sum() + np.abs(parts).sum()
    if not np.isfinite(size):
        return -math.inf, 0.0
    if graph.terminal is not None and graph.matches[1].kind != "free":
        size += np.abs(end_prices(graph, last)[graph.sinks]) @ graph.target[graph.sinks].clip(max=1)
    return math.fsum(parts), ends[0][1] + ends[1][1] + 2 * _EPSILON * float(size)


def end_prices(graph: StagedGraph, last: Floats) -> Floats:
    """The terminal cost less the terminal values; inf where no mass may end."""
    return np.where(graph.target > 0, graph.final_costs - last, np.inf)


def _terminal_values(graph: StagedGraph, given: Floats | None) -> Floats:
    """Finite where mass may end, and inf elsewhere. No constant is left in them that cancels."""
    last, costs = graph.ends[1], graph.final_costs
    prices = np.zeros(len(costs))
    if given is not None and last.kind != "free":
        prices = np.where(np.isfinite(given), costs - _finite(given), 0.0)
        prices -= last.level(prices)
    if last.kind == "at-most":
        prices = prices.clip(max=0)
    elif last.kind == "kl":  # where no path ends, the whole penalty is due
        prices[np.isinf(graph.cost_to_come[-1])] = 40 * last.penalty
    return np.where(graph.target > 0, costs - prices, np.inf)


def _finite(numbers: Floats) -> Floats:
    return np.nan_to_num(numbers, posinf=0, neginf=0).clip(-1e150, 1e150)
