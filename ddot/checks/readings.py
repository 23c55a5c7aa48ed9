"""A user's own formulas, evaluated by mpmath and by none of the code that the methods use.

Within rounding of a point a formula may take the values on either side of a jump. Each part of it
gets a span, from the ends of its arguments' spans and from the places between them where functions
jump or end. That is enough because the spans are tiny.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from functools import cache, lru_cache, reduce
from itertools import product
from typing import Any

import mpmath
import numpy as np
import sympy as sp

from ddot_model.problem import Problem
from ddot_model.symbolic.entries import Entry
from ddot_model.values import Floats

#: (least, greatest); empty where the expression is undefined. Truth values are 0 and 1.
Span = tuple[float, ...]

_ROUNDING = 1e-14
_ASSOCIATIVE = (sp.Add, sp.Mul, sp.Min, sp.Max)
#: A move that ends on a jump, or on the edge of a region, may be read from either side.
_NUDGE = 1e-9


class Reading(ABC):
    """A function of the stage k and the point (*x, *u, *noise). The noise may be left out."""

    @abstractmethod
    def at(self, k: int, point: Floats) -> float:
        """The value; NaN where it is undefined."""

    @abstractmethod
    def around(self, k: int, point: Floats, scales: Floats) -> Span:
        """The least and the greatest value within rounding of the point."""

    def takes(
        self,
        k: int,
        point: Floats,
        scales: Floats,
        value: float,
        room: float,
        period: float = math.inf,
    ) -> bool:
        """Whether it takes this value at the point, or within rounding of the point."""

        def includes(low: float, high: float) -> bool:
            turns = np.ceil((low - room - value) / period) if period < math.inf else 0
            return bool(low - room <= value + (turns and turns * period) <= high + room)

        if includes(here := self.at(k, point), here):
            return True
        return bool(nearby := self.around(k, point, scales)) and includes(*nearby)


class Formula(Reading):
    """One of the user's expressions. `delay` is the time since the stage began."""

    def __init__(self, expression: sp.Basic, problem: Problem) -> None:
        self._problem = problem
        self._numbers = {n: x for n, x in problem.parameters.items() if not isinstance(x, tuple)}
        # No user's name has a backquote.
        entries = {e: sp.Symbol(f"`{n}", real=True) for n, e in enumerate(expression.atoms(Entry))}
        self._entries = [(e.args[0].name, Formula(e.args[1], problem)) for e in entries]
        self._expression = expression.xreplace(entries)
        variables = (*problem.states, *problem.controls, *problem.noise)
        self._width = len(variables)
        self._names = ["k", "t", *map(str, (*entries.values(), *variables)), *self._numbers]
        arguments = [sp.Dummy(real=True) for _ in self._names]
        declared = dict(zip(self._names, arguments, strict=True))
        renamed = {each: declared[each.name] for each in self._expression.free_symbols}
        self._compiled = sp.lambdify(
            arguments, self._expression.xreplace(renamed), "mpmath", docstring_limit=0
        )

    def at(self, k: int, point: Floats, delay: float = 0.0) -> float:
        return number(self._compiled, *map(mpmath.mpf, self._arguments(k, point, delay)))

    def around(self, k: int, point: Floats, scales: Floats) -> Span:
        centres = np.array(self._arguments(k, point, 0.0))
        radii, first = _NUDGE * np.abs(centres), 2 + len(self._entries)
        radii[0], radii[first : first + len(scales)] = 0.0, _NUDGE * np.abs(scales)
        ends = zip((centres - radii).tolist(), (centres + radii).tolist(), strict=True)
        return span(self._expression, dict(zip(self._names, ends, strict=True)))

    def _arguments(self, k: int, point: Floats, delay: float) -> list[float]:
        lists, time = self._problem.parameters, k * (self._problem.time_step or 0.0) + delay
        entries = [lists[name][round(index.at(k, point))] for name, index in self._entries]
        absent = [math.nan] * (self._width - len(point))
        return [k, time, *entries, *point.tolist(), *absent, *self._numbers.values()]


