"""The cheapest way from x to y, without powers of A.

Sweep the Riccati equation back from any terminal cost v[S] that is large enough, and write
u = K xi + root w. Completing squares turns the total cost into v[0](x) - v[S](y) + |w|^2, and
y = Phi xi[0] + response w, where Phi is the transition matrix of the stable closed loop. So

    c(x, y) = v[0](x) - v[S](y) + |effort (y - Phi xi[0])|^2.

The certificates use this to carry out a coupling, and the SDPs to choose their units.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from ddot_model.errors import Unavailable
from ddot_model.marginals.base import Marginal
from ddot_model.values import Floats
from formulations.core.formulation import premise
from formulations.core.instance import Instance
from formulations.gaussian.reach import NEGLIGIBLE, Reach, reach, reachable_span, witness
from formulations.gaussian.riccati import Sweep, closed_loop, sweep
from formulations.gaussian.stages import EPS, End, Stages, one_thread, positive, read

_MOST_PASSES = 5
_STEEPEST = 1e4


@dataclass(frozen=True, eq=False)
class Paths:
    """Random paths z[k] = Z[k] (1, omega), with omega standard normal, and their ends xi[S].

    `aim` is the end that they were meant to have.
    """

    Z: Floats
    end: Floats
    aim: Floats

    def states(self) -> Floats:
        """xi[k] for k = 0, ..., S."""
        return np.concatenate([self.Z[:, : len(self.aim)], self.aim[None]])


@dataclass(frozen=True, eq=False)
class Split:
    """The whitened marginals a and b, in parts that are pinned to each other and parts left free.

    Every feasible coupling has E[b a'] = `pinned` + `target` G `initial`', with |G| <= 1.
    """

    pinned: Floats
    initial: Floats
    target: Floats

    def nearest(self, cross: Floats) -> Floats:
        """The feasible E[b a'] that has the largest inner product with `cross`."""
        left, _, right = np.linalg.svd(self.target.T @ cross @ self.initial, full_matrices=False)
        return self.pinned + self.target @ left @ right @ self.initial.T


@dataclass(frozen=True, eq=False)
class Steering:
    """The problem about a path between the means, with all that c(x, y) is made of.

    Attributes
    ----------
    transitions
        Phi from each stage to the end.
    units, price
        The typical sizes of the entries of z, and of the total cost.
    """

    stages: Stages
    initial: End
    target: End
    names: tuple[str, ...]
    sweep: Sweep
    transitions: Floats
    reach: Reach
    units: Floats
    price: float

    @cached_property
    def drifted(self) -> Floats:
        """[mean, factor] of the final state when w = 0."""
        return self.transitions[0, 1:] @ block_diag(1.0, self.initial.factor)

    @cached_property
    def terms(self) -> Floats:
        """The sizes of the terms that `drifted` is a sum of, in the user's coordinates."""
        stages, transitions = self.stages, np.abs(self.transitions[:, 1:, 1:])
        inflow = np.abs(stages.states) + np.vstack([0 * self.initial.mean, abs(stages.F[:, 1:, 0])])
        mean = np.einsum("kij,kj->ki", transitions, inflow).max(axis=0)
        return np.column_stack([mean, transitions[0] @ np.abs(self.initial.factor)])

    @cached_property
    def spread(self) -> Floats:
        """What the standard deviations of the final state are measured against."""
        return np.linalg.norm(self.terms[:, 1:], axis=1) + self.target.std

    @cached_property
    def witness(self) -> str | None:
        """Why the target cannot be reached, if it cannot."""
        free = self.drifted.copy()
        free[:, 0] += self.target.mean
        wanted = np.column_stack([self.target.mean, self.target.factor])
        return witness(self.reach, free, self.terms, wanted, self.names)

    @cached_property
    def split(self) -> Split:
        scale = positive(self.reach.scale(self.spread) + self.reach.blur @ self.spread / NEGLIGIBLE)
        rows = self.reach.pinned / scale[:, None]
        left, values, target = np.linalg.svd(rows @ self.target.factor)
        count = min(np.count_nonzero(values > NEGLIGIBLE), self.initial.rank)
        matched = (left[:, :count] * values[:count]).T @ rows @ self.drifted[:, 1:]
        turn, _, initial = np.linalg.svd(matched)
        return Split(target[:count].T @ turn @ initial[:count], initial[count:].T, target[count:].T)

    def carry(self, cross: Floats) -> Paths:
        """The cheapest paths for the coupling E[b a'] = `cross`, a partial isometry."""
        left, values, _ = np.linalg.svd(cross)
        fresh = left[:, np.count_nonzero(values > 0.5) :]
        start = np.pad(self.initial.factor, ((0, 0), (0, fresh.shape[1])))
        aim = self.target.factor @ np.hstack([cross, fresh])
        return self.join(block_diag(1.0, start), block_diag(1.0, aim))

    def join(self, start: Floats, aim: Floats, detour: Floats | None = None) -> Paths:
        """Paths from each column of `start` to `aim`: the cheapest, or with a `detour` w."""
        (steps, d, size), count = self.stages.F.shape, start.shape[1]
        w = np.zeros((steps, size - d, count)) if detour is None else detour
        Z, end = np.empty((steps, size, count)), self.transitions[0] @ start
        for _ in range(2 if detour is None else 3):  # iterative refinement of the end point
            correction = self.reach.directions @ (self.reach.effort @ (aim - end)[1:])
            w, end = w + correction.reshape(w.shape), start
            pushes = self.sweep.root @ w
            for k in range(steps):
                Z[k, :d], Z[k, d:] = end, self.sweep.K[k] @ end + pushes[k]
                end = self.stages.F[k] @ Z[k]
        return Paths(Z, end, aim)

    def lands(self, paths: Paths) -> bool:
        """Whether the pinned combinations end with the target's law, but for rounding."""
        has, wants = (self.reach.pinned @ each[1:] for each in (paths.end, paths.aim))
        scale = self.reach.scale(self.spread)
        rounding = 16 * (len(self.stages.F) + self.stages.d) * EPS
        slack = rounding * np.abs(self.reach.pinned) + 8 * self.reach.blur
        doubt = slack @ self.spread
        gap = np.abs(has[:, 1:] @ has[:, 1:].T - wants[:, 1:] @ wants[:, 1:].T)
        means = np.abs(has[:, 0] - wants[:, 0]) <= slack @ self.terms[:, 0]
        moments = gap <= np.outer(doubt, scale + doubt) + np.outer(scale, doubt)
        return bool(self.reach.resolved and means.all() and moments.all())

    def costates(self, paths: Paths) -> Floats:
        """The gradient in x[k] of the cost to go, along cheapest paths to fixed ends."""
        states, effort = paths.states(), self.reach.effort
        pull = effort.T @ (effort @ (paths.aim - self.transitions[0] @ states[0])[1:])
        return 2 * (
            self.sweep.P[:, 1:] @ states - self.transitions[:, 1:, 1:].swapaxes(1, 2) @ pull
        )

    @cached_property
    def slopes(self) -> Floats:
        """The linear parts of the P[k] for which the cheapest path between the means is optimal."""
        d = self.stages.d
        one, slopes = np.eye(d, 1), np.zeros_like(self.sweep.P)
        slopes[:, 0, 1:] = slopes[:, 1:, 0] = self.costates(self.join(one, one))[..., 0] / 2
        return slopes


def steering(instance: Instance, ends: tuple[Marginal, Marginal] | None = None) -> Steering:
    """The steering between the problem's Gaussians, or between `ends`. May raise `Unavailable`."""
    problem = instance.continuous
    size = len(problem.states) + len(problem.controls)
    with premise(), np.errstate(all="ignore"), one_thread(size):
        return _settled(*read(problem, ends), tuple(map(str, problem.states)))


def _settled(origin: Stages, initial: End, target: End, names: tuple[str, ...]) -> Steering:
    """Any path, units and price give the same c(x, y), but those of the solution round least."""
    states, controls = np.linspace(initial.mean, target.mean, len(origin.states)), origin.controls
    units, price = first_guess(origin, initial, target)
    d, span, found = origin.d, reachable_span(origin), None
    for count in range(_MOST_PASSES):
        states[0], states[-1] = initial.mean, target.mean
        stages = origin.about(states, controls)
        if (latest := _attempt(stages, initial, target, names, span, units, price)) is None:
            break
        found = latest
        paths = found.carry(found.split.pinned)
        states, controls = states + paths.states()[:, 1:, 0], controls + paths.Z[:, d:, 0]
        # Only what a change of path would alter counts: not the level of the means or of the cost.
        Z = paths.Z.copy()
        Z[:, 1:, 0] += np.column_stack([stages.states[:-1] - initial.mean, stages.controls])
        sizes = np.linalg.norm(Z, axis=2).max(axis=0)
        sizes[1:d] = np.maximum(sizes[1:d], np.hypot(target.std, target.mean - initial.mean))
        spent = np.abs(np.einsum("kij,kij->k", Z[:, 1:], origin.W[:, 1:, 1:] @ Z[:, 1:])).sum()
        if not np.isfinite(spent + sizes.sum()):
            break
        sizes = np.where(sizes > NEGLIGIBLE * units, sizes, units)
        spent = spent if spent > NEGLIGIBLE**2 * found.price else found.price
        change = np.log10(spent / price) - 2 * np.log10(sizes / units)[1:d]
        units, price = sizes, float(spent)
        if count and np.abs(change).max() < 2:
            break
    if found is None:
        raise Unavailable(
            "it needs a cheapest way between fixed end points, and none was found: the cost is "
            "not convex in the controls, or the numbers overflow"
        )
    return found


def first_guess(origin: Stages, initial: End, target: End) -> tuple[Floats, float]:
    d = origin.d
    x = np.hypot(np.hypot(initial.std, target.std), target.mean - initial.mean)
    x = np.where(x > 0, x, np.abs(target.mean))
    x = np.where(x > 0, x, x.max() or 1.0)
    u = 1 / positive((np.abs(origin.F[:, 1:, d:]) / x[:, None]).max(axis=(0, 1)))
    weights = np.abs(origin.W[:, 1:]).max(axis=0)
    # A dear control may never be used, so the cheapest sets the price.
    costs = weights[d - 1 :, d:].diagonal() * u**2
    u[costs > 0] *= np.sqrt(costs[costs > 0].min(initial=np.inf) / costs[costs > 0])
    units = np.concatenate([[1.0], x, u])
    return units, float(units[1:] @ weights[:, 1:] @ units[1:] or units[1:] @ weights[:, 0] or 1.0)


def _terminal(stages: Stages, units: Floats, price: float) -> Floats:
    """A P[S] under which each state costs the `price` at its typical size.

    A state far smaller than the others may be just as cheap to move. Its entry is then held to a
    multiple of that cost, since a steeper one would cancel in the first step of the sweep.
    """
    d = stages.d
    entries = price / units[1:d] ** 2
    ease = (stages.F[-1, 1:, d:] ** 2 / stages.W[-1].diagonal()[d:]).sum(axis=1)
    cost = np.where((ease > 0) & np.isfinite(ease), 1 / ease, np.inf)
    return np.diag(np.r_[0, np.minimum(entries, _STEEPEST * np.maximum(cost, entries.min()))])


def _attempt(
    stages: Stages,
    initial: End,
    target: End,
    names: tuple[str, ...],
    span: Floats,
    units: Floats,
    price: float,
) -> Steering | None:
    (steps, d, size), shape = stages.F.shape, _terminal(stages, units, price)
    for factor in (1, 1e2, 1e4, 1e-4, 1e6, 1e-8, 1e8, 1e-16, 1e-24, 1e-32, 1e-48):
        if swept := sweep(stages, factor * shape, np.broadcast_to(units, (steps, size))):
            break
    else:
        return None
    (found, idle), price = swept, price * min(factor, 1)
    stages = stages.without(idle, price)
    loop, transitions = closed_loop(stages, found.K), np.empty((steps + 1, d, d))
    transitions[-1] = np.eye(d)
    for k in reversed(range(steps)):
        transitions[k] = transitions[k + 1] @ loop[k]
    response = np.hstack(list(transitions[1:, 1:] @ stages.F[:, :, d:] @ found.root))
    if not (np.isfinite(response).all() and np.isfinite(transitions).all()):
        return None
    moves = reach(response, span)
    return Steering(stages, initial, target, names, found, transitions, moves, units, price)
