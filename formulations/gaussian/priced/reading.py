"""From a problem to its `Task`, or to the reason why it has none."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import sympy as sp

from ddot_model.constraints import Limit
from ddot_model.errors import ProblemError, Unavailable
from ddot_model.features import Feature, features
from ddot_model.linear_system import LinearProblem
from ddot_model.problem import Problem
from ddot_model.structure.linear_quadratic import has_degree, linear_quadratic
from ddot_model.symbolic.numeric import vectorise
from ddot_model.values import Floats
from formulations.core.formulation import Outcome
from formulations.core.instance import Instance
from formulations.gaussian.laws import is_gaussian, mean_and_covariance
from formulations.gaussian.priced.task import COST, Task, Terms, is_convex
from formulations.gaussian.stages import (
    EPS,
    Stages,
    end_of,
    matrices_of,
    require_gaussian,
    stages_of,
)

#: What a Riccati sweep takes into account by itself, if the end is free.
RICCATI_FEATURES: tuple[Feature, ...] = (
    "dynamics",
    "terminal-cost",
    "free-end",
    "noise",
    "entropy",
)
_WIDEST = 1e150


@dataclass(frozen=True, eq=False)
class Chance:
    """The probabilities of `rows`[i] z > 0 at `stages`[i] add up to at most `allowed`.

    If `closed`, the events include their boundaries.
    """

    name: str
    stages: tuple[int, ...]
    rows: Floats
    allowed: float
    closed: bool


def needs_prices(problem: Problem) -> bool:
    """Whether it is more than the paper's problem with a terminal cost."""
    return not features(problem).keys() <= {"dynamics", "terminal-cost"}


def check(instance: Instance) -> None:
    """Raise `Unavailable` unless the problem is linear-quadratic, with laws that suit its end."""
    problem = instance.continuous
    if needs_prices(problem):
        read_task(problem)
        return
    require_gaussian(problem.initial, "initial")
    require_gaussian(problem.goal, "target")
    matrices_of(problem)
    terminal_form(problem)


def with_terminal_cost(problem: Problem, outcome: Outcome) -> Outcome:
    """The outcome of a problem with an exact target, for which a terminal cost is a constant."""
    if "terminal-cost" not in features(problem) or outcome.witness is not None:
        return outcome
    moments = end_of(problem.goal, "target").moments()
    terms = terminal_form(problem)[: len(moments), : len(moments)] * moments
    return outcome_plus(outcome, math.fsum(terms.flat), 4 * len(terms) * EPS * np.abs(terms).sum())


def outcome_plus(outcome: Outcome, constant: float, error: float) -> Outcome:
    """The outcome with a constant added to the cost, which is known to within the `error`."""
    error = float(error + 2 * EPS * abs(np.nan_to_num(outcome.value)))
    lower, upper = outcome.lower + constant - error, outcome.upper + constant + error
    allowance = outcome.allowance + 2 * error if lower <= 0 <= upper else 0.0
    return replace(
        outcome, value=outcome.value + constant, lower=lower, upper=upper, allowance=allowance
    )


def read_task(problem: Problem) -> tuple[Task, list[Chance]]:
    """The task about the origin, and the chance constraints, which it leaves out."""
    exact = problem.matches[1].kind == "exact"
    stages, noise = _stages_and_noise(problem)
    if not np.abs(noise).max(initial=0) < _WIDEST:
        raise Unavailable("the variance of the noise overflows; use other units")
    odd = [w for w, law in problem.noise.items() if not is_gaussian(law)]
    if exact:
        require_gaussian(problem.initial, "initial")
        require_gaussian(problem.goal, "target")
        if odd:
            raise Unavailable(
                f"to end exactly on a Gaussian it needs Gaussian noise, and {odd[0]} is not; "
                'with match = "covariance-at-most" any law will do'
            )
    terms, limits, chances = [(COST, problem.steps, terminal_form(problem))], list[Limit](), []
    tables: dict[int, dict[int, Floats]] = {}
    for limit in problem.limits:
        if limit.constraint not in tables:
            tables[limit.constraint] = _table(problem, limit)
        forms = [limit.sign * tables[limit.constraint][k] for k in limit.stages]
        if isinstance(limit.quantity, sp.Expr):
            terms += [(len(limits), k, C) for k, C in zip(limit.stages, forms, strict=True)]
            limits.append(limit)
        else:
            chances.append(_chance(limit, np.array(forms)))
    task = Task(
        stages,
        end_of(problem.initial, "initial"),
        target=None if problem.target is None else end_of(problem.target, "target"),
        at_most=problem.matches[1].kind == "covariance-at-most",
        noise=noise,
        entropy=problem.entropy,
        terms=Terms.of(terms),
        bounds=np.array([each.sign * each.bound for each in limits]),
        names=tuple(each.name for each in limits),
        states=tuple(map(str, problem.states)),
        gaussian=is_gaussian(problem.initial) and not odd,
    )
    if chances and not all(is_convex(C[:, 1:, 1:]).all() for C in (stages.W, task.terms.forms)):
        raise Unavailable(
            "with a chance constraint it needs the costs and other constraints convex"
        )
    return task, chances


