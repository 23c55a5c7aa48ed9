"""The bracket that a formulation's multipliers and policies prove, and the transport behind it."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from ddot_model.values import Floats
from formulations.core.formulation import Outcome
from formulations.gaussian.priced.dual import Below, lower_bound
from formulations.gaussian.priced.guess import Guess
from formulations.gaussian.priced.policy import Above, Law, cost_terms, raised, rolled, upper_bound
from formulations.gaussian.priced.task import Multipliers, Task
from formulations.gaussian.riccati import closed_loop
from formulations.gaussian.stages import EPS
from formulations.gaussian.transport import GaussianTransport

#: The search for better bounds ends at this share of the tolerance.
_CLOSE_ENOUGH = 1e-2
_NO_POLICY = (
    "there is no upper bound: the policy could not be corrected to meet the target and the "
    "constraints, which may leave no room at all"
)
_ONLY_MOMENTS = (
    "the states are not Gaussian here; measures and coupling are the Gaussians with their means "
    "and covariances"
)


@dataclass(frozen=True, eq=False)
class Claim:
    """What a formulation says of a task, in that task's coordinates.

    `noise` is how well `value` can be expected to be known. `multipliers` and `laws` are readings
    of one answer, the tidiest first.
    """

    task: Task
    value: float
    noise: float
    multipliers: tuple[Multipliers, ...]
    laws: tuple[Law, ...]


@dataclass(frozen=True, eq=False)
class Bracket:
    task: Task
    outcome: Outcome
    below: Below
    above: Above

    def shortfall(self, tol: float) -> float:
        """By how much the value and its bounds are further apart than the tolerance allows."""
        numbers = (self.outcome.value, self.outcome.lower, self.outcome.upper)
        if not all(map(math.isfinite, numbers)):
            return math.inf
        allowed = tol * min(map(abs, numbers)) + self.outcome.allowance
        return max(0.0, max(numbers) - min(numbers) - allowed)


def bracket(guess: Guess, claim: Claim, tol: float) -> Bracket:
    task, value = claim.task, claim.value
    sizes = np.nan_to_num(np.linalg.norm(rolled(task, claim.laws[0]), axis=2), posinf=0.0)
    sizes = raised(sizes)
    sizes = np.where(sizes > 1e-12 * guess.units, sizes, 1e-12 * guess.units)
    close = _CLOSE_ENOUGH * tol * abs(value)

    below = Below(-math.inf, claim.multipliers[0])
    for multipliers in _candidates(guess, claim):
        found = lower_bound(task, multipliers, sizes, guess.price)
        below = found if found.bound > below.bound else below
        if below.bound >= value - close:
            break

    above = Above(math.inf, claim.laws[0], sizes)
    for law in dict.fromkeys([*_greedy(task, below), *claim.laws]):
        other = upper_bound(task, law, below.multipliers, guess.sweep.root)
        above = other if (other.bound, other.miss) < (above.bound, above.miss) else above
        if above.bound <= below.bound + 10 * close:
            break

    lower, upper = below.bound, above.bound
    allowance = _allowance(task, above, guess.price) if math.isfinite(upper) else 0.0
    if not (lower <= allowance and upper >= -allowance):
        allowance = 0.0
    # Near an optimum of 0 the claim is all noise, and the corrected answer is the better one.
    noisy = tol * abs(value) < claim.noise and upper - lower < claim.noise
    if noisy and lower - claim.noise <= value <= upper + claim.noise:
        value = min(max(value, lower), upper)
    return Bracket(task, Outcome(value, lower, upper, allowance), below, above)


def outcome_of(found: Bracket, prices: Mapping[str, float]) -> Outcome:
    """The bracket with its transport, which has these shadow prices."""
    outcome, task = found.outcome, found.task
    if outcome.lower > outcome.upper:
        return Outcome(outcome.value, warnings=("rounding has spoilt the bounds: they cross",))
    if math.isinf(outcome.upper):
        return replace(outcome, warnings=(_NO_POLICY,))
    constrained = task.target is not None or len(task.bounds)
    return replace(
        outcome,
        warnings=() if task.gaussian else (_ONLY_MOMENTS,),
        diagnostics={"constraint_miss": found.above.miss} if constrained else {},
        transport=_transport(found, prices),
    )


def _candidates(guess: Guess, claim: Claim) -> Iterator[Multipliers]:
    """The claimed multipliers, then others on the way from them to safe ones.

    Where the optimal policy is random its curvature is singular, and rounding can leave the claim
    just outside the feasible set.
    """
    yield from claim.multipliers
    if claim.task.target is not None or len(claim.task.bounds):
        yield claim.task.unpriced
        for exponent in (*range(-12, -3), -2, 0):
            yield claim.multipliers[-1].towards(guess.safe, 10.0**exponent)


def _greedy(task: Task, below: Below) -> Iterator[Law]:
    """The policy that is best for the value functions."""
    if below.K is None or below.H is None:
        return
    L = np.zeros_like(below.H)
    if task.entropy:
        L = np.sqrt(task.entropy / 2) * np.linalg.inv(np.linalg.cholesky(below.H)).swapaxes(1, 2)
    yield Law(below.K, L)


def _allowance(task: Task, above: Above, price: float) -> float:
    """The rounding of the cost's own terms. Only an optimum of 0 needs it, and is given it."""
    sizes = np.linalg.norm(above.Z, axis=2)
    terms = np.einsum("ki,kij,kj->", sizes, np.abs(task.priced(task.unpriced)), sizes)
    terms += np.abs(cost_terms(task, above.law, above.Z)).sum()
    errors = task.stages.slope_error[:, 0].sum() + task.terms.errors[0, 0]
    return float(64 * sizes.shape[1] * EPS * terms + 8 * errors + 1e-24 * price)


def _transport(found: Bracket, prices: Mapping[str, float]) -> GaussianTransport:
    task, law, Z, P = found.task, found.above.law, found.above.Z, found.below.P
    stages, d = task.stages, task.stages.d
    covariances: Floats = Z[:, 1:d, 1:] @ Z[:, 1:d, 1:].swapaxes(1, 2)
    start = Z[0, 1:d, 1:d]
    carried = reduce(lambda x, A: A @ x, closed_loop(stages, law.K)[:, 1:, 1:], start)
    # What the last state owes to noise. Summed by itself, it keeps the joint law semidefinite.
    quiet = replace(task, initial=replace(task.initial, factor=0 * start))
    ends = np.block([[start, 0 * start], [carried, rolled(quiet, law)[-1, 1:d, 1:d]]])
    shift = np.tile(np.eye(d), (len(Z), 1, 1))
    shift[:, 1:, 0] = -stages.states
    return GaussianTransport(
        means=stages.states + Z[:, 1:d, 0],
        covariances=covariances,
        joint=ends @ ends.T,
        controls=stages.controls + Z[:-1, d:, 0],
        K=law.K[:, :, 1:],
        noise=law.L,
        forms=shift[:0] if P is None else shift.swapaxes(1, 2) @ P @ shift,
        randomised=bool(law.L.any()),
        shadow_prices=prices,
    )
