"""Parameters that hold a value for each stage, and their entries such as d[k]."""

from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import Any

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
    """The expression with each entry written out as a step function of k, over these stages."""
    if not any(isinstance(each, tuple) for each in parameters.values()) and not expression.has(
        Entry
    ):
        return expression
    steps = {
        entry: _step_function(
            [parameters[entry.args[0].name][i] for i in positions(entry, parameters, k, stages)],
            k - stages[0],
        )
        for entry in expression.atoms(Entry)
    }
    if steps:
        expression = algebra.substitute(expression, steps)
    for each in expression.free_symbols:
        if isinstance(parameters.get(each.name), tuple):
            raise ProblemError(f"{each} has a value for each stage; write {each}[k]")
    return expression


def _step_function(values: Sequence[float], k: sp.Expr) -> sp.Expr:
    """A sum of windows. Unlike a piecewise it needs no logic, so it may stand in a condition."""
    terms, first = [], 0
    for value, run in groupby(values):
        stop = first + len(list(run))
        sides = [k - first + sp.S.Half] * (first > 0) + [stop - sp.S.Half - k] * (
            stop < len(values)
        )
        windows = (sp.Heaviside(side, evaluate=False) for side in sides)
        terms.append(sp.Mul(sp.Rational(algebra.rational(value)), *windows))
        first = stop
    return sp.Add(*terms)
