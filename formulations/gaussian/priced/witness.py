"""Proofs that no policy meets the target and the limits.

The plainest is a direction in which the last step's noise alone is wider than the target. In
general it is a set of multipliers whose lower bound is positive although nothing costs anything
(Farkas's lemma). A solver only proposes those; a Riccati sweep of our own has to bear them out.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from ddot_model.values import Floats
from formulations.core.formulation import DoesNotApply
from formulations.core.run import Run
from formulations.gaussian.model import answered, call_solver
from formulations.gaussian.priced.dual import admissible
from formulations.gaussian.priced.frame import Scaled
from formulations.gaussian.priced.guess import Guess
from formulations.gaussian.priced.policy import Law, rolled
from formulations.gaussian.priced.task import COST, Multipliers, Task
from formulations.gaussian.reach import combination
from formulations.gaussian.riccati import sweep
from formulations.gaussian.stages import EPS, positive

#: A contradiction of this share of its terms is no accident of rounding.
_CLEAR = 1e-9


def plain_witness(task: Task) -> str | None:
    """What the target's spread alone rules out, in words. May raise `DoesNotApply`."""
    if task.target is None:
        return None
    wanted, noise = task.target.covariance, task.noise[-1] @ task.noise[-1].T
    scale = positive(np.sqrt(wanted.diagonal() + noise.diagonal()))
    values, vectors = np.linalg.eigh((wanted - noise) / scale / scale[:, None])
    vectors[np.abs(vectors) < 8 * len(scale) * EPS] = 0
    for row in map(_tidied, (*np.eye(len(scale)), *vectors.T / scale)):
        has, wants = row @ noise @ row, row @ wanted @ row
        if has - wants > _CLEAR * np.abs(row) @ (np.abs(noise) + np.abs(wanted)) @ np.abs(row):
            return (
                f"the noise of the last step alone gives {combination(row, task.states)} the "
                f"variance {has:.10g}, which no control can undo, but the target "
                f"{'allows' if task.at_most else 'needs'} {max(wants, 0):.10g}"
            )
    if not task.entropy:
        return None
    shares = np.abs(task.target.flat) * task.target.std
    for row in map(_tidied, task.target.flat * (shares >= _CLEAR * shares.sum(axis=1)[:, None])):
        if _is_steered(task, row):
            return (
                f"the target gives {combination(row, task.states)} no spread, so some control "
                "cannot be random; its entropy is minus infinity, and no policy has a finite cost"
            )
    if any(_is_steered(task, _tidied(row)) for row in (vectors.T / scale)[np.abs(values) < _CLEAR]):
        raise DoesNotApply(
            "with an entropy it needs room for a random control, and in some direction the target "
            "is no wider than the last step's noise, but for rounding"
        )
    return None


def _tidied(row: Floats) -> Floats:
    return np.asarray(row / row[np.abs(row).argmax()])


def _is_steered(task: Task, row: Floats) -> bool:
    """Whether some control clearly moves this combination of the last state."""
    n, terms = len(row), np.abs(row)
    for F in task.stages.F[::-1, 1:, 1:]:
        row, terms = row @ F, terms @ np.abs(F)
        if (np.abs(row[n:]) > _CLEAR * terms[n:]).any():
            return True
        row, terms = row[:n], terms[:n]
    return False


def proposed(scaled: Scaled, run: Run) -> list[Multipliers]:
    """The bounded multipliers with the greatest bound at no cost, less and less of their noise."""
    import cvxpy as cp

    data = scaled.moments
    P = [cp.Variable((len(each),) * 2, symmetric=True) for each in (data.initial, *data.F)]
    prices = cp.Variable(len(data.limits) + 1, nonneg=True)
    gain = cp.trace(P[0]) - cp.trace(P[-1] @ data.target)
    gain += sum(cp.trace(P[k + 1] @ D) for k, D in data.D.items())
    M = [
        F.T @ P[k + 1] @ F - E.T @ P[k] @ E
        for k, (E, F) in enumerate(zip(data.E, data.F, strict=True))
    ]
    for j, (forms, bound) in enumerate(data.limits):
        gain -= bound * prices[j]
        for k, C in forms.items():
            M[k] += prices[j] * C
    rules = [*(each >> 0 for each in M), cp.norm(P[-1], "fro") + cp.sum(prices) <= 1]
    rules += [P[-1][1:, 1:] >> 0] if data.at_most and len(data.target) > 1 else []
    problem = cp.Problem(cp.Maximize(gain), rules)
    call_solver(problem, run)
    if not (answered(problem) and problem.value > 0):
        return []
    bare, found = replace(scaled, linear=0 * scaled.linear), []
    end, values = P[-1].value, prices.value[:-1]
    for floor in (1e-3, 1e-6, 0):
        kept = (each * (np.abs(each) > floor) for each in (end, values))
        found.append(bare.multipliers(*kept))
        found.append(_balanced(scaled.frame.task, found[-1]))
    # As with any multipliers, a singular curvature may need a little room.
    lift = bare.multipliers(np.eye(len(end)), scaled.frame.task.convex)
    return found + [found[-2].towards(lift, 10.0**power) for power in range(-9, 0)]


