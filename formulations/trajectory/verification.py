"""Checks of the marginals and of a whole plan, which take nothing on trust from the search."""

import numpy as np

from ddot_model.errors import ProblemError
from ddot_model.limits import STRANDED_MASS
from ddot_model.marginals.simple import Points
from ddot_model.problem import Problem
from ddot_model.symbolic.numeric import vectorise
from ddot_model.values import Floats, Mask
from formulations.core.formulation import SolverFailed
from formulations.core.trajectories import Trajectories
from formulations.landscape.scales import Scales
from formulations.trajectory.clouds import Cloud
from formulations.trajectory.curves import Candidate, checked
from formulations.trajectory.matching import Matching
from formulations.trajectory.plan import Plan

#: The share of its typical size by which rounding may take a mean past its bound.
_BREACH = 1e-9


def verified(
    problem: Problem, scales: Scales, plan: Plan, sources: Points, targets: Points
) -> tuple[Trajectories, dict[str, float]]:
    """The plan's trajectories with their costs recomputed, and how well they fit the problem."""
    n, steps = len(problem.states), problem.steps
    if not plan.curves:
        shapes = [(0, steps + 1, n), (0, steps, len(problem.controls)), (0,), (0,)]
        return Trajectories(*(np.empty(each) for each in shapes)), {}
    bare = [Candidate(c.states, c.controls, np.zeros(1), c.gradient) for c in plan.curves]
    system, curves = problem.system, list(filter(None, checked(problem, scales, bare)))
    if len(curves) < len(bare):
        raise SolverFailed("a trajectory breaks the dynamics or enters a forbidden region")
    states = system.wrap(np.array([each.states for each in curves]))
    controls, costs = np.array([c.controls for c in curves]), np.array([c.cost for c in curves])
    if problem.target is not None:
        costs = costs + problem.final_cost(states[:, -1])
    rounding = 1e-12 * (scales.states + np.abs(scales.centre))
    given = (sources, targets)[: len(problem.marginals)]
    for stage, rows, end in zip((0, -1), np.transpose(plan.pairs), given, strict=False):
        if (np.abs(system.difference(states[:, stage], end.points[rows])) > rounding).any():
            raise SolverFailed("a trajectory does not join its pair")
    missing = Matching.of(problem, sources, targets).shortfalls(plan.pairs, plan.masses)
    misplaced = sum(np.abs(each).sum() for each in missing) / plan.masses.sum()
    if max(misplaced, problem.mass_is_fixed * abs(plan.masses.sum() - 1)) > 1e-9:
        raise SolverFailed("the plan does not have the marginals")
    beyond = _beyond(states, system.state_bounds), _beyond(controls, system.control_bounds)
    residuals = {
        "dynamics_residual": max(each.defect for each in curves),
        "bound_residual": max(beyond),
        "marginal_residual": float(misplaced),
    }
    return Trajectories(states, controls, plan.masses, costs), residuals


def quantities(problem: Problem, states: Floats, controls: Floats) -> Floats:
    """For each limit and each trajectory, the sum that is bounded from above."""
    system, found = problem.system, []
    states, controls = system.wrap(states), np.concatenate([controls, controls[:, -1:]], axis=1)
    evaluators = {
        quantity: vectorise([quantity], system.x, system.u, [system.k])
        for quantity in {each.quantity for each in problem.limits}
    }
    for limit in problem.limits:
        rows = np.array(limit.stages)
        (values,) = evaluators[limit.quantity](states[:, rows], controls[:, rows], rows[:, None])
        found.append(limit.sign * values.sum(axis=1))
    return np.array(found, dtype=np.float64)


def breaches(
    problem: Problem, states: Floats, controls: Floats, masses: Floats, sizes: Floats
) -> Floats | None:
    """How far each mean is past its bound; None unless rounding explains all of that."""
    bounds = [each.sign * each.bound for each in problem.limits]
    excess = quantities(problem, states, controls) @ masses - bounds
    return excess.clip(0) if (excess <= _BREACH * sizes).all() else None


def forbidden_mass(problem: Problem, ends: tuple[Points | Cloud, Points | Cloud]) -> str | None:
    """A witness of infeasibility, if mass has to start or end where it may not."""
    system = problem.system
    sides = zip(("initial", "target"), (0, problem.steps), ends, problem.matches, strict=True)
    for name, stage, end, match in sides:
        points = system.wrap(end.points)
        inside = system.forbids_state(stage, points)
        if stage and problem.target is not None:
            inside = inside | _endless(problem, points)
        if not match.exact:
            continue
        exact = isinstance(end, Points)
        share = np.average(inside, weights=end.weights if isinstance(end, Points) else None)
        # One sample may be a stray from a tail that counts as negligible; several are not.
        if share > STRANDED_MASS and (exact or inside.sum() > 2):
            return (
                f"{'' if exact else 'about '}{100 * share:.3g}% of the {name} marginal lies in a "
                f"forbidden region, as at {system.describe(points[inside][0])}"
            )
    return None


def _endless(problem: Problem, points: Floats) -> Mask:
    """Where an infinite terminal cost bars a target's points, as a forbidden region does."""
    costs = problem.final_cost(points)
    if (undefined := ~(costs > -np.inf)).any():
        place = problem.system.describe(points[undefined][0])
        raise ProblemError(f"terminal_cost: it is undefined at {place}, where the target has mass")
    return np.isinf(costs)


def _beyond(values: Floats, bounds: Floats) -> float:
    return float(np.abs(values - np.clip(values, *bounds.T)).max())
