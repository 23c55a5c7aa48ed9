"""Polynomial value functions, and the controller that is greedy for them.

    u = argmin over u of  L(x, u, k) + v[k + 1](f(x, u, k))

The minimum is taken on the true dynamics, among the controls that keep every constraint. With
noise it is that of the mean over a few outcomes. Side constraints add their priced quantities to L.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp

from ddot_model.problem import Problem
from ddot_model.symbolic.numeric import vectorise
from ddot_model.values import Floats, Indices
from formulations.core.instance import Instance
from formulations.core.transport import Arrays, Controller, Transport
from formulations.results.argmin import argmin
from formulations.sos.frame import Frame
from formulations.sos.noise import outcomes
from formulations.sos.series import basis_values
from formulations.sos.stages import control_choices

_STATES_AT_ONCE = 512


@dataclass(frozen=True, eq=False)
class PolynomialTransport(Transport):
    """v[k] is the sum of coefficients[k] times the basis functions `terms` of the scaled `states`.

    `usual_controls[k]` is the finite box on which the search for a control starts.
    `multipliers` are those of the problem's limits, for each unit of mass.
    """

    problem: Problem
    states: Frame
    terms: Indices
    coefficients: Floats
    usual_controls: Floats
    multipliers: Floats | None = None

    def to_arrays(self) -> Arrays:
        frame = {name: getattr(self.states, name) for name in ("box", "centre", "scale", "bounded")}
        own = {name: getattr(self, name) for name in ("terms", "coefficients", "usual_controls")}
        return frame | own | ({} if self.multipliers is None else {"multipliers": self.multipliers})

    @classmethod
    def from_arrays(cls, instance: Instance, arrays: Arrays) -> "PolynomialTransport":
        problem = instance.continuous
        states = Frame(
            problem.system.x, arrays["box"], arrays["centre"], arrays["scale"], arrays["bounded"]
        )
        return cls(
            problem,
            states,
            arrays["terms"],
            arrays["coefficients"],
            arrays["usual_controls"],
            arrays.get("multipliers"),
        )

    def prices(self) -> Mapping[str, float] | None:
        if self.multipliers is None:
            return None
        names, prices = (
            (each.name for each in self.problem.limits),
            self.problem.mass * self.multipliers,
        )
        return dict(zip(names, prices.tolist(), strict=True))

    def value_functions(self) -> tuple[sp.Expr, ...]:
        expressions = (self.states.expression(self.terms, each) for each in self.coefficients)
        return tuple(map(self.problem.in_user_symbols, expressions))

    def controller(self) -> Controller:
        return self._controls

    def _controls(self, k: int, x: Floats) -> Floats:
        states, place = np.unique(x, axis=0, return_inverse=True)
        found = np.empty((len(states), len(self.problem.controls)))
        noise, charges = outcomes(self.problem), self._charges(k)
        count = max(8, _STATES_AT_ONCE // len(noise[1]))
        for first in range(0, len(states), count):
            part = slice(first, first + count)
            found[part] = self._greedy(k, states[part], noise, charges)
        return found[place.ravel()]

    def _charges(self, k: int) -> list[tuple[float, Callable[..., Any]]]:
        """The signed price and the quantity of each limit that counts stage k."""
        system, prices = self.problem.system, () if self.multipliers is None else self.multipliers
        return [
            (limit.sign * price, vectorise([limit.quantity], system.x, system.u, [system.k]))
            for limit, price in zip(self.problem.limits, prices, strict=False)
            if k in limit.stages
        ]

    def _greedy(
        self,
        k: int,
        x: Floats,
        noise: tuple[Floats, Floats],
        charges: list[tuple[float, Callable[..., Any]]],
    ) -> Floats:
        system, here, (rows, weights) = self.problem.disturbed, x[:, None, None], noise
        low, high = system.state_bounds.T

        def objective(chosen: Floats) -> tuple[Floats, Floats]:
            shape = (*chosen.shape[:2], len(rows))
            parts = (chosen[:, :, None], rows)
            u = np.concatenate([np.broadcast_to(e, (*shape, e.shape[-1])) for e in parts], axis=-1)
            y = system.step(k, here, u)
            outside = (np.abs(y - np.clip(y, low, high)) / self.states.scale).sum(axis=-1)
            broken = outside + system.forbids(k, here, u) + system.forbids_state(k + 1, y)
            z = self.states.scaled(y).reshape(-1, len(low))
            # Without the constant, which would only drown the differences.
            later = (
                basis_values(self.terms, z, self.states.bounded)[:, 1:]
                @ self.coefficients[k + 1, 1:]
            )
            total = (system.cost(k, here, u) + later.reshape(shape)) @ weights
            for price, quantity in charges:
                total += price * quantity(x[:, None], chosen, [k])[0]
            return broken.max(axis=-1), total

        with np.errstate(all="ignore"):
            options = np.stack(
                [
                    argmin(
                        objective, len(x), self.usual_controls[k].clip(box[:, :1], box[:, 1:]), box
                    )
                    if np.diff(box).any()
                    else np.tile(box[:, 0], (len(x), 1))
                    for box in control_choices(self.problem)
                ],
                axis=1,
            )
            broken, totals = objective(options)
        return options[np.arange(len(x)), np.lexsort((totals, broken, ~np.isfinite(totals)))[:, 0]]
