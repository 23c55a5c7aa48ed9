"""The Kantorovich problem between point clouds, K, for affine dynamics and a quadratic cost.

    minimise    sum of c(x[i], y[j]) plan[i, j]
    subject to  the rows of the plan sum to the initial weights, and its columns to the target's

The pair cost c is that of the problem without bounds or regions, which is a quadratic form. So
the optimum is a lower bound, and it is the problem's own if its trajectories are admissible.
A terminal cost is added to the columns of c, and `spare` deals with ends that are only limits.
"""

import math
from dataclasses import dataclass, field, replace
from fractions import Fraction

import numpy as np

from ddot_model.errors import ProblemError, Unavailable
from ddot_model.problem import Problem
from ddot_model.values import Floats, Indices
from formulations.core.formulation import Formulation, Outcome, premise
from formulations.core.instance import Instance
from formulations.core.run import Run
from formulations.core.trajectories import Trajectories
from formulations.gaussian.admissible import broken_constraint, forbidden_point, onto_bounds
from formulations.gaussian.atoms import Cloud, cloud_of, point_count, summing_to_one
from formulations.gaussian.certificate import allowance_at_zero
from formulations.gaussian.groups import Group, Pins
from formulations.gaussian.matching import Pair
from formulations.gaussian.pair_costs import PairCosts, pair_costs
from formulations.gaussian.spare import Rooms, match_within, rooms_of, shortage
from formulations.gaussian.stages import EPS, matrices_of
from formulations.gaussian.steering import Paths, Steering, steering
from formulations.results.curve_transport import TrajectoryTransport
from formulations.runtime.memory import require_memory

_BYTES_PER_PAIR = 100
_MOST_PAIRS, _MOST_POINTS = 10_000_000, 20_000
#: A pair with this share of the lighter of its points carries only the rounding of the weights.
_CRUMB = 64 * EPS
_UNDECIDED = (
    "the controls cannot move every direction, and in those that they cannot the clouds match too "
    "nearly for double precision to tell whether the target is reached"
)


@dataclass(frozen=True, eq=False)
class Program:
    """One transport LP for each of the `groups`; None if their masses do not balance.

    `final` is the terminal cost of each target, which the error of the `costs` covers too.
    """

    initial: Cloud
    target: Cloud
    steering: Steering
    costs: PairCosts
    pins: Pins
    groups: list[Group] | None
    final: Floats
    rooms: Rooms


@dataclass(frozen=True, eq=False)
class Answer:
    """A plan that costs `upper`, and a lower bound, both for the pair costs as computed."""

    plan: dict[Pair, Fraction] = field(default_factory=dict)
    lower: float = -math.inf
    upper: float = math.inf


def check(instance: Instance) -> None:
    """Raise `Unavailable` unless the problem is linear-quadratic between finitely many points."""
    problem = instance.continuous
    _counts(problem)
    matrices_of(problem)
    if not problem.mass_is_fixed:
        raise Unavailable("with two ends that are limits it needs `moved`, the mass that moves")
    if problem.forbidden and not all(each.exact for each in problem.matches):
        raise Unavailable("with an end that is a limit (at-most) it needs no forbidden region")


def too_costly(instance: Instance) -> str | None:
    sources, targets = _counts(instance.continuous)
    if sources * targets <= _MOST_PAIRS and sources + targets <= _MOST_POINTS:
        return None
    return f"its LP would pair {sources:,} points with {targets:,}"


def _counts(problem: Problem) -> tuple[int, int]:
    return point_count(problem.initial, "initial"), point_count(problem.goal, "target")


def build(instance: Instance, run: Run) -> Program:
    problem = instance.continuous
    with premise(), np.errstate(all="ignore"):
        bounds = problem.system.state_bounds
        initial, target = cloud_of(problem.initial, bounds), cloud_of(problem.goal, bounds)
        found = steering(instance, (initial.outline(), target.outline()))
        if not found.reach.resolved:
            raise Unavailable("the controls move some direction too weakly for double precision")
        costs, pins = pair_costs(found, initial, target), Pins.of(found, initial, target)
        rooms, final = rooms_of(problem), np.zeros(len(target.points))
        if len(found.reach.pinned) and rooms != (1, 1):
            raise Unavailable("with spare mass it needs controls that can join any two points")
        if problem.has_terminal_cost:
            final += problem.final_cost(target.points)
        if not np.isfinite(final).all():
            raise Unavailable(
                "it needs a terminal cost that is finite at every point of the target"
            )
    error = float(max(rooms)) * (costs.error + 8 * EPS * float(target.weights @ np.abs(final)))
    costs, groups = replace(costs, error=error), pins.groups()
    pairs = max((len(each.sources) * len(each.targets) for each in groups or ()), default=0)
    numbers = (len(initial.points) + len(target.points)) * problem.steps * len(found.units)
    require_memory(_BYTES_PER_PAIR * pairs + 48 * numbers, "the transport LP", "use fewer points")
    return Program(initial, target, found, costs, pins, groups, final, rooms)


