"""A problem's formulas as numeric functions that take the parameters' values as arguments."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import sympy as sp

from ddot_model.errors import ProblemError, unknown
from ddot_model.problem import Problem
from ddot_model.symbolic import algebra
from ddot_model.symbolic.entries import Entry
from ddot_model.symbolic.numeric import vectorise
from ddot_model.values import Floats


class Parametric:
    """Some formulas in a problem's names, such as its terminal cost or a constraint's quantity.

    Arrays have the states, the controls or the noise on their last axis, and the other axes
    broadcast. `values` names only the parameters that differ from the problem's, and gives a whole
    list for a list. An index such as d[k + lag] keeps the problem's own `lag`. A value may be
    an array, which broadcasts too.
    """

    def __init__(self, problem: Problem, formulas: Sequence[sp.Basic]) -> None:
        self._problem, formulas = problem, [*map(problem.by_stage, formulas)]
        entries = {entry: sp.Dummy(real=True) for each in formulas for entry in each.atoms(Entry)}
        self._entries = list(entries)
        self._numbers = [key for key, x in problem.parameters.items() if not isinstance(x, tuple)]
        self._evaluate = vectorise(
            [algebra.substitute(each, entries) for each in formulas],
            *map(tuple, (problem.states, problem.controls, problem.noise)),
            [problem.stage, *map(algebra.symbol, self._numbers), *entries.values()],
        )

    def __call__(
        self,
        k: int,
        x: Floats,
        u: Floats | None = None,
        noise: Floats | None = None,
        values: Mapping[str, Any] | None = None,
    ) -> Floats:
        """The formulas' values along a last axis; NaN where one is undefined or lacks an input."""
        problem = self._problem
        if strangers := (values or {}).keys() - problem.parameters.keys():
            raise ProblemError(unknown("parameter", min(strangers), problem.parameters))
        given = {**problem.parameters, **(values or {})}
        numbers = [k, *(given[name] for name in self._numbers)]
        for entry in self._entries:
            (place,) = problem.places_of(entry, range(k, k + 1))
            numbers.append(given[entry.args[0].name][place])
        u = np.full(len(problem.controls), np.nan) if u is None else u
        noise = np.full(len(problem.noise), np.nan) if noise is None else noise
        table = np.stack(np.broadcast_arrays(*numbers), axis=-1)
        return np.stack(self._evaluate(x, u, noise, table), axis=-1).astype(np.float64)


class ParametricStep:
    """The next state and the stage cost, for `dynamics` and `ode` alike."""

    def __init__(self, problem: Problem) -> None:
        dynamics, cost = problem.stepwise
        self._formulas = Parametric(problem, [*dynamics, cost])

    def __call__(
        self,
        k: int,
        x: Floats,
        u: Floats,
        noise: Floats | None = None,
        values: Mapping[str, Any] | None = None,
    ) -> tuple[Floats, Floats]:
        """The arguments are those of `Parametric`. Periodic states are not wrapped."""
        both = self._formulas(k, x, u, noise, values)
        return both[..., :-1], both[..., -1]