class _Integration:
    """The states and the cost after one time step of a differential equation."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._count = problem, len(problem.states)
        self._rates = [Formula(each, problem) for each in (*problem.ode.values(), problem.cost)]
        self.ends = lru_cache(maxsize=64)(self._ends)

    def _ends(self, k: int, *point: float) -> Floats:
        count, h = self._count, (self._problem.time_step or 0.0) / self._problem.substeps

        def slope(delay: float, y: Floats) -> Floats:
            here = np.array([*y[:count], *point[count:]])
            return np.array([rate.at(k, here, delay) for rate in self._rates])

        y = np.array([*point[:count], 0.0])
        for t in (h * np.arange(self._problem.substeps)).tolist():
            first = slope(t, y)
            if self._problem.integrator == "euler":
                y = y + h * first
                continue
            second = slope(t + h / 2, y + h / 2 * first)
            third = slope(t + h / 2, y + h / 2 * second)
            y = y + h / 6 * (first + 2 * second + 2 * third + slope(t + h, y + h * third))
        return y


class _Integral(Reading):
    """One entry of an `_Integration`."""

    def __init__(self, integration: _Integration, index: int) -> None:
        self._integration, self._index = integration, index

    def at(self, k: int, point: Floats) -> float:
        return float(self._integration.ends(k, *point.tolist())[self._index])

    def around(self, k: int, point: Floats, scales: Floats) -> Span:
        nudges = _NUDGE * np.eye(len(scales), len(point)) * scales[:, None]
        return _hull([self.at(k, point + each) for each in (*nudges, *-nudges)])


def step_readings(problem: Problem) -> tuple[list[Reading], Reading, list[Reading]]:
    """The next states, the cost of a step, and the terms whose sizes bound its rounding."""
    if problem.ode:
        integration = _Integration(problem)
        *states, cost = (_Integral(integration, i) for i in range(len(problem.states) + 1))
        return [*states], cost, []
    return (
        [Formula(each, problem) for each in problem.dynamics.values()],
        Formula(problem.cost, problem),
        [Formula(each, problem) for each in sp.Add.make_args(problem.cost)],
    )


def span(part: sp.Basic, box: Mapping[str, Span]) -> Span:
    """The span of the expression, given that of each name in it."""
    if part.is_Symbol:
        return box[part.name]
    if not part.free_symbols:
        return _hull([float(part) if isinstance(part, sp.Expr) else float(bool(part))])
    if isinstance(part, sp.Piecewise):
        values: list[float] = []
        for value, when in part.args:
            truth = span(when, box)
            values += span(value, box) if 1 in truth else ()
            if 0 not in truth:
                break
        return _hull(values)
    spans = [span(each, box) for each in part.args]
    if isinstance(part, sp.And | sp.Or):
        return tuple(map(min if isinstance(part, sp.And) else max, zip(*spans, strict=True)))
    if part.is_Relational:
        gap = _image(lambda a, b: a - b, *spans)
        return _image(_function(part.func, 2), gap, (0.0, 0.0)) or _hull([part.rel_op == "!="])
    if isinstance(part, sp.Mod):
        turns = _image(lambda a, b: mpmath.floor(a / b), *spans)
        if turns and turns[0] != turns[1]:
            return _hull([0.0, *spans[1]])
    if isinstance(part, _ASSOCIATIVE):
        ends = reduce(lambda a, b: _image(_function(part.func, 2), a, b), spans)
        # The stage is exact, but a product such as k/10 is rounded all the same.
        return _hull([end * (1 + error) for end in ends for error in (-_ROUNDING, _ROUNDING)])
    if isinstance(part, sp.ITE):
        return span(part.to_nnf(simplify=False), box)
    return _image(_function(part.func, len(spans)), *spans)


@cache
def _function(kind: Any, count: int) -> Callable[..., Any]:
    arguments = [sp.Dummy(real=True) for _ in range(count)]
    return sp.lambdify(arguments, kind(*arguments), "mpmath", docstring_limit=0)


def _image(function: Callable[..., Any], *spans: Span) -> Span:
    trials = [{*s, *(at for at in (-1.0, 0.0, 1.0) if s and s[0] < at < s[1])} for s in spans]
    points = (map(mpmath.mpf, each) for each in product(*trials))
    return _hull([number(function, *each, at_a_pole=math.inf) for each in points])


def _hull(values: list[float]) -> Span:
    defined = [each for each in values if not math.isnan(each)]
    return (min(defined), max(defined)) if defined else ()


def number(function: Callable[..., Any], *arguments: Any, at_a_pole: float = math.nan) -> float:
    """The function's value; NaN where it is undefined."""
    try:
        return float(function(*arguments))
    except ZeroDivisionError:
        return at_a_pole
    except (ArithmeticError, TypeError, ValueError):  # TypeError: it is complex, or has no case
        return math.nan
