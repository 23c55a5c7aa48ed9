"""The formulas of each stage, with the stage's number filled in.

A free end is one more stage, at which the state stays where it is and pays the terminal cost.
"""

from typing import NamedTuple

import numpy as np
import sympy as sp

from ddot_model.errors import Unavailable
from ddot_model.problem import Problem
from ddot_model.system import System
from ddot_model.values import Mask
from formulations.landscape.smoothness import charging, steered_end_cost


class StageFormulas(NamedTuple):
    """`forbidden` is about (x, u) at the stage, and `forbidden_after` about x one stage later."""

    f: tuple[sp.Expr, ...]
    cost: sp.Expr
    forbidden: sp.Basic
    forbidden_after: sp.Basic


def all_stages(problem: Problem) -> tuple[StageFormulas, ...]:
    stages = tuple(_stage_formulas(problem.system, k) for k in range(problem.steps))
    if problem.target is not None:
        return stages
    last = StageFormulas(problem.system.x, problem.terminal, stages[-1].forbidden_after, sp.false)
    return *stages, last


def searched_system(problem: Problem) -> System:
    """One set of formulas for `all_stages`. It only guides the search."""
    system = problem.system
    if problem.target is not None:
        return system
    moving = system.k < problem.steps
    *f, L = (
        sp.Piecewise((before, moving), (after, True))
        for before, after in zip((*system.f, system.L), (*system.x, problem.terminal), strict=True)
    )
    regions = (
        sp.And(each, moving) if each.has(*system.u) else each
        for each in sp.Or.make_args(system.forbidden)
    )
    return system.replace(f=tuple(f), L=L, forbidden=sp.Or(*regions))


def seams(problem: Problem) -> Mask:
    """The periodic states with whose period the formulas do not repeat."""
    systems = problem.system, charging(problem.system, steered_end_cost(problem))
    periodic = enumerate(problem.system.periodic)
    return np.array([wraps and not all(_seamless(s, i) for s in systems) for i, wraps in periodic])


def _stage_formulas(system: System, k: int) -> StageFormulas:
    """Filling k in exactly decides conditions such as k/3 < 1, which intervals would leave open."""
    now, after = ({system.k: sp.Integer(stage)} for stage in (k, k + 1))
    try:
        return StageFormulas(
            tuple(each.xreplace(now) for each in system.f),
            system.L.xreplace(now),
            system.forbidden.xreplace(now),
            system.forbidden_states.xreplace(after),
        )
    except (TypeError, ValueError, ZeroDivisionError):
        raise Unavailable(f"a formula is undefined at stage {k}") from None


def _seamless(system: System, axis: int) -> bool:
    """Whether the formulas repeat with the period of this state, so that it need not be wrapped."""
    length = float(system.state_bounds[axis, 1] - system.state_bounds[axis, 0])
    period, x = sp.nsimplify(length, [sp.pi], tolerance=1e-14), system.x[axis]
    sides = [each.lhs - each.rhs for each in system.forbidden.atoms(sp.core.relational.Relational)]
    changes = [
        sp.expand(each.xreplace({x: x + period}), trig=False) - sp.expand(each, trig=False)
        for each in (*system.f, system.L, *sides)
    ]
    turns = changes.pop(axis) / period
    return bool(turns.is_Integer) and all(each == 0 for each in changes)
