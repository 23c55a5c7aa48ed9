"""An affine policy: its moments, its correction to meet the constraints, and the bound it gives.

The policy is u = K[k] xi + L[k] v, with v standard normal. Each constraint is the mean of a sum
of quadratic forms along its paths, so one backward recursion gives its derivative by all the K[k]
and L[k]. Gauss-Newton steps of least effort then take what is missed down to rounding.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from ddot_model.values import Floats, Mask
from formulations.gaussian.feedback import compressed
from formulations.gaussian.priced.task import COST, Multipliers, Task
from formulations.gaussian.stages import EPS, End, positive

#: A policy counts only if it misses no constraint by more than this share of its terms.
ALLOWED_MISS = 1e-11
#: Where the target has no spread, a miss is measured against this share of the states' size.
_FLAT = 3e-2
_MOST_STEPS = 40


@dataclass(frozen=True, eq=False)
class Law:
    K: Floats
    L: Floats

    def lift(self, k: int) -> Floats:
        """z[k] in terms of (xi[k], v)."""
        m, d = self.K.shape[1:]
        lift = np.eye(d + m)
        lift[d:, :d], lift[d:, d:] = self.K[k], self.L[k]
        return lift


@dataclass(frozen=True, eq=False)
class Above:
    """A bound, the policy that costs so much, and z[k] = Z[k] (1, uncorrelated unit variables)."""

    bound: float
    law: Law
    Z: Floats
    miss: float = math.inf


@dataclass(frozen=True, eq=False)
class _Misses:
    """Constraints that should hold with equality: the limits `tight`, then forms in xi[S].

    `amounts` are in units of the `scales` for the limits. `worst` is the largest violation of any
    constraint, and `worth` what all the violations save at their prices.
    """

    tight: Mask
    scales: Floats
    forms: Floats
    amounts: Floats
    worst: float
    worth: float


def rolled(task: Task, law: Law) -> Floats:
    """Z[k] for k = 0, ..., S. The first column is the mean, and the others are a factor."""
    (steps, d, size), start = task.stages.F.shape, task.initial.factor
    Z = np.zeros((steps + 1, size, size))
    Z[:, 0, 0], Z[0, 1:d, 1 : 1 + start.shape[1]] = 1, start
    for k, F in enumerate(task.stages.F):
        Z[k, d:, :d], Z[k, d:, d:] = law.K[k] @ Z[k, :d, :d], law.L[k]
        after = F[1:] @ Z[k]
        Z[k + 1, 1:d, 0] = after[:, 0]
        Z[k + 1, 1:d, 1:d] = compressed(np.hstack([after[:, 1:], task.noise[k]]))
    return Z


def cost_terms(task: Task, law: Law, Z: Floats) -> Floats:
    """Numbers that add up to the policy's cost."""
    costs = np.einsum("kij,kij->k", Z[:-1], task.stages.W @ Z[:-1])
    parts = [costs, _term_means(task, Z)[task.terms.owner == COST]]
    if task.entropy:
        volume = law.L.shape[1] / 2 * math.log(2 * math.pi * math.e)
        parts += [-task.entropy * np.linalg.slogdet(law.L)[1], 0 * costs - task.entropy * volume]
    return np.concatenate(parts)