def solve(program: Program, run: Run) -> Answer:
    if run.solver_options:
        raise ProblemError("network-simplex takes no solver options")
    if program.groups is None or min(program.rooms) < 1:
        return Answer()
    plan, lower, upper = {}, Fraction(0), Fraction(0)
    for group in program.groups:
        a = summing_to_one([program.initial.shares[i] for i in group.sources])
        b = summing_to_one([program.target.shares[j] for j in group.targets])
        costs = program.costs.between(group.sources, group.targets)
        costs += program.final[group.targets]
        found = match_within(costs, a, b, program.rooms, program.costs.error, run)
        lower, upper = lower + group.supply * found.lower, upper + group.supply * found.upper
        for (i, j), mass in found.plan.items():
            plan[int(group.sources[i]), int(group.targets[j])] = group.supply * mass
    return Answer(plan, float(lower), float(upper))


def certify(instance: Instance, program: Program, answer: Answer, run: Run) -> Outcome:
    problem, error = instance.continuous, program.costs.error
    witness = shortage(problem, program.rooms)
    if witness := witness or forbidden_point(problem, program.initial, program.target):
        return Outcome(witness=witness)
    if program.groups is None:
        witness = program.pins.witness()
        return Outcome(witness=witness, warnings=() if witness else (_UNDECIDED,))
    lower = answer.lower - error - 2 * EPS * abs(answer.lower)
    upper = answer.upper + error + 2 * EPS * abs(answer.upper)
    if not answer.plan:
        return Outcome(lower, lower)

    sources, targets = np.array(list(answer.plan)).T
    masses = np.array(list(answer.plan.values()), dtype=np.float64)
    lighter = np.minimum(program.initial.weights[sources], program.target.weights[targets])
    kept = masses > _CRUMB * lighter
    sources, targets, masses = sources[kept], targets[kept], masses[kept]
    if not program.pins.joined(sources, targets):
        return Outcome(lower, lower, kind="bound", warnings=(_UNDECIDED,))
    Z = program.costs.Z @ program.costs.columns(sources, targets)
    curves = _curves(problem, program, Z, sources, targets, masses)
    if broken := broken_constraint(problem, curves):
        warning = f"this is only a lower bound: the plan that ignores the constraints {broken}"
        return Outcome(lower, lower, kind="bound", warnings=(warning,))

    # An optimum of 0 has no relative accuracy. The trajectories' own costs say whether it is one.
    value, allowance, spent = answer.upper, 0.0, float(masses @ curves.costs)
    ends = np.zeros((program.steering.stages.d, len(masses)))
    rounding = allowance_at_zero(program.steering, Paths(Z * np.sqrt(masses), ends, ends))
    if abs(spent) <= rounding:
        value, allowance = min(max(spent, lower), upper), rounding + 4 * error
    return Outcome(value, lower, upper, allowance, transport=TrajectoryTransport(instance, curves))


def _curves(
    problem: Problem,
    program: Program,
    Z: Floats,
    sources: Indices,
    targets: Indices,
    masses: Floats,
) -> Trajectories:
    """The paths z[k] = Z[k] of these pairs, in the user's coordinates."""
    stages, system, n = program.steering.stages, problem.system, len(problem.states)
    between_means = np.hstack([stages.states[:-1], stages.controls])
    terms = np.abs(program.costs.Z[:, 1:]) @ np.abs(program.costs.columns(sources, targets))
    terms = terms.max(axis=0).T + np.abs(between_means).max(axis=0)
    z = onto_bounds(
        between_means + Z[:, 1:].transpose(2, 0, 1),
        4 * (problem.steps + Z.shape[1]) * EPS * terms[:, None],
        np.vstack([system.state_bounds, system.control_bounds]),
    )
    first, last = program.initial.points[sources, None], program.target.points[targets, None]
    states = np.concatenate([first, z[:, 1:, :n], last], axis=1)
    costs = np.einsum("kij,kij->j", Z, stages.W @ Z) + program.final[targets]
    return Trajectories(states, z[:, :, n:], masses, costs)


FORMULATION = Formulation(
    name="linear-quadratic",
    quantity="K",
    scope="continuous",
    solvers=("network-simplex",),
    check=check,
    build=build,
    solve=solve,
    certify=certify,
    too_costly=too_costly,
    supports=(
        "dynamics",
        "state-bounds",
        "control-bounds",
        "forbidden",
        "terminal-cost",
        "at-most",
    ),
    optional=True,
)
