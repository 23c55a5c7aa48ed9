"""The control system of a problem, with its parameters filled in: as formulas and as numbers."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp
from sympy.logic.boolalg import Boolean

from ddot_model.errors import Unavailable
from ddot_model.symbolic.edges import has_edge, has_pole
from ddot_model.symbolic.integrated import integrals_in
from ddot_model.symbolic.meant import simplest
from ddot_model.symbolic.numeric import lambdified, vectorise
from ddot_model.symbolic.rounded import ROUNDING
from ddot_model.values import Floats, Mask


@dataclass(frozen=True, eq=False)
class System:
    """x[k + 1] = f(x, u, k), at the cost L(x, u, k), outside the region `forbidden`.

    The methods take arrays whose last axis runs over the states or the controls, and broadcast
    over the other axes.

    Attributes
    ----------
    state_bounds, control_bounds
        One row (lower, upper) for each variable, possibly infinite.
    periodic
        For each state, whether it wraps round at its bounds.
    forbidden
        The union of the forbidden regions, for the stages 0 to steps - 1.
    forbidden_states
        The union of those that mention no control. They bind the final state too, at k = steps.
    """

    x: tuple[sp.Symbol, ...]
    u: tuple[sp.Symbol, ...]
    k: sp.Symbol
    f: tuple[sp.Expr, ...]
    L: sp.Expr
    forbidden: Boolean
    forbidden_states: Boolean
    state_bounds: Floats
    control_bounds: Floats
    periodic: Mask

    @cached_property
    def time_invariant(self) -> bool:
        return not any(each.has(self.k) for each in (*self.f, self.L, self.forbidden))

    @cached_property
    def has_edges(self) -> bool:
        """Whether a formula has a jump, a pole or the edge of a domain."""
        return has_edge(*self.f, self.L, self.forbidden)

    @cached_property
    def cost_has_pole(self) -> bool:
        """Whether the cost can be infinite other than by overflow. A cost of +inf bars the move."""
        return has_pole(self.L)

    def replace(self, **changes: Any) -> "System":
        """A system of formulas with these fields changed, however this one computes."""
        kept = (field.name for field in fields(System) if field.name not in changes)
        return System(**{name: getattr(self, name) for name in kept}, **changes)

    def require_formulas(self) -> None:
        """Raise `Unavailable` if `f` or `L` holds an integrator's step that is not written out."""
        if integrals_in([*self.f, self.L]):
            raise Unavailable(
                "it needs the step of the differential equation as a formula, which is too long; "
                'fewer substeps or integrator = "euler" make it shorter'
            )

    def step(self, k: int, x: Floats, u: Floats) -> Floats:
        """The next state, with periodic states wrapped into their bounds."""
        return self.wrap(np.stack(self._step(x, u, [k]), axis=-1).astype(np.float64))

    def clean_step(self, k: int, x: Floats, u: Floats) -> Floats:
        """`step` with its rounding taken off, so that errors cannot pile up and cross a jump."""
        y = self.step(k, x, u)
        if not self.has_edges:
            return y
        with np.errstate(all="ignore"):
            ends = self.sized_step(*np.moveaxis(x, -1, 0), *np.moveaxis(u, -1, 0), np.float64(k))
        sizes = np.stack([np.broadcast_to(end.size, y.shape[:-1]) for end in ends], axis=-1)
        return simplest(y, ROUNDING * sizes)

    def cost(self, k: int, x: Floats, u: Floats) -> Floats:
        """The stage cost; NaN where it is undefined."""
        return np.asarray(self._cost(x, u, [k])[0], dtype=np.float64)

    def forbids(self, k: int, x: Floats, u: Floats) -> Mask:
        """Whether (x, u) lies in a forbidden region at stage k."""
        return self._forbids(x, u, [k])[0]

    def forbids_state(self, k: int, x: Floats) -> Mask:
        """Whether x is forbidden at stage k, whatever the control."""
        return self._forbids_state(x, [k])[0]

    def wrap(self, x: Floats) -> Floats:
        """`x` with each periodic state brought into [lower, upper)."""
        if not self.periodic.any():
            return x
        lower, upper = self.state_bounds[self.periodic].T
        x = np.array(x, dtype=np.float64)
        with np.errstate(invalid="ignore"):
            given = x[..., self.periodic]
            wrapped = lower + (given - lower) % (upper - lower)
            x[..., self.periodic] = np.where((given >= lower) & (given < upper), given, wrapped)
        return x

    def difference(self, x: Floats, y: Floats) -> Floats:
        """x - y, the short way round for periodic states."""
        difference = np.subtract(x, y, dtype=np.float64)
        period = np.diff(self.state_bounds[self.periodic]).ravel()
        difference[..., self.periodic] -= period * np.round(difference[..., self.periodic] / period)
        return difference

    def describe(self, x: Floats, u: Floats | None = None) -> str:
        """A point in the user's names, such as "x = 0.5, u = -1"."""
        pairs = [*zip(self.x, x, strict=True), *([] if u is None else zip(self.u, u, strict=True))]
        return ", ".join(f"{name} = {value:.6g}" for name, value in pairs)

    @cached_property
    def sized_step(self) -> Callable[..., list[Any]]:
        """The dynamics and their sizes, as a function of (*x, *u, k)."""
        return lambdified(self.f, [*self.x, *self.u, self.k], sized=True)

    @cached_property
    def _step(self) -> Callable[..., list[Any]]:
        return vectorise(self.f, self.x, self.u, [self.k])

    @cached_property
    def _cost(self) -> Callable[..., list[Any]]:
        return vectorise([self.L], self.x, self.u, [self.k])

    @cached_property
    def _forbids(self) -> Callable[..., list[Any]]:
        return vectorise([self.forbidden], self.x, self.u, [self.k])

    @cached_property
    def _forbids_state(self) -> Callable[..., list[Any]]:
        return vectorise([self.forbidden_states], self.x, [self.k])
