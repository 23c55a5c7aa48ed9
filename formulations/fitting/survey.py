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
from formulations.fitting.ends import End
from formulations.fitting.proportions import Sample, proportions
from formulations.fitting.regions import Region
from formulations.fitting.space import Space
from formulations.graph.discretise import laid_out
from formulations.graph.feasibility import settled
from formulations.graph.flow import Flow, flow_cost, measures
from formulations.graph.kernels.tracing import move_tape
from formulations.graph.lattice import Lattice
from formulations.graph.layout import Layout, start_times
from formulations.graph.staged import StagedGraph
from formulations.graph.sweeps import backward, forward
from formulations.landscape.scales import Scales, states_on_the_way
from formulations.solvers.multiscale.solver import solve_multiscale

_SAMPLES = 48
#: multiscale aims a thousand times below its tolerance, so this asks for four digits.
_TOL, _ROUNDS = 0.1, 60
#: A coarse solve is of use even if only this much of the mass has a route.
_ROUTED = 0.8
#: More mass than this on the edge of a layer shows that it would rather pass outside.
HEMMED_IN = 5e-3
#: The margin in spacings, for up to two states and for more. It grows by a factor for each solve
#: in a row that was hemmed in.
_MARGINS, _WIDENING = (2.0, 1.3), 2.0
#: Nodes without mass that are kept, the cheapest to pass through first: a share of the layer's.
_SPARE = 0.12
#: Seconds for one operation on a pair of nodes, for a node, and for one operation at a node.
_PAIR, _NODE, _NODE_OPERATION = 1.2e-10, 4e-5, 5e-7


@dataclass(frozen=True, eq=False)
class Level:
    """A solved graph. `size` is what its value would be if no costs cancelled."""

    graph: StagedGraph
    flow: Flow
    terminal: Floats
    value: float
    size: float

    @property
    def layout(self) -> Layout:
        lengths = tuple(stage.steps for stage in self.graph.stages)
        return Layout(lengths, tuple(layer.lattice for layer in self.graph.layers))


@dataclass(frozen=True, eq=False)
class Plan:
    """For each inner layer the region to cover, and for all layers the proportions of the cells.

    `widenings` counts the solves in a row, up to this plan, whose mass was hemmed in.
    """

    regions: tuple[Region, ...]
    shapes: tuple[Floats, ...]
    widenings: int = 0


def solved(graph: StagedGraph, run: Run) -> Level | None:
    """The graph's optimum to a few digits, if it has one."""
    if graph.witness is not None:
        return None
    rough = replace(
        run, tol=_TOL, max_iterations=_ROUNDS, solver_options={}, progress=lambda line: None
    )
    answer = solve_multiscale(graph, rough)
    if answer.flow[0].masses.sum() < _ROUTED:
        return None
    return Level(graph, answer.flow, answer.terminal, *flow_cost(graph, answer.flow))