def _balanced(task: Task, multipliers: Multipliers) -> Multipliers:
    """The nearest multipliers of the means alone under which no control has any effect.

    A linear function has a minimum only if it is constant, which a solver meets only roughly.
    """
    (steps, d, size), terms = task.stages.F.shape, task.terms
    linear = task.by_limit(terms.forms[:, 1:, 1:].any(axis=(1, 2))) == 0
    weights = np.append(multipliers.prices * linear, multipliers.end[0, 1:])
    slopes = np.zeros((steps + 1, len(weights), size - 1))
    limits = terms.owner != COST
    slopes[terms.stage[limits], terms.owner[limits]] = terms.forms[limits, 0, 1:]
    slopes[-1, len(linear) :, : d - 1] = np.eye(d - 1)
    slopes *= weights[:, None]
    for k in reversed(range(steps)):
        slopes[k] += slopes[k + 1, :, : d - 1] @ task.stages.F[k, 1:, 1:]
    effects = np.hstack(list(slopes[:-1, :, d - 1 :])).T
    effects /= positive(np.abs(effects).sum(axis=1))[:, None]
    if not np.isfinite(effects).all():
        return multipliers
    weights *= 1 - np.linalg.lstsq(effects, effects.sum(axis=1), rcond=1e-10)[0]
    end = 0 * multipliers.end
    end[0, 1:] = end[1:, 0] = weights[len(linear) :]
    return Multipliers(end, weights[: len(linear)])


def contradiction(guess: Guess, multipliers: Multipliers) -> str | None:
    """What the multipliers prove, in words; None if they prove nothing."""
    task, d = guess.task.costless(), guess.task.stages.d
    multipliers = admissible(task, multipliers)
    W = task.priced(multipliers)
    units = np.broadcast_to(guess.units, W.shape[:2])
    # Slopes that cancel each other leave their rounding behind.
    errors = np.zeros(W.shape[:2])
    slopes = task.weights(multipliers)[:, None] * np.abs(task.terms.forms[:, 0])
    np.add.at(errors, task.terms.stage, 16 * EPS * slopes)
    stages = replace(task.stages, W=W[:-1], slope_error=errors[:-1])
    if (swept := sweep(stages, W[-1, :d, :d], units[:-1])) is None:
        return None
    P, first = swept[0].P, block_diag(1.0, task.initial.covariance)
    last = block_diag(1.0, (task.target or task.initial).covariance)
    least = (P[0] * first).sum() + (task.noise * (P[1:, 1:, 1:] @ task.noise)).sum()
    allowed = (multipliers.end * last).sum() + multipliers.prices @ task.bounds
    sizes = np.linalg.norm(rolled(task, Law(swept[0].K, 0 * swept[0].root)), axis=2)
    terms = np.einsum("ki,kij,kj->", sizes, np.abs(W), sizes)
    terms += np.einsum("ki,kij,kj->", sizes[:, :d], np.abs(P), sizes[:, :d])
    terms += np.abs(multipliers.end * last).sum() + multipliers.prices @ np.abs(task.bounds)
    rounding = (task.pricing_error(multipliers, sizes) * sizes).sum()
    rounding += 2 * np.einsum("ki,kij,kj->", task.stages.drift_error, np.abs(P[1:]), sizes[1:, :d])
    if not least - allowed > _CLEAR * terms + rounding:
        return None
    return _sentence(task, multipliers, float(least - allowed))


def _sentence(task: Task, multipliers: Multipliers, excess: float) -> str:
    used = np.flatnonzero(multipliers.prices)
    names = [task.names[j] for j in used[:2]] + [f"{len(used) - 2} more limits"] * (len(used) > 2)
    if len(used) == 1 and not multipliers.end.any():
        miss = excess / multipliers.prices[used[0]]
        return f"every policy misses the bound of {names[0]}, and the best by {miss:.4g}"
    if multipliers.end.any():
        names.insert(0, _target_part(task, multipliers.end))
    return (
        f"no policy can meet {' and '.join(names)}: a Riccati sweep shows that a "
        "weighted sum of the misses is positive, whatever the controls"
    )


def _target_part(task: Task, end: Floats) -> str:
    if not end[1:, 1:].any():
        return "the target's mean"
    return "the target" + " under this noise" * bool(task.noise.any())
