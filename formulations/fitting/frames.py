"""Plain grids in a box that is fitted to the mass: for noise, entropy and grids of controls.

There the mass spreads over whatever nodes are near, so all layers share one lattice. Coarse solves
move each side of its box, and of the box of the controls, until the mass has room and no more.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np

from ddot_model.grid import as_box
from ddot_model.problem import Problem
from ddot_model.values import Floats, Mask
from formulations.core.instance import Instance
from formulations.core.run import Run
from formulations.fitting.boxes import growing_boxes
from formulations.fitting.descent import close, is_plain_quadratic
from formulations.fitting.drifts import Drift
from formulations.fitting.effort import seconds_for_terms
from formulations.fitting.ends import End
from formulations.fitting.space import Space
from formulations.fitting.survey import open_layers
from formulations.fitting.trials import Level, solved
from formulations.fitting.units import landing_units
from formulations.graph.flow import measures
from formulations.graph.lattice import Lattice
from formulations.graph.layout import control_box, control_counts, exact_moves
from formulations.graph.quadrature import quadrature
from formulations.landscape.scales import Scales, states_on_the_way

#: Nodes in a layer of a trial, for one state and for more; its seconds; and the most trials.
_TRIAL, _TRIAL_SECONDS, _MOST_TRIALS, _MOST_IN_VAIN = (100, 700), 0.4, 12, 3
FEWEST_ON_AXIS = 5
#: The share of the mass that may lie beyond a side: for the states, and for the controls.
_BEYOND, _BEYOND_CONTROLS = 1e-5, 1e-4
#: A box reaches to a wall within so many of its widths: for the states, and for the controls,
#: whose rare extremes may be all that keeps a state within its bounds.
_NEAR, _NEAR_CONTROLS = 0.25, 2.0
#: A box stops shrinking once it is below this share of its first width.
_LEAST_WIDTH = 1e-4
#: Nodes along a control: this share of those along a state, within these limits.
_CONTROL_SHARE, _CONTROL_NODES = 0.4, (7, 401)
#: Seconds for each corner of each outcome of a stored move; for a move in a sweep; for a pair of
#: nodes that one step joins; and for a pair that Newton's method joins.
_CORNER, _MOVE, _PAIR, _LEG = 1e-7, 1e-7, 5e-9, 4e-8


@dataclass(frozen=True, eq=False)
class Frame:
    """The box of the states, and that of the controls if they run over a grid.

    `hemmed` says that the last trial had mass on a side that is no wall, or found no transport.
    """

    instance: Instance
    space: Space
    box: Floats
    controls: Floats | None
    hemmed: bool = True

    @classmethod
    def of(cls, instance: Instance) -> "Frame":
        """A first guess, from the marginals and from what one step's noise adds."""
        problem, grid = instance.continuous, instance.grid
        space = Space.of(problem, grid)
        ends = [End.of(each, problem.system, space) for each in problem.marginals]
        box = next(growing_boxes(problem, space, ends))
        box = np.clip((box + np.outer(_noise_reach(problem, box), [-1, 1])).T, *space.walls.T).T
        units = landing_units(problem, space.origin)
        drifts = {axis: Drift(unit) for axis, unit in enumerate(units) if unit}
        if drifts or problem.noise or problem.entropy:
            space = Space(space.walls, space.periodic, bool(drifts), drifts)
        if exact_moves(problem, grid) is not None:
            return cls(instance, space, box, None)
        usual = Scales.of(problem, states_on_the_way(problem, 200)).usual_controls(problem)
        walls = control_box(problem, grid)
        usual = np.where(np.diff(usual) > 0, np.clip(usual.T, *walls.T).T, walls)
        usual = np.where((np.diff(usual) > 0) & ~_listed(problem), usual, walls)
        return cls(instance, space, box, _to_near_walls(usual, walls, _NEAR_CONTROLS))

    def laid_out(self, count: float) -> Instance:
        """The instance on about `count` nodes in each layer."""
        states, controls = self._lattices(count)
        grid = replace(self.instance.grid, states=states.shape, bounds=as_box(states.box))
        if controls is not None:
            grid = replace(grid, controls=controls.shape, control_bounds=as_box(controls.box))
            grid = replace(grid, controls=control_counts(self.instance.continuous, grid))
        return Instance(self.instance.problem, grid)

    def affordable(self, seconds: float) -> float:
        """The nodes in each layer that a solve is expected to manage in this time."""
        low, high = 1.0, 2e5
        while high > 1.05 * low:
            middle = math.sqrt(low * high)
            low, high = (middle, high) if self._seconds(middle) <= seconds else (low, middle)
        return low

    def fitted(self, run: Run) -> "Frame":
        """The frame that trial solves lead to; this one if none has a transport.

        A cheaper move may jump over the side of a box, and then no mass touches that side. So one
        more trial covers all that bounded controls can reach.
        """
        found, level = self._settled(run)
        if level is None or run.should_stop() or (wide := self._reaching(found)) is None:
            return found
        trial = solved(wide.laid_out(wide._trial_count()).graph, run)
        if trial is None or trial.value >= level.value or close(level, trial):
            return found
        other, better = wide._round(trial)._settled(run)
        return other if better and better.value < level.value and not other.hemmed else found

    def _settled(self, run: Run) -> tuple["Frame", Level | None]:
        """The frame whose sides the mass has moved, and the last trial that had a transport."""
        frame, found, last, in_vain = self, self, None, 0
        for _ in range(_MOST_TRIALS):
            if run.should_stop() or in_vain == _MOST_IN_VAIN:
                break
            run.progress("fitting the grid: its box")
            count = frame._trial_count() * 1.5**in_vain
            if (level := solved(frame.laid_out(count).graph, run)) is None:
                if not found.hemmed:
                    break
                frame, in_vain = frame._wider(states=in_vain > 0), in_vain + 1
                continue
            found, last = frame._round(level), level
            # Mass that stays at one point would shrink its box for ever.
            if not found.hemmed and (
                found._width_beside(frame) > 0.6 or found._width_beside(self) < _LEAST_WIDTH
            ):
                break
            frame = found
        return found, last

    def _trial_count(self) -> float:
        axes = len(self.box)
        return max(min(_TRIAL[axes > 1], self.affordable(_TRIAL_SECONDS)), FEWEST_ON_AXIS**axes)

    def _reaching(self, found: "Frame") -> "Frame | None":
        """With room for the controls to stay at a bound in every step; None if `found` has it."""
        problem, middle = self.instance.continuous, self.box.mean(axis=1)
        system, bounds = problem.system, control_box(problem, self.instance.grid)
        if is_plain_quadratic(problem) and not (problem.control_values or problem.entropy):
            return None
        rest = np.clip(0.0, *bounds.T)
        corners = np.array([*product(*np.where(np.isfinite(bounds), bounds, rest[:, None]))])
        shifts = system.difference(system.step(0, middle, corners), system.step(0, middle, rest))
        shifts = problem.steps * np.nan_to_num(shifts, posinf=0, neginf=0)
        box = self.box + np.column_stack([shifts.min(0, initial=0), shifts.max(0, initial=0)])
        box = np.clip(box.T, *self.space.walls.T).T
        if not shifts.any() or (box == np.clip(box.T, *found.box.T).T).all():
            return None
        corners = np.hstack([box, found.box])
        return replace(self, box=np.column_stack([corners.min(axis=1), corners.max(axis=1)]))

    @cached_property
    def control_space(self) -> Space:
        walls = control_box(self.instance.continuous, self.instance.grid)
        return Space(walls, np.zeros(len(walls), dtype=bool))

    def _lattices(self, count: float) -> tuple[Lattice, Lattice | None]:
        widths, along = np.ptp(self.box, axis=1), count ** (1 / len(self.box))
        spacing = widths / max(along - 1, 2)
        if matched := [*self.space.drifts] if self.space.round_numbers else []:
            # Moves land on nodes only if all units are cut into equally many parts.
            units = np.array([float(self.space.drifts[axis].unit) for axis in matched])
            parts = np.exp(np.log(units / spacing[matched]).mean())
            if parts > 0.7 and not any(self.space.drifts[axis].driver for axis in matched):
                spacing[matched] = units / max(1, round(parts))
        states = self.space.lattice(self.box, spacing)
        if self.controls is None:
            return states, None
        cells = 2 * round(float(np.clip(_CONTROL_SHARE * along, *_CONTROL_NODES)) / 2)
        sides = zip(self.controls, self.control_space.walls, strict=True)
        box = np.array([_through_rest(side, walls, cells) for side, walls in sides])
        return states, Lattice(box, (cells + 1,) * len(box), self.control_space.periodic)

    def _seconds(self, count: float) -> float:
        problem, (states, controls) = self.instance.continuous, self._lattices(count)
        nodes, steps, each = float(states.size), problem.steps, 1
        if controls is not None:
            listed = [len(problem.control_values.get(u, ())) for u in problem.controls]
            each = math.prod(n or own for n, own in zip(listed, controls.shape, strict=True))
        outcomes = len(quadrature(problem, states, int(nodes * each)).weights)
        stored = nodes * each * (2 if problem.disturbed.time_invariant else steps)
        arcs = steps * nodes * (nodes if controls is None else each)
        rate = _MOVE if controls else _LEG if problem.actuation is None else _PAIR
        terms = seconds_for_terms(problem, np.array(steps * nodes), np.array(arcs))
        return _CORNER * stored * outcomes * 2 ** len(self.box) + rate * arcs + float(terms)

    def _wider(self, states: bool) -> "Frame":
        def doubled(box: Floats, walls: Floats) -> Floats:
            return np.clip((box + np.outer(np.ptp(box, axis=1), [-0.5, 0.5])).T, *walls.T).T

        controls = self.controls
        return replace(
            self,
            box=doubled(self.box, self.space.walls) if states else self.box,
            controls=None if controls is None else doubled(controls, self.control_space.walls),
        )

    def _round(self, level: Level) -> "Frame":
        """The frame round the states and the controls of this solution."""
        graph, problem, lattice = level.graph, self.instance.continuous, level.graph.lattice
        masses, box, hemmed = measures(graph, level.flow), self.box, False
        if lattice is not None and (layers := open_layers(graph)):
            points = np.vstack([graph.layers[k].points for k in layers])
            weights = np.concatenate([masses[k] for k in layers])
            box, hemmed = _round(points, weights, lattice.box, lattice.spacing, _BEYOND, self.space)
            ends = [End.of(each, problem.system, self.space).box for each in problem.marginals]
            corners = np.hstack([box, *ends])
            box = np.column_stack([corners.min(axis=1), corners.max(axis=1)])
            box = _to_near_walls(box, self.space.walls, _NEAR)
            box[self.space.periodic] = self.space.walls[self.space.periodic]
        if self.controls is None:
            return replace(self, box=box, hemmed=hemmed)
        own, space = self._lattices(lattice.size if lattice else 1)[1], self.control_space
        assert own is not None
        parts = zip(graph.stages, level.flow, strict=True)
        used = np.vstack([stage.controls(part.tails, part.heads) for stage, part in parts])
        weights = np.concatenate([part.masses for part in level.flow])
        controls, short = _round(used, weights, own.box, own.spacing, _BEYOND_CONTROLS, space)
        controls = _to_near_walls(controls, space.walls, _NEAR_CONTROLS)
        controls = np.where(_listed(problem), space.walls, controls)
        return replace(self, box=box, controls=controls, hemmed=hemmed or short)

    def _width_beside(self, other: "Frame") -> float:
        """The least ratio of a width to the other's."""
        pairs = [(self.box, other.box), (self.controls, other.controls)]
        widths = [(np.ptp(a, 1), np.ptp(b, 1)) for a, b in pairs if a is not None and b is not None]
        return min(float((a[b > 0] / b[b > 0]).min(initial=1.0)) for a, b in widths)


