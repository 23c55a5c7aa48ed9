"""The derivative of the least cost of a leg: some steps between two states that stay put.

By the envelope theorem it is the sum over the leg's steps of

    dL/dp + costate[k + 1] . df/dp,

where L includes the priced constraints, and the costates solve the conditions of optimality

    dL/du + costate[k + 1] . df/du = 0,        dL/dx + costate[k + 1] . df/dx = costate[k].

A control or a state that is held at a bound, a forbidden region or a kink has no such condition.
Those that remain may leave the costates open, or contradict each other. So they are solved twice by
least squares, from other starts and with other weights, and the difference counts as doubt.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse
from scipy.linalg import cho_solve_banded, cholesky_banded

from ddot_model.values import Floats, Mask
from formulations.results.sensitivities.model import Model
from formulations.results.sensitivities.slopes import STEP, Formulas, Slopes

_RIDGE = 1e-12
#: A slope with more doubt than this share of the largest of its kind is at a kink.
_KINK = 1e-4
#: Conditions that are missed by more than this share of their terms are not those of an optimum.
_MISFIT = 0.2


class Legs(NamedTuple):
    """`states` (legs, steps + 1, n) and `controls` (legs, steps, m), from the stage `time` on.

    If `aimed`, noise decides the end, and the last state is where the noise's mean would take it.
    """

    time: int
    states: Floats
    controls: Floats
    aimed: bool = False


def leg_slopes(
    model: Model, legs: Legs, prices: Floats, exact: bool, free_end: bool = False
) -> Slopes:
    """Legs by columns. `prices` has the signed multiplier of each limit.

    The costates are left out unless the legs are `exact` trajectories. With `free_end` the last
    state is chosen too.
    """
    problem, columns, (time, states, controls, aimed) = model.problem, model.columns, legs
    count, steps, _ = controls.shape
    steered = exact and bool((model.steering & ~model.barred).any())
    costates = np.zeros((2, count, steps, states.shape[2]))
    if steered:
        costates = _costates(model, legs, prices, free_end)
    values, doubts = np.zeros((2, count, len(columns)))

    def add(formulas: Formulas, step: int, weights: Floats, noise: Floats | None = None) -> None:
        """`weights` (2, legs, formulas) are those of the two solutions."""
        u = controls[:, step] if step < steps else None
        used, found = formulas.by_parameters(columns, time + step, states[:, step], u, noise)
        first, second = np.einsum("slf,lfc->slc", weights, found.values)
        sizes = np.abs(weights[0])[..., None]
        values[:, used] += first
        doubts[:, used] += np.abs(first - second) + (sizes * np.where(sizes, found.doubts, 0)).sum(
            1
        )

    ones = np.ones((2, count, 1))
    for step in range(steps):
        for noise, chance in zip(*model.noise, strict=True):
            add(model.step, step, chance * np.concatenate([costates[:, :, step], ones], -1), noise)
    for step in range(steps + (time + steps == problem.steps and not aimed)):
        for formulas, price in _charges(model, prices, time + step):
            add(formulas, step, price * ones)
    if steered:
        doubts[np.ix_(~_lands(model, legs), model.steering)] = np.inf
    return Slopes(values, doubts)


def _charges(model: Model, prices: Floats, k: int) -> list[tuple[Formulas, float]]:
    """What is charged at stage k besides the stage cost, each with its factor."""
    totals = np.zeros(len(model.quantities))
    for limit, price in zip(model.problem.limits, prices, strict=True):
        totals[limit.constraint] += price * (k in limit.stages)
    charges = [each for each in zip(model.quantities, totals.tolist(), strict=True) if each[1]]
    return charges + [(model.terminal, 1.0)] * (k == model.problem.steps)


def _sizes(rows: Floats) -> Floats:
    sizes = np.abs(rows).max(axis=(0, 1))
    return np.where(sizes > 1e-6 * sizes.max(), sizes, sizes.max() or 1.0)


def _lands(model: Model, legs: Legs) -> Mask:
    system, (time, states, controls, _) = model.problem.system, legs
    misses = [
        system.difference(system.step(time + step, states[:, step], u), states[:, step + 1])
        for step, u in enumerate(controls.swapaxes(0, 1))
    ]
    return np.asarray((np.abs(misses) <= STEP * _sizes(states)).all(axis=(0, 2)))


def _held(model: Model, k: int, x: Floats, u: Floats, sizes: Floats) -> Mask:
    """For each state and control, whether a nudge of it breaks a bound or is forbidden."""
    system, z, n = model.problem.system, np.hstack([x, u]), x.shape[1]
    walls = np.where(system.periodic[:, None], [-np.inf, np.inf], system.state_bounds)
    lower, upper = np.vstack([walls, system.control_bounds]).T
    reach = 2 * STEP * sizes
    held = (z - reach < lower) | (z + reach > upper)
    for sign in (-1, 1) if model.problem.forbidden else ():
        states, controls = np.split(z[:, None] + sign * np.diag(reach), [n], -1)
        last = k == model.problem.steps
        held |= system.forbids_state(k, states) if last else system.forbids(k, states, controls)
    return held


def _conditions(model: Model, legs: Legs, prices: Floats, free_end: bool) -> tuple[Floats, ...]:
    """For each leg, step and variable: df, dL, and whether its condition has to hold.

    Each variable counts in units of its size. One more step stands for the last state.
    """
    (time, states, controls, _), n = legs, legs.states.shape[2]
    count, steps, m = controls.shape
    sizes = np.append(_sizes(states), _sizes(controls))
    slopes, doubts = np.zeros((2, count, steps + 1, n + 1, n + m))
    held = np.ones((count, steps + 1, n + m), dtype=bool)
    for step in range(steps + free_end):
        k, x, u = time + step, states[:, step], controls[:, min(step, steps - 1)]
        for noise, chance in zip(*model.noise, strict=True) if step < steps else ():
            found = model.step.by_variables(k, x, u, sizes, noise)
            slopes[:, step] += chance * found.values
            doubts[:, step] += chance * found.doubts
        held[:, step] = _held(model, k, x, u, sizes)
        for formulas, price in _charges(model, prices, k):
            found = formulas.by_variables(k, x, u, sizes)
            slopes[:, step, n:] += price * found.values
            doubts[:, step, n:] += abs(price) * found.doubts
    units = sizes / np.append(sizes[:n], 1.0)[:, None]
    slopes, doubts = slopes * units, doubts * units
    typical = np.abs(slopes).mean(axis=(0, 1)).max(axis=-1, keepdims=True)
    held |= (doubts > _KINK * np.maximum(np.abs(slopes), typical) + 1e-14).any(axis=2)
    held[:, 0, :n] = held[:, steps, n:] = True
    return slopes[:, :, :n].swapaxes(2, 3), slopes[:, :, n], ~held


def _costates(model: Model, legs: Legs, prices: Floats, free_end: bool) -> Floats:
    """Two solutions for the costate after each step: shape (2, legs, steps, n)."""
    df, dL, holds = _conditions(model, legs, prices, free_end)
    count, steps, n = len(df), df.shape[1] - 1, df.shape[3]
    rows = np.arange(holds.size).reshape(holds.shape)
    places = np.arange(count * steps * n).reshape(count, steps, n)
    r, c = np.broadcast_arrays(rows[:, :-1, :, None], places[:, :, None, :])
    entries = np.append(df[:, :-1], -np.ones(places.size))
    index = np.append(r, rows[:, 1:, :n]), np.append(c, places)
    matrix = sparse.csr_array((entries, index), shape=(rows.size, places.size))
    lengths = np.sqrt(matrix.multiply(matrix).sum(axis=1)).reshape(holds.shape)
    scales = np.where(holds & (lengths > 0), 1 / np.maximum(lengths, 1e-3), 0.0)
    rng, solutions = np.random.default_rng(0), []
    start = np.zeros(places.size)
    for weights in (scales, scales * rng.uniform(0.3, 1.0, scales.shape[1:])):
        scaled, wanted = sparse.diags_array(weights.ravel()) @ matrix, -(weights * dL).ravel()
        found = _least_squares(scaled, wanted, start, min(2 * n, places.size))
        solutions.append(found.reshape(places.shape))
        size = np.abs(found).mean() + np.abs(dL).mean()
        start = 10 * (size or 1.0) * rng.uniform(0.5, 1.5, places.size)
    misfits, terms = (
        np.linalg.norm(each.reshape(count, -1), axis=1)
        for each in (scaled @ found - wanted, wanted)
    )
    unfit = misfits > _MISFIT * np.maximum(terms, 1e-3 * terms.mean()) + 1e-9 * size
    solutions[1][unfit] += start.reshape(places.shape)[unfit]
    return np.array(solutions) / _sizes(legs.states)


def _least_squares(matrix: sparse.csr_array, wanted: Floats, start: Floats, width: int) -> Floats:
    """The solution nearest to `start`. The normal equations have `width` bands on each side."""
    normal = matrix.T @ matrix
    bands = np.array([np.pad(normal.diagonal(-band), (0, band)) for band in range(width)])
    bands[0] += _RIDGE * max(1.0, bands[0].max())
    factor = cholesky_banded(bands, lower=True), True
    for _ in range(2):  # the second round takes off what the ridge has added
        start = start + cho_solve_banded(factor, matrix.T @ (wanted - matrix @ start))
    return start
