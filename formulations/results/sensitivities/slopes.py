"""The slopes of a problem's formulas, by differences that also see a kink.

With the five values at -2h ... 2h, the slope is of fourth order in h. The second differences over h
and over 2h stand as 1 to 4 for a smooth function and as 1 to 2 at a kink, which gives its size.
Differences serve where SymPy cannot, as in an integrator's step that is not written out.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from ddot_model.parametric import Parametric
from ddot_model.problem import Problem
from ddot_model.symbolic.entries import Entry
from ddot_model.values import Floats, Indices, Mask

#: A nudge, relative to the size of what is nudged.
STEP = 1e-5
#: A nudge in proportion to a parameter below this size may be lost in the rounding of a sum.
SMALL = 1e-2
_SURE_STEP = STEP * SMALL
_STENCIL = np.array([-2.0, -1.0, 1.0, 2.0])
_ROUNDING = 4 * float(np.finfo(np.float64).eps)


class Slopes(NamedTuple):
    """Slopes with how far off each may be, which is inf where a formula is undefined nearby."""

    values: Floats
    doubts: Floats


class Mean(NamedTuple):
    """For each parameter: a sum of slopes, the sum of their sizes, and how far off it may be."""

    values: Floats
    sizes: Floats
    doubts: Floats

    @classmethod
    def of(cls, slopes: Slopes, weights: Floats) -> "Mean":
        """The weighted sum of the rows. A row as light as a solver's trace casts no doubt."""
        heavy = weights > 1e-9
        doubts = weights[heavy] @ slopes.doubts[heavy]
        return cls(weights @ slopes.values, weights @ np.abs(slopes.values), doubts)

    def plus(self, terms: Floats) -> "Mean":
        """With these rows added."""
        return Mean(self.values + terms.sum(0), self.sizes + np.abs(terms).sum(0), self.doubts)


class Columns:
    """The parameters as one vector, in which a list has a column for each of its numbers."""

    def __init__(self, problem: Problem, least_size: float) -> None:
        parts = {name: np.atleast_1d(each) for name, each in problem.parameters.items()}
        self.names = np.repeat(list(parts), [len(each) for each in parts.values()])
        self.values = np.concatenate(list(parts.values())).astype(np.float64)
        self.steps = STEP * np.maximum(np.abs(self.values), least_size)
        self.steps[self.steps == 0] = STEP

    def __len__(self) -> int:
        return len(self.values)

    def of(self, name: str) -> Indices:
        return np.flatnonzero(self.names == name)

    def within(self, *formulas: sp.Basic) -> Mask:
        """The columns of the parameters that occur in these formulas."""
        return np.isin(self.names, [s.name for each in formulas for s in each.atoms(sp.Symbol)])


class Formulas:
    """Some formulas of a problem. The rows of x, u and the noise are the points to look at."""

    def __init__(self, problem: Problem, formulas: Sequence[sp.Basic]) -> None:
        self._problem, self.written = problem, formulas
        self._entries = {entry for each in formulas for entry in each.atoms(Entry)}
        self._names = {s.name for each in formulas for s in each.atoms(sp.Symbol)}

    @cached_property
    def evaluate(self) -> Parametric:
        return Parametric(self._problem, self.written)

    def by_parameters(
        self, columns: Columns, k: int, x: Floats, u: Floats | None, noise: Floats | None = None
    ) -> tuple[Indices, Slopes]:
        """The columns that stage k reads, and the slopes by those: (points, formulas, columns)."""
        used = self._used(columns, k)
        if not len(used):
            return used, Slopes(*np.zeros((2, len(x), len(self.written), 0)))
        nudged = np.tile(columns.values, (4 * len(used) + 1, 1))
        nudged[:, used] += _nudges(columns.steps[used])
        values: dict[str, Any] = {}
        for name, given in self._problem.parameters.items():
            own = nudged.T[columns.of(name), :, None]
            values[name] = own if isinstance(given, tuple) else own[0]
        return used, _differences(self.evaluate(k, x, u, noise, values), columns.steps[used])

    def by_variables(
        self, k: int, x: Floats, u: Floats, sizes: Floats, noise: Floats | None = None
    ) -> Slopes:
        """The slopes by the states and then the controls, which have these sizes."""
        nudged = np.hstack([x, u]) + _nudges(STEP * sizes)[:, None]
        states, controls = np.split(nudged, [x.shape[1]], -1)
        return _differences(self.evaluate(k, states, controls, noise), STEP * sizes)

    def _used(self, columns: Columns, k: int) -> Indices:
        problem = self._problem
        numbers = [name for name, x in problem.parameters.items() if not isinstance(x, tuple)]
        used = {columns.of(name)[0] for name in self._names.intersection(numbers)}
        for entry in self._entries:
            used.add(columns.of(entry.args[0].name)[problem.places_of(entry, range(k, k + 1))[0]])
        return np.array(sorted(used), dtype=np.int64)


def _nudges(steps: Floats) -> Floats:
    """A row of zeros, and then the stencil along each axis."""
    rows = (_STENCIL[:, None, None] * np.diag(steps)).reshape(-1, len(steps))
    return np.vstack([np.zeros(len(steps)), rows])


def _differences(values: Floats, steps: Floats) -> Slopes:
    """From the values at `_nudges`, on the first axis, to the slopes, on the last."""
    middle = values[0][..., None]
    around = np.moveaxis(values[1:].reshape(4, len(steps), *values.shape[1:]), 1, -1) - middle
    far_left, left, right, far_right = around
    slopes = (8 * (right - left) - (far_right - far_left)) / (12 * steps)
    kinks = np.abs(4 * (right + left) - (far_right + far_left)) / (2 * steps)
    # A formula that ignores a nudge does not depend on it, unless the nudge was very small.
    rounded = around.any(axis=0) | (steps < _SURE_STEP)
    doubts = kinks + rounded * _ROUNDING * np.abs(middle) / steps
    known = np.isfinite(doubts)
    return Slopes(np.where(known, slopes, 0.0), np.where(known, doubts, np.inf))
