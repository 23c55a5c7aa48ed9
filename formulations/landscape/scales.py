"""The typical sizes of a problem's states, controls and cost."""

from dataclasses import dataclass, field

import numpy as np

from ddot_model.marginals.within import sample_within
from ddot_model.problem import Problem
from ddot_model.structure.linear_quadratic import has_degree
from ddot_model.values import Floats, Mask

#: A free end is guessed from this many controls, each held from the first step to the last.
_HELD_CONTROLS = 64


@dataclass(frozen=True, eq=False)
class Scales:
    """Typical places and sizes, so that a solver's tolerances mean the same in any unit.

    `special` marks the controls for which being exactly at `rest` is a case of its own.
    """

    centre: Floats
    states: Floats
    rest: Floats
    controls: Floats
    cost: float
    special: Mask = field(default_factory=lambda: np.zeros(1, dtype=bool))

    def held(self, controls: Floats) -> Mask:
        """Which of these controls must stay exactly where they are."""
        return np.asarray(self.special & (controls == self.rest))

    def moving(self, problem: Problem) -> Floats:
        """Controls a little way from rest, within their bounds."""
        low, high = problem.system.control_bounds.T
        return self.rest + 0.01 * self.controls * np.where(high - self.rest > 0, 1, -1) * (
            high > low
        )

    def usual_controls(self, problem: Problem) -> Floats:
        """A finite range for each control: its bounds, unless no move needs so much.

        A control that enters nonlinearly, such as a heading, may matter over its whole range.
        """
        system, reach = problem.system, self.controls * min(1, 4 / problem.steps)
        bounds, widths = system.control_bounds, np.diff(system.control_bounds).ravel()
        curved = np.array([not has_degree(system.f, [u], 1) for u in system.u])
        whole = widths <= self.controls * np.where(curved, 1e3, 2)
        usual = np.clip(self.rest + np.outer([-1, 1], reach), *bounds.T).T
        return np.where(whole[:, None], bounds, usual)

    @classmethod
    def of(cls, problem: Problem, points: Floats) -> "Scales":
        """Scales for trajectories between `points`."""
        system = problem.system
        low, high = np.quantile(points, [0.01, 0.99], axis=0)
        centre, sizes = (low + high) / 2, high - low
        rest = np.clip(0.0, *system.control_bounds.T)
        drift = np.abs(
            np.nan_to_num(
                system.difference(system.step(0, points, rest), points), posinf=0, neginf=0
            )
        )
        sizes = np.maximum(sizes, np.median(drift, axis=0))
        # A state that starts and ends at one value, such as a speed, shows no size of its own.
        sizes = np.where(
            sizes > 1e-6 * sizes.max(), sizes, sizes.max() or np.abs(centre).max() or 1.0
        )
        sizes = np.minimum(sizes, np.diff(system.state_bounds).ravel())
        rng = np.random.default_rng(0)
        x = np.clip(
            centre + sizes * rng.uniform(-0.5, 0.5, (64, len(sizes))), *system.state_bounds.T
        )
        reach = np.array([_reach(problem, x, rest, sizes, axis) for axis in range(len(rest))])
        u = np.clip(
            rest + reach * rng.uniform(-1, 1, (64, len(rest))) / problem.steps,
            *system.control_bounds.T,
        )
        costs = np.concatenate([system.cost(k, x, u) for k in (0, problem.steps - 1)])
        spread = problem.steps * _spread(costs)
        if problem.target is None:
            spread += _spread(problem.final_cost(x))
        return cls(centre, sizes, rest, reach, spread or 1.0)


def _spread(costs: Floats) -> float:
    costs = costs[np.isfinite(costs)]
    return float(np.median(np.abs(costs - np.median(costs))) or costs.std()) if len(costs) else 0.0


def _reach(problem: Problem, x: Floats, rest: Floats, sizes: Floats, axis: int) -> float:
    """The size of one control that moves some state by its own size in a step."""
    system, trials = problem.system, 2.0 ** np.arange(-60, 61)
    lower, upper = system.control_bounds[axis]
    u = np.tile(rest, (len(trials), 1, 1))
    u[:, 0, axis] += trials if upper - rest[axis] >= rest[axis] - lower else -trials
    with np.errstate(all="ignore"):
        moves = [
            system.difference(system.step(k, x[:8], u), system.step(k, x[:8], rest))
            for k in (0, problem.steps - 1)
        ]
        moved = np.nan_to_num(np.abs(moves) / sizes, posinf=0).max(axis=(0, 2, 3))
    if not moved.any():
        return float(min(1.0, upper - lower)) or 1.0
    # A control that saturates never moves a state that far.
    return float(min(trials[np.argmax(moved >= min(1.0, moved.max() / 2))], upper - lower)) or 1.0


def likely_ends(problem: Problem, x: Floats, scales: Scales | None = None) -> Floats:
    """For a free end, a guess at where each state goes: by the best of some constant controls."""
    system, scales, rng = problem.system, scales or Scales.of(problem, x), np.random.default_rng(0)
    shares = np.append(0, np.geomspace(0.1 / problem.steps, 4, _HELD_CONTROLS - 1))[:, None, None]
    pushes = shares * rng.uniform(-1, 1, (_HELD_CONTROLS, 1, len(system.u)))
    u = np.clip(scales.rest + scales.controls * pushes, *system.control_bounds.T)
    # No constant control holds an unstable system, so its paths are stopped at a distance.
    room = (problem.steps + 3) * scales.states
    low, high = np.clip([scales.centre - room, scales.centre + room], *system.state_bounds.T)
    states, totals = np.tile(x, (len(u), 1, 1)), np.zeros((len(u), len(x)))
    faults = np.zeros(totals.shape)
    with np.errstate(all="ignore"):
        for k in range(problem.steps):
            landed, totals = system.step(k, states, u), totals + system.cost(k, states, u)
            kept = np.where(np.isnan(landed), states, landed)
            kept = np.where(system.periodic, np.nan_to_num(kept), np.clip(kept, low, high))
            faults += (kept != landed).any(axis=-1) | system.forbids(k, states, u)
            states = kept
        totals = totals + problem.final_cost(states)
    best = np.lexsort((totals, faults, ~np.isfinite(totals)), axis=0)[0]
    return np.asarray(states[best, np.arange(len(x))])


def states_on_the_way(problem: Problem, count: int) -> Floats:
    """Seeded states on and round the way from the initial marginal to the end."""
    system, rng = problem.system, np.random.default_rng(0)
    x, *goal = (sample_within(each, system, rng, count) for each in problem.marginals)
    y = goal[0] if goal else likely_ends(problem, x)
    between = x + rng.random((count, 1)) * system.difference(y, x)
    sizes = Scales.of(problem, np.vstack([x, y])).states
    moved = system.wrap(between + sizes * rng.uniform(-0.3, 0.3, x.shape))
    inside = (moved == np.clip(moved, *system.state_bounds.T)).all(axis=1, keepdims=True)
    return np.where(inside, moved, between)
