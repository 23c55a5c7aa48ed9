"""One pair's trajectory, and the check that it is real."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ddot_model.marginals.simple import Points
from ddot_model.problem import Problem
from ddot_model.values import Floats, Mask
from formulations.landscape.scales import Scales

#: How far, in `Scales.states`, a step may miss the dynamics.
DEFECT = 1e-9


class Candidate(NamedTuple):
    """What a solver returned, or what it starts from. Periodic states are not wrapped.

    Attributes
    ----------
    prices
        The multipliers of the dynamics: the cost of a unit of defect in each step.
    gradient
        Of the least cost, with respect to the first state and then the last.
    converged
        Whether the solver claims an optimum, at least a local one.
    spare
        Whether it is a start for a pair that has a trajectory already, in a basin that may not
        reach this pair at all.
    """

    states: Floats
    controls: Floats
    prices: Floats | None = None
    gradient: Floats | None = None
    converged: bool = True
    spare: bool = False


class Curve(NamedTuple):
    """A checked trajectory, with its cost recomputed.

    Attributes
    ----------
    defect
        The most by which a step misses the dynamics, in `Scales.states`.
    slack
        To first order, the most that those defects and rounding can have saved.
    pair
        The two points that it was asked to join. For a free end the second is `anywhere`.
    """

    states: Floats
    controls: Floats
    gradient: Floats
    cost: float
    defect: float
    slack: float
    converged: bool
    pair: Floats

    @property
    def rank(self) -> float:
        """The cost, but of two that are equal to rounding, an optimum comes first."""
        return self.cost + 1e-8 * abs(self.cost) * (not self.converged)


def anywhere(problem: Problem) -> Points:
    """The one target that stands for a free end. No cost depends on where it lies."""
    return Points(np.zeros((1, len(problem.states))))


def checked(
    problem: Problem, scales: Scales, found: Sequence[Candidate | None]
) -> list[Curve | None]:
    """Each candidate put within the bounds, if it then keeps the dynamics and the regions."""
    curves: list[Curve | None] = [None] * len(found)
    whole = {
        i: each
        for i, each in enumerate(found)
        if each is not None and each.prices is not None and each.gradient is not None
    }
    if not whole:
        return curves
    system, given = problem.system, list(whole.values())
    states = np.array([each.states for each in given])
    states = np.where(system.periodic, states, np.clip(states, *system.state_bounds.T))
    u = np.clip(np.array([each.controls for each in given]), *system.control_bounds.T)
    defects, costs, forbidden = replay(problem, system.wrap(states), u)
    # Rounding excuses a defect, but not that of a trajectory which has run off to 1e20.
    rounding = np.minimum(8 * np.spacing(np.abs(states[:, 1:])), 1e-6 * scales.states)
    real = ~forbidden & np.isfinite(costs).all(axis=1)
    real &= (defects <= DEFECT * scales.states + rounding).all(axis=(1, 2))
    gradients = np.nan_to_num(np.array([each.gradient for each in given]), posinf=0, neginf=0)
    prices = np.empty(defects.shape)
    for row, each in enumerate(given):
        prices[row] = each.prices
    prices = np.abs(np.nan_to_num(prices))
    pairs = states[:, [0, -1]]
    if problem.target is None:
        pairs[:, 1] = anywhere(problem).points
    for row, i in enumerate(whole):
        if real[row]:
            saved = (prices[row] * (defects[row] + rounding[row])).sum()
            curves[i] = Curve(
                states[row],
                u[row],
                gradients[row],
                float(costs[row].sum()),
                float((defects[row] / scales.states).max()),
                float(2 * saved + 1e-14 * np.abs(costs[row]).sum()),
                given[row].converged,
                pairs[row],
            )
    return curves


def replay(problem: Problem, states: Floats, controls: Floats) -> tuple[Floats, Floats, Mask]:
    """Each step's defect and cost, and whether a forbidden region is entered, for each trajectory.

    Each step starts from the trajectory's own state. Running the controls open loop instead would
    magnify rounding without limit in an unstable system. A free end's terminal cost is one more
    column of the costs.
    """
    system, steps = problem.system, problem.steps
    stages = (
        [(0, slice(None))]
        if system.time_invariant
        else [(k, slice(k, k + 1)) for k in range(steps)]
    )
    moves = [(k, states[:, :-1][:, rows], controls[:, rows]) for k, rows in stages]
    landed = np.concatenate([system.step(*each) for each in moves], axis=1)
    forbidden = np.concatenate([system.forbids(*each) for each in moves], axis=1).any(axis=1)
    costs = [system.cost(*each) for each in moves]
    if problem.target is None:
        costs.append(problem.final_cost(states[:, -1:]))
    return (
        np.abs(system.difference(landed, states[:, 1:])),
        np.concatenate(costs, axis=1),
        forbidden | system.forbids_state(steps, states[:, -1]),
    )
