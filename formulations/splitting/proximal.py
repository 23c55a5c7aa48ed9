"""The restarted method for other ends, side constraints and noise.

On the saddle point of `saddle.py`, one step T of the primal-dual method is

    y' = y + tau (limits - rows x),    with the prices held at 0 or above
    x' = the proximal map of h at  x - sigma (costs - rows' (2 y' - y)).

As in `restarted.py`, the steps are reflected Halpern steps, and a restart chooses the moves, weighs
each mass by what it carries or might, and adapts the primal weight omega. With any positive weights
w and row scales r, these steps meet the convergence condition, by Cauchy-Schwarz:

    sigma = omega w,        tau = r / (omega |rows| (w (r |rows|))).
"""

import math
from collections.abc import Iterator

import numpy as np

from ddot_model.values import Floats
from formulations.graph.flow import Flow, StageFlow, flow_from_moves, measures, summed
from formulations.graph.kernels.ranking import NO_JITTER
from formulations.graph.priced.lower import priced_bound, priced_stages
from formulations.graph.priced.upper import pushed
from formulations.graph.stage import Arcs
from formulations.graph.staged import StagedGraph
from formulations.graph.sweeps import backward
from formulations.splitting.saddle import Saddle

#: An epoch lasts this share of the iterations so far, within these limits.
_EPOCH_SHARE, _SHORTEST, _LONGEST = 0.15, 16, 1_000
#: How far one restart moves log(omega) towards the measured ratio, and its range.
_SMOOTHING, _OMEGA_RANGE = 0.35, 1e12
#: Besides those that carry mass, each node takes this many moves out and in.
_TIGHTEST = 4
#: An empty node counts as holding the flow's imbalance, within these limits, in node masses.
_LEAST_FLOOR, _MOST_FLOOR = 1e-6, 0.1
#: NumPy's overhead in one iteration, counted as arcs.
_OVERHEAD = 20_000


