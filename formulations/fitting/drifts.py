"""Spacings that are matched to the drift, so that doing nothing leads from node to node."""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import sympy as sp

from ddot_model.marginals.simple import Points
from ddot_model.problem import Problem
from ddot_model.symbolic.algebra import rational

#: Drifts are read at this many stages and points, and one is cut into at most this many parts.
_MOST_READ, _MOST_PARTS = 200, 100


class Drift(NamedTuple):
    """A state drifts by whole multiples of `unit`, times the state `driver` if there is one."""

    unit: Fraction
    driver: int | None = None


def drift_of(problem: Problem, axis: int, origin: Fraction, steps: int) -> Drift | None:
    """The drift of a state over an arc of `steps` steps, if it is of that kind.

    Where it can, a unit without a driver also divides the way from `origin` to the marginals.
    """
    system, drifts = problem.system, _drifts(problem)
    drift = drifts[axis]
    for other, state in enumerate(system.x):
        if drifts[other] == 0 and drift.has(state) and (rate := drift / state).is_number:
            return Drift(abs(rational(float(rate))) * steps, other)
    if drift.has(*system.x):
        return None
    stages = range(min(problem.steps, _MOST_READ) if drift.has(system.k) else 1)
    amounts = [drift.xreplace({system.k: sp.Integer(k)}) for k in stages]
    unit = common_length([rational(float(each)) for each in amounts if each.is_real])
    unit = _refined(unit, longest_shifts(problem, axis))
    ends = [each for each in (problem.initial, problem.target) if isinstance(each, Points)]
    places = [x for each in ends for x in each.points[:_MOST_READ, axis].tolist()]
    return Drift(_refined(unit, [rational(x) - origin for x in places])) if unit else None


def longest_shifts(problem: Problem, axis: int) -> list[Fraction]:
    """How far each bound of a control shifts a state, if that and its drift are constant."""
    system, shifts = problem.system, []
    if _drifts(problem)[axis].has(*system.x):
        return []
    for u, bounds in zip(system.u, system.control_bounds.tolist(), strict=True):
        if (gain := system.f[axis].diff(u)).is_number and gain != 0:
            shifts += [
                rational(float(gain)) * rational(each) for each in bounds if math.isfinite(each)
            ]
    return shifts


def _refined(unit: Fraction, lengths: list[Fraction]) -> Fraction:
    """A unit that divides these lengths too, unless it would be far shorter."""
    finer = common_length([unit, *lengths])
    return finer if finer * _MOST_PARTS >= unit else unit


def _drifts(problem: Problem) -> list[sp.Expr]:
    system = problem.system
    rest = [sp.Rational(rational(each)) for each in np.clip(0.0, *system.control_bounds.T)]
    at_rest = dict(zip(system.u, rest, strict=True))
    return [f.xreplace(at_rest) - x for f, x in zip(system.f, system.x, strict=True)]


def common_length(lengths: list[Fraction]) -> Fraction:
    """The longest length of which all these are whole multiples."""
    scale = math.lcm(*(each.denominator for each in lengths))
    return Fraction(math.gcd(*(int(each * scale) for each in lengths)), scale)