def _round(
    points: Floats, weights: Floats, box: Floats, spacing: Floats, beyond: float, space: Space
) -> tuple[Floats, bool]:
    """A box round the bulk of these points, and whether that touches a side of the old `box`.

    Such a side moves far out, unless it is a wall.
    """
    sides = np.quantile(points, [beyond, 1 - beyond], 0, weights=weights, method="inverted_cdf").T
    outwards, step = np.array([-1, 1]), spacing[:, None]
    room = ((space.walls - box) * outwards > step / 2) & ~space.periodic[:, None]
    touches = ((box - sides) * outwards < 0.99 * step) & room
    moved = np.where(touches, box + outwards * np.diff(box), sides + outwards * 1.5 * step)
    return np.clip(moved.T, *space.walls.T).T, bool(touches.any())


def _listed(problem: Problem) -> Mask:
    """A column: which controls take listed values. All are tried, so their box stays whole."""
    return np.array([[u in problem.control_values] for u in problem.controls])


def _to_near_walls(box: Floats, walls: Floats, near: float) -> Floats:
    return np.where(np.abs(walls - box) <= near * np.diff(box), walls, box)


def _through_rest(side: Floats, walls: Floats, cells: int) -> Floats:
    """A range at least as wide, in which 0 is a node unless the walls prevent it."""
    lower, upper = side
    if not lower < 0 < upper:
        return side
    below = int(np.clip(round(cells * lower / (lower - upper)), 1, cells - 1))
    step = max(-lower / below, upper / (cells - below))
    wider = np.array([-below * step, (cells - below) * step])
    return wider if (wider == np.clip(wider, *walls)).all() else side


def _noise_reach(problem: Problem, box: Floats) -> Floats:
    """How far the noise of one step shifts each state from the middle of the box, at most."""
    outcomes, system = quadrature(problem).points, problem.system
    rest = np.clip(0.0, *system.control_bounds.T)
    inputs = np.hstack([np.tile(rest, (len(outcomes), 1)), outcomes])
    ends = problem.disturbed.step(0, box.mean(axis=1), inputs)
    shifts = system.difference(ends, system.step(0, box.mean(axis=1), rest))
    return np.asarray(np.nan_to_num(np.abs(shifts), posinf=0).max(axis=0))