def terminal_form(problem: Problem) -> Floats:
    """The terminal cost as a form in z."""
    formula, weight = problem.terminal_parts if isinstance(problem, LinearProblem) else (None, 0)
    formula = problem.terminal if formula is None else formula
    form, n = _forms(problem, formula, [problem.steps], "terminal_cost")[0], len(problem.states)
    form[1 : 1 + n, 1 : 1 + n] += weight
    return form


def _stages_and_noise(problem: Problem) -> tuple[Stages, Floats]:
    """The stages with the noise at its mean and its variance paid for, and a factor of the rest."""
    if isinstance(problem, LinearProblem):
        return stages_of(matrices_of(problem)), problem.noise_matrices
    given = matrices_of(problem)
    if problem.noise:
        if (whole := linear_quadratic(problem.disturbed, problem.steps)) is None:
            raise Unavailable(
                "it needs noise that is added to the dynamics, not multiplied by a state, a "
                "control or itself, and a cost that is quadratic in all three together"
            )
        given = whole
    stages, size = stages_of(given), 1 + len(problem.states) + len(problem.controls)
    laws = [mean_and_covariance(law, f"noise {w}") for w, law in problem.noise.items()]
    means, variances = (np.array([each[i].item() for each in laws]) for i in (0, 1))
    lift = np.eye(size + len(laws), size)
    lift[size:, 0] = means
    W = lift.T @ stages.W @ lift
    W[:, 0, 0] += stages.W.diagonal(axis1=1, axis2=2)[:, size:] @ variances
    own = replace(
        stages,
        F=stages.F @ lift,
        W=W,
        controls=stages.controls[:, : len(problem.controls)],
        slope_error=stages.slope_error[:, :size],
    )
    return own, stages.F[:, 1:, size:] * np.sqrt(variances)


def _table(problem: Problem, limit: Limit) -> dict[int, Floats]:
    """By stage, the form of a constraint's quantity, or the row that is positive on its event."""
    stages = problem.constraints[limit.constraint].stages or range(problem.steps)
    quantity, place = limit.quantity, f"constraints[{limit.constraint}]"
    if isinstance(quantity, sp.Expr):
        return dict(zip(stages, _forms(problem, quantity, stages, place), strict=True))
    inequality = isinstance(quantity, sp.Gt | sp.Ge | sp.Lt | sp.Le)
    excess = quantity.gts - quantity.lts if inequality else None
    if excess is None or not has_degree([excess], [*problem.states, *problem.controls], 1):
        raise Unavailable(
            f"it bounds the probability of a half-space only, and {place} is not one linear "
            "inequality"
        )
    rows = 2 * _forms(problem, excess, stages, place)[:, 0]
    rows[:, 0] /= 2
    return dict(zip(stages, rows, strict=True))


def _chance(limit: Limit, rows: Floats) -> Chance:
    """A least probability of an event is a greatest one of its complement."""
    allowed = limit.bound if limit.sign > 0 else len(rows) - limit.bound
    if allowed <= 0:
        raise Unavailable(f"a chance constraint has to allow some risk, and {limit.name} does not")
    closed = isinstance(limit.quantity, sp.Ge | sp.Le) == (limit.sign > 0)
    return Chance(limit.name, limit.stages, rows, allowed, closed)


def _forms(problem: Problem, formula: Any, stages: Sequence[int], place: str) -> Floats:
    """A quadratic as a form in z at each of the stages. Only its own variables are looked at."""
    z, symbols = [*problem.states, *problem.controls], formula.free_symbols
    forms = np.zeros((len(stages), 1 + len(z), 1 + len(z)))
    if not has_degree([formula], z, 2):
        raise Unavailable(f"it needs quadratic formulas, and {place} is not one")
    if formula == 0:
        return forms
    used = {1 + i: each for i, each in enumerate(z) if each in symbols}
    entries = {(0, 0): formula}
    for i, first in used.items():
        slope = entries[0, i] = formula.diff(first) / 2
        others = slope.free_symbols
        entries |= {(i, j): slope.diff(x) for j, x in used.items() if j >= i and x in others}
    evaluate = vectorise(list(entries.values()), list(used.values()), [problem.system.k])
    values = evaluate(np.zeros(len(used)), np.array(stages)[:, None])
    for (i, j), column in zip(entries, values, strict=True):
        forms[:, i, j] = forms[:, j, i] = column
    if not np.isfinite(forms).all():
        raise ProblemError(
            f"{place}: undefined at k = {stages[np.argwhere(~np.isfinite(forms))[0, 0]]}"
        )
    return forms
