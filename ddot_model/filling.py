"""A problem's formulas in discrete time and with the parameters put in, as methods use them."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp

from ddot_model.declaration import Declaration
from ddot_model.errors import ProblemError, located
from ddot_model.ode import Clock, one_step
from ddot_model.placing import noise_values
from ddot_model.structure.actuation import Actuation, full_actuation
from ddot_model.structure.linear_quadratic import LinearQuadratic, linear_quadratic
from ddot_model.symbolic import algebra
from ddot_model.symbolic.entries import Entry, positions, tabulated
from ddot_model.symbolic.numeric import vectorise
from ddot_model.system import System
from ddot_model.values import Floats, read_only

Step = tuple[tuple[sp.Expr, ...], sp.Expr]
#: These hold generated functions, and are made again on first use.
_GENERATED = ("system", "disturbed", "actuation", "_final_cost")


class Filled(Declaration):
    """The part of a `Problem` that is derived from its formulas."""

    def __getstate__(self) -> dict[str, Any]:
        return {key: each for key, each in vars(self).items() if key not in _GENERATED}

    @cached_property
    def system(self) -> System:
        """The dynamics and cost with the parameters filled in, and noise at its mean (internal).

        Where a formula has no value at the mean, as 1/w may not, the noise takes a likely value.
        """
        whole, count = self.disturbed, len(self.controls)
        if not self.noise:
            return whole
        formulas = [*whole.f, whole.L]
        for w, law in self.noise.items():
            formulas = _at_a_usual_value(formulas, w, noise_values(law))
        *f, L = formulas
        bounds = whole.control_bounds[:count]
        return replace(whole, u=whole.u[:count], f=tuple(f), L=L, control_bounds=bounds)

    @cached_property
    def disturbed(self) -> System:
        """The same with the noise, whose variables follow the controls in `u` (internal)."""
        stages, key = range(self.steps), "ode" if self.ode else "dynamics"
        places = [*(f"{key}.{x}" for x in self.states), "cost"]
        given = dict(zip(places, [*(self.ode or self.dynamics).values(), self.cost], strict=True))
        for place, formula in given.items():
            with located(place):
                given[place] = self._with_numbers(formula)
                if self.ode:  # a fault is named where it was written, not where it has spread
                    tabulated(given[place], self.parameters, self.stage, stages)
        *f, L = given.values()
        moved, L = self._in_discrete_time(f, L)
        for place, formula in zip(places, (*moved, L), strict=True):
            with located(place):
                given[place] = tabulated(formula, self.parameters, self.stage, stages)
        *f, L = given.values()
        regions = [self._region(index) for index in range(len(self.forbidden))]
        ranges = [*self.controls.values(), *[(-np.inf, np.inf)] * len(self.noise)]
        return System(
            x=tuple(self.states),
            u=(*self.controls, *self.noise),
            k=self.stage,
            f=tuple(f),
            L=L,
            forbidden=sp.Or(*regions),
            forbidden_states=sp.Or(*(each for each in regions if not each.has(*self.controls))),
            state_bounds=read_only(np.array(list(self.states.values()))),
            control_bounds=read_only(np.array(ranges)),
            periodic=self._periodic_mask(),
        )

    @cached_property
    def stepwise(self) -> Step:
        """The next states and the stage cost, with the parameters still symbols (internal)."""
        return self._in_discrete_time([*(self.ode or self.dynamics).values()], self.cost)

    @cached_property
    def actuation(self) -> Actuation | None:
        """The dynamics solved for the controls, where that can be done (internal)."""
        return None if self.control_values else full_actuation(self.system)

    @cached_property
    def matrices(self) -> LinearQuadratic | None:
        """The matrices, if the dynamics are affine and the cost quadratic (internal)."""
        return linear_quadratic(self.system, self.steps)

    @cached_property
    def terminal(self) -> sp.Expr:
        """The terminal cost as a formula in the states alone; 0 if there is none (internal)."""
        if self.terminal_cost is None:
            return sp.S.Zero
        with located("terminal_cost"):
            formula = self.filled(self.terminal_cost, range(self.steps, self.steps + 1))
            return algebra.substitute(formula, {self.stage: sp.Integer(self.steps)})

    def final_cost(self, x: Floats) -> Floats:
        """The terminal cost of each state; NaN where it is undefined (internal)."""
        return np.asarray(self._final_cost(x)[0], dtype=np.float64)

    @cached_property
    def _final_cost(self) -> Any:
        return vectorise([self.terminal], tuple(self.states))

    def by_stage(self, formula: sp.Basic) -> sp.Basic:
        """A formula that holds at the stages, with k * time_step for the time t (internal)."""
        if self.time_step is None or not formula.has(self.time):
            return formula
        return algebra.substitute(formula, {self.time: self.stage * self._clock.time_step})

    def filled(self, formula: sp.Basic, stages: range) -> sp.Basic:
        """One of the problem's formulas with the parameters put in, for these stages (internal)."""
        formula = self._with_numbers(self.by_stage(formula))
        return tabulated(formula, self.parameters, self.stage, stages)

    def places_of(self, entry: Entry, stages: range) -> list[int]:
        """Which of its list's numbers an entry such as d[k] is, at each stage (internal)."""
        entry = self._with_numbers(self.by_stage(entry))
        return positions(entry, self.parameters, self.stage, stages)

    def _with_numbers(self, formula: sp.Basic) -> sp.Basic:
        values = algebra.exact_values(self.parameters)
        for entry in formula.atoms(Entry):
            if entry.args[0] in values:
                raise ProblemError(f"{entry}: parameters.{entry.args[0]} is a number, not a list")
        return algebra.substitute(formula, values) if values else formula

    @property
    def _clock(self) -> Clock:
        length = sp.Rational(algebra.rational(self.time_step or 0.0))
        return Clock(self.time, self.stage, length, self.substeps, self.integrator)

    def _in_discrete_time(self, f: Sequence[sp.Expr], cost: sp.Expr) -> Step:
        if not self.ode:
            return tuple(f), cost
        with located("ode"):
            return one_step(f, cost, [*self.states], [*self.controls, *self.noise], self._clock)

    def _region(self, index: int) -> sp.Basic:
        """A region of states binds the last state too, so its lists need a value for that."""
        region = self.forbidden[index]
        with located(f"forbidden[{index}]"):
            return self.filled(region, range(self.steps + (not region.has(*self.controls))))

    def _unused(self) -> Iterator[str]:
        """A warning for noise, and for values of a stage's parameter, that no formula reads."""
        moving = [*(self.ode or self.dynamics).values(), self.cost]
        for w in self.noise:
            if not any(each.has(w) for each in moving):
                yield f"noise.{w} occurs in neither the dynamics nor the cost"
        uses = [(each, range(self.steps)) for each in moving]
        uses += [
            (each, range(self.steps + (not each.has(*self.controls)))) for each in self.forbidden
        ]
        uses += [(self.terminal_cost, range(self.steps, self.steps + 1))]
        for each in self.constraints:
            stages = (
                range(each.stages[0], each.stages[-1] + 1) if each.stages else range(self.steps)
            )
            uses += [(formula, stages) for formula in (each.expected, each.at_most, each.at_least)]
        last = {name: -1 for name, x in self.parameters.items() if isinstance(x, tuple)}
        for formula, stages in uses if last else ():
            for entry in () if formula is None else formula.atoms(Entry):
                name = entry.args[0].name
                last[name] = max(last[name], *self.places_of(entry, stages))
        for name, used in last.items():
            if used < len(self.parameters[name]) - 1:
                yield f"parameters.{name}: its values from {name}[{used + 1}] on are not used"


def _at_a_usual_value(formulas: list[sp.Expr], w: sp.Symbol, values: list[float]) -> list[sp.Expr]:
    for value in values:
        with suppress(ProblemError):
            number = algebra.exact_values({w.name: value})
            return [algebra.substitute(each, number) for each in formulas]
    raise ProblemError(f"noise.{w}: the dynamics or the cost is undefined at {w} = {values[-1]:g}")
