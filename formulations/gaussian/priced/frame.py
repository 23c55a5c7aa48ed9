"""The `Moments` of a task, as written or in coordinates that suit a solver, and the way back.

In both, what belongs to the last state is folded into the last stage, so that P[S] is the end's
multiplier alone. A solver gets coordinates in which a reference policy has Z[k] = I: the state is
whitened, and so is what its regression leaves of the control.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from ddot_model.values import Floats
from formulations.gaussian.feedback import compressed
from formulations.gaussian.moments import Moments, whitening
from formulations.gaussian.priced.guess import Guess
from formulations.gaussian.priced.policy import Law, rolled
from formulations.gaussian.priced.task import COST, Multipliers, Task
from formulations.gaussian.stages import positive, symmetric

#: The share of the last reference in the next one, which keeps all directions in view.
_BLEND = 1e-4


@dataclass(frozen=True, eq=False)
class Frame:
    """A task about a reference policy's mean path, and a factor of its deviations at each stage.

    `slopes`[k] is about half the gradient of v[k] on that path. Linear value functions with those
    slopes are taken off the cost, so that large means do not hide the covariances.
    """

    task: Task
    factors: Floats
    slopes: Floats


@dataclass(frozen=True, eq=False)
class Scaled:
    """A program whose optimum is (the task's - `offset`) / `price`, with z[k] = `bases`[k] zeta.

    Attributes
    ----------
    whiten
        For each stage, the rows that turn xi into the first entries of zeta.
    linear
        The part of the end's multiplier that has been put into the cost.
    scales
        What each limit has been divided by.
    """

    frame: Frame
    moments: Moments
    bases: list[Floats]
    whiten: list[Floats]
    price: float
    offset: float
    linear: Floats
    scales: Floats

    def multipliers(self, P: Floats, prices: Floats) -> Multipliers:
        """Those of the task, from the program's P[S] and prices."""
        end = self.linear + self.price * self.whiten[-1].T @ P @ self.whiten[-1]
        end[0, 0] = 0
        return Multipliers(end, self.price * prices / self.scales)

    def factors(self, Z: list[Floats]) -> list[Floats]:
        """For each of the program's Z[k], its mean and then a factor of its covariance."""
        found = []
        for each in map(symmetric, Z):
            mean = np.r_[1.0, each[1:, 0]]
            values, vectors = np.linalg.eigh((each - np.outer(mean, mean))[1:, 1:])
            factor = np.pad(vectors * np.sqrt(values.clip(0)), ((1, 0), (0, 0)))
            found.append(np.column_stack([mean, factor]))
        return found

    def law(self, Z: list[Floats], floor: float) -> Law:
        """The policy with these moments, less the noise whose variance is below the `floor`."""
        d, gains, noises = self.frame.task.stages.d, [], []
        for factor, basis, whiten in zip(self.factors(Z), self.bases, self.whiten, strict=False):
            x, u = factor[1 : len(whiten)], factor[len(whiten) :]
            K = u[:, 1:] @ np.linalg.pinv(np.vstack([x[:, 1:], 1e-5 * np.eye(len(factor) - 1)]))
            K = K[:, : len(x)]
            left, values, _ = np.linalg.svd((u - K @ x)[:, 1:], full_matrices=False)
            gain = np.column_stack([u[:, 0] - K @ x[:, 0], K])
            gains.append(basis[d:] @ np.vstack([whiten, gain @ whiten]))
            noises.append(basis[d:, len(whiten) :] @ (left * values * (values**2 > floor)))
        return Law(np.array(gains), np.array(noises))

    def refocused(self, origin: Task, Z: list[Floats], P: Floats | None) -> Frame:
        """The frame about an answer, which has the value functions P if they are known."""
        frame, task, d = self.frame, self.frame.task, origin.stages.d
        moves = np.zeros((*task.path.shape, task.path.shape[1]))
        for move, basis, factor in zip(moves, self.bases, self.factors(Z), strict=False):
            move[:, : len(factor)] = basis @ factor
        moves[-1, :d] = task.stages.F[-1] @ moves[-2]
        factors = np.concatenate([moves[:, 1:, 1:], np.sqrt(_BLEND) * frame.factors], axis=2)
        means = task.path + moves[:, :, 0]
        moved = origin.about(means[:, 1:d], means[:-1, d:])
        shift = np.column_stack([np.ones(len(means)), moved.stages.states - task.stages.states])
        slopes = frame.slopes if P is None else np.einsum("kij,kj->ki", P[:, 1:], shift)
        return Frame(moved, factors, slopes)


def first_frame(guess: Guess) -> Frame:
    """The guess's policy, with noise in every control that costs about as much as all else."""
    law = guess.law(2 * guess.price / guess.task.stages.controls.size)
    return Frame(guess.task, rolled(guess.task, law)[:, 1:, 1:], guess.sweep.P[:, 1:, 0])


def as_written(task: Task) -> Moments:
    """The program in the user's units, for a task about the origin."""
    (steps, d, size), target = task.stages.F.shape, task.target
    whiten = [*[np.eye(d)] * steps, np.eye(1 if target is None else d, d)]
    data = _in_coordinates(task, [np.eye(size)] * steps, whiten)
    last = np.ones((1, 1)) if target is None else target.moments()
    return replace(data, initial=task.initial.moments(), target=last)


def well_scaled(frame: Frame) -> Scaled:
    task, d = frame.task, frame.task.stages.d
    bases, whiten = _coordinates(frame)
    slopes = np.zeros((len(whiten), d, d))
    slopes[:, 0, 1:] = slopes[:, 1:, 0] = frame.slopes
    # The terminal cost is in the last stage already, and brings its own slope.
    terminal = task.priced(task.unpriced)[-1, 0, 1:d]
    slopes[-1, 0, 1:] = slopes[-1, 1:, 0] = (frame.slopes[-1] - terminal) * (
        task.target is not None
    )
    data, W = _in_coordinates(task, bases, whiten), []
    for k, (F, basis) in enumerate(zip(task.stages.F, bases, strict=True)):
        here, there = basis[:d], F @ basis
        W.append(symmetric(data.W[k] + there.T @ slopes[k + 1] @ there - here.T @ slopes[k] @ here))
    offset = float(sum(each[0, 0] for each in W))
    for each, basis, rows in zip(W, bases, whiten, strict=False):
        each[0, 0] = 0
        if task.entropy:
            offset -= task.entropy * np.linalg.slogdet(basis[d:, len(rows) :])[1]
    price = max(task.entropy, *(float(np.abs(each).max()) for each in W)) or 1.0
    limits, scales = [], []
    for forms, bound in data.limits:
        for C in forms.values():
            bound, C[0, 0] = bound - C[0, 0], 0
        scales.append(max(abs(bound), *(np.abs(C).max() for C in forms.values())) or 1.0)
        limits.append(({k: C / scales[-1] for k, C in forms.items()}, bound / scales[-1]))
    data = replace(
        data, W=[each / price for each in W], limits=limits, entropy=task.entropy / price
    )
    return Scaled(frame, data, bases, whiten, price, offset, slopes[-1], np.array(scales))


def _coordinates(frame: Frame) -> tuple[list[Floats], list[Floats]]:
    """The bases, and the rows that whiten xi. Directions that the reference misses are left out."""
    task, n = frame.task, frame.task.stages.d - 1
    sizes = np.linalg.norm(frame.factors[:, :n], axis=2)
    # A state can hold no more rounding than the terms that it was computed from.
    terms = np.abs(task.stages.F[:, 1:, 1:]) @ np.linalg.norm(frame.factors[:-1], axis=2)[..., None]
    sizes[1:] = np.maximum(sizes[1:], 1e-4 * terms[..., 0])
    bases, whiten = [], []
    for k, factor in enumerate(frame.factors[:-1]):
        basis, rows = whitening(factor[:n], positive(sizes[k]))
        if not k:
            basis, rows = task.initial.factor, task.initial.whiten
        white = rows @ factor[:n]
        gain = np.linalg.lstsq(white.T, factor[n:].T, rcond=None)[0].T
        bases.append(block_diag(1.0, basis, compressed(factor[n:] - gain @ white)))
        bases[-1][1 + n :, 1 : 1 + len(rows)] = gain
        whiten.append(block_diag(1.0, rows))
    rows = np.zeros((0, n))
    if task.target is not None:
        ends = [
            task.target.factor,
            frame.factors[-1, :n],
            task.noise[-1],
            task.stages.F[-1, 1:, :1],
        ]
        scale = np.maximum(np.linalg.norm(np.hstack(ends), axis=1), sizes[-1])
        rows = whitening(np.hstack(ends), positive(scale))[1]
    return bases, [*whiten, block_diag(1.0, rows)]


def _in_coordinates(task: Task, bases: list[Floats], whiten: list[Floats]) -> Moments:
    """The program for z[k] = `bases`[k] zeta, about the means of both ends."""
    (steps, d, _), noise = task.stages.F.shape, np.pad(task.noise, ((0, 0), (1, 0), (0, 0)))
    W = [basis.T @ cost @ basis for basis, cost in zip(bases, task.stages.W, strict=True)]
    limits = [(dict[int, Floats](), float(bound)) for bound in task.bounds]
    last = task.stages.F[-1] @ bases[-1]
    for owner, k, C in task.terms.listed():
        if k == steps:
            form = last.T @ C[:d, :d] @ last
            form[0, 0] += (noise[-1] * (C[:d, :d] @ noise[-1])).sum()
        else:
            form = bases[k].T @ C @ bases[k]
        k = min(k, steps - 1)
        if owner == COST:
            W[k] = W[k] + form
        else:
            limits[owner][0][k] = limits[owner][0].get(k, 0) + symmetric(form)
    spread = [rows @ each for rows, each in zip(whiten[1:], noise, strict=True)]
    wanted = whiten[-1] @ block_diag(1.0, (task.target or task.initial).factor)
    return Moments(
        E=[np.eye(len(rows), len(each)) for rows, each in zip(whiten, W, strict=False)],
        F=[rows @ F @ each for rows, F, each in zip(whiten[1:], task.stages.F, bases, strict=True)],
        W=[*map(symmetric, W)],
        initial=np.eye(len(whiten[0])),
        target=wanted @ wanted.T,
        D={k: each @ each.T for k, each in enumerate(spread) if each.any()},
        limits=limits,
        entropy=task.entropy,
        at_most=task.at_most,
    )
