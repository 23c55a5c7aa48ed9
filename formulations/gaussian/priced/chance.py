"""Chance constraints on half-spaces, through affine feedback.

Under an affine policy h = row . z has a mean mu and a deviation sigma, and h > 0 has probability
at most r if mu + kappa(r) sigma <= 0. For Gaussians kappa is the normal quantile, and for other
laws Cantelli's inequality gives it. For any s > 0, sigma <= (sigma^2 + s^2) / (2 s), which is
linear in the covariance. So a semidefinite program is solved in turn with s set to its last sigma.

At the end each event becomes a quadratic limit that implies it, and that touches it at the policy
found. Other policies may be cheaper, so the optimum under those limits is only an upper bound.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from ddot_model.values import Floats, Indices
from formulations.core.formulation import SolverFailed
from formulations.core.run import Run
from formulations.gaussian.model import answered, call_solver, second_moments
from formulations.gaussian.priced.frame import Scaled, first_frame, well_scaled
from formulations.gaussian.priced.guess import Guess
from formulations.gaussian.priced.reading import Chance
from formulations.gaussian.priced.task import Task, Terms
from formulations.gaussian.stages import EPS

_MOST_ROUNDS = 40
#: The rounds end when one gains less than this share of the cost.
_SETTLED = 1e-6
#: In the solver's units: what breaking an event's inequality costs, and the least s.
_PENALTY, _LEAST = 1e3, 1e-5


@dataclass(frozen=True, eq=False)
class Events:
    """All half-spaces in one list. `owner` is the place of each one's constraint in `chances`."""

    chances: list[Chance]
    owner: Indices
    stage: Indices
    rows: Floats

    @classmethod
    def of(cls, chances: list[Chance]) -> "Events":
        owner = np.repeat(np.arange(len(chances)), [len(each.stages) for each in chances])
        stage = np.array([k for each in chances for k in each.stages], dtype=np.intp)
        rows = np.concatenate([each.rows for each in chances] or [np.zeros((0, 1))])
        return cls(chances, owner, stage, rows)

    @property
    def allowed(self) -> Floats:
        return np.array([each.allowed for each in self.chances])

    def totals(self, values: Floats) -> Floats:
        return np.bincount(self.owner, values, len(self.chances)).astype(float)

    def about(self, task: Task) -> Floats:
        """The rows for deviations from the task's path."""
        rows = self.rows.copy()
        rows[:, 0] = (self.rows.astype(np.longdouble) * task.path[self.stage]).sum(axis=1)
        return rows

    def risks(self, task: Task, Z: Floats) -> Floats:
        """The probability of each event, or a bound on it, for z[k] = Z[k] (1, unit variables)."""
        h = np.einsum("ei,eij->ej", self.about(task), Z[self.stage])
        closed = np.array([each.closed for each in self.chances])[self.owner]
        return _risk(h[:, 0], np.linalg.norm(h[:, 1:], axis=1), closed, task.gaussian)

    def kept(self, task: Task, Z: Floats) -> bool:
        return not self.chances or bool((self.totals(self.risks(task, Z)) <= self.allowed).all())


@dataclass(frozen=True, eq=False)
class Restriction:
    """A task whose last limits imply the chance constraints, one for each event.

    `rates` is how far each of those is eased for a unit more of its constraint's probability.
    """

    task: Task
    rates: Floats