def upper_bound(task: Task, law: Law, multipliers: Multipliers, root: Floats) -> Above:
    """The cost of the corrected policy; infinite if it cannot be corrected.

    A change `root`[k] w of the control counts as the effort |w|^2. The multipliers say which
    inequalities to make tight, and price the rounding that is left.
    """
    Z = rolled(task, law)
    if not np.isfinite(Z).all():
        return Above(math.inf, law, Z)
    misses, setbacks = _misses(task, Z, multipliers, tighten=True), 0
    best = (misses, law, Z)
    for count in range(_MOST_STEPS):
        if np.abs(misses.amounts).max(initial=0) <= 4 * EPS or setbacks > 3:
            break
        law = _corrected(task, law, Z, misses, root)
        if not np.isfinite(Z := rolled(task, law)).all():
            break
        before = np.abs(misses.amounts).max()
        misses = _misses(task, Z, multipliers, tighten=count < 3)
        if misses.worst <= max(best[0].worst, ALLOWED_MISS / 100):
            best = (misses, law, Z)
        if not np.abs(misses.amounts).max(initial=0) < 0.9 * before:
            setbacks += 4 if best[0].worst < ALLOWED_MISS else 1
    misses, law, Z = best
    costs = cost_terms(task, law, Z)
    error = 4 * misses.worth + _rounding(task, law, Z, multipliers) + 8 * EPS * np.abs(costs).sum()
    if not (misses.worst <= ALLOWED_MISS and np.isfinite(error)):
        return Above(math.inf, law, Z, misses.worst)
    return Above(math.fsum(costs) + float(error), law, Z, misses.worst)


def target_axes(target: End, sizes: Floats) -> Floats:
    """Rows that whiten the target, then rows for where it is flat, for states of these sizes."""
    flat = target.flat / positive(_FLAT * np.abs(target.flat) @ sizes)[:, None]
    return np.vstack([target.whiten, flat])


def raised(sizes: Floats) -> Floats:
    """Sizes by stage, with those that have died out or are just about to grow kept above 0."""
    reached = np.maximum.accumulate(sizes)
    return np.maximum(sizes, 1e-3 * np.vstack([reached[1:], reached[-1]]))


def _term_means(task: Task, Z: Floats) -> Floats:
    own = Z[task.terms.stage]
    return np.asarray(np.einsum("tij,tij->t", own, task.terms.forms @ own))


def _misses(task: Task, Z: Floats, multipliers: Multipliers, tighten: bool) -> _Misses:
    d, terms, sizes = task.stages.d, task.terms, np.linalg.norm(Z, axis=2)
    own = raised(sizes)[terms.stage]
    scales = task.by_limit(np.einsum("ti,tij,tj->t", own, np.abs(terms.forms), own))
    scales = positive(scales + np.abs(task.bounds))
    excess = task.by_limit(_term_means(task, Z)) - task.bounds
    price = np.einsum("ki,kij,kj->", sizes[:-1], np.abs(task.stages.W), sizes[:-1]) or 1.0
    # Of a slack and its price one should vanish, and the smaller is taken to be that one.
    pull = tighten * multipliers.prices * scales / price
    tight = excess / scales >= -np.maximum(pull, ALLOWED_MISS)
    worst, worth = (excess / scales).max(initial=0), multipliers.prices @ excess.clip(0)
    forms, amounts = [], list((excess / scales)[tight])
    if task.target is not None:
        travel = np.abs(task.stages.states - task.target.mean).max(axis=0)
        spread = np.maximum(sizes[:, 1:d].max(axis=0), 1e-3 * travel)
        axes = target_axes(task.target, np.where(spread > 0, spread, spread.max() or 1.0))
        end, one = axes @ Z[-1, 1:d], np.eye(d)[0]
        gap = end @ end.T - np.diag(np.arange(d - 1) < task.target.rank)
        values, vectors = np.linalg.eigh(gap)
        rows, back = np.pad(vectors.T @ axes, ((0, 0), (1, 0))), np.linalg.inv(axes)
        prices = np.einsum("ji,jk,ki->i", back @ vectors, multipliers.end[1:, 1:], back @ vectors)
        over = values.clip(0) if task.at_most else np.abs(values)
        held = np.flatnonzero(
            (values >= -np.maximum(tighten * prices / price, ALLOWED_MISS)) | (not task.at_most)
        )
        forms += [np.outer(one, row) for row in rows]
        amounts += list(vectors.T @ end[:, 0])
        forms += [np.outer(rows[i], rows[j]) for i in held for j in held if i <= j]
        amounts += [values[i] * (i == j) for i in held for j in held if i <= j]
        worst = max(worst, over.max(), np.abs(end[:, 0]).max())
        worth += np.abs(prices) @ over + 2 * np.abs(multipliers.end[0, 1:]) @ np.abs(Z[-1, 1:d, 0])
    stack = np.reshape(forms, (-1, d, d))
    stack = (stack + stack.swapaxes(1, 2)) / 2
    return _Misses(tight, scales, stack, np.array(amounts), float(worst), float(worth))


