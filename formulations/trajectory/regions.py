"""Forbidden regions as inequality constraints, depth(x, u) <= 0."""

from typing import NamedTuple

import numpy as np
import sympy as sp
from sympy.core.relational import Relational

from ddot_model.problem import Problem
from ddot_model.symbolic.numeric import vectorise
from formulations.landscape.scales import Scales

#: Trajectories keep this far out, so that neither rounding nor a closed boundary puts them in.
_CLEARANCE = 1e-9


class Barrier(NamedTuple):
    """`depth` must not be positive at these stages."""

    stages: list[int]
    depth: sp.Expr


def barriers(problem: Problem, scales: Scales | None = None) -> list[Barrier]:
    """The constraints that a solver can act on; with `scales`, of size 1 and with a clearance.

    Those on the first state alone, or on a given last one, are left to the check of the result.
    """
    system, stages = problem.system, list(range(problem.steps))
    groups = [[k] for k in stages] if system.forbidden.has(system.k) else [stages]
    regions, found = [(group, system.forbidden) for group in groups], []
    if problem.target is None:
        regions.append(([problem.steps], system.forbidden_states))
    for group, condition in regions:
        region = sp.to_nnf(condition.subs(system.k, group[0]), simplify=False)
        for part in sp.Or.make_args(region):
            depth = _depth(part)
            free = group if depth.has(*system.u) else [k for k in group if k]
            if depth.free_symbols and free:
                found.append(Barrier(free, _scaled(problem, depth, scales) if scales else depth))
    return found


def _depth(condition: sp.Basic) -> sp.Expr:
    """Positive inside the region and negative outside."""
    if isinstance(condition, sp.And | sp.Or):
        parts = [each for each in condition.args if not isinstance(each, sp.Ne)]
        join = sp.Min if isinstance(condition, sp.And) else sp.Max
        return join(*map(_depth, parts), evaluate=False) if parts else sp.S.One
    if isinstance(condition, Relational) and not isinstance(condition, sp.Eq | sp.Ne):
        return condition.gts - condition.lts
    return sp.S.NegativeOne  # an equation has no inside to steer out of


def _scaled(problem: Problem, depth: sp.Expr, scales: Scales) -> sp.Expr:
    system, rng = problem.system, np.random.default_rng(0)
    x = scales.centre + scales.states * rng.uniform(-0.5, 0.5, (32, len(system.x)))
    u = scales.rest + scales.controls * rng.uniform(-0.5, 0.5, (32, len(system.u)))
    size = np.median(np.abs(np.nan_to_num(vectorise([depth], system.x, system.u)(x, u)[0])))
    return sp.Add(
        sp.Mul(1 / (float(size) or 1.0), depth, evaluate=False), _CLEARANCE, evaluate=False
    )
