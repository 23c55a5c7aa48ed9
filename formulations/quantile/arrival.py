"""The terminal cost. Every plan pays its mean over the target, so it changes no pairing."""

import numpy as np

from ddot_model.errors import ProblemError, Unavailable
from ddot_model.problem import Problem
from formulations.quantile.pairing import Pairing


def mean_terminal_cost(problem: Problem, pairing: Pairing) -> tuple[float, float]:
    """The mean by Gauss's rule on each piece, and its distance from the midpoint rule."""
    if problem.terminal_cost is None:
        return 0.0, 0.0
    nodes, weights = np.polynomial.legendre.leggauss(5)
    y = pairing.y[:, :1] + np.diff(pairing.y) * (nodes + 1) / 2
    costs = problem.final_cost(y[..., None])
    if (undefined := ~(costs > -np.inf)).any():
        place = problem.system.describe(y[undefined][:1])
        raise ProblemError(f"terminal_cost: it is undefined at {place}, where the target has mass")
    if np.isinf(costs).any():
        raise Unavailable("it needs a terminal cost that is finite on the target")
    means = costs @ weights / 2
    # A jump may hide between the outermost nodes of two pieces, where no slope explains the step.
    steps = np.abs(costs[1:, 0] - costs[:-1, -1]) * (y[1:, 0] > pairing.y[1:, 0])
    hidden = (
        (steps - np.ptp(costs[1:], axis=1)).clip(0)
        @ np.maximum(pairing.masses[1:], pairing.masses[:-1])
        / 10
    )
    error = pairing.masses @ np.abs(means - costs[:, 2]) * 4 + hidden
    return float(pairing.masses @ means), float(error)
