"""One state and one control: cheapest paths between points, on a graph of exact moves.

The paths are true trajectories and take no slopes, so they cope with any jump. Where doing nothing
is special, each layer is the one before carried along by the drift, and holds every state from
which drifting ends on a bound or a target. Doing nothing is then always among the moves.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ddot_model.problem import Problem
from ddot_model.values import Floats, Indices
from formulations.graph.layer import Layer
from formulations.graph.pairs import cheapest_paths, pair_costs
from formulations.graph.stage import Arcs, ListedStage
from formulations.graph.staged import StagedGraph
from formulations.landscape.scales import Scales
from formulations.landscape.wells import search_box
from formulations.trajectory.curves import Candidate
from formulations.trajectory.starts import Wells

#: About this many arcs in all, and at most this many even nodes in a layer.
_ARCS, _MOST_NODES, _MOST_ANCHORS, _MOST_STEPS = 4e6, 512, 300, 400
#: States this close, in the size of the states, are one.
_SAME = 1e-12


def applies(problem: Problem) -> bool:
    one = len(problem.states) == 1 and not problem.periodic and problem.steps <= _MOST_STEPS
    return one and problem.actuation is not None


def usual_nodes(problem: Problem) -> int:
    return min(_MOST_NODES, int(np.sqrt(_ARCS / problem.steps)))


@dataclass(frozen=True, eq=False)
class Line:
    """The graphs of one problem, with about `count` even nodes in each layer."""

    problem: Problem
    scales: Scales
    wells: Wells
    count: int

    def starts(self, x: Floats, y: Floats) -> Iterator[Candidate]:
        graph, first = self.graph(x, y), np.zeros(1, dtype=np.int64)
        costs, ends = self.table(graph)
        if np.isfinite(costs).all():
            yield from paths(graph, first, ends[0])

    def table(self, graph: StagedGraph) -> tuple[Floats, Indices]:
        """The cost of each pair, and its node in the last layer: for a free end, the best one."""
        costs = pair_costs(graph, graph.sources)
        if self.problem.target is not None:
            return costs, np.indices(costs.shape)[1]
        final = self.problem.final_cost(graph.layers[-1].points)
        costs = costs + np.where(np.isfinite(final), final, np.inf)
        return costs.min(axis=1, keepdims=True), costs.argmin(axis=1, keepdims=True)

    def graph(self, sources: Floats, targets: Floats) -> StagedGraph:
        """The graph from these states to those. Its masses are placeholders."""
        if self.problem.target is None:
            points = [sources, *self._chosen_layers(sources, np.empty(0), self.problem.steps)]
        else:
            points = [
                sources,
                *self._chosen_layers(sources, targets, self.problem.steps - 1),
                targets,
            ]
        layers = tuple(Layer(each[:, None], ()) for each in points)
        stages = tuple(self._stage(k, *points[k : k + 2]) for k in range(self.problem.steps))
        return StagedGraph(layers, stages, np.ones(len(sources)), np.ones(len(points[-1])))

    def drifted(self, k: int, x: Floats) -> Floats:
        """Where doing nothing leads."""
        return self.problem.system.step(k, x[..., None], self.scales.rest)[..., 0]

    @property
    def _even(self) -> Floats:
        """Half of the nodes round the marginals, and half over all the room that there is."""
        (low, high), centre = search_box(self.problem, self.scales)[0], self.scales.centre[0]
        near = np.clip(centre + 0.75 * self.scales.states[0] * np.array([-1, 1]), low, high)
        if np.ptp(near) > (high - low) / 2:
            return np.linspace(low, high, self.count)
        far = np.linspace(low, high, self.count // 2)
        far = far[(far < near[0]) | (far > near[1])]
        return np.union1d(far, np.linspace(near[0], near[1], self.count - len(far)))

    def _chosen_layers(self, sources: Floats, targets: Floats, count: int) -> Iterator[Floats]:
        even = np.union1d(self._even, self.wells.places)
        if not self.scales.special.any():
            yield from [even] * count
            return
        anchors, exact, others = self._anchors(targets, even), sources, np.empty(0)
        for k in range(1, count + 1):
            exact, others = (
                self._kept(self.drifted(k - 1, each), even) for each in (exact, others)
            )
            exact = self._joined(anchors[k], exact)
            # One carried node for each gap between even ones, and an even one where none came.
            gaps, first = np.unique(np.searchsorted(even, others), return_index=True)
            others = np.append(others[first], np.delete(even, gaps))
            yield np.sort(self._joined(exact, others))

    def _anchors(self, targets: Floats, even: Floats) -> list[Floats]:
        """For each layer, the bounds and wells, and what drifts to those or to a target."""
        own = np.append(even[[0, -1]], self.wells.places)
        targets = own if self.problem.target is None else targets
        found = [targets if len(targets) <= _MOST_ANCHORS else np.empty(0)]
        for k in reversed(range(self.problem.steps)):
            earlier = self._preimages(k, found[-1], even)
            found.append(self._joined(own, earlier)[: _MOST_ANCHORS + len(own)])
        return found[::-1]

    def _preimages(self, k: int, goals: Floats, even: Floats) -> Floats:
        above = self.drifted(k, even) > goals[:, None]
        goal, cell = np.nonzero(above[:, 1:] != above[:, :-1])
        left, right, rising = even[cell], even[cell + 1], above[goal, cell + 1]
        for _ in range(64):
            middle = (left + right) / 2
            passed = (self.drifted(k, middle) > goals[goal]) == rising
            left, right = np.where(passed, left, middle), np.where(passed, middle, right)
        return np.where(rising, left, right)

    def _kept(self, x: Floats, even: Floats) -> Floats:
        return x[(x >= even[0]) & (x <= even[-1])]

    def _joined(self, first: Floats, second: Floats) -> Floats:
        """Both, less those that repeat an earlier one but for rounding."""
        both = np.append(first, second)
        order = np.argsort(both, kind="stable")
        groups = np.flatnonzero(np.diff(both[order], prepend=-np.inf) > self._rounding)
        return both[np.sort(np.minimum.reduceat(order, groups))]

    @property
    def _rounding(self) -> float:
        return float(_SAME * self.scales.states[0] + 16 * np.spacing(abs(self.scales.centre[0])))

    def _stage(self, k: int, before: Floats, after: Floats) -> ListedStage:
        system, actuation, rest = self.problem.system, self.problem.actuation, self.scales.rest
        assert actuation is not None
        x, y = before[:, None], after[:, None]
        costs, controls = actuation.move(k, x[:, None], y)
        if self.scales.special.any():
            tails, heads = np.nonzero(
                np.abs(self.drifted(k, before)[:, None] - after) <= self._rounding
            )
            barred = system.forbids(k, x[tails], rest) | system.forbids_state(k + 1, y[heads])
            costs[tails, heads] = np.where(barred, np.inf, system.cost(k, x[tails], rest))
            controls[tails, heads] = rest
        tails, heads = np.nonzero(np.isfinite(costs))
        arcs = Arcs(tails, heads, costs[tails, heads])
        return ListedStage((len(before), len(after)), arcs, controls[tails, heads])


def paths(graph: StagedGraph, sources: Indices, targets: Indices) -> Iterator[Candidate]:
    """A cheapest trajectory for each pair. It has prices of 0, and so can be checked as it is."""
    nodes = cheapest_paths(graph, sources, targets)
    states = np.stack([layer.points[nodes[:, k]] for k, layer in enumerate(graph.layers)], axis=1)
    moves = [stage.controls(nodes[:, k], nodes[:, k + 1]) for k, stage in enumerate(graph.stages)]
    for x, u in zip(states, np.stack(moves, axis=1), strict=True):
        yield Candidate(x, u, np.zeros(1), np.zeros(2), converged=False)