def _corrected(task: Task, law: Law, Z: Floats, misses: _Misses, root: Floats) -> Law:
    """One Gauss-Newton step. V holds what is still to come of each constraint, as a form in xi."""
    (steps, d, size), terms = task.stages.F.shape, task.terms
    place, count = np.cumsum(misses.tight) - 1, len(misses.amounts)
    used = np.append(misses.tight, False)[terms.owner]
    slopes = np.empty((count, steps, size - d, size))
    jacobian, M = np.empty_like(slopes), np.zeros((count, size, size))
    M[count - len(misses.forms) :, :d, :d] = misses.forms
    for k in reversed(range(steps + 1)):
        own = np.flatnonzero(used & (terms.stage == k))
        M[place[terms.owner[own]]] += terms.forms[own] / misses.scales[terms.owner[own], None, None]
        if k < steps:
            lift = law.lift(k)
            slopes[:, k] = root[k].T @ M[:, d:] @ lift
            jacobian[:, k] = 2 * slopes[:, k] @ block_diag(Z[k, :d, :d], np.eye(size - d))
        V = M[:, :d, :d] if k == steps else lift[:, :d].T @ M @ lift[:, :d]
        M = task.stages.F[k - 1].T @ V @ task.stages.F[k - 1]
    jacobian = jacobian.reshape(count, -1)
    if not np.isfinite(jacobian).all():
        return law
    # A row that is only rounding belongs to a constraint that no control affects.
    norms = np.linalg.norm(jacobian, axis=1)
    norms = positive(np.maximum(norms, 1e-6 * norms.max()))
    left, values, _ = np.linalg.svd(jacobian / norms[:, None], full_matrices=False)
    left, values = left[:, values > 1e-7], values[values > 1e-7]
    weights = left @ (left.T @ (misses.amounts / norms) / values**2) / norms
    step = root @ np.tensordot(weights, slopes, 1)
    return Law(law.K - step[:, :, :d], law.L - step[:, :, d:])


def _rounding(task: Task, law: Law, Z: Floats, multipliers: Multipliers) -> float:
    """To first order, what the errors of `rolled` and of the data do to the priced cost."""
    stages, W, sizes = task.stages, task.priced(multipliers), np.linalg.norm(Z, axis=2)
    (steps, d, size), V = stages.F.shape, W[-1, : stages.d, : stages.d]
    unit = 2 * (size + task.noise.shape[2]) * EPS
    error = unit * np.einsum("ki,kij,kj->", sizes, np.abs(W), sizes)
    error += (task.pricing_error(multipliers, sizes) * sizes).sum()
    error += 2 * (stages.slope_error * np.abs(Z[:-1, :, 0])).sum()
    for k in reversed(range(steps)):
        F, gain = stages.F[k], law.lift(k)[:, :d]
        slips = unit * (np.abs(F) @ sizes[k] + sizes[k + 1, :d]) + stages.drift_error[k]
        error += 2 * slips[1:] @ np.linalg.norm(V[1:] @ Z[k + 1, :d], axis=1)
        M = W[k] + F.T @ V @ F
        slips = unit * np.abs(law.K[k]) @ sizes[k, :d]
        error += 2 * slips @ np.linalg.norm(M[d:] @ Z[k], axis=1)
        V = gain.T @ M @ gain
    error += 2 * unit * sizes[0, 1:d] @ np.linalg.norm(V[1:] @ Z[0, :d], axis=1)
    return float(error + 2 * np.abs(V[0, 1:]) @ task.mean_error)
