"""Parameters that hold a value for each stage, and their entries such as d[k]."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy as sp

from ddot_model.errors import ProblemError
from ddot_model.symbolic import algebra


class Entry(sp.Function):
    """d[index], where d is a list of numbers and the index a formula in the stage."""

    nargs = 2
    is_real = True

    def _sympystr(self, printer: Any) -> str:
        return "{}[{}]".format(*map(printer._print, self.args))

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        power = "" if exp is None else f"^{{{exp}}}"
        return "{{{}}}_{{{}}}".format(*map(printer._print, self.args)) + power


class Series(sp.Atom):
    """The numbers that an entry takes at the stages from `first` on."""

    __slots__ = ("first", "label", "values")

    def __new__(cls, label: str, first: int, values: tuple[float, ...]) -> "Series":
        series = super().__new__(cls)
        series.label, series.first, series.values = label, first, values
        return series

    def __getnewargs__(self) -> tuple[Any, ...]:
        return self.label, self.first, self.values

    _hashable_content = __getnewargs__

    def _sympystr(self, printer: Any) -> str:
        return str(printer._print(sp.Symbol(self.label)))

    _latex = _sympystr

    def at(self, stages: Any) -> Any:
        """The number at each stage. Beyond its ends the series keeps its first or last."""
        places = np.rint(stages).astype(np.int64) - self.first
        return np.take(self.values, places, mode="clip")


class Lookup(sp.Function):
    """A `Series` at the stage k. It turns into the exact number as soon as k is one."""

    nargs = 2
    is_real = True
    _sympystr, _latex = Entry._sympystr, Entry._latex

    @classmethod
    def eval(cls, series: Series, k: sp.Expr) -> sp.Expr | None:
        if k.is_number or len(set(series.values)) == 1:
            return sp.Rational(algebra.rational(float(series.at(float(k) if k.is_number else 0))))
        return None

    def _eval_derivative(self, by: sp.Symbol) -> sp.Expr:
        return sp.S.Zero

    def _eval_is_positive(self) -> bool | None:
        return min(self.args[0].values) > 0 or None

    def _eval_is_nonnegative(self) -> bool | None:
        return min(self.args[0].values) >= 0 or None


def positions(
    entry: Entry, parameters: Mapping[str, Any], k: sp.Symbol, stages: range
) -> list[int]:
    """Which of its list's numbers the entry is, at each of the stages."""
    name, index = entry.args
    values = parameters.get(name.name)
    if not isinstance(values, tuple):
        raise ProblemError(f"{entry}: {name} is not a list of numbers in parameters")
    if index.free_symbols - {k}:
        raise ProblemError(f"{entry}: an index may use only the stage k")
    found = []
    for stage in stages:
        place = algebra.substitute(index, {k: sp.Integer(stage)}) if index != k else sp.S(stage)
        if not (place.is_Integer and 0 <= place < len(values)):
            raise ProblemError(
                f"at stage {stage}, {entry} is {name}[{place}], but parameters.{name} has only "
                f"{name}[0] to {name}[{len(values) - 1}]"
            )
        found.append(int(place))
    return found


def tabulated(
    expression: sp.Basic, parameters: Mapping[str, Any], k: sp.Symbol, stages: range
) -> sp.Basic:
    """The expression with a `Lookup` in place of each entry, for these stages."""
    if not any(isinstance(x, tuple) for x in parameters.values()) and not expression.has(Entry):
        return expression
    steps = {}
    for entry in expression.atoms(Entry):
        places, name = positions(entry, parameters, k, stages), entry.args[0].name
        values = tuple(parameters[name][place] for place in places)
        label = name if places == list(stages) else f"({entry})"
        steps[entry] = Lookup(Series(label, stages[0], values), k)
    if steps:
        expression = algebra.substitute(expression, steps)
    for each in expression.free_symbols:
        if isinstance(parameters.get(each.name), tuple):
            raise ProblemError(f"{each} has a value for each stage; write {each}[k]")
    return expression
