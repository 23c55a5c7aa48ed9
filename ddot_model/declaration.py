"""The names of a problem: its states, controls, parameters and noise."""

import math
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np
import sympy as sp

from ddot_model import limits
from ddot_model.arguments import (
    as_parameter,
    by_variable,
    control_range,
    control_values,
    listed,
    named,
)
from ddot_model.definition import Definition
from ddot_model.errors import ProblemError, located, unknown
from ddot_model.grid import Counts, Grid, check_shape, overridden
from ddot_model.placing import noise_law
from ddot_model.symbolic import algebra
from ddot_model.symbolic.assumptions import check_range, check_value
from ddot_model.symbolic.expressions import as_interval, name_of
from ddot_model.symbolic.parser import plain
from ddot_model.symbolic.variables import described, dressed, from_description
from ddot_model.values import FrozenMapping, Mask, read_only, whole_number


class Declaration(Definition):
    """The part of a `Problem` that involves no expression."""

    #: What the user wrote for each name: a symbol, x(t), x[0] and so on.
    _declared: Mapping[str, sp.Basic]
    #: The symbols with assumptions that the user's formulas were written in.
    _assumed: frozenset[sp.Symbol] = frozenset()
    _doubts: tuple[str, ...] = ()

    def in_user_symbols(self, expression: sp.Basic) -> sp.Basic:
        """`expression` in the symbols that the user declared, assumptions and all (internal)."""
        return dressed(expression, {algebra.symbol(n): own for n, own in self._declared.items()})

    def symbols_record(self) -> dict[str, Any]:
        """How the user wrote each state and control that is not a bare name (internal)."""
        own = {each.name: self._declared[each.name] for each in (*self.states, *self.controls)}
        return {name: described(each) for name, each in own.items() if each != sp.Symbol(name)}

    def with_symbols(self, record: Mapping[str, Any]) -> Self:
        """The same problem in the symbols of a `symbols_record` (internal)."""
        own = {name: from_description(name, each) for name, each in record.items()}
        changed = self._with(_declared=FrozenMapping({**self._declared, **own}))
        changed._check_assumptions(())
        return changed

    @cached_property
    def stage(self) -> sp.Symbol:
        """The symbol of the stage: k, unless the user has taken that name (internal)."""
        return self._built_in("k")

    @cached_property
    def time(self) -> sp.Symbol:
        """The symbol of a differential equation's time: t, unless that is taken (internal)."""
        return self._built_in("t")

    def _built_in(self, name: str) -> sp.Symbol:
        taken = name in map(plain, self._declared)
        return sp.Dummy(name, real=True) if taken else algebra.symbol(name)

    @property
    def _names(self) -> list[str]:
        """The names that formulas may use."""
        own = (self.stage,) if self.time_step is None else (self.stage, self.time)
        return [*self._declared, *(each.name for each in own if not each.is_Dummy)]

    def _declare(
        self,
        states: Any,
        controls: Any,
        parameters: Mapping[Any, Any],
        periodic: Any,
        steps: int,
        grid: Grid | Counts | None,
        name: str,
        noise: Mapping[Any, Any] = Definition.noise,
    ) -> None:
        states, controls = by_variable(states, "states"), by_variable(controls, "controls")
        x, u = named(states, "states", as_interval), named(controls, "controls", control_range)
        finite = named(controls, "controls", control_values)
        values = named(parameters, "parameters", as_parameter)
        laws = named(noise, "noise", noise_law)
        for place, found in (("states", x), ("controls", u)):
            if not found:
                raise ProblemError(f"{place}: at least one is needed")
        for key, (lower, upper) in x.items():
            if lower == upper:
                raise ProblemError(f"states.{key}: the lower bound must be below the upper")
        self._set(
            _declared=_distinct([*states, *controls, *parameters, *noise]),
            states=_by_symbol(x),
            controls=_by_symbol(u),
            control_values=_by_symbol({key: each for key, each in finite.items() if each}),
            noise=_by_symbol(laws),
            parameters=FrozenMapping(values),
            periodic=_periodic(periodic, x),
            steps=whole_number(steps, "steps", 1, limits.STEPS),
            grid=overridden(Grid(), grid),
            name=str(name),
        )
        check_shape(self.grid, len(x), len(u))

    def _check_assumptions(self, used: Iterable[sp.Symbol]) -> None:
        """Name each assumption of SymPy's that the bounds or a parameter's value contradict."""
        ranges = {each.name: ends for each, ends in {**self.states, **self.controls}.items()}
        declared = (each for each in self._declared.values() if isinstance(each, sp.Symbol))
        symbols, doubts = self._assumed.union(used, declared), list[str | None]()
        for symbol in sorted(symbols, key=sp.srepr):
            if symbol.name in self.parameters:
                values = dict.fromkeys(listed(self.parameters[symbol.name]))
                doubts.append(next(filter(None, (check_value(symbol, x) for x in values)), None))
            elif symbol.name in ranges:
                doubts.append(check_range(symbol, *ranges[symbol.name]))
            elif symbol.name == "k" and not self.stage.is_Dummy:
                doubts.append(check_range(symbol, 0, self.steps - 1, whole=True))
        doubts = [*filter(None, doubts), *self._doubts]
        self._set(_assumed=symbols, _doubts=tuple(dict.fromkeys(doubts)))

    def _periodic_mask(self) -> Mask:
        return read_only(np.array([x in self.periodic for x in self.states]))


def _by_symbol(values: Mapping[str, Any]) -> Mapping[sp.Symbol, Any]:
    return FrozenMapping({algebra.symbol(name): each for name, each in values.items()})


def _distinct(keys: list[Any]) -> Mapping[str, sp.Basic]:
    declared, spellings = {}, set()
    for key in keys:
        if plain(name := name_of(key)) in spellings:
            raise ProblemError(f"{name!r} is declared twice")
        spellings.add(plain(name))
        declared[name] = sp.Symbol(key) if isinstance(key, str) else key
    return FrozenMapping(declared)


def _periodic(given: Any, states: Mapping[str, tuple[float, float]]) -> tuple[sp.Symbol, ...]:
    with located("periodic"):
        wrapped = [name_of(key) for key in listed(given)]
        for key in wrapped:
            if key not in states:
                raise ProblemError(unknown("state", key, states))
            if math.isinf(states[key][1] - states[key][0]):
                raise ProblemError(f"{key} needs finite bounds, one period apart")
    return tuple(algebra.symbol(key) for key in states if key in wrapped)