class Proximal:
    """The restarted method on a graph that is not classical. It starts from one Bellman sweep."""

    #: The masses and the multipliers: at the last restart, and of the Halpern iteration.
    _anchor: tuple[Floats, Floats]
    _point: tuple[Floats, Floats]

    def __init__(self, graph: StagedGraph) -> None:
        self._graph, start = graph, priced_bound(graph, None, None)
        values, flow = np.concatenate(start.values), pushed(graph, None, start)
        self._live = np.isfinite(values) & np.isfinite(np.concatenate(graph.cost_to_come))
        self._y = np.concatenate([np.where(self._live, values, 0.0), [0.0], start.prices])
        first, *_, last = measures(graph, flow)
        self._done, self._unit = 0, 1 / max(len(graph.sources), len(graph.sinks))
        self._choose(flow, np.append(first[graph.sources], last[graph.sinks]))
        sizes = np.abs(self._saddle.costs[self._saddle.costs != 0])
        spread = max([np.median(sizes) if len(sizes) else 0, *(e.penalty for e in graph.ends)])
        self._omega = self._first_omega = 1 / (graph.steps * float(spread) or 1.0)
        self._restart()

    @property
    def values(self) -> Floats:
        """v, over all nodes."""
        return self._y[: self._graph.offsets[-1]]

    @property
    def prices(self) -> Floats:
        return self._y[self._saddle.prices]

    @property
    def cost(self) -> float:
        """The objective at the masses, which need not be a flow."""
        return self._saddle.objective(self._x)

    @property
    def work(self) -> int:
        return int(self._saddle.rows.nnz) + _OVERHEAD + self._graph.size // _SHORTEST

    def flow(self) -> Flow:
        return flow_from_moves(self._saddle.moves, self._x)

    def checkpoints(self) -> Iterator[int]:
        """The ends of the epochs, where the iterate is at its best."""
        end = 0
        while True:
            end += _epoch_length(end)
            yield end

    def advance(self, count: int) -> None:
        """Take `count` iterations."""
        for _ in range(count):
            if self._done == self._ends:
                self._adapt()
                self._choose(self.flow(), self._x[self._saddle.ends[0].start :])
                self._restart()
            self._step(1 / (self._done - self._began + 2))
            self._done += 1

    def _step(self, pull: float) -> None:
        saddle, (x, y), (x0, y0) = self._saddle, self._point, self._anchor
        self._y = y + self._tau * (saddle.limits - saddle.rows @ x)
        np.maximum(self.prices, 0.0, out=self.prices)
        y = 2 * self._y - y
        self._x = saddle.proximal(
            x - self._sigma * (saddle.costs - saddle.columns @ y), self._sigma
        )
        x = 2 * self._x - x
        self._point = x + pull * (x0 - x), y + pull * (y0 - y)

    def _adapt(self) -> None:
        """Move omega towards the ratio of how far the masses and the multipliers have moved."""
        x0, y0 = self._anchor
        masses = math.sqrt(((self._x - x0) ** 2 / self._sigma).sum())
        multipliers = math.sqrt(((self._y - y0) ** 2 / self._tau).sum())
        if masses > 0 or multipliers > 0:
            ratio = min(max(masses / (multipliers or 1e-300), 1e-2), 1e2)
            share = self._omega / self._first_omega * ratio**_SMOOTHING
            self._omega = self._first_omega * min(max(share, 1 / _OMEGA_RANGE), _OMEGA_RANGE)

    def _choose(self, flow: Flow, ends: Floats) -> None:
        """Set the moves of the next epoch: those of the flow, and the tightest of each node."""
        graph, live = self._graph, np.split(self._live, self._graph.offsets[1:-1])
        v = graph.by_layer(np.where(self._live, self.values, np.inf))
        stages = priced_stages(graph, self._y[graph.offsets[-1] + 1 :])
        # Where no mass is, the iterate's values are loose. The sweep's best moves make up for that.
        best, moves, masses = backward(stages, v[-1]).choices, [], []
        for k, (stage, part) in enumerate(zip(stages, flow, strict=True)):
            tight = [stage.best_arcs(stage.expected(v[k + 1]), _TIGHTEST, False, NO_JITTER)[:2]]
            tight.append((np.flatnonzero(best[k] >= 0), best[k][best[k] >= 0]))
            if stage.outcomes is None:
                before = np.where(live[k], -v[k], np.inf)
                tight.append(stage.best_arcs(before, _TIGHTEST, True, NO_JITTER)[:2])
            part = summed([part, *(StageFlow(t, h, np.zeros(len(t))) for t, h in tight)])
            tails, aims, own = part.where(
                live[k][part.tails] & np.isfinite(stage.expected(v[k + 1])[part.heads])
            )
            moves.append(Arcs(tails, aims, graph.stages[k].cost(tails, aims)))
            masses.append(own)
        self._saddle, self._x = Saddle(graph, moves), np.concatenate([*masses, ends])

    def _restart(self) -> None:
        saddle, weights = self._saddle, self._weights()
        sizes = abs(saddle.rows)
        # A side constraint is scaled so that its entries are near 1 where the mass is.
        squares = sizes.multiply(sizes) @ weights
        scales = np.divide(sizes @ weights, squares, where=squares > 0, out=np.ones(len(squares)))
        scales[: saddle.prices.start] = 1.0
        loads = sizes @ (weights * (scales @ sizes))
        self._sigma = self._omega * weights
        self._tau = 0.998 * scales / self._omega / np.where(loads > 0, loads, self._unit)
        self._anchor = self._point = self._x, self._y
        self._began, self._ends = self._done, self._done + _epoch_length(self._done)

    def _weights(self) -> Floats:
        """Each mass, and a share of what the nodes at its two ends hold."""
        saddle, x, graph = self._saddle, self._x, self._graph
        nodes = saddle.rows[: graph.offsets[-1]]
        sides = nodes.maximum(0), (-nodes).maximum(0)
        imbalance = saddle.misses(x).sum() / (graph.steps + 1)
        floor = self._unit * min(max(imbalance, _LEAST_FLOOR), _MOST_FLOOR)
        held = np.maximum(sides[0] @ x, sides[1] @ x) + floor
        out, into = ((held / np.maximum(each.sum(axis=1), 1.0)) @ each for each in sides)
        return x + np.where(out * into > 0, np.sqrt(out * into), out + into) / 2


def _epoch_length(done: int) -> int:
    return min(max(int(_EPOCH_SHARE * done), _SHORTEST), _LONGEST)