def without_settled(task: Task, chances: list[Chance]) -> tuple[Events, str | None]:
    """The events that a policy can affect, and a witness if the others are too likely already."""
    d, steps, left = task.stages.d, len(task.stages.F), []
    ends = {0: task.initial} | ({steps: task.target} if task.target and not task.at_most else {})
    for chance in chances:
        risk, open_ = 0.0, np.ones(len(chance.stages), dtype=bool)
        for i, (k, row) in enumerate(zip(chance.stages, chance.rows, strict=True)):
            if (k in ends or not row[1:d].any()) and not row[d:].any():
                end = ends.get(k, task.initial)
                mean, std = (
                    row[0] + row[1:d] @ end.mean,
                    np.linalg.norm(row[1:d] @ end.factor),
                )
                risk += float(_risk(mean, std, chance.closed, task.gaussian))
                open_[i] = False
        if risk > chance.allowed * (1 + 1e-9) and task.gaussian:
            return Events.of([]), (
                f"the marginals alone give {chance.name} the risk {risk:.6g}, which no control can "
                f"change, but it allows {chance.allowed:.6g}"
            )
        allowed, stages = chance.allowed - risk, np.array(chance.stages)[open_].tolist()
        if allowed < -1e-11 * chance.allowed or 0 < len(stages) > allowed:
            left.append(replace(chance, stages=stages, rows=chance.rows[open_], allowed=allowed))
    return Events.of(left), None


def restricted(guess: Guess, events: Events, run: Run) -> Restriction | None:
    """The limits about the best affine policy that is found; None if none keeps the constraints."""
    if (events.allowed <= 0).any():
        return None
    scaled, gaussian = well_scaled(first_frame(guess)), guess.task.gaussian
    program = _Program(scaled, events)
    shares = (events.allowed / events.totals(np.ones(len(events.owner))))[events.owner]
    s, last, best = np.ones(len(shares)), math.inf, None
    for _ in range(_MOST_ROUNDS):
        if run.should_stop() or (found := program.solve(_kappa(shares, gaussian), s, run)) is None:
            break
        mu, sigma, broken, value = found
        if not broken:
            best = (mu * program.scales, s * program.scales, shares)
        cost = scaled.offset + scaled.price * value
        if abs(last - cost) <= _SETTLED * abs(cost):
            break
        # Risk that an event does not use goes to the others of its sum.
        wanted = shares + 3 * np.minimum(_risk(mu, sigma, False, gaussian), shares)
        shares = np.maximum(wanted / events.totals(wanted)[events.owner], 1e-9)
        shares *= (events.allowed / events.totals(shares))[events.owner]
        s, last = np.maximum(sigma, np.maximum(s / 30, _LEAST)), cost
    return None if best is None else _tangent(guess.origin, events, *best)


