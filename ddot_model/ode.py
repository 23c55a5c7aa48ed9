"""From a differential equation and a rate of cost to the formulas of one time step.

The cost is integrated as one more state. A linear system is multiplied out, so that it is seen to
be linear. Any other step is written out if it is short, and else stays an `Integrated` node.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import sympy as sp

from ddot_model.errors import ProblemError
from ddot_model.structure.linear_quadratic import has_degree
from ddot_model.symbolic import algebra
from ddot_model.symbolic.integrated import CLOCK, TABLEAUS, Integrated, running

#: The most nodes in a formula that is written out, and the most terms in one multiplied out.
_MOST_NODES, _MOST_TERMS = 400, 1_000
#: A coefficient with a longer denominator than this is rounded to so many bits.
_EXACT_BITS = 256


class Clock(NamedTuple):
    """How a step is integrated. The symbol `t` is `k` * `time_step` when it begins."""

    t: sp.Symbol
    k: sp.Symbol
    time_step: sp.Rational
    substeps: int
    integrator: str


class _TooLong(Exception):
    pass


def one_step(
    rates: Sequence[sp.Expr],
    cost: sp.Expr,
    states: Sequence[sp.Symbol],
    held: Sequence[sp.Symbol],
    clock: Clock,
) -> tuple[tuple[sp.Expr, ...], sp.Expr]:
    """The next states and the cost of the step. `held` are the controls and the noise."""
    inner = dict(zip(states, running(len(states)), strict=True))
    inner[clock.t] = clock.k * clock.time_step + CLOCK
    *rates, cost = (algebra.substitute(each, inner) for each in (*rates, cost))
    settings = sp.Tuple(clock.time_step, clock.substeps, len(TABLEAUS[clock.integrator]))

    def step(rates: Sequence[sp.Expr], start: Sequence[sp.Expr], first: int = 0) -> list[sp.Expr]:
        whole = sp.Tuple(*rates), sp.Tuple(*start), *settings
        return _simplest([Integrated(sp.S(i), *whole) for i in range(first, len(rates))], held)

    # Terms that need no integration stay in sight of the methods that read a cost's form.
    steady, varying = cost.as_independent(CLOCK, *running(len(states)), as_Add=True)
    timed, moving = varying.as_independent(*running(len(states)), as_Add=True)
    total = clock.time_step * steady
    if timed != 0:
        total += step([timed], [sp.S.Zero])[0]
    if moving != 0:
        total += step([*rates, moving], [*states, sp.S.Zero], len(states))[0]
    return tuple(step(rates, states)), total


def _simplest(nodes: list[Integrated], held: Sequence[sp.Symbol]) -> list[sp.Expr]:
    """Some entries of one step, in the plainest form that is not too long."""
    step = nodes[0]
    variables = (*held, *(each for each in step.start if each.is_Symbol))
    ways = [_multiplied_out] * has_degree(nodes, variables, 2) + [_written_out]
    for way in ways:
        # A part that is undefined at one stage is judged later, where it is evaluated.
        with suppress(_TooLong, ProblemError):
            ends = way(step, variables)
            return [ends[each.index] for each in nodes]
    return list(nodes)


def _written_out(step: Integrated, _: Sequence[sp.Symbol]) -> list[sp.Expr]:
    cases = sp.Tuple(*step.rates).atoms(sp.Piecewise)
    switches = any(when.has(*step.inner[1:]) for each in cases for _, when in each.args)
    if switches and step.evaluations > 1:
        raise _TooLong  # SymPy multiplies out cases within conditions, which takes minutes

    def rates(clock: sp.Rational, y: list[sp.Expr]) -> list[sp.Expr]:
        point = dict(zip(step.inner, (clock, *y), strict=True))
        return [algebra.substitute(each, point) for each in step.rates]

    def shifted(y: sp.Expr, time: sp.Rational, slope: sp.Expr) -> sp.Expr:
        result = y + time * slope
        if sum(1 for _ in sp.preorder_traversal(result)) > _MOST_NODES:
            raise _TooLong
        return result

    return step.integrate(rates, step.start, shifted)


def _multiplied_out(step: Integrated, variables: Sequence[sp.Symbol]) -> list[sp.Expr]:
    """The step as polynomials in the variables and in whatever their coefficients are made of."""
    y = step.inner[1:]
    factors = {part for rate in step.rates for part in _factors(rate, (*y, *variables))}
    values = {(f, at): algebra.substitute(f, {CLOCK: at}) for f in factors for at in step.clocks}
    others = sorted(
        {each for each in values.values() if not each.is_number}, key=sp.default_sort_key
    )
    if len(others) > _MOST_NODES:
        raise _TooLong
    ring, *generators = sp.ring([sp.Dummy() for _ in (*variables, *others)], sp.QQ)
    known = dict(zip((*variables, *others), generators, strict=True))

    def polynomial(part: sp.Expr, clock: sp.Rational, point: dict[sp.Expr, Any]) -> Any:
        part = values.get((part, clock), part)
        if part in point:
            return point[part]
        if part.is_number:
            return ring(part if part.is_Rational else sp.Rational(algebra.rational(float(part))))
        if part.is_Pow:
            return polynomial(part.base, clock, point) ** int(part.exp)
        parts = [polynomial(each, clock, point) for each in part.args]
        return (ring.add if part.is_Add else ring.mul)(*parts)

    def rates(clock: sp.Rational, now: list[Any]) -> list[Any]:
        point = known | dict(zip(y, now, strict=True))
        return [polynomial(each, clock, point) for each in step.rates]

    def shifted(value: Any, time: sp.Rational, slope: Any) -> Any:
        result = value + slope * sp.QQ(time.p, time.q)
        if len(result) > _MOST_TERMS:
            raise _TooLong
        return ring({powers: _rounded(each) for powers, each in result.items()})

    ends = step.integrate(rates, [known.get(each, ring.zero) for each in step.start], shifted)
    return [algebra.substitute(each.as_expr(*known), {}) for each in ends]


def _factors(part: sp.Expr, variables: Sequence[sp.Symbol]) -> list[sp.Expr]:
    """The largest parts of a polynomial that are free of its variables."""
    if not part.has(*variables):
        return [part]
    if not (part.is_Symbol or part.is_Add or part.is_Mul or part.is_Pow):
        raise _TooLong
    return [each for inner in part.args for each in _factors(inner, variables)]


def _rounded(number: Any) -> Any:
    top, bottom = int(number.numerator), int(number.denominator)
    spare = min(top.bit_length(), bottom.bit_length()) - _EXACT_BITS
    return number if spare <= 0 else sp.QQ(top >> spare, bottom >> spare)
