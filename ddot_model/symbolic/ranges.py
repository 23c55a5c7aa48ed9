"""Bounds on an expression over a box, by interval arithmetic that rounds outwards."""

import math
from collections.abc import Mapping
from functools import reduce
from typing import Any

import mpmath
import numpy as np
import sympy as sp
from mpmath import iv

from ddot_model.symbolic.entries import Lookup
from ddot_model.symbolic.integrated import Integrated

Range = tuple[float, float]
#: mpmath at 40 digits. Its global precision is left alone, since threads would share it.
PRECISE = mpmath.MPContext()
PRECISE.dps = 40
_EVERYTHING = iv.mpf(["-inf", "inf"])
_DIRECT = {sp.sin: iv.sin, sp.cos: iv.cos, sp.exp: iv.exp, sp.Abs: abs}
_INCREASING = {
    sp.atan: PRECISE.atan,
    sp.tanh: PRECISE.tanh,
    sp.erf: PRECISE.erf,
    sp.sinh: PRECISE.sinh,
    sp.asinh: PRECISE.asinh,
    sp.sign: PRECISE.sign,
}


def value_range(expression: sp.Expr, box: Mapping[sp.Symbol, Range]) -> Range:
    """(lower, upper) around every value on the box; infinite where nothing is known."""
    found = _interval(expression, box)
    return _outwards(found.a, -math.inf), _outwards(found.b, math.inf)


def _outwards(end: Any, direction: float) -> float:
    value = float(end)
    if math.isnan(value):
        return direction
    return value if end == value else math.nextafter(value, direction)


def _interval(expression: sp.Expr, box: Mapping[sp.Symbol, Range]) -> Any:
    if expression.is_Symbol:
        return iv.mpf([float(end) for end in box[expression]])
    if expression.is_Rational:
        return iv.mpf(expression.p) / expression.q
    if expression.is_number:
        value = expression.evalf(30)
        return _around(float(value), float(value)) if value.is_real else _EVERYTHING
    if isinstance(expression, Lookup):
        series, stages = expression.args[0], _interval(expression.args[1], box)
        values = series.at(float(stages.a)) if stages.a == stages.b else series.values
        return _around(float(np.min(values)), float(np.max(values)))
    if isinstance(expression, Integrated):
        return _EVERYTHING
    if isinstance(expression, sp.Piecewise):
        values = [_interval(value, box) for value, _ in expression.args]
        return iv.mpf([min(each.a for each in values), max(each.b for each in values)])
    parts = [_interval(part, box) for part in expression.args]
    first, function = parts[0], expression.func
    if expression.is_Add:
        return reduce(lambda a, b: a + b, parts)
    if expression.is_Mul:
        return reduce(lambda a, b: a * b, parts)
    if expression.is_Pow and expression.exp.is_Integer:
        return first ** int(expression.exp)
    if expression.is_Pow and first.a >= 0:
        return _interval_exp(iv.log(first) * parts[1])
    if function is sp.log and first.a >= 0:
        return iv.log(first)
    if function in (sp.Max, sp.Min):
        pick = max if function is sp.Max else min
        return iv.mpf([pick(each.a for each in parts), pick(each.b for each in parts)])
    if function in _DIRECT:
        return _interval_exp(first) if function is sp.exp else _DIRECT[function](first)
    if function in _INCREASING:
        return _around(*(float(_INCREASING[function](float(end))) for end in (first.a, first.b)))
    return _EVERYTHING


def _interval_exp(exponent: Any) -> Any:
    """exp, without the numbers of unlimited size that towers of it would make."""
    low = -math.inf if exponent.a < -700 else min(exponent.a, iv.mpf(700))
    high = math.inf if exponent.b > 700 else max(exponent.b, iv.mpf(-700))
    return iv.exp(iv.mpf([low, high]))


def _around(low: float, high: float) -> Any:
    return iv.mpf([math.nextafter(low, -math.inf), math.nextafter(high, math.inf)])