def hemmed_mass(graph: StagedGraph, flow: Flow, space: Space) -> float:
    """The most mass that an inner layer has on an edge that is not a wall."""
    inner = [*zip(graph.layers, measures(graph, flow), strict=True)][1:-1]
    held = [masses[space.rim(layer.lattice)].sum() for layer, masses in inner if layer.lattice]
    return float(max(held, default=0.0))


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
    def ends(self) -> tuple[End, End]:
        problem = self.problem
        return (
            End.of(problem.initial, problem.system, self.space),
            End.of(problem.goal, problem.system, self.space),
        )

    def whole_plan(self, box: Floats) -> Plan:
        """The same box, and the same cells, for all layers."""
        x = self._states[:_SAMPLES]
        rest, y = self._scales.rest, x
        for k in range(self.moves[-1].steps):
            y = self.problem.system.step(k, y, rest)
        shape = proportions(Sample(self._fined[-1], 0, x, y), True, np.ptp(box, axis=1), self._rise)
        shape = self.space.matched(shape)
        return Plan((Region.of_box(box),) * (len(self.moves) - 1), (shape,) * (len(self.moves) + 1))

    def next_plan(self, plan: Plan, level: Level) -> Plan:
        """Where the nodes of a finer graph should lie."""
        graph, regions = level.graph, []
        to_go = backward(graph.stages, level.terminal).values
        starts = np.where((graph.initial > 0) & np.isfinite(to_go[0]), -to_go[0], np.inf)
        to_come = forward(graph.stages[:-1], starts).values
        hemmed = hemmed_mass(graph, level.flow, self.space) > HEMMED_IN
        widenings = plan.widenings + 1 if hemmed else 0
        margin = _MARGINS[len(self.space.walls) > 2] * _WIDENING**widenings
        for k, masses in enumerate(measures(graph, level.flow)[1:-1], 1):
            lattice, slack = graph.layers[k].lattice, to_come[k] + to_go[k]
            assert lattice is not None
            order = np.argsort(np.where(masses > 0, -np.inf, slack), kind="stable")
            nodes = order[: np.count_nonzero(masses) + int(_SPARE * lattice.size)]
            nodes = nodes[np.isfinite(slack[nodes]) | (masses[nodes] > 0)]
            regions.append(Region(lattice, nodes, margin * lattice.spacing))
        first, last = (np.ptp(end.box, axis=1) for end in self.ends)
        widths = [first, *(each.widths for each in regions), last]
        widths = [np.where(each > 0, each, self._scales.states) for each in widths]
        samples = [self._sample(level, k) for k in (0, *range(graph.steps))]
        shapes = [proportions(samples[k], k > 0, own, self._rise) for k, own in enumerate(widths)]
        return Plan(tuple(regions), tuple(map(self.space.matched, shapes)), widenings)

    def layout(self, plan: Plan, count: float) -> Layout:
        """About `count` nodes in each layer."""
        space, inner = self.space, [*zip(plan.regions, plan.shapes[1:-1], strict=True)]
        # The first plan has one region for all layers, which then share their lattice and stages.
        distinct = dict(inner)
        spacings = {each: each.spacing_for(count, space, shape) for each, shape in distinct.items()}
        ends = {
            end: end.spacing_for(count, shape)
            for end, shape in zip(self.ends, (plan.shapes[0], plan.shapes[-1]), strict=True)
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
        first, last = (end.lattice(ends[end]) if end in ends else None for end in self.ends)
        lengths = tuple(each.steps for each in self.moves)
        return Layout(lengths, (first, *(lattices[each] for each in plan.regions), last))

    def level(self, layout: Layout) -> Level | None:
        """The solution with fines on this layout, if enough of the mass has a route."""
        graph = laid_out(self.problem, self.grid, layout, self._fined)
        initial = np.where(np.isfinite(graph.cost_to_go[0]), graph.initial, 0.0)
        target = np.where(np.isfinite(graph.cost_to_come[-1]), graph.target, 0.0)
        if min(initial.sum(), target.sum()) < _ROUTED:
            return None
        return solved(
            replace(graph, initial=normalised(initial), target=normalised(target)), self.run
        )

    def graph(self, layout: Layout) -> StagedGraph:
        """The problem's own graph on this layout."""
        graph = laid_out(self.problem, self.grid, layout, self.moves)
        return settled(graph, self.grid.stranded_mass)

    def affordable(self, seconds: float) -> float:
        """The nodes in each layer that a solve is expected to manage in this time."""
        counts = np.geomspace(10, 1e5, 400)
        first, last = (
            np.full_like(counts, end.atoms) if end.atoms else counts for end in self.ends
        )
        sizes, work = [first, *[counts] * (len(self.moves) - 1), last], np.zeros_like(counts)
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

    def _sample(self, level: Level, k: int) -> Sample:
        (tails, heads, masses), layers = level.flow[k], level.graph.layers
        levels = (np.arange(_SAMPLES) + 0.5) / _SAMPLES * masses.sum()
        arcs = np.unique(np.searchsorted(np.cumsum(masses), levels))
        x, y = layers[k].points[tails[arcs]], layers[k + 1].points[heads[arcs]]
        return Sample(self._fined[k], start_times(self.moves)[k], x, y)
