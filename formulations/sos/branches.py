"""Formulas and conditions, split into branches on which they are smooth.

The branches of a condition cover every point at which ddot takes it to hold. A comparison with an
undefined side is false, so its negation also holds where a side is undefined, and sides that
differ by rounding count as equal. SymPy knows neither rule. So no condition is ever negated or
rebuilt through SymPy here, not even to put in the stage: each is only read, from the outside in.
"""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import sympy as sp
from sympy.core.relational import Relational
from sympy.logic.boolalg import Boolean

from ddot_model.symbolic.ranges import Range, value_range
from formulations.landscape.smoothness import is_stage_data
from formulations.sos.smooth import REWRITTEN

_MOST_BRANCHES = 64
#: Sides count as equal within this share of their terms: ten times what ddot's own rule allows.
_EQUAL = 1e-9
KINKED = (sp.Abs, sp.Max, sp.Min, sp.sign, sp.Heaviside, sp.Piecewise)
_ALWAYS_DEFINED = (
    *(sp.Add, sp.Mul, sp.sin, sp.cos, sp.exp, sp.atan, sp.tanh, sp.erf, sp.asinh),
    *(sp.floor, sp.ceiling, sp.atan2),
)
#: Stands for a condition that cannot be described. It always holds, and no polynomial encloses it.
_GIVEN_UP = sp.oo


class Intricate(Exception):
    """There are too many branches, or a side of a comparison may be infinite."""


@dataclass(frozen=True)
class Branch:
    """The set on which all `conditions` are non-negative, and the choices that led to it."""

    conditions: tuple[sp.Expr, ...] = ()
    chosen: Mapping[Hashable, Any] = field(default_factory=dict)

    def choosing(self, key: Hashable, value: Any) -> "Branch":
        return replace(self, chosen={**self.chosen, key: value})


#: Each a smooth formula, or None for an undefined value, with the branch on which it applies.
Values = list[tuple[sp.Expr | None, Branch]]


def is_finite(expression: sp.Expr) -> bool:
    return not expression.has(sp.nan, sp.zoo, sp.oo, -sp.oo, sp.I, sp.AccumBounds)


def may_hold(conditions: Sequence[sp.Expr], box: Mapping[sp.Symbol, Range], known: int = 0) -> bool:
    """False if the conditions after the first `known` plainly contradict the bounds or another."""
    return all(
        value_range(conditions[i] + other, box)[1] >= 0
        for i in range(known, len(conditions))
        for other in (sp.S.Zero, *conditions[:i])
    )


