"""A first policy that is stable and meets the target's mean, from which the rest takes its units.

It solves the problem in which the target is only a penalty, and the limits are left out unless the
cost has no minimum without them. With a free end and no limits, that is the problem itself.
"""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy.linalg import block_diag

from ddot_model.errors import Unavailable
from ddot_model.values import Floats, Mask
from formulations.core.formulation import premise
from formulations.gaussian.priced.policy import Law, rolled, target_axes
from formulations.gaussian.priced.task import Multipliers, Task, is_convex
from formulations.gaussian.riccati import Sweep, closed_loop, sweep
from formulations.gaussian.stages import one_thread, positive
from formulations.gaussian.steering import first_guess

_UNBOUNDED = (
    "it needs a cost that has a minimum, and none was found: the cost is not convex in the "
    "controls, or the numbers overflow"
)
_ENDLESS_ENTROPY = (
    "the cost has no minimum: some control costs nothing and changes nothing that is paid for, so "
    "its entropy can grow without end"
)


@dataclass(frozen=True, eq=False)
class Guess:
    """The task about the origin and about the guess's mean path, and the sweep that gave that.

    Attributes
    ----------
    safe
        Multipliers well inside the set of those that give a lower bound.
    units, price
        The typical sizes of the entries of z, and of the total cost.
    """

    origin: Task
    task: Task
    multipliers: Multipliers
    safe: Multipliers
    sweep: Sweep
    units: Floats
    price: float

    def law(self, entropy: float) -> Law:
        """The policy, as random as this weight on its entropy would make it."""
        return Law(self.sweep.K, np.sqrt(entropy / 2) * self.sweep.root)


def guess_for(origin: Task) -> Guess:
    """Raises `Unavailable` if the cost has no minimum."""
    with premise(), np.errstate(all="ignore"), one_thread(origin.stages.W.shape[1]):
        return _guess(origin)


def _guess(origin: Task) -> Guess:
    steps, d, size = origin.stages.F.shape
    last = origin.target or origin.initial
    task = origin.about(
        np.linspace(origin.initial.mean, last.mean, steps + 1), origin.stages.controls
    )
    units, price = _units(task)
    penalty, sizes = _penalty(task, units, price), np.broadcast_to(units, (steps, size))
    for factor, limited in product((1, 1e2, 1e4, 1e-4, 1e6, 1e-8, 1e8), (0, 1)):
        multipliers = Multipliers(factor * penalty.end, factor * limited * penalty.prices)
        swept = _swept(task, multipliers, sizes)
        if swept is not None and not (swept[1].any() and not limited and penalty.prices.any()):
            break
    if swept is None:
        raise Unavailable(_UNBOUNDED)
    if swept[1].any() and task.entropy:
        raise Unavailable(_ENDLESS_ENTROPY)
    if swept[1].any() and _idle_in_limits(task, multipliers, penalty, swept[1], sizes):
        origin = replace(origin, stages=origin.stages.without(swept[1], price))
    for _ in range(2):
        multipliers = _aimed(task, multipliers, swept[0])
        swept = _swept(task, multipliers, sizes) or swept
        means = task.path + rolled(task, Law(swept[0].K, 0 * swept[0].root))[:, :, 0]
        if not np.isfinite(means).all():
            raise Unavailable(_UNBOUNDED)
        task = origin.about(means[:, 1:d], means[:-1, d:])
        if (swept := _swept(task, multipliers, sizes)) is None:
            raise Unavailable(_UNBOUNDED)
    found, idle = swept
    root = found.root + idle[:, :, None] * np.diag(units[d:] / np.sqrt(price))
    safe = Multipliers(multipliers.end, multipliers.prices + penalty.prices)
    return Guess(origin, task, multipliers, safe, replace(found, root=root), units, price)


def _swept(task: Task, multipliers: Multipliers, sizes: Floats) -> tuple[Sweep, Mask] | None:
    W, d = task.priced(multipliers), task.stages.d
    return sweep(replace(task.stages, W=W[:-1]), W[-1, :d, :d], sizes)


def _idle_in_limits(
    task: Task, multipliers: Multipliers, penalty: Multipliers, idle: Mask, sizes: Floats
) -> bool:
    """Whether no limit can tell the `idle` controls from those that stand in for them."""
    if not len(task.bounds):
        return True
    if not all(is_convex(C[:, 1:, 1:]).all() for C in (task.stages.W, task.terms.forms)):
        return False
    # Convex forms cannot cancel each other, and at uneven prices linear ones do not either.
    slopes = task.by_limit(np.abs(task.terms.forms[:, 0, 1:]) @ sizes[0, 1:])
    cost = sizes[0] @ np.abs(task.priced(multipliers)).max(axis=0) @ sizes[0]
    prices = np.where(task.convex, penalty.prices, cost / positive(slopes))
    prices = prices * np.random.default_rng(0).uniform(1, 2, len(prices))
    swept = _swept(task, replace(multipliers, prices=prices), sizes)
    return swept is not None and bool((swept[1] == idle).all())


def _units(task: Task) -> tuple[Floats, float]:
    noise = np.diag(np.linalg.norm(task.noise, axis=2).max(axis=0))
    start = replace(task.initial, factor=np.hstack([task.initial.factor, noise]))
    last = task.target or start
    # A bound on the covariance may be far wider than the covariance ever is.
    last = replace(last, factor=0 * last.factor) if task.at_most else last
    units, price = first_guess(task.stages, start, last)
    if not task.stages.W.any():
        price = float(units @ np.abs(task.priced(task.unpriced)[-1]) @ units) or price
    return units, max(price, task.entropy * task.stages.controls.size)


def _penalty(task: Task, units: Floats, price: float) -> Multipliers:
    """Multipliers under which the end, and the convex limits together, cost about the `price`."""
    end = task.unpriced.end
    if task.target is not None:
        axes = target_axes(task.target, 1e-2 * units[1 : task.stages.d])
        end = block_diag(0.0, price * axes.T @ axes)
    curvatures = task.by_limit(units[1:] @ np.abs(task.terms.forms[:, 1:, 1:]) @ units[1:])
    return Multipliers(end, price * task.convex / positive(curvatures * task.convex.sum()))


def _aimed(task: Task, multipliers: Multipliers, found: Sweep) -> Multipliers:
    """The multipliers with the linear part that brings the last mean to the target's."""
    if task.target is None:
        return multipliers
    d, transition, responses = task.stages.d, np.eye(task.stages.d), []
    loops = closed_loop(task.stages, found.K)
    for F, loop, root in zip(task.stages.F[::-1], loops[::-1], found.root[::-1], strict=True):
        responses.append(transition[1:] @ F[:, d:] @ root)
        transition = transition @ loop
    if not np.isfinite(response := np.hstack(responses)).all():
        return multipliers
    norms = positive(np.linalg.norm(response, axis=1))
    effort = np.linalg.pinv(response / norms[:, None], 1e-10) / norms
    end = multipliers.end.copy()
    end[0, 1:] = end[1:, 0] = end[0, 1:] + effort.T @ (effort @ transition[1:, 0])
    return replace(multipliers, end=end)
