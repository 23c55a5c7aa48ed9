"""Means over the noise of the user's own formulas, by other rules than the grid's.

Points are summed. For a density, the two points mean +- std give the exact mean of a quadratic.
Any other formula is summed over the quantiles at evenly spaced normal scores. The grid's rule is
not exact for those either, so the two are only held to a share of the formula's spread.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
import sympy as sp

from ddot.checks.readings import Reading, Span
from ddot_model.marginals.base import Marginal
from ddot_model.marginals.distribution import Distribution, Independent
from ddot_model.marginals.gaussian import Gaussian
from ddot_model.marginals.simple import Mixture, Points
from ddot_model.problem import Problem
from ddot_model.structure.linear_quadratic import has_degree
from ddot_model.values import Floats

#: Shares of a formula's standard deviation by which two rules may differ.
_IF_QUADRATIC, _OTHERWISE = 1e-4, 0.2
#: A move has to be allowed at least so far out in a density, as a normal score.
_FAR = 4.5
_SCORES, _CELLS = 48, 2**16

_Rule = list[tuple[float, float]]


class Outcomes(NamedTuple):
    """Values of the noise in rows, their weights, and how far off a mean may be for each std."""

    points: Floats
    weights: Floats
    share: float


def outcomes_for(problem: Problem, formulas: Iterable[sp.Basic] | None, degree: int) -> Outcomes:
    """The rule for these formulas, which is short if they have this degree in each density."""
    dense = [w for w, law in problem.noise.items() if not isinstance(law, Points)]
    if formulas is not None and not problem.ode and _of_degree([*formulas], dense, degree):
        return _joint(problem, _two_points, _IF_QUADRATIC * bool(dense))
    count = max(_SCORES // max(len(dense), 1), 9)
    scores = np.linspace(-6, 6, count) * min(1, count / 16)
    return _joint(problem, lambda law: _at_scores(law, scores), _OTHERWISE * math.sqrt(len(dense)))


def extremes(problem: Problem) -> Floats:
    """Values of the noise that count: all points, with one density at a time far out."""
    laws, rows = list(problem.noise.values()), list[tuple[float, ...]]()
    for far in [j for j, law in enumerate(laws) if not isinstance(law, Points)] or [-1]:
        scores = [np.array([-_FAR, 0.0, _FAR] if j == far else [0.0]) for j in range(len(laws))]
        rules = [
            _rule(law, lambda part, z=z: _at_scores(part, z))  # type: ignore[misc]
            for law, z in zip(laws, scores, strict=True)
        ]
        rows += product(*([value for value, _ in each] for each in rules))
    return np.array(rows).reshape(len(rows), len(laws))


@dataclass(frozen=True, eq=False)
class Mean(Reading):
    """The mean over the outcomes of `then` of a reading, which must not decrease."""

    reading: Reading
    outcomes: Outcomes
    then: Callable[[Floats], Floats] = np.asarray

    def values(self, k: int, point: Floats) -> Floats:
        """The value at each outcome."""
        rows = self.outcomes.points
        return self.then(np.array([self.reading.at(k, np.append(point, w)) for w in rows]))

    def at(self, k: int, point: Floats) -> float:
        return float(self.values(k, point) @ self.outcomes.weights)

    def around(self, k: int, point: Floats, scales: Floats) -> Span:
        spans = [
            self.reading.around(k, np.append(point, w), np.append(scales, np.abs(w)))
            for w in self.outcomes.points
        ]
        return tuple(self.outcomes.weights @ self.then(np.array(spans))) if all(spans) else ()


def deviation(values: Floats, weights: Floats) -> float:
    """The standard deviation; 0 if a value is undefined."""
    variance = weights @ (values - weights @ values) ** 2
    return math.sqrt(variance) if variance > 0 else 0.0


def _of_degree(formulas: list[sp.Basic], variables: list[sp.Symbol], degree: int) -> bool:
    return all(has_degree(formulas, [w], degree) for w in variables)


def _joint(problem: Problem, of_density: Callable[[Marginal], _Rule], share: float) -> Outcomes:
    rows = list(product(*(_rule(law, of_density) for law in problem.noise.values())))
    table = np.array(rows).reshape(len(rows), len(problem.noise), 2)
    return Outcomes(table[..., 0], table[..., 1].prod(axis=1), share)


def _rule(law: Marginal, of_density: Callable[[Marginal], _Rule]) -> _Rule:
    if isinstance(law, Points):
        return [(x, p) for (x,), p in zip(law.points, law.weights, strict=True) if p]
    if isinstance(law, Mixture):
        parts = zip(law.weights, law.components, strict=True)
        return [(x, p * q) for p, part in parts if p for x, q in _rule(part, of_density)]
    return of_density(law.components[0] if isinstance(law, Independent) else law)


def _two_points(law: Marginal) -> _Rule:
    if isinstance(law, Gaussian):
        mean, std = law.mean[0], math.sqrt(law.covariance[0, 0])
    elif isinstance(law, Distribution):
        mean, std = law.frozen.mean(), law.frozen.std()
    else:
        edges = _fine_edges(law)
        middles, masses = (edges[1:] + edges[:-1]) / 2, law.cell_masses([edges])
        mean, std = masses @ middles, deviation(middles, masses)
    return [(mean - std, 0.5), (mean + std, 0.5)]


def _at_scores(law: Marginal, scores: Floats) -> _Rule:
    from scipy.special import ndtr

    if isinstance(law, Gaussian):
        values = law.mean[0] + math.sqrt(law.covariance[0, 0]) * scores
    elif isinstance(law, Distribution):
        values = law.frozen.ppf(ndtr(scores))
    else:
        edges = _fine_edges(law)
        cell = np.searchsorted(np.cumsum(law.cell_masses([edges])), ndtr(scores)).clip(
            max=_CELLS - 1
        )
        values = (edges[cell] + edges[cell + 1]) / 2
    weights = np.exp(-(scores**2) / 2)
    return list(zip(values, weights / weights.sum(), strict=True))


def _fine_edges(law: Marginal) -> Floats:
    lower, upper = law.extent()[0]
    return np.linspace(lower, upper, _CELLS + 1)
