"""The lower bound that any multipliers give.

With the limits and the end at their prices nothing is left to constrain, and a Riccati sweep gives
v[k] with v[k](x) <= E[L + v[k + 1]] under every policy. Noise adds <P[k + 1], D[k]> to v[k]. An
entropy e makes the minimum over u a soft one, which adds (e / 2) log det(H[k] / (pi e)). Then

    optimum >= E v[0] - (the target's mean of the end's form) - prices . bounds.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ddot_model.values import Floats
from formulations.gaussian.priced.task import Multipliers, Task
from formulations.gaussian.riccati import cautious_sweep
from formulations.gaussian.stages import EPS, End, positive, symmetric


@dataclass(frozen=True, eq=False)
class Below:
    """A bound, with the value functions P, their gains K and the curvatures H behind it."""

    bound: float
    multipliers: Multipliers
    P: Floats | None = None
    K: Floats | None = None
    H: Floats | None = None


def admissible(task: Task, multipliers: Multipliers) -> Multipliers:
    """The nearest multipliers with the signs that a lower bound needs."""
    end = symmetric(multipliers.end)
    if task.at_most:
        scale = np.sqrt(np.abs(end.diagonal()[1:]))
        scale = np.outer(positive(scale), positive(scale)) * np.outer(scale > 0, scale > 0)
        values, vectors = np.linalg.eigh(end[1:, 1:] / positive(scale) * (scale > 0))
        floor = 8 * len(end) * EPS * np.abs(values).max()
        end[1:, 1:] = symmetric(vectors * values.clip(floor) @ vectors.T) * scale
    return Multipliers(end, multipliers.prices.clip(0))


def lower_bound(task: Task, multipliers: Multipliers, sizes: Floats, price: float) -> Below:
    """`sizes`[k] are the typical sizes of z[k], all positive, and `price` that of the cost."""
    multipliers, (steps, d, size) = admissible(task, multipliers), task.stages.F.shape
    W, diagonal = task.priced(multipliers), np.arange(size)
    W[:, diagonal, diagonal] -= task.pricing_error(multipliers, sizes) / sizes
    stages = replace(task.stages, W=W[:-1])
    swept = cautious_sweep(stages, W[-1, :d, :d], sizes[:-1], sizes.max(axis=0), price)
    if swept is None:
        return Below(-math.inf, multipliers)
    P, B = swept[0].astype(np.float64), stages.F[:, :, d:]
    H = W[:-1, d:, d:] + B.swapaxes(1, 2) @ P[1:] @ B
    noise, unit = task.noise, 2 * (size + task.noise.shape[2]) * EPS
    rise = np.einsum("kij,kij->k", noise, P[1:, 1:, 1:] @ noise)
    rise -= unit * np.einsum("kij,kij->k", np.abs(noise), np.abs(P[1:, 1:, 1:]) @ np.abs(noise))
    if task.entropy:
        terms = np.abs(W[:-1, d:, d:]) + np.abs(B.swapaxes(1, 2)) @ np.abs(P[1:]) @ np.abs(B)
        rise += task.entropy / 2 * _log_dets(H, unit * terms, math.pi * task.entropy)
    rise -= (steps + 2) * EPS * np.abs(rise)
    P[:-1, 0, 0] += np.cumsum(rise[::-1])[::-1]
    parts = [_mean(P[0], task.initial, -1), -2 * np.abs(P[0, 0, 1:]) @ task.mean_error]
    parts += list(-multipliers.prices * task.bounds)
    if task.target is not None:
        parts.append(-_mean(multipliers.end, task.target, +1))
    if not np.isfinite(parts).all():
        return Below(-math.inf, multipliers)
    bound = math.fsum(parts) - 2 * EPS * float(np.abs(parts).sum())
    return Below(bound, multipliers, P, swept[1], H)


def _mean(P: Floats, end: End, side: int) -> float:
    """E xi'P xi about the mean, rounded down if `side` is -1 and up if it is 1."""
    terms = np.append(P[1:, 1:] * end.covariance, P[0, 0])
    return float(terms.sum() + side * 2 * len(P) * EPS * np.abs(terms).sum())


def _log_dets(H: Floats, errors: Floats, unit: float) -> Floats:
    """log det(H[k] / `unit`), rounded down for any H within the `errors`; -inf if there is none."""
    scale = positive(np.sqrt(H.diagonal(axis1=1, axis2=2).clip(0)))
    outer = scale[:, :, None] * scale[:, None, :]
    values = np.linalg.eigvalsh(H / outer) - (errors / outer).sum(axis=2).max(axis=1)[:, None]
    logs = np.hstack([np.log(values.clip(0)), np.log(scale**2 / unit)])
    return np.asarray((logs - 8 * EPS * (1 + np.abs(logs))).sum(axis=1))
