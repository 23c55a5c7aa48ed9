"""Which solver suits a problem's pairs, and how long they will take."""

import numpy as np

from ddot_model.errors import Unavailable
from ddot_model.problem import Problem
from ddot_model.structure.linear_quadratic import has_degree
from formulations.core.run import Run
from formulations.landscape.scales import Scales
from formulations.trajectory.regions import barriers


def why_not_convex(problem: Problem) -> str | None:
    """None if CVXPY's rules show each pair's control problem to be convex."""
    system = problem.system
    if problem.periodic:
        return "a state is periodic"
    if not has_degree(system.f, (*system.x, *system.u), 1):
        return "the dynamics are not affine"
    from formulations.trajectory.convex import ConvexPairs, NotConvex

    x, u = np.ones(len(system.x)), np.ones(len(system.u))
    try:
        ConvexPairs(problem, Scales(0 * x, x, 0 * u, u, 1.0), Run("cvxpy:clarabel"))
    except NotConvex as reason:
        return str(reason)
    return None


def require_solver(problem: Problem, solver: str, convex: bool) -> None:
    """Raise `Unavailable` unless this solver can take the problem's pairs."""
    if solver != "ipopt" and problem.limits:
        raise Unavailable(
            f"{solver} solves one pair at a time, which constraints rule out; use ipopt"
        )
    if solver != "ipopt" and not convex:
        reason = why_not_convex(problem)
        raise Unavailable(f"{solver} needs a convex control problem, and {reason}; use ipopt")


def pair_size(problem: Problem) -> tuple[int, int]:
    """The variables and the constraints of one pair's problem, apart from bounds and slacks."""
    n, m, steps = len(problem.states), len(problem.controls), problem.steps
    regions = sum(len(each.stages) for each in barriers(problem))
    return (steps + 1 - len(problem.marginals)) * n + steps * m, steps * n + regions


def likely_seconds(problem: Problem, sources: int, targets: int, convex: bool) -> float:
    """A rough figure for one core."""
    solves: float = min(sources * targets, 5 * max(sources, targets))
    if not convex:
        solves = (solves + 20) * (
            8 if problem.periodic or problem.forbidden else min(len(problem.states), 3)
        )
    return solves * (3e-3 + 1e-4 * sum(pair_size(problem)))
