"""A controller tried on the true dynamics."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache

import numpy as np

from ddot_model.problem import Problem
from ddot_model.symbolic.numeric import vectorise
from ddot_model.system import System
from ddot_model.values import Floats, read_only, whole_number
from formulations.core.transport import Policy
from formulations.results.served import Served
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
        The estimate of the solution's value, and its standard error. It is the mean total cost,
        with the terminal cost, times the mass that moves, plus the penalty that the solution pays
        at a kl end. The entropy is left out, as samples of the cost do not show it.
    wasserstein
        The W2 distance between the final states and samples of the target; or, if that is a limit
        or a wish, of the measure that the solution delivers. NaN at a free end.
    wasserstein_floor
        The same distance between two sets of samples of the target: what a perfect controller
        would show.
    violations
        The share of samples that left the state bounds or entered a forbidden region.
    excess
        For each inequality of `constraints`, how far the samples' mean lies beyond its bound.
    without_entropy
        Whether the problem has an entropy, by which `cost` then differs from the value.

    Examples
    --------
    >>> run = solve(load_example("cart-free"), "gaussian-closed-form").simulate(100)
    >>> run.states.shape
    (100, 5, 2)
    """

    states: Floats
    controls: Floats
    cost: float
    cost_error: float
    wasserstein: float
    wasserstein_floor: float
    violations: float
    excess: Mapping[str, float] = field(default_factory=dict)
    without_entropy: bool = False

    def __repr__(self) -> str:
        parts = [f"cost {self.cost:.6g} +- {self.cost_error:.2g}"]
        if self.without_entropy:
            parts[0] += " before the entropy"
        if not np.isnan(self.wasserstein):
            floor = f"(sampling alone: {self.wasserstein_floor:.2g})"
            parts.append(f"W2 to the target {self.wasserstein:.3g} {floor}")
        parts.append(f"{self.violations:.2%} break a constraint")
        if any(self.excess.values()):
            name = max(self.excess, key=self.excess.__getitem__)
            parts.append(f"the mean of {name} is {self.excess[name]:.2g} beyond its bound")
        return f"Simulation({len(self.states):,} samples: {', '.join(parts)})"


def simulate(problem: Problem, policy: Policy, samples: int, seed: int, ends: Served) -> Simulation:
    """Run `policy` from `samples` draws of the measure that is sent, with fresh noise."""
    system, count = problem.system, whole_number(samples, "samples", 2, 10**8)
    numbers = count * (problem.steps + 1) * (len(system.x) + len(system.u))
    require_memory(24 * numbers, "the simulation", "use fewer samples")
    rng = np.random.default_rng(seed)
    states, controls = [ends.sent(rng, count)], []
    costs, broken = np.zeros(count), np.zeros(count, dtype=bool)
    lower, upper = system.state_bounds.T
    for k in range(problem.steps):
        x = states[-1]
        u = policy(k, x, rng)
        inputs = np.hstack([u, *(law.sample(rng, count) for law in problem.noise.values())])
        y = problem.disturbed.clean_step(k, x, inputs)
        costs += problem.disturbed.cost(k, x, inputs)
        slack = 1e-9 * (np.abs(x) + np.abs(y))
        broken |= ~((y >= lower - slack) & (y <= upper + slack)).all(axis=1)
        broken |= system.forbids(k, x, u) | system.forbids_state(k + 1, y)
        states.append(y)
        controls.append(u)
    if problem.terminal_cost is not None:
        costs += problem.final_cost(states[-1])
    distances = [np.nan, np.nan]
    if ends.arrived is not None:
        target, again = (ends.arrived(rng, count) for _ in range(2))
        distances = [_wasserstein(each, target, system) for each in (states[-1], again)]
    return Simulation(
        states=read_only(np.stack(states, axis=1)),
        controls=read_only(np.stack(controls, axis=1)),
        cost=float(ends.mass * costs.mean() + ends.penalty),
        cost_error=float(ends.mass * costs.std(ddof=1) / np.sqrt(count)),
        wasserstein=distances[0],
        wasserstein_floor=distances[1],
        violations=float(broken.mean()),
        excess=_excesses(problem, states, controls),
        without_entropy=bool(problem.entropy),
    )


def _excesses(problem: Problem, states: list[Floats], controls: list[Floats]) -> dict[str, float]:
    system, found = problem.system, {}
    controls = [*controls, np.zeros_like(controls[0])]  # a limit on the last state uses none
    quantity = cache(lambda formula: vectorise([formula], system.x, system.u, [system.k]))
    for limit in problem.limits:
        values = (quantity(limit.quantity)(states[k], controls[k], [k])[0] for k in limit.stages)
        total = sum(np.mean(each, dtype=np.float64) for each in values)
        found[limit.name] = float(np.maximum(limit.sign * (total - limit.bound), 0.0))
    return found


def _wasserstein(first: Floats, second: Floats, system: System) -> float:
    if not np.isfinite(first).all():
        return np.inf
    if first.shape[1] == 1 and not system.periodic.any():
        return float(np.sqrt(np.mean((np.sort(first, axis=0) - np.sort(second, axis=0)) ** 2)))
    from scipy.optimize import linear_sum_assignment

    first, second = first[:_MATCHED_SAMPLES], second[:_MATCHED_SAMPLES]
    squares = np.array([(system.difference(x, second) ** 2).sum(axis=1) for x in first])
    return float(np.sqrt(squares[linear_sum_assignment(squares)].mean()))
