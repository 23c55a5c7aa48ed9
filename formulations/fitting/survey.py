"""Coarse solves, each of which shows where the nodes of the next are needed.

The first covers the whole box. Each later one keeps the nodes that carried mass, those on the
cheapest other paths, and a margin round both. In these solves a move may break the control bounds
for a fine, so that a grid too coarse to have a transport still shows where one would go.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ddot_model.grid import Grid
from ddot_model.problem import Problem
from ddot_model.structure.moves import Moves
from ddot_model.values import Floats, normalised
from formulations.core.run import Run
from formulations.fitting.drifts import longest_shifts
from formulations.fitting.effort import seconds_for_terms
from formulations.fitting.ends import End
from formulations.fitting.proportions import Sample, proportions
from formulations.fitting.regions import Region
from formulations.fitting.space import Space
from formulations.fitting.trials import ROUTED, Level, solved
from formulations.graph.discretise import laid_out
from formulations.graph.flow import Flow, measures
from formulations.graph.kernels.tracing import move_tape
from formulations.graph.lattice import Lattice
from formulations.graph.layout import Layout, start_times
from formulations.graph.priced.lower import priced_stages
from formulations.graph.priced.settling import settled_ends
from formulations.graph.staged import StagedGraph
from formulations.graph.sweeps import backward, forward
from formulations.landscape.scales import Scales, states_on_the_way

_SAMPLES = 48
#: More mass than this on the edge of a layer shows that it would rather pass outside.
HEMMED_IN = 5e-3
#: The margin in spacings, for up to two states and for more. It grows by a factor for each solve
#: in a row that was hemmed in.
_MARGINS, _WIDENING = (2.0, 1.3), 2.0
#: Nodes without mass that are kept, the cheapest to pass through first: a share of the layer's.
_SPARE = 0.12
_TRACE = 1e-9
#: Seconds for one operation on a pair of nodes, for a node, and for one operation at a node.
_PAIR, _NODE, _NODE_OPERATION = 1.2e-10, 4e-5, 5e-7


@dataclass(frozen=True, eq=False)
class Plan:
    """For each open layer the region to cover, and for all layers the proportions of the cells.

    `widenings` counts the solves in a row, up to this plan, whose mass was hemmed in.
    """

    regions: tuple[Region, ...]
    shapes: tuple[Floats, ...]
    widenings: int = 0


def open_layers(graph: StagedGraph) -> range:
    """The layers that no marginal places: the inner ones, and a free end."""
    return range(1, graph.steps + (graph.matches[1].kind == "free"))


def hemmed_mass(graph: StagedGraph, flow: Flow, space: Space) -> float:
    """The largest share of the mass that an open layer has on an edge that is not a wall."""
    masses, lattices = measures(graph, flow), [layer.lattice for layer in graph.layers]
    held = [masses[k][space.rim(own)].sum() for k in open_layers(graph) if (own := lattices[k])]
    return float(max(held, default=0.0) / (1.0 if graph.whole else masses[0].sum() or 1.0))


@dataclass(frozen=True, eq=False)
class Survey:
    """The layouts and coarse solves of one problem."""

    problem: Problem
    grid: Grid
    moves: Sequence[Moves]
    run: Run

    @cached_property
    def space(self) -> Space:
        return Space.of(self.problem, self.grid, self.moves[-1].steps)

    @cached_property
    def ends(self) -> tuple[End, ...]:
        """The initial marginal and, if there is one, the target."""
        problem = self.problem
        return tuple(End.of(each, problem.system, self.space) for each in problem.marginals)

    @property
    def open_layers(self) -> int:
        """The number of layers that no marginal places."""
        return len(self.moves) + 1 - len(self.ends)

    def whole_plan(self, box: Floats) -> Plan:
        """The same box, and the same cells, for all layers."""
        x = self._states[:_SAMPLES]
        rest, y = self._scales.rest, x
        for k in range(self.moves[-1].steps):
            y = self.problem.system.step(k, y, rest)
        shape = proportions(Sample(self._fined[-1], 0, x, y), True, np.ptp(box, axis=1), self._rise)
        shape = self.space.matched(shape)
        return Plan((Region.of_box(box),) * self.open_layers, (shape,) * (len(self.moves) + 1))

    def next_plan(self, plan: Plan, level: Level) -> Plan:
        """Where the nodes of a finer graph should lie."""
        graph, regions = level.graph, []
        stages, layers = priced_stages(graph, level.prices), open_layers(graph)
        to_go = backward(stages, level.terminal).values
        # Mass that is too dear to be sent has that much more slack on all its paths.
        dearest = graph.ends[0].level(to_go[0]) if graph.matches[0].kind == "at-most" else np.inf
        sent = (graph.initial > 0) & np.isfinite(to_go[0])
        starts = np.where(sent, -np.minimum(to_go[0], dearest), np.inf)
        to_come = forward(stages[: len(layers)], starts).values
        hemmed = hemmed_mass(graph, level.flow, self.space) > HEMMED_IN
        widenings = plan.widenings + 1 if hemmed else 0
        margin = _MARGINS[len(self.space.walls) > 2] * _WIDENING**widenings
        for k, masses in zip(layers, measures(graph, level.flow)[1:], strict=False):
            if not graph.classical:  # an interior point leaves a trace of mass on every node
                masses = np.where(masses > _TRACE * masses.sum(), masses, 0.0)
            lattice, slack = graph.layers[k].lattice, to_come[k] + to_go[k]
            assert lattice is not None
            order = np.argsort(np.where(masses > 0, -np.inf, slack), kind="stable")
            nodes = order[: np.count_nonzero(masses) + int(_SPARE * lattice.size)]
            nodes = nodes[np.isfinite(slack[nodes]) | (masses[nodes] > 0)]
            regions.append(Region(lattice, nodes, margin * lattice.spacing))
        first, *last = (np.ptp(end.box, axis=1) for end in self.ends)
        widths = [first, *(each.widths for each in regions), *last]
        widths = [np.where(each > 0, each, self._scales.states) for each in widths]
        samples = [self._sample(level, k) for k in (0, *range(graph.steps))]
        shapes = [proportions(samples[k], k > 0, own, self._rise) for k, own in enumerate(widths)]
        if self._controls_shift:
            # Moves that sit on a control's bound make that state look stiff, in their layer alone.
            logs = np.log(shapes)
            typical = np.median(logs - logs.mean(axis=1, keepdims=True), axis=0)
            shapes = [np.exp(typical)] * len(shapes)
        return Plan(tuple(regions), tuple(map(self.space.matched, shapes)), widenings)

    def layout(self, plan: Plan, count: float) -> Layout:
        """About `count` nodes in each layer."""
        space, inner = self.space, [*zip(plan.regions, plan.shapes[1:], strict=False)]
        # The first plan has one region for all layers, which then share their lattice and stages.
        distinct = dict(inner)
        spacings = {each: each.spacing_for(count, space, shape) for each, shape in distinct.items()}
        ends = {
            end: end.spacing_for(count, shape)
            for end, shape in zip(self.ends, (plan.shapes[0], plan.shapes[-1]), strict=False)
            if not end.atoms
        }
        wanted = [*spacings.values(), *(h for end, h in ends.items() if np.ptp(end.box, 1).all())]
        if space.round_numbers and wanted:
            common = np.max(wanted, axis=0)
            spacings = dict.fromkeys(spacings, common)
            ends = {end: h if end.resolution else common for end, h in ends.items()}
        lattices = {
            region: self._defined(region.covered(space, h)) for region, h in spacings.items()
        }
        first, *last = (end.lattice(ends[end]) if end in ends else None for end in self.ends)
        middle = [lattices[each] for each in plan.regions]
        if not last:
            middle[-1] = self._with_a_final_cost(middle[-1])
        lengths = tuple(each.steps for each in self.moves)
        return Layout(lengths, (first, *middle, *last))

    def level(self, layout: Layout) -> Level | None:
        """The solution with fines on this layout, if enough of the mass has a route."""
        graph = laid_out(self.problem, self.grid, layout, self._fined)
        if not graph.classical:
            return solved(settled_ends(graph, 1 - ROUTED), self.run)
        initial = np.where(np.isfinite(graph.cost_to_go[0]), graph.initial, 0.0)
        target = np.where(np.isfinite(graph.cost_to_come[-1]), graph.target, 0.0)
        if min(initial.sum(), target.sum()) < ROUTED:
            return None
        return solved(
            replace(graph, initial=normalised(initial), target=normalised(target)), self.run
        )

    def graph(self, layout: Layout) -> StagedGraph:
        """The problem's own graph on this layout."""
        graph = laid_out(self.problem, self.grid, layout, self.moves)
        return settled_ends(graph, self.grid.stranded_mass)

    def affordable(self, seconds: float) -> float:
        """The nodes in each layer that a solve is expected to manage in this time."""
        counts = np.geomspace(10, 1e5, 400)
        first, *last = (
            np.full_like(counts, end.atoms) if end.atoms else counts for end in self.ends
        )
        sizes = np.array([first, *[counts] * self.open_layers, *last])
        work = seconds_for_terms(self.problem, sizes.sum(axis=0), (sizes[:-1] * sizes[1:]).sum(0))
        for moves, tails, heads in zip(self.moves, sizes, sizes[1:], strict=False):
            operations = self._operations[moves]
            work += _PAIR * operations * tails * heads
            work += (
                (_NODE + _NODE_OPERATION * operations)
                * np.minimum(tails + heads, tails * heads / 50)
                / 2
            )
        return float(counts[work <= seconds].max(initial=0.0))

    @cached_property
    def _controls_shift(self) -> bool:
        """Whether bounded controls just shift each of several states."""
        problem, axes = self.problem, range(len(self.space.walls))
        shifting = len(axes) > 1 and problem.actuation is not None
        return shifting and all(longest_shifts(problem, axis) for axis in axes)

    @cached_property
    def _operations(self) -> dict[Moves, int]:
        x = self._states[:2]
        return {each: move_tape(each, 0, x, x).work for each in set(self.moves)}

    @cached_property
    def _states(self) -> Floats:
        return states_on_the_way(self.problem, 4 * _SAMPLES)

    @cached_property
    def _scales(self) -> Scales:
        return Scales.of(self.problem, self._states)

    @cached_property
    def _stage_cost(self) -> float:
        """How much the cost of a step varies over the usual controls."""
        system, usual = self.problem.system, self._scales.usual_controls(self.problem)
        u = np.random.default_rng(0).uniform(
            usual[:, 0], usual[:, 1], (len(self._states), len(usual))
        )
        costs = system.cost(0, self._states, u)
        costs = costs[np.isfinite(costs)]
        return (float(np.ptp(np.quantile(costs, [0.1, 0.9]))) if len(costs) else 0.0) or 1.0

    @property
    def _rise(self) -> float:
        return 0.05 * self._stage_cost

    @cached_property
    def _fined(self) -> list[Moves]:
        """Breaking a bound by its whole range costs ten times as much as a dear trajectory."""
        if np.isinf(self.problem.system.control_bounds).all():
            return list(self.moves)
        spans = np.ptp(self._scales.usual_controls(self.problem), axis=1)
        fines = 10 * self.problem.steps * self._stage_cost / np.where(spans > 0, spans, 1.0)
        fined = {each: each.changed(fines=tuple(fines.tolist())) for each in set(self.moves)}
        return [fined[each] for each in self.moves]

    def _defined(self, lattice: Lattice) -> Lattice:
        """Where a state has no bounds, nodes at which a formula has no value are not the user's."""
        system, x = self.problem.system, lattice.points[:, None]
        if np.isfinite(self.space.walls).all() or not system.has_edges:
            return lattice
        u = self._scales.usual_controls(self.problem) @ [[1, 0.5, 0.3, 0], [0, 0.5, 0.7, 1]]
        defined = np.ones(lattice.size, dtype=bool)
        for k in {0, self.problem.steps - 1}:
            valid = np.isfinite(system.step(k, x, u.T)).all(axis=-1)
            defined &= (valid & (system.cost(k, x, u.T) > -np.inf)).any(axis=1)
        assert lattice.kept is not None
        return replace(lattice, kept=lattice.kept[defined]) if defined.any() else lattice

    def _with_a_final_cost(self, lattice: Lattice) -> Lattice:
        """The same for a free end and its terminal cost."""
        if np.isfinite(self.space.walls).all() or self.problem.terminal_cost is None:
            return lattice
        defined = self.problem.final_cost(lattice.points) > -np.inf
        assert lattice.kept is not None
        some = defined.any() and not defined.all()
        return replace(lattice, kept=lattice.kept[defined]) if some else lattice

    def _sample(self, level: Level, k: int) -> Sample:
        (tails, heads, masses), layers = level.flow[k], level.graph.layers
        levels = (np.arange(_SAMPLES) + 0.5) / _SAMPLES * masses.sum()
        arcs = np.unique(np.searchsorted(np.cumsum(masses), levels))
        x, y = layers[k].points[tails[arcs]], layers[k + 1].points[heads[arcs]]
        return Sample(self._fined[k], start_times(self.moves)[k], x, y)