@dataclass(frozen=True)
class Splitter:
    """Splits formulas on `box`, with the `fixed` symbols put in."""

    box: Mapping[sp.Symbol, Range]
    fixed: Mapping[sp.Symbol, sp.Expr]

    def joint_values(
        self, expressions: Iterable[sp.Expr], branch: Branch, compared: bool = False
    ) -> list[tuple[tuple[sp.Expr, ...] | None, Branch]]:
        """The values of all the expressions together; None where any is undefined.

        Unless they are `compared`, a move on which they are undefined is no move, and the
        branches need not cover it.
        """
        found: list[tuple[tuple[sp.Expr, ...] | None, Branch]] = [((), branch)]
        for expression in expressions:
            before, found = found, []
            for done, where in before:
                if done is None:
                    found.append((None, where))
                    continue
                for value, narrowed in self._values(expression, where, compared):
                    found.append((None if value is None else (*done, value), narrowed))
                _require_few(found)
        return found

    def where(self, condition: Boolean, truth: bool, branch: Branch) -> list[Branch]:
        """Parts of `branch` that cover the points at which the condition has this truth."""
        if not condition.has(sp.ITE):
            return self._where(condition, truth, branch)
        # SymPy negates comparisons to evaluate an if-then-else, so an undefined one may go
        # either way.
        found = self._where(condition.to_nnf(simplify=False), truth, branch)
        for relation in sp.ordered(condition.atoms(Relational)):
            try:
                pairs = self.joint_values(relation.args, branch, compared=True)
            except Intricate:
                return [_given_up(branch)]
            found += [where for sides, where in pairs if sides is None]
        return found

    def _where(self, condition: Boolean, truth: bool, branch: Branch) -> list[Branch]:
        if condition in (sp.true, sp.false):
            return [branch] * (bool(condition) == truth)
        if isinstance(condition, sp.Not):
            return self._where(condition.args[0], not truth, branch)
        if isinstance(condition, sp.And | sp.Or):
            parts = list(sp.ordered(condition.args))
            if isinstance(condition, sp.Or) == truth:
                return [each for part in parts for each in self._where(part, truth, branch)]
            found = [branch]
            for part in parts:
                found = [each for where in found for each in self._where(part, truth, where)]
                _require_few(found)
            return found
        if condition in branch.chosen:
            return [branch] * (branch.chosen[condition] == truth)
        try:
            found = self._comparison(condition, truth, branch)
        except Intricate:
            found = [_given_up(branch)]
        return [each.choosing(condition, truth) for each in found]

    def _comparison(self, relation: Relational, truth: bool, branch: Branch) -> list[Branch]:
        sign = relation.rel_op
        if sign == "!=":
            sign, truth = "==", not truth
        found = []
        for sides, where in self.joint_values(relation.args, branch, compared=True):
            if sides is None:
                found += [where] * (not truth)
                continue
            a, b = sides[::-1] if sign in ("<", "<=") else sides
            if sign != "==":
                strict = (sign in ("<", ">")) == truth
                found += self._above(*((a, b) if truth else (b, a)), where, strict)
            elif truth:
                found += self._equal(a, b, where)
            else:
                found += self._above(a, b, where, True) + self._above(b, a, where, True)
        return found

    def _equal(self, a: sp.Expr, b: sp.Expr, branch: Branch) -> list[Branch]:
        return [each for half in self._above(a, b, branch) for each in self._above(b, a, half)]

    def _above(self, a: sp.Expr, b: sp.Expr, branch: Branch, strict: bool = False) -> list[Branch]:
        """The part of `branch` where a > b, or a >= b up to rounding, if there may be one."""
        if not (is_finite(a) and is_finite(b)):
            return [_given_up(branch)]
        roots = [each.is_Pow and each.exp == sp.S.Half for each in (a, b)]
        if any(roots) and all(r or e.is_nonnegative for r, e in zip(roots, (a, b), strict=True)):
            a, b = a**2, b**2  # a distance is not smooth at zero, but its square is
        g = a - b if strict else a - b + self._slack(a, b)
        low, high = value_range(g, self.box)
        if strict and high <= 0:
            return []
        if low >= 0 or g in branch.conditions:
            return [branch]
        conditions = (*branch.conditions, g)
        possible = may_hold(conditions, self.box, len(branch.conditions))
        return [replace(branch, conditions=conditions)] * possible

    def _slack(self, a: sp.Expr, b: sp.Expr) -> sp.Expr:
        terms = (*sp.Add.make_args(a), *sp.Add.make_args(b))
        sizes = [max(map(abs, value_range(term, self.box))) for term in terms]
        return sp.Rational(_EQUAL * sum(filter(math.isfinite, sizes)))

    def _values(self, expression: sp.Expr, branch: Branch, compared: bool) -> Values:
        plain = not expression.args or any(is_stage_data(expression, k) for k in self.fixed)
        if plain or not (compared or expression.has(*KINKED)):
            return [(expression.xreplace(self.fixed), branch)]
        key = (expression, compared)
        if key in branch.chosen:
            return [(branch.chosen[key], branch)]
        if isinstance(expression, sp.Piecewise):
            found = self._pieces(expression, branch, compared)
        else:
            found = []
            for parts, where in self.joint_values(expression.args, branch, compared):
                if parts is None:
                    found.append((None, where))
                elif isinstance(expression, KINKED):
                    found += self._kink(expression.func, parts, where)
                else:
                    found += self._applied(expression.func, parts, where, compared)
        if len(found) == 1:
            return found
        return [(value, where.choosing(key, value)) for value, where in found]

    def _pieces(self, piecewise: sp.Piecewise, branch: Branch, compared: bool) -> Values:
        found: Values = []
        rest = [branch]
        for value, when in piecewise.args:
            for taken in (each for where in rest for each in self.where(when, True, where)):
                found += self._values(value, taken, compared)
                _require_few(found)
            rest = [each for where in rest for each in self.where(when, False, where)]
            _require_few(rest)
        return found + [(None, where) for where in rest]

    def _kink(self, function: Any, parts: tuple[sp.Expr, ...], branch: Branch) -> Values:
        first, zero = parts[0], sp.S.Zero
        if function in (sp.sign, sp.Heaviside):
            signs = {
                1: self._above(first, zero, branch, strict=True),
                -1: self._above(zero, first, branch, strict=True),
                0: self._equal(first, zero, branch),
            }
            return [(function(s, *parts[1:]), each) for s in signs for each in signs[s]]
        if all(part.is_number and is_finite(part) for part in parts):
            return [(function(*parts), branch)]
        options = tuple(dict.fromkeys((first, -first) if function is sp.Abs else parts))
        found: Values = []
        for best in options:
            wins = [branch]
            for other in (each for each in options if each != best):
                a, b = (other, best) if function is sp.Min else (best, other)
                wins = [each for where in wins for each in self._above(a, b, where)]
            found += [(best, where) for where in wins]
        return found

    def _applied(
        self, function: Any, parts: tuple[sp.Expr, ...], branch: Branch, compared: bool
    ) -> Values:
        if function is sp.Pow and parts[1].is_number and is_finite(parts[1]):
            base, power = parts
            if power > 0 and not power.is_Integer:
                inside = self._above(base, sp.S.Zero, branch)
                outside = self._above(sp.S.Zero, base, branch, strict=True)
                return [(base**power, each) for each in inside] + [(None, each) for each in outside]
        if compared and not self._is_regular(function(*parts, evaluate=False), deep=False):
            raise Intricate
        return [(function(*parts), branch)]

    def _is_regular(self, expression: sp.Expr, deep: bool = True) -> bool:
        """Whether it is surely finite all over the box. Unless `deep`, its parts are."""
        if expression.is_number:
            return is_finite(value := expression.doit()) and bool(value.evalf().is_real)
        if deep and not all(map(self._is_regular, expression.args)):
            return False
        if expression.is_Symbol or isinstance(expression, _ALWAYS_DEFINED):
            return True
        if expression.func in REWRITTEN:
            return self._is_regular(REWRITTEN[expression.func](expression.args[0]))
        low, high = value_range(expression.args[0], self.box)
        if expression.is_Pow and expression.exp.is_Integer:
            return bool(expression.exp >= 0) or low > 0 or high < 0
        return isinstance(expression, sp.Pow | sp.log) and low > 0


def _given_up(branch: Branch) -> Branch:
    return replace(branch, conditions=(*branch.conditions, _GIVEN_UP))


def _require_few(found: Sequence[object]) -> None:
    if len(found) > _MOST_BRANCHES:
        raise Intricate