class _Program:
    """The means and the covariances as separate variables, so that both enter convexly."""

    def __init__(self, scaled: Scaled, events: Events) -> None:
        import cvxpy as cp

        data, task = scaled.moments, scaled.frame.task
        sides, states = [len(W) - 1 for W in data.W], [len(E) - 1 for E in data.E]
        Z, bonus = second_moments(sides, states, data.entropy)
        means = [cp.hstack([np.ones(1), cp.Variable(side)]) for side in sides]

        def expected(C: Floats, k: int) -> Any:
            values, vectors = np.linalg.eigh(C[1:, 1:])
            square = cp.sum_squares((vectors * np.sqrt(values.clip(0))).T @ means[k][1:])
            return C[0, 0] + 2 * C[0, 1:] @ means[k][1:] + square + cp.trace(C[1:, 1:] @ Z[k])

        rules, mean, spread = [], np.zeros(states[0]), np.eye(states[0])
        for k, (F, n) in enumerate(zip(data.F, states, strict=True)):
            if n:
                rules += [
                    means[k][1 : 1 + n] == mean,
                    (Z[k][:n, :n] - spread)[np.triu_indices(n)] == 0,
                ]
            if len(F) > 1:
                mean = F[1:] @ means[k]
                spread = F[1:, 1:] @ Z[k] @ F[1:, 1:].T + data.D.get(k, 0 * F @ F.T)[1:, 1:]
        if n := len(data.target) - 1:
            room: Any = data.target[1:, 1:] - spread
            rules += [mean == 0, room >> 0 if data.at_most else room[np.triu_indices(n)] == 0]
        for forms, bound in data.limits:
            rules.append(cp.sum([expected(C, k) for k, C in forms.items()]) <= bound)

        mu, variance, scales = [], [], []
        for k, row in zip(events.stage.tolist(), events.about(task), strict=True):
            noise = np.zeros(1)
            if k == len(sides):
                k, noise = k - 1, row[1 : task.stages.d] @ task.noise[-1]
                row = row[: task.stages.d] @ task.stages.F[-1]
            own = row @ scaled.bases[k]
            scales.append(float(np.linalg.norm(np.r_[own[1:], noise])) or 1.0)
            own, noise = own / scales[-1], noise / scales[-1]
            mu.append(own @ means[k])
            variance.append(own[1:] @ Z[k] @ own[1:] + noise @ noise)
        self.mu, self.variance, self.scales = cp.hstack(mu), cp.hstack(variance), np.array(scales)
        self.slope, self.level = cp.Parameter(len(mu), nonneg=True), cp.Parameter(len(mu))
        self.broken = cp.Variable(len(mu), nonneg=True)
        rules.append(self.mu + cp.multiply(self.slope, self.variance) + self.level <= self.broken)
        cost = cp.sum([expected(W, k) for k, W in enumerate(data.W)]) - bonus
        self.problem = cp.Problem(cp.Minimize(cost + _PENALTY * cp.sum(self.broken)), rules)

    def solve(
        self, kappa: Floats, s: Floats, run: Run
    ) -> tuple[Floats, Floats, bool, float] | None:
        """mu and sigma of each event, whether any inequality is broken, and the objective."""
        self.slope.value, self.level.value = kappa / (2 * s), kappa * s / 2
        try:
            status = call_solver(self.problem, run)[0]
        except SolverFailed:
            return None
        if status not in ("optimal", "stopped") or not answered(self.problem):
            return None
        sigma, broken = np.sqrt(self.variance.value.clip(0)), self.broken.value.max() > 1e-7
        return self.mu.value, sigma, bool(broken), float(self.problem.value)


def _tangent(origin: Task, events: Events, mu: Floats, s: Floats, shares: Floats) -> Restriction:
    """E[h + kappa ((h - mu)^2 + s^2) / (2 s)] <= 0 for each event, as sigma^2 <= E (h - mu)^2."""
    kappa, terms = _kappa(shares, origin.gaussian), origin.terms.listed()
    for i, (k, row) in enumerate(zip(events.stage.tolist(), events.rows, strict=True)):
        one = np.eye(len(row), dtype=np.longdouble)[0]
        centred = row - mu[i] * one
        form = kappa[i] / (2 * s[i]) * (np.outer(centred, centred) + s[i] ** 2 * np.outer(one, one))
        terms.append(
            (len(origin.bounds) + i, k, form + (np.outer(one, row) + np.outer(row, one)) / 2)
        )
    names = tuple(events.chances[j].name for j in events.owner)
    bounds = np.append(origin.bounds, np.zeros(len(names)))
    task = replace(origin, terms=Terms.of(terms), bounds=bounds, names=origin.names + names)
    easing = (kappa - _kappa(shares * (1 + 1e-6), origin.gaussian)) / 1e-6
    return Restriction(task, s * easing / events.allowed[events.owner])


def _kappa(risk: Floats, gaussian: bool) -> Floats:
    """With a margin for rounding. It stays positive, where the constraint is convex."""
    risk = risk.clip(max=1 - 1e-6)
    kappa = -ndtri(risk) if gaussian else np.sqrt(1 / risk - 1)
    return np.asarray(np.maximum(kappa * (1 + 1e-7), 1e-3))


def _risk(mu: Any, sigma: Any, closed: Any, gaussian: bool) -> Floats:
    with np.errstate(all="ignore"):
        ratio = mu / sigma
        spread = ndtr(ratio) if gaussian else np.where(ratio < 0, 1 / (1 + ratio**2), 1.0)
    return np.where(sigma > 0, spread * (1 + 64 * EPS), (mu > 0) | (closed & (mu == 0)))
