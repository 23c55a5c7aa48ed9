"""The problem as Newton's method sees it: derivatives, scales, and constraints as rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp

from ddot_model.symbolic.numeric import smooth_code
from ddot_model.system import System
from ddot_model.values import Floats, Mask


@dataclass(frozen=True, eq=False)
class Model:
    """A system with the typical sizes of its states, its controls and a trajectory's cost.

    Arrays of states and controls have the axes (trajectory, stage, variable). What is computed
    from them has the trajectory and the stage as its last two axes. If the end is `free`, no
    trajectory heeds its goal.
    """

    system: System
    steps: int
    state_scale: Floats
    control_scale: Floats
    cost_scale: float
    free: bool = False

    @property
    def scale(self) -> Floats:
        return np.concatenate([self.state_scale, self.control_scale])

    def values(self, x: Floats, u: Floats) -> tuple[Floats, Floats, Floats]:
        """The cost, the next state, and the rows, which are positive where a constraint fails."""
        found, n = self._evaluated(self._values, x, u), len(self.system.x)
        return found[0], found[1 : 1 + n], found[1 + n :]

    def derivatives(self, x: Floats, u: Floats, costates: Floats) -> list[Floats]:
        """By (x, u): the gradients of the `values`, and the Hessian of cost + <costates, f>."""
        found, n, size = (
            self._evaluated(self._derivatives, x, u, costates),
            len(self.system.x),
            len(self.scale),
        )
        np.copyto(found, 0.0, where=~np.isfinite(found))
        found = found.reshape(-1, size, *found.shape[1:])
        return [found[0], found[1 : 1 + n], found[1 + n : -size], found[-size:]]

    @cached_property
    def steered(self) -> Mask:
        """For each row, whether a control enters it. The others say nothing at stage 0."""
        return np.array([row.has(*self.system.u) for row in self._rows], dtype=bool)

    def _evaluated(self, function: Callable[..., list[Any]], *arrays: Floats) -> Floats:
        columns = [
            np.ascontiguousarray(each) for array in arrays for each in np.moveaxis(array, -1, 0)
        ]
        # Conditions that are joined by "and" or "or" must have one shape.
        stages = np.broadcast_to(np.arange(self.steps, dtype=np.float64), columns[0].shape)
        results = function(*columns, stages)
        found = np.empty((len(results), *columns[0].shape))
        for index, each in enumerate(results):
            found[index] = each
        return found

    @cached_property
    def _rows(self) -> list[sp.Expr]:
        system, rows = self.system, []
        bounds = np.vstack([system.state_bounds, system.control_bounds])
        bounds[: len(system.x)][system.periodic] = -np.inf, np.inf
        for symbol, ends, scale in zip((*system.x, *system.u), bounds, self.scale, strict=True):
            for sign, end in zip((-1, 1), ends.tolist(), strict=True):
                if np.isfinite(end):
                    rows.append(sign * (symbol - end) / float(scale))
        if system.forbidden == sp.false:
            return rows
        regions = sp.Or.make_args(system.forbidden.to_nnf(simplify=False))
        return rows + [self._depth(region) for region in regions]

    def _depth(self, region: sp.Basic) -> sp.Expr:
        """Positive inside the region, and about the distance to its edge, in scales."""
        variables = (*self.system.x, *self.system.u)
        if not region.has(*variables):
            return sp.Piecewise((1e3, region), (-1e3, True))
        if isinstance(region, sp.And | sp.Or):
            extreme = sp.Min if isinstance(region, sp.And) else sp.Max
            return extreme(*map(self._depth, region.args), evaluate=False)
        if region.rel_op in ("==", "!="):
            return sp.Float(-1.0)
        gap = region.gts - region.lts
        slopes = [s * _slope(gap, each) for s, each in zip(self.scale, variables, strict=True)]
        return gap / sp.sqrt(sum(each**2 for each in slopes) + gap**2 + 1e-200)

    @cached_property
    def _formulas(self) -> list[sp.Expr]:
        return [self.system.L, *self.system.f, *self._rows]

    @cached_property
    def _values(self) -> Callable[..., list[Any]]:
        return self._code(self._formulas, ())

    @cached_property
    def _derivatives(self) -> Callable[..., list[Any]]:
        system = self.system
        variables, costates = (*system.x, *system.u), [sp.Dummy(real=True) for _ in system.x]
        first = [[_slope(each, by) for by in variables] for each in self._formulas]
        pulls = [
            sum(weight * row[i] for weight, row in zip((1, *costates), first, strict=False))
            for i in range(len(variables))
        ]
        second = [
            _slope(pulls[min(i, j)], variables[max(i, j)])
            for i in range(len(variables))
            for j in range(len(variables))
        ]
        return self._code([*(each for row in first for each in row), *second], costates)

    def _code(
        self, formulas: Sequence[sp.Expr], more: Sequence[sp.Symbol]
    ) -> Callable[..., list[Any]]:
        symbols = [*self.system.x, *self.system.u, *more, self.system.k]
        return smooth_code(formulas, symbols, shared=True)


def _slope(expression: sp.Expr, by: sp.Symbol) -> sp.Expr:
    """The derivative between the jumps and kinks."""
    plain = sp.sympify(expression).replace(sp.Mod, lambda a, b: a - b * sp.floor(a / b))
    level = plain.atoms(sp.floor, sp.ceiling, sp.sign, sp.Heaviside)
    held = {each: sp.Dummy(real=True) for each in level}
    derivative = plain.xreplace(held).diff(by)
    unknown = derivative.atoms(sp.Derivative, sp.DiracDelta, sp.Subs)
    derivative = derivative.xreplace(dict.fromkeys(unknown, sp.S.Zero))
    return derivative.xreplace({symbol: each for each, symbol in held.items()})
