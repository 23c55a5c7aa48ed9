"""The cheapest trajectory between each of many pairs of states, by Newton's method from a guess.

States and controls are both unknowns, so a guess need not obey the dynamics. The goal and the
constraints are stiff penalties, so a pair that cannot be joined gets a large cost and no error.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ddot_model.values import Floats, Indices, Mask
from formulations.grid_bounds.search.model import Model
from formulations.grid_bounds.search.riccati import Quadratic, Step, newton_step

#: The penalties of a miss and of a constraint, and the room left to each constraint, in scales.
_PULL, _STIFFNESS, MARGIN = 1e9, 1e7, 1e-5
_LEAST_DAMPING, _CLOSED, _FEASIBLE = 1e-9, 1e-9, 1e-3
_HALVINGS, _CLOSING_STEPS = 5, 3
_STAGES_AT_ONCE = 20_000


class Paths(NamedTuple):
    """Trajectories, one in each row. `costates` are the slopes of the cost to go.

    `excess` grows with the logarithm of the penalties, and is part of the costs.
    """

    states: Floats
    controls: Floats
    costates: Floats
    costs: Floats
    excess: Floats

    @classmethod
    def guessed(cls, states: Floats, controls: Floats) -> "Paths":
        return cls(states, controls, np.zeros(states.shape), *np.full((2, len(states)), np.inf))

    @property
    def feasible(self) -> Mask:
        return self.excess < _FEASIBLE

    def take(self, rows: Indices) -> "Paths":
        return Paths(*(each[rows] for each in self))


def joined(parts: Sequence[Paths]) -> Paths:
    return Paths(*map(np.concatenate, zip(*parts, strict=True)))


class _Merit(NamedTuple):
    """The penalised cost of each trajectory, and what it is made of."""

    costs: Floats
    defects: Floats
    rows: Floats
    misses: Floats


def steer(
    model: Model,
    guess: Paths,
    starts: Floats,
    goals: Floats,
    should_stop: Callable[[], bool],
    iterations: int = 12,
    margin: float = MARGIN,
) -> Paths:
    """Trajectories from the starts to the goals, each near its guess."""
    paths, size = Paths(*(each.copy() for each in guess)), 1 + _STAGES_AT_ONCE // model.steps
    paths.states[:, 0], paths.costates[~guess.feasible] = starts, 0.0
    with np.errstate(all="ignore"):
        for first in range(0, len(starts), size):
            part = slice(first, first + size)
            chunk = Paths(*(each[part] for each in paths))
            _improve(model, chunk, goals[part], 0 if should_stop() else iterations, margin)
    return paths


def gains(model: Model, paths: Paths, goals: Floats, margin: float, caution: float) -> Step:
    """How the controls should answer a change of the state or the goal.

    With more `caution`, less is asked of whatever is near a constraint.
    """
    with np.errstate(all="ignore"):
        merit = _merit(model, paths.states, paths.controls, goals, margin)
        weights = caution / np.maximum(margin - merit.rows, margin) ** 2
        weights = np.minimum(weights, _STIFFNESS) * model.cost_scale
        return _step(model, paths, merit, np.full(len(goals), 1e-6), weights)


def _improve(model: Model, paths: Paths, goals: Floats, iterations: int, margin: float) -> None:
    """Damped Newton steps, in place. The last few only close the gaps in the dynamics."""
    busy, damping = np.arange(len(goals)), np.full(len(goals), _LEAST_DAMPING)
    for count in range(iterations + _CLOSING_STEPS if iterations else 0):
        now, closing = paths.take(busy), count >= iterations
        merit = _merit(model, now.states, now.controls, goals[busy], margin)
        own = np.maximum(damping[busy], 1e3) if closing else damping[busy]
        step = _step(model, now, merit, own, np.empty((0, 0, 0)))
        lengths = _advance(model, now, step, merit, goals[busy], margin, closing)
        paths.states[busy], paths.controls[busy] = now.states, now.controls
        if not closing:
            paths.costates[busy] += lengths[:, None, None] * (step.costates - now.costates)
        damping[busy] = np.where(lengths < 0.2, np.maximum(10 * own, 1e-2), own / 10)
        damping = np.maximum(damping, _LEAST_DAMPING)
        moved = np.abs(step.change / model.scale).max(axis=(1, 2))
        busy = busy[moved > (_CLOSED if closing else 1e-4 / (1 + 100 * own))]
        if not len(busy):
            break
    merit = _merit(model, paths.states, paths.controls, goals, margin)
    plain = model.values(paths.states[:, :-1], paths.controls)[0].sum(axis=1)
    penalties = _with_defects(merit, _prices(model, paths.costates)) - plain
    paths.excess[:] = np.nan_to_num(np.log1p(penalties / model.cost_scale), nan=np.inf)
    costs = plain + model.cost_scale * paths.excess
    paths.costs[:] = np.where(np.isfinite(costs), costs, np.inf)


def _merit(model: Model, x: Floats, u: Floats, goals: Floats, margin: float) -> _Merit:
    costs, ends, rows = model.values(x[:, :-1], u)
    rows = np.nan_to_num(rows + margin, nan=-1.0)
    rows[~model.steered, :, 0] = -1.0
    defects = model.system.difference(np.moveaxis(ends, 0, -1), x[:, 1:])
    misses = model.system.difference(x[:, -1], x[:, -1] if model.free else goals)
    penalties = _STIFFNESS * (rows.clip(0) ** 2).sum(axis=(0, 2))
    penalties += _PULL * ((misses / model.state_scale) ** 2).sum(axis=1)
    return _Merit(costs.sum(axis=1) + model.cost_scale * penalties / 2, defects, rows, misses)


def _prices(model: Model, costates: Floats) -> Floats:
    """What a gap in the dynamics is charged: more than it could save."""
    return 2 * np.abs(costates[:, 1:]) + 0.1 * model.cost_scale / model.state_scale


def _with_defects(merit: _Merit, prices: Floats) -> Floats:
    return merit.costs + np.einsum("pki,pki->p", prices, np.abs(merit.defects))


def _step(model: Model, paths: Paths, merit: _Merit, damping: Floats, weights: Floats) -> Step:
    gradient, jacobian, normals, hessian = model.derivatives(
        paths.states[:, :-1], paths.controls, paths.costates[:, 1:]
    )
    defects = np.moveaxis(np.nan_to_num(merit.defects), -1, 0)
    problem = Quadratic(
        gradient, hessian, jacobian, defects, merit.rows, normals, weights, merit.misses
    )
    unit = model.cost_scale
    pull, metric = _PULL * unit / model.state_scale**2, unit / model.steps / model.scale**2
    return newton_step(problem, _STIFFNESS * unit, pull * (not model.free), metric, damping)


def _advance(
    model: Model, now: Paths, step: Step, merit: _Merit, goals: Floats, margin: float, forced: bool
) -> Floats:
    """Take as much of the step as lowers the merit, in place, and return those shares."""
    n, prices = now.states.shape[-1], _prices(model, step.costates)
    before = np.nan_to_num(_with_defects(merit, prices), nan=np.inf) + 1e-10 * model.cost_scale
    lengths, left = np.zeros(len(goals)), np.arange(len(goals))
    for length in 0.4 ** np.arange(_HALVINGS):
        change = length * step.change[left]
        x = model.system.wrap(now.states[left] + change[..., :n])
        u = now.controls[left] + change[:, :-1, n:]
        after = _with_defects(_merit(model, x, u, goals[left], margin), prices[left])
        good = np.isfinite(after) & (forced | (after <= before[left]))
        taken, left = left[good], left[~good]
        now.states[taken], now.controls[taken], lengths[taken] = x[good], u[good], length
        if not len(left):
            break
    return lengths
