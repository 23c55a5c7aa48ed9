"""A stage as a union of cases, each with smooth formulas on a set {g >= 0 for every g}.

`abs`, `min`, `max` and `piecewise` split into their branches, the way round a forbidden region
into its sides, and a periodic state into its whole turns. The Bellman inequality is imposed on
each case. Cases may overlap or be too large: that only lowers the bound.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import sympy as sp

from ddot_model.errors import ProblemError, Unavailable
from ddot_model.symbolic.ranges import Range, value_range
from ddot_model.system import System
from formulations.sos.branches import Branch, Intricate, Splitter, is_finite, may_hold
from formulations.sos.effort import MOST_OPERATIONS, operations

_MOST_CASES = 16
_TOO_MANY = (
    f"it needs a stage to fall into at most {_MOST_CASES} smooth cases; the branches of "
    "abs, min, max and piecewise, and the turns of periodic states, make more"
)


@dataclass(frozen=True)
class Case:
    """The next state and the cost, wherever every one of `conditions` is non-negative.

    `quantities` are what the side constraints count there. A condition counts 1 or 0.
    """

    f: tuple[sp.Expr, ...]
    L: sp.Expr
    conditions: tuple[sp.Expr, ...] = ()
    quantities: tuple[sp.Expr, ...] = ()

    def substituted(self, values: dict[sp.Basic, sp.Expr]) -> "Case":
        return Case(
            tuple(each.xreplace(values) for each in self.f),
            self.L.xreplace(values),
            tuple(each.xreplace(values) for each in self.conditions),
            tuple(each.xreplace(values) for each in self.quantities),
        )


def variable_ranges(system: System) -> dict[sp.Symbol, Range]:
    ends = np.vstack([system.state_bounds, system.control_bounds]).tolist()
    return dict(zip((*system.x, *system.u), map(tuple, ends), strict=True))


def stage_cases(
    system: System, k: int, quantities: Sequence[sp.Basic] = ()
) -> tuple[list[Case], bool]:
    """The cases of stage k, and whether they keep out of every forbidden region."""
    system.require_formulas()
    if (length := operations((*system.f, system.L, *quantities), system.k)) > MOST_OPERATIONS:
        raise Unavailable(
            f"it needs dynamics and a cost of at most {MOST_OPERATIONS:,} operations, and these "
            f"have {length:,}"
        )
    box = variable_ranges(system)
    fixed = {u: sp.Rational(box[u][0]) for u in system.u if box[u][0] == box[u][1]}
    now, then = (Splitter(box, {system.k: sp.Integer(at), **fixed}) for at in (k, k + 1))
    cases = [
        turn
        for case in _smooth_cases(system, now, k, quantities)
        for turn in _turns(case, system, box)
    ]
    if len(cases) > _MOST_CASES:
        raise Unavailable(_TOO_MANY)

    complete = True
    regions = [(now, each) for each in sp.Or.make_args(system.forbidden)]
    regions += [(then, each) for each in sp.Or.make_args(system.forbidden_states)]
    for splitter, region in regions:
        sides = None
        if operations([region], system.k) <= MOST_OPERATIONS:
            with suppress(Intricate):
                sides = splitter.where(region, False, Branch())
        narrowed: list[Case] = []
        for case, side in product(cases, sides or []):
            landed = dict(zip(system.x, case.f, strict=True)) if splitter is then else {}
            conditions = case.conditions + tuple(g.xreplace(landed) for g in side.conditions)
            if len(narrowed) <= _MOST_CASES and may_hold(conditions, box, len(case.conditions)):
                narrowed.append(replace(case, conditions=conditions))
        if fixed and sides is not None and not narrowed:
            return [], complete  # these values of the controls are forbidden everywhere
        if 0 < len(narrowed) <= _MOST_CASES:
            cases = narrowed
        else:
            complete = False
    return cases, complete


def _smooth_cases(
    system: System, splitter: Splitter, k: int, quantities: Sequence[sp.Basic]
) -> list[Case]:
    try:
        found = splitter.joint_values((*system.f, system.L), Branch())
        for quantity in quantities:
            found = [
                ((*values, *more), part)
                for values, where in found
                if values
                for more, part in _counted(splitter, quantity, where)
            ]
            if len(found) > _MOST_CASES:
                raise Intricate
    except Intricate:
        raise Unavailable(_TOO_MANY) from None
    n = len(system.f)
    cases = [Case(v[:n], v[n], where.conditions, v[n + 1 :]) for v, where in found if v]
    if not cases:
        raise ProblemError(f"the dynamics or the cost are undefined all over the stage k = {k}")
    for case in cases:
        if not all(map(is_finite, case.quantities)):
            raise Unavailable("it needs the quantities of the side constraints to be finite")
        for place, parts in (("dynamics", case.f), ("cost", [case.L])):
            if all(map(is_finite, parts)):
                continue
            if len(found) > 1:
                raise Unavailable(f"it needs every branch of the {place} to be finite")
            raise ProblemError(f"{place}: undefined at the stage k = {k}")
    return cases


def _counted(
    splitter: Splitter, quantity: sp.Basic, branch: Branch
) -> list[tuple[tuple[sp.Expr, ...], Branch]]:
    if isinstance(quantity, sp.Expr):
        return [(v or (sp.nan,), part) for v, part in splitter.joint_values([quantity], branch)]
    return [
        ((sp.Integer(truth),), part)
        for truth in (1, 0)
        for part in splitter.where(quantity, bool(truth), branch)
    ]


def _turns(case: Case, system: System, box: dict[sp.Symbol, Range]) -> list[Case]:
    """One case for each whole number of periods that brings the next state within its bounds."""
    choices = []
    for x, f, periodic in zip(system.x, case.f, system.periodic, strict=True):
        if not periodic:
            choices.append([f])
            continue
        (start, end), (low, high) = box[x], value_range(f, box)
        if not high - low < _MOST_CASES * (end - start):
            raise Unavailable(
                f"it needs the periodic state {x} to make only a few turns in a step; "
                "bound the controls and states that move it"
            )
        first = math.floor((low - start) / (end - start) - 1e-9)
        last = math.floor((high - start) / (end - start) + 1e-9)
        period = sp.Rational(end) - sp.Rational(start)
        choices.append([f - turn * period for turn in range(first, last + 1)])
    if math.prod(map(len, choices)) > _MOST_CASES:
        raise Unavailable(_TOO_MANY)
    return [replace(case, f=f) for f in product(*choices)]
