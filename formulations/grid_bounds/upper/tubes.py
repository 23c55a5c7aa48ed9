"""A proof that every point of one box can be steered to every point of another, and at what cost.

Round a trajectory (X, U) between the boxes' middles, steer from x[0] to y by

    u[k] = U[k] + feedback[k] (x[k] - X[k]) + aim[k] (y - X[steps] + w),

where w is a small correction, in a box W. Affine forms in (x[0], y, w) enclose all these
trajectories at once. If x[steps] - y - w lies in W on all of them, and the dynamics are continuous
there, then w -> y + w - x[steps] maps W into itself. By Brouwer's theorem it has a fixed point,
and with that w the trajectory ends at y exactly. So the dynamics are never solved for a control.
A free end has no y to reach, and needs no such point.
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from ddot_model.system import System
from ddot_model.values import Floats, Indices, Mask
from formulations.grid_bounds.arithmetic import forms
from formulations.grid_bounds.arithmetic.forms import UNDEFINED, Form
from formulations.grid_bounds.arithmetic.formulas import Boxes
from formulations.grid_bounds.arithmetic.intervals import outwards
from formulations.grid_bounds.stages import StageFormulas

_TRIES = 4


class Tubes(NamedTuple):
    """The trajectories, gains and boxes above, one in each row. A box is (low, high)."""

    states: Floats
    controls: Floats
    feedback: Floats
    aim: Floats
    start: Floats
    goal: Floats

    def take(self, rows: Indices) -> "Tubes":
        return Tubes(*(each[rows] for each in self))


class Costs(NamedTuple):
    """On each tube, the cost is within `error` of centre + <terms, (x[0], y)>, with both boxes
    scaled to [-1, 1]. The error is infinite where the tube could not be proved."""

    centre: Floats
    terms: Floats
    error: Floats


def tube_costs(
    system: System, stages: Sequence[StageFormulas], seams: Mask, tubes: Tubes, free: bool
) -> Costs:
    """`seams` marks the periodic states whose ends a tube may not straddle."""
    count, n = len(tubes.states), len(system.x)
    costs = Costs(np.zeros(count), np.zeros((count, 2 * n)), np.full(count, np.inf))
    rows, room = np.arange(count), np.zeros((count, n))
    for _ in range(_TRIES):
        with np.errstate(all="ignore"):
            cost, allowed, needed = _followed(system, stages, seams, tubes.take(rows), room)
        closed = (needed <= room).all(axis=1) | free
        proved, terms = allowed & closed, cost.padded(max(len(cost.terms), 2 * n), len(rows))
        error = (cost.error + np.abs(terms[2 * n :]).sum(axis=0)) * (1 + 1e-12)
        found = np.broadcast_to(cost.centre, len(rows)), terms[: 2 * n].T, error
        for column, values in zip(costs, found, strict=True):
            column[rows[proved]] = values[proved]
        again = allowed & ~closed & np.isfinite(needed).all(axis=1)
        rows, room = rows[again], 1.5 * needed[again] + 1e-6 * needed[again].max(axis=1)[:, None]
        if not len(rows):
            break
    return costs


def _followed(
    system: System, stages: Sequence[StageFormulas], seams: Mask, tubes: Tubes, room: Floats
) -> tuple[Form, Mask, Floats]:
    """The cost, whether all constraints hold, and the half widths that W must have."""
    n, count = len(system.x), len(room)
    x = [forms.variable(tubes.start[:, 0, i], tubes.start[:, 1, i], i) for i in range(n)]
    y = [forms.variable(tubes.goal[:, 0, i], tubes.goal[:, 1, i], n + i) for i in range(n)]
    aimed = [forms.add(y[i], forms.variable(-room[:, i], room[:, i], 2 * n + i)) for i in range(n)]
    off_goal = [
        forms.subtract(each, forms.exactly(end.centre)) for each, end in zip(aimed, y, strict=True)
    ]
    allowed, cost = np.ones(count, dtype=bool), forms.exactly(np.zeros(count))
    for k, stage in enumerate(stages):
        off = [forms.subtract(x[i], forms.exactly(tubes.states[:, k, i])) for i in range(n)]
        gains = np.concatenate([tubes.feedback[:, k], tubes.aim[:, k]], axis=2)
        u = [
            _combined(tubes.controls[:, k, j], gains[:, j], [*off, *off_goal])
            for j in range(len(system.u))
        ]
        boxes = Boxes(dict(zip((*system.x, *system.u), (*x, *u), strict=True)))
        step, ends = boxes.enclose(stage.cost), [boxes.enclose(each) for each in stage.f]
        allowed &= _inside(u, system.control_bounds) & boxes.decide(stage.forbidden).never
        allowed &= (step.faults & UNDEFINED) == 0
        cost, last = forms.add(cost, step), k == len(stages) - 1
        for i, end in enumerate(ends):
            allowed &= end.faults == 0
            end = _unwound(system, i, end, y[i].centre if last else tubes.states[:, k + 1, i])
            x[i] = forms.with_symbol(
                forms.add(end, forms.exactly(np.zeros(count))), (3 + k) * n + i
            )
        if not last:
            free = (system.periodic & ~seams)[:, None]
            allowed &= _inside(x, np.where(free, [-np.inf, np.inf], system.state_bounds))
    allowed &= Boxes(dict(zip(system.x, y, strict=True))).decide(stages[-1].forbidden_after).never
    misses = [forms.tight(forms.subtract(*pair)).range for pair in zip(x, aimed, strict=True)]
    cost = forms.tight(cost)
    allowed &= np.isfinite(cost.error)
    return cost, allowed, np.column_stack([np.maximum(-low, high) for low, high in misses])


def _combined(constant: Floats, factors: Floats, parts: Sequence[Form]) -> Form:
    terms = (
        forms.multiply(forms.exactly(f), part) for f, part in zip(factors.T, parts, strict=True)
    )
    return forms.tight(reduce(forms.add, terms, forms.exactly(constant)))


def _inside(values: Sequence[Form], bounds: Floats) -> Mask:
    sides = zip(values, bounds, strict=True)
    return np.all([(v.range.low >= low) & (v.range.high <= high) for v, (low, high) in sides], 0)


def _unwound(system: System, axis: int, state: Form, near: Floats) -> Form:
    """The state less the whole periods that bring it nearest to `near`."""
    if not system.periodic[axis]:
        return state
    period = np.diff(system.state_bounds[axis])[0]
    turns = np.rint((state.centre - near) / period)
    length = forms.flat(outwards(period, period))
    return forms.subtract(state, forms.multiply(length, forms.exactly(turns)))
