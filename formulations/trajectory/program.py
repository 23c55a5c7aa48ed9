"""The two sets of points between which `trajectory` solves its transport LP."""

from dataclasses import dataclass

import numpy as np

from ddot_model.marginals.base import Marginal
from ddot_model.marginals.gaussian import Gaussian
from ddot_model.marginals.simple import Points
from ddot_model.problem import Problem
from formulations.trajectory.choice import (
    pair_size,
    why_not_convex,
)
from formulations.trajectory.clouds import Cloud, cloud
from formulations.trajectory.curves import anywhere
from formulations.trajectory.quantising import distinct

#: More points than this are quantised like a density, unless `samples` asks for as many.
_MOST_POINTS = 1_000


@dataclass(frozen=True, eq=False)
class TrajectoryProgram:
    """The transport LP, and the control problem behind each of its costs.

    Attributes
    ----------
    sources, targets
        The number of points in each marginal, after quantising.
    quantised
        Whether points stand in for a marginal, so that the value is an estimate.
    convex
        Whether the control problem is known to be convex.
    variables, constraints
        The size of one pair's control problem, apart from bounds.
    """

    sources: int
    targets: int
    quantised: bool
    convex: bool
    variables: int
    constraints: int
    problem: Problem
    samples: int
    seed: int


def program_of(problem: Problem, samples: int | None = None, seed: int = 0) -> TrajectoryProgram:
    samples = samples or (
        64 if len(problem.states) == 1 else 128 if len(problem.states) == 2 else 256
    )
    exact = [as_points(each, problem, samples) for each in end_marginals(problem)]
    sources, targets = (samples if each is None else len(each.points) for each in exact)
    convex = why_not_convex(problem) is None
    return TrajectoryProgram(
        sources, targets, None in exact, convex, *pair_size(problem), problem, samples, seed
    )


def end_marginals(problem: Problem) -> tuple[Marginal, Marginal]:
    return problem.initial, anywhere(problem) if problem.target is None else problem.target


def as_points(marginal: Marginal, problem: Problem, samples: int) -> Points | None:
    """The marginal, if it is few enough points to be used as it is."""
    if isinstance(marginal, Gaussian) and not marginal.covariance.any():
        marginal = Points([marginal.mean])
    if not isinstance(marginal, Points):
        return None
    points = distinct(marginal, problem)
    return points if len(points.points) <= max(_MOST_POINTS, samples) else None


def ends_of(
    program: TrajectoryProgram, rng: np.random.Generator, count: int
) -> tuple[Points | Cloud, Points | Cloud]:
    problem = program.problem
    # A whole number of points for each cell gives cells of equal mass, and a sparser plan.
    count = program.samples * max(32, count // program.samples)
    sources, targets = (
        as_points(each, problem, program.samples) or cloud(each, problem.system, rng, count)
        for each in end_marginals(problem)
    )
    return sources, targets
