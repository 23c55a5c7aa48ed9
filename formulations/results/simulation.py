"""A controller tried on the true dynamics."""

from dataclasses import dataclass

import numpy as np

from ddot_model.marginals.base import Marginal
from ddot_model.marginals.simple import Points
from ddot_model.marginals.within import sample_within
from ddot_model.problem import Problem
from ddot_model.system import System
from ddot_model.values import Floats, read_only, whole_number
from formulations.core.transport import Policy
from formulations.runtime.memory import require_memory

_MATCHED_SAMPLES = 1_500  # in several dimensions W2 is an assignment problem, of cubic cost


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """Seeded samples pushed through the true dynamics. Every figure is an estimate.

    Attributes
    ----------
    states, controls
        Shapes (samples, steps + 1, states) and (samples, steps, controls).
    cost, cost_error
        The mean total cost, and its standard error.
    wasserstein
        The W2 distance between the final states and samples of the target.
    wasserstein_floor
        The same distance between two sets of samples of the target: what a perfect controller
        would show.
    violations
        The share of samples that left the state bounds or entered a forbidden region.
    """

    states: Floats
    controls: Floats
    cost: float
    cost_error: float
    wasserstein: float
    wasserstein_floor: float
    violations: float

    def __repr__(self) -> str:
        return (
            f"Simulation({len(self.states):,} samples: cost {self.cost:.6g} +- "
            f"{self.cost_error:.2g}, W2 to the target {self.wasserstein:.3g} (sampling alone: "
            f"{self.wasserstein_floor:.2g}), {self.violations:.2%} break a constraint)"
        )


def simulate(problem: Problem, policy: Policy, samples: int, seed: int) -> Simulation:
    """Run `policy` from `samples` draws of the initial marginal."""
    system, count = problem.system, whole_number(samples, "samples", 2, 10**8)
    numbers = count * (problem.steps + 1) * (len(system.x) + len(system.u))
    require_memory(24 * numbers, "the simulation", "use fewer samples")
    rng = np.random.default_rng(seed)
    states, controls = [_draw(problem.initial, system, rng, count)], []
    costs, broken = np.zeros(count), np.zeros(count, dtype=bool)
    lower, upper = system.state_bounds.T
    for k in range(problem.steps):
        x = states[-1]
        u = policy(k, x, rng)
        y = system.clean_step(k, x, u)
        costs += system.cost(k, x, u)
        slack = 1e-9 * (np.abs(x) + np.abs(y))
        broken |= ~((y >= lower - slack) & (y <= upper + slack)).all(axis=1)
        broken |= system.forbids(k, x, u) | system.forbids_state(k + 1, y)
        states.append(y)
        controls.append(u)
    target, again = (_draw(problem.goal, system, rng, count) for _ in range(2))
    return Simulation(
        states=read_only(np.stack(states, axis=1)),
        controls=read_only(np.stack(controls, axis=1)),
        cost=float(costs.mean()),
        cost_error=float(costs.std(ddof=1) / np.sqrt(count)),
        wasserstein=_wasserstein(states[-1], target, system),
        wasserstein_floor=_wasserstein(again, target, system),
        violations=float(broken.mean()),
    )


def _draw(marginal: Marginal, system: System, rng: np.random.Generator, count: int) -> Floats:
    """Samples in random order; stratified where that is simple, which removes most of the noise."""
    if isinstance(marginal, Points):
        levels = (np.arange(count) + rng.random()) / count
        chosen = np.searchsorted(np.cumsum(marginal.weights), levels).clip(
            max=len(marginal.points) - 1
        )
        return rng.permutation(system.wrap(marginal.points[chosen]))
    if marginal.dimension > 1:
        return sample_within(marginal, system, rng, count)
    spare = max(1, min(32, 10**6 // count))
    ordered = np.sort(sample_within(marginal, system, rng, spare * count), axis=0)
    return rng.permutation(ordered[spare // 2 :: spare])


def _wasserstein(first: Floats, second: Floats, system: System) -> float:
    if not np.isfinite(first).all():
        return np.inf
    if first.shape[1] == 1 and not system.periodic.any():
        return float(np.sqrt(np.mean((np.sort(first, axis=0) - np.sort(second, axis=0)) ** 2)))
    from scipy.optimize import linear_sum_assignment

    first, second = first[:_MATCHED_SAMPLES], second[:_MATCHED_SAMPLES]
    squares = np.array([(system.difference(x, second) ** 2).sum(axis=1) for x in first])
    return float(np.sqrt(squares[linear_sum_assignment(squares)].mean()))
