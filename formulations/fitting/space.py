"""Where the nodes of a fitted grid may lie."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from fractions import Fraction

import numpy as np
import sympy as sp

from ddot_model.grid import Grid
from ddot_model.problem import Problem
from ddot_model.symbolic.algebra import rational
from ddot_model.symbolic.edges import has_edge
from ddot_model.values import Floats, Mask
from formulations.fitting.drifts import Drift, drift_of, longest_shifts
from formulations.graph.lattice import Lattice
from formulations.graph.layout import state_box

#: The most nodes in the box of a lattice, whether they are kept or not, and along one of its axes.
_MOST_IN_BOX, _MOST_ON_AXIS = 4_000_000, 50_000
#: Matching may change the proportions of a cell by up to this factor.
_MOST_STRETCH = 8
#: Round spacings, in each decade. The others serve where nothing needs to be round.
_ROUND = tuple(Fraction(20, parts) for parts in (20, 16, 12, 10, 8, 6, 4, 3, 2))
_ANY = tuple(Fraction(tenths, 10) for tenths in range(10, 101))


@dataclass(frozen=True, eq=False)
class Space:
    """The `walls` of the nodes.

    With `round_numbers` all layers share their nodes. Their spacings are round shares of the walls,
    or whole parts of the `drifts`.
    """

    walls: Floats
    periodic: Mask
    round_numbers: bool = False
    drifts: Mapping[int, Drift] = field(default_factory=dict)

    @classmethod
    def of(cls, problem: Problem, grid: Grid, steps: int = 1) -> "Space":
        """For arcs of so many steps.

        Doing nothing, or a round step, may be special at a kink, a jump or a vanishing gain. So may
        the longest step that a bound allows.
        """
        system, actuation, walls = problem.system, problem.actuation, state_box(problem, grid)
        added = problem.terminal, *(each.quantity for each in problem.limits)
        kinked = any(each.has(sp.Abs, sp.Min, sp.Max) for each in (*system.f, system.L, *added))
        special = system.has_edges or kinked or has_edge(*added)
        if actuation is not None:
            special |= not actuation.always_lands
            special |= all(longest_shifts(problem, axis) for axis in range(len(walls)))
        if not special:
            return cls(walls, system.periodic)
        axes = np.flatnonzero(~system.periodic).tolist()
        drifts = {axis: drift_of(problem, axis, _origin(*walls[axis]), steps) for axis in axes}
        known = {
            axis: each for axis, each in drifts.items() if each and each.driver in (None, *axes)
        }
        return cls(walls, system.periodic, True, known)

    @property
    def origin(self) -> Floats:
        """The point from which spacings count."""
        return np.array([float(_origin(*side)) for side in self.walls.tolist()])

    def matched(self, shape: Floats) -> Floats:
        """Proportions of cells in which no state drifts by less than a spacing."""
        shape = shape.copy()
        for axis, (unit, driver) in self.drifts.items():
            if driver is not None and unit * _MOST_STRETCH * shape[driver] > shape[axis]:
                shape[axis] = min(shape[axis], float(unit) * shape[driver])
        return shape

    def lattice(self, box: Floats, spacing: Floats) -> Lattice:
        """A lattice that covers the box, or a whole period, and that would meet the walls."""
        box = np.where(self.periodic[:, None], self.walls, np.clip(box.T, *self.walls.T).T)
        cells = (np.diff(box).ravel() / spacing).clip(1, _MOST_ON_AXIS)
        spacing = np.maximum(spacing, np.diff(box).ravel() / _MOST_ON_AXIS)
        spacing = spacing * max(1.0, cells.prod() / _MOST_IN_BOX) ** (1 / len(box))
        steps: dict[int, Fraction] = {}
        for axis in sorted(range(len(box)), key=lambda axis: axis in self.drifts):
            unit, driver = self.drifts.get(axis, Drift(Fraction(0)))
            steps[axis] = self._step(
                axis, spacing[axis], unit * (1 if driver is None else steps[driver])
            )
        sides = [self._side(axis, box[axis], steps[axis]) for axis in range(len(box))]
        ends = np.array([side[:2] for side in sides])
        return Lattice(ends, tuple(side[2] for side in sides), self.periodic)

    def rim(self, lattice: Lattice) -> Mask:
        """The nodes that lack a neighbour where the walls would allow one."""
        found = np.zeros(lattice.size, dtype=bool)
        for shift in np.vstack([np.diag(lattice.spacing), -np.diag(lattice.spacing)]):
            beside = lattice.points + shift
            lacking = ~lattice.contains(beside) | (lattice.nearest(beside) < 0)
            outside = np.abs(beside - np.clip(beside, *self.walls.T)) > lattice.slack
            found |= lacking & ~(outside & ~self.periodic).any(axis=1)
        return found

    def _drives(self, axis: int) -> bool:
        """Whether another state drifts with this one, whose nodes must then count from 0."""
        return self.round_numbers and any(each.driver == axis for each in self.drifts.values())

    def _step(self, axis: int, spacing: float, unit: Fraction) -> Fraction:
        lower, upper = self.walls[axis].tolist()
        if self.round_numbers and spacing / 2 <= unit and spacing < (upper - lower) / 2:
            return unit / max(1, round(unit / spacing))
        if math.isfinite(upper - lower) and not (
            self._drives(axis) and spacing < (upper - lower) / 4
        ):
            cells = max(2, round((upper - lower) / spacing))
            if self.round_numbers:  # 100, 200, ... cells hold every node of a grid of 101
                whole = min(100, 10 ** int(math.log10(cells)))
                cells = whole * round(cells / whole)
            return (rational(upper) - rational(lower)) / cells
        decade = Fraction(10) ** math.floor(math.log10(spacing))
        sizes = [decade * each for each in (_ROUND if self.round_numbers else _ANY)]
        return min(sizes, key=lambda each: abs(math.log(each / spacing)))

    def _side(self, axis: int, side: Floats, step: Fraction) -> tuple[float, float, int]:
        """The ends and the number of nodes along one axis."""
        lower, upper = self.walls[axis].tolist()
        if self.periodic[axis]:
            return lower, upper, round((upper - lower) / step)
        origin = Fraction(0) if self._drives(axis) else _origin(lower, upper)
        least = math.ceil((rational(lower) - origin) / step) if lower > -math.inf else -math.inf
        most = math.floor((rational(upper) - origin) / step) if upper < math.inf else math.inf
        low, high = ((rational(each) - origin) / step for each in side.tolist())
        first = int(max(least, min(math.floor(low), most - 1)))
        last = int(max(first + 1, min(math.ceil(high), most)))
        return float(origin + first * step), float(origin + last * step), last - first + 1


def _origin(lower: float, upper: float) -> Fraction:
    return rational(next((each for each in (lower, upper) if math.isfinite(each)), 0.0))
