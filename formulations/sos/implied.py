"""The box that the state bounds give to a control that has none."""

import math
from collections.abc import Callable
from functools import reduce

import numpy as np
import sympy as sp

from ddot_model.structure.linear_quadratic import degree
from ddot_model.symbolic.ranges import Range, value_range
from ddot_model.system import System
from formulations.sos.cases import Case
from formulations.sos.effort import can_expand


def implied_range(u: sp.Symbol, case: Case, system: System, box: dict[sp.Symbol, Range]) -> Range:
    """The control's bounds, with an infinite one moved in to where every move leaves the box."""

    if all(map(math.isfinite, box[u])):
        return box[u]
    # In Horner's form, u^3 - u is seen to grow.
    forms = [
        _horner(f, u) if degree(f, [u]) in range(2, 65) and can_expand(f, powers=True) else f
        for f in case.f
    ]

    def leaves(sign: int, start: float) -> bool:
        beyond = box | {u: (start, math.inf) if sign > 0 else (-math.inf, -start)}
        reached = np.array([value_range(f, beyond) for f in forms])
        bounds = system.state_bounds
        return bool(((reached[:, 0] > bounds[:, 1]) | (reached[:, 1] < bounds[:, 0])).any())

    low, high = box[u]
    low = -_threshold(lambda start: leaves(-1, start)) if math.isinf(low) else low
    high = _threshold(lambda start: leaves(1, start)) if math.isinf(high) else high
    return (low, high) if low < high else box[u]


def _horner(f: sp.Expr, u: sp.Symbol) -> sp.Expr:
    return reduce(lambda total, coefficient: total * u + coefficient, sp.Poly(f, u).all_coeffs())


def _threshold(holds: Callable[[float], bool]) -> float:
    """Nearly the least positive number that passes a monotone test, or infinity."""
    low, high = -64.0, 64.0
    if not holds(2**high):
        return math.inf
    for _ in range(12):
        middle = (low + high) / 2
        low, high = (low, middle) if holds(2**middle) else (middle, high)
    return 2**high
