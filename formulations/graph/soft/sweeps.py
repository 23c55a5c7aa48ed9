"""The soft Bellman equation at a temperature t, and the policy that attains it.

    v[k](x)        = softmin over moves of  cost + mean of v[k + 1] over the move's outcomes
    policy(move|x) = exp((v[k](x) - cost - mean of v[k + 1]) / t)

The cost includes the charges for side constraints, and the move's volume. With t equal to the
problem's entropy, v[k] is the least of cost less entropy from each node.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sparse

from ddot_model.values import Floats, Indices, totals
from formulations.graph.flow import Flow, StageFlow
from formulations.graph.pair_stage import BLOCK, PairStage
from formulations.graph.soft.minima import Listed, SoftMinimum, Streamed, finite_or_zero
from formulations.graph.soft.separable import Separable, separable
from formulations.graph.soft.volumes import log_volumes
from formulations.graph.stage import Arcs, Stage
from formulations.graph.staged import StagedGraph
from formulations.runtime.memory import require_memory

_EPSILON = float(np.finfo(np.float64).eps)
#: All stages together store no more than this many pairs.
_STORED = 6_000_000
_KEPT: "WeakKeyDictionary[Stage, SoftMinimum]" = WeakKeyDictionary()


class SoftGraph:
    """What the soft sweeps of a graph have in common, whatever the prices."""

    def __init__(self, graph: StagedGraph) -> None:
        self.graph = graph
        first = {stage: k for k, stage in reversed([*enumerate(graph.stages)])}
        few = sum(stage.size for stage in first) <= _STORED
        minima = {stage: _soft_minimum(stage, few) for stage in first}
        logs = {stage: log_volumes(graph, k) for stage, k in first.items()}
        self.minima = [minima[stage] for stage in graph.stages]
        self.log_volumes = [logs[stage] for stage in graph.stages]
        self._landings = {stage: _landings(stage) for stage in first}

    @cached_property
    def at_nodes(self) -> list[sparse.csc_array]:
        """For each layer, side constraints by nodes."""
        return [self.graph.sides.at_nodes(k, each.size) for k, each in enumerate(self.graph.layers)]

    @cached_property
    def at_moves(self) -> dict[int, sparse.csc_array]:
        """For the stages in which that depends on more than the node, side constraints by moves."""
        graph = self.graph
        stages = {k for rows in graph.sides.kinds for k in rows.on_moves}
        return {k: graph.sides.at_moves(k, *graph.stages[k].arcs[:2]) for k in stages}

    @cached_property
    def work(self) -> float:
        """About how many exponentials a sweep takes."""
        return sum(
            sum(3 * table.size for table in own.tables) + 40 * sum(stage.shape)
            if isinstance(own, Separable)
            else stage.size
            for own, stage in zip(self.minima, self.graph.stages, strict=True)
        )

    def priced(self, prices: Floats, t: float) -> "SoftSweeps":
        """The sweeps at these prices of the side constraints and this temperature."""
        graph, minima, sizes = self.graph, list(self.minima), np.zeros(self.graph.steps)
        tolls = [[-graph.entropy * each for each in pair] for pair in self.log_volumes]
        if prices.any():
            for k, usage in enumerate(self.at_nodes[:-1]):
                tolls[k][0] += prices @ usage
                sizes[k] += (prices @ abs(usage)).max()
            tolls[-1][1] += graph.stages[-1].expected(prices @ self.at_nodes[-1])
            sizes[-1] += (prices @ abs(self.at_nodes[-1])).max()
            for k, usage in self.at_moves.items():
                arcs = graph.stages[k].arcs
                charged = arcs._replace(costs=arcs.costs + prices @ usage)
                minima[k] = Listed(graph.stages[k].shape, charged)
                sizes[k] += (prices @ abs(usage)).max(initial=0)
        parts = zip(graph.stages, minima, tolls, sizes, strict=True)
        steps = [_Step(s, m, a, b, self._landings[s], size) for s, m, (a, b), size in parts]
        return SoftSweeps(graph, t, steps)


class _Step(NamedTuple):
    """A stage, with what each tail and each aim adds to the cost, and the size of its charges."""

    stage: Stage
    minimum: SoftMinimum
    at_tails: Floats
    at_aims: Floats
    landings: Listed | None
    charges: float


@dataclass(frozen=True, eq=False)
class SoftSweeps:
    """A measure m is handled as its potential -t log m, so that no mass is too light to count."""

    graph: StagedGraph
    t: float
    steps: list[_Step]

    def backward(self, terminal: Floats, round_down: bool = False) -> tuple[Floats, ...]:
        """The values. With `round_down` the soft Bellman inequality holds in exact arithmetic."""
        values = [terminal]
        for step in reversed(self.steps):
            stage, after = step.stage, step.stage.expected(values[-1]) + step.at_aims
            if round_down:
                sizes = stage.expected(np.abs(finite_or_zero(values[-1]))) + np.abs(step.at_aims)
                terms = 1 if stage.outcomes is None else np.diff(stage.outcomes.indptr)
                after -= (terms + 8) * _EPSILON * sizes
            least = step.minimum.sweep(after, self.t, forward=False)
            if round_down:
                sizes = np.abs(finite_or_zero(least)) + np.abs(step.at_tails)
                least -= 8 * _EPSILON * sizes + self._noise(step)
            values.append(least + step.at_tails)
        return tuple(reversed(values))

    def forward(self, values: Sequence[Floats], first: Floats) -> list[Floats]:
        """The potential of the measure on each layer, when the policy starts from `first`."""
        with np.errstate(divide="ignore"):
            potentials = [-self.t * np.log(first)]
        for k, step in enumerate(self.steps):
            aimed = self.aimed(k, values, potentials[-1])
            if step.landings is not None:
                aimed = self.t * step.landings.sweep(aimed / self.t, 1.0, forward=True)
            potentials.append(aimed)
        return potentials

    def aimed(self, k: int, values: Sequence[Floats], potential: Floats) -> Floats:
        """The potential of the mass on the aims of stage k, from that on its tails."""
        step = self.steps[k]
        before = np.where(np.isfinite(values[k]), potential - finite_or_zero(values[k]), np.inf)
        through = step.minimum.sweep(before + step.at_tails, self.t, forward=True)
        return through + step.at_aims + step.stage.expected(values[k + 1])

    def masses(self, potential: Floats) -> Floats:
        return np.exp(-potential / self.t)

    def shares(self, k: int, values: Sequence[Floats], moves: Arcs) -> Floats:
        """The probability of each of these `moves`, given its tail."""
        step = self.steps[k]
        after = step.stage.expected(values[k + 1]) + step.at_aims
        before = step.at_tails - finite_or_zero(values[k])
        exponents = (moves.costs + after[moves.heads] + before[moves.tails]) / -self.t
        return np.exp(exponents, out=np.zeros(len(exponents)), where=exponents > -700)

    def moves(self, k: int, tails: Indices | None = None) -> Iterator[Arcs]:
        """The moves out of these nodes, or all, in blocks. Costs have the charges on moves only."""
        stage, minimum = self.steps[k][:2]
        if isinstance(minimum, Listed) or stage.size <= BLOCK:
            arcs = minimum.arcs if isinstance(minimum, Listed) else stage.arcs
            yield arcs if tails is None else arcs.where(np.isin(arcs.tails, tails))
            return
        tails = np.arange(stage.shape[0]) if tails is None else tails
        rows = max(1, BLOCK // stage.shape[1])
        for own in np.array_split(tails, max(1, -(-len(tails) // rows))):
            costs = stage.cost(own[:, None], np.arange(stage.shape[1]))
            index, heads = np.nonzero(np.isfinite(costs))
            yield Arcs(own[index], heads, costs[index, heads])

    def leaving(
        self, k: int, values: Sequence[Floats], measure: Floats, least: float = 0.0
    ) -> StageFlow:
        """How the policy sends this measure on. Moves with a share up to `least` are left out."""
        parts, count = [], 0
        for moves in self.moves(k, np.flatnonzero(measure)):
            shares = self.shares(k, values, moves)
            part = StageFlow(moves.tails, moves.heads, shares * measure[moves.tails])
            parts.append(part.where((shares > least) & (part.masses > 0)))
            count += len(parts[-1].masses)
            what = f"a flow on {count * self.graph.steps:,} or more arcs"
            advice = "use a smaller grid; measures, policy and simulate need no flow"
            require_memory(100.0 * count * (self.graph.steps - k), what, advice)
        return StageFlow(*map(np.concatenate, zip(*parts, strict=True)))

    def flow(self, values: Sequence[Floats], first: Floats, least: float = 0.0) -> Flow:
        """The policy's flow from `first`, which conserves mass whatever is left out."""
        parts, measure = [], first
        for k, stage in enumerate(self.graph.stages):
            tails, heads, masses = self.leaving(k, values, measure, least)
            masses = masses / totals(tails, masses, len(measure))[tails] * measure[tails]
            parts.append(StageFlow(tails, heads, masses))
            measure = stage.arrivals(heads, masses)
        return tuple(parts)

    def at(self, t: float) -> "SoftSweeps":
        return replace(self, t=t)

    @property
    def noise(self) -> float:
        """The rounding of a whole sweep, beyond that which is relative to the values."""
        return sum(map(self._noise, self.steps))

    def _noise(self, step: _Step) -> float:
        # A sum of n weights is off by n roundings at most, and each exponent by its own size.
        own = step.minimum
        tables = own.tables if isinstance(own, Separable) else []
        terms = sum(table.shape[1] + 2_000 for table in tables) or step.stage.shape[1] + 200
        return _EPSILON * (terms * self.t + 16 * own.cancelled + 64 * step.charges)


def _soft_minimum(stage: Stage, stored: bool) -> SoftMinimum:
    if stage in _KEPT:
        return _KEPT[stage]
    found: SoftMinimum | None = None
    if isinstance(stage, PairStage):
        found = separable(stage)
        if found is None and not stored:
            return Streamed(stage)
    _KEPT[stage] = found or Listed(stage.shape, stage.arcs)
    return _KEPT[stage]


def _landings(stage: Stage) -> Listed | None:
    """From aims to their outcomes, at the cost -log(probability)."""
    if stage.outcomes is None:
        return None
    table = stage.outcomes.tocoo()
    with np.errstate(divide="ignore"):
        arcs = Arcs(table.row.astype(np.int64), table.col.astype(np.int64), -np.log(table.data))
    return Listed(table.shape, arcs)
