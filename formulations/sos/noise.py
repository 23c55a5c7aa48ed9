"""Noise, by its moments.

The Bellman inequality holds in the mean: v[k](x) <= E[L(x, u, w) + v[k + 1](f(x, u, w))]. The right
side is enclosed with the noise w as further variables, which are then integrated out term by term.
"""

from dataclasses import dataclass, field
from functools import reduce
from itertools import product

import numpy as np
import sympy as sp

from ddot_model.errors import Unavailable
from ddot_model.marginals.base import Marginal
from ddot_model.marginals.distribution import Distribution
from ddot_model.marginals.gaussian import Gaussian
from ddot_model.marginals.histogram import Histogram
from ddot_model.marginals.quantiles import Quantiles
from ddot_model.marginals.simple import Mixture, Points, Uniform
from ddot_model.placing import noise_mean
from ddot_model.problem import Problem
from ddot_model.values import Floats
from formulations.sos.branches import KINKED
from formulations.sos.frame import Frame
from formulations.sos.integrals import Integrals
from formulations.sos.moments import integrals
from formulations.sos.series import EPS, Series, collect

_MOST_EXTREMES, _NODES, _MOST_OUTCOMES = 8, 9, 81
#: Which branch of a formula applies would depend on the outcome, which moments do not show.
NOT_SMOOTH = "it needs formulas that are smooth in the noise"


@dataclass(frozen=True, eq=False)
class Noise:
    """Independent variables, scaled by `frame`.

    Attributes
    ----------
    usual, extremes
        A central outcome, and some at the corners of the support. Each can happen as far as it
        moves a state with bounds, so an allowed move stays within those under it.
    """

    laws: tuple[Marginal, ...]
    frame: Frame
    usual: dict[sp.Symbol, sp.Expr]
    extremes: tuple[dict[sp.Symbol, sp.Expr], ...]
    _known: dict[tuple[int, int], tuple[Integrals, Floats]] = field(default_factory=dict)

    @classmethod
    def of(cls, problem: Problem) -> "Noise":
        """Raises `Unavailable` if the noise does not suit."""
        system, (symbols, laws) = problem.disturbed, zip(*problem.noise.items(), strict=True)
        if system.periodic.any():
            raise Unavailable("with noise it needs states that are not periodic")
        for part in sp.Tuple(*system.f, system.L).find(lambda part: isinstance(part, KINKED)):
            if part.has(*symbols):
                raise Unavailable(NOT_SMOOTH)
        walled = [np.isfinite(each).any() for each in system.state_bounds]
        usual, sides = {}, []
        for w, law in problem.noise.items():
            moved = [
                x
                for x, f, wall in zip(system.x, system.f, walled, strict=True)
                if wall and f.has(w)
            ]
            sure = _sure_values(law)
            if moved and not len(sure):
                raise Unavailable(
                    f"it needs the noise {w}, which moves {moved[0]} within bounds, to be weighted "
                    "points, uniform or a histogram"
                )
            mean = noise_mean(law)
            usual[w] = sp.Rational(sure[np.abs(sure - mean).argmin()] if moved else mean)
            sides.append({*map(sp.Rational, (sure.min(), sure.max()))} if moved else {usual[w]})
        corners = product(*map(sorted, sides))
        extremes = [
            dict(zip(symbols, c, strict=True))
            for c, _ in zip(corners, range(_MOST_EXTREMES), strict=False)
        ]
        box = np.array([_support(w, law) for w, law in problem.noise.items()])
        extents = np.array([law.extent()[0] for law in laws])
        near = extents.mean(axis=1, keepdims=True) + np.diff(extents) * [-1, 1] / 12
        return cls(laws, Frame.of(symbols, box, near), usual, tuple(extremes))

    def mean(self, series: Series) -> Series:
        """An enclosure of the mean over the noise, whose variables are the last of `series`."""
        kept = series.terms.shape[1] - len(self.laws)
        means, sizes = [], np.ones(len(series.terms))
        for axis, degrees in enumerate(series.terms[:, kept:].T):
            own, absolute = self._moments(axis, int(degrees.max()))
            means.append(own[degrees])
            sizes *= absolute[degrees] * (1 + 4 * EPS)
        whole = reduce(Integrals.__mul__, means)
        radius = np.abs(series.middle) * whole.radius + series.radius * sizes
        return collect(
            series.terms[:, :kept], series.middle * whole.middle, radius, series.bounded[:kept]
        )

    def _moments(self, axis: int, degree: int) -> tuple[Integrals, Floats]:
        """The mean of each basis function, and a bound on the mean of its absolute value."""
        if (axis, degree) not in self._known:
            frame, degrees = self.frame.axis(axis), np.arange(degree + 2)
            found = integrals(self.laws[axis], degrees[:, None], frame, frame.box).normalised()
            most, odd = np.abs(found.middle) + found.radius, degrees[1:-1:2]
            most[odd] = (most[odd - 1] + most[odd + 1]) / 2  # |z| <= (1 + z^2) / 2
            self._known[axis, degree] = found, np.ones(len(most)) if frame.bounded[0] else most
        return self._known[axis, degree]


def outcomes(problem: Problem) -> tuple[Floats, Floats]:
    """A few rows of noise with weights, which stand for its law when a control is chosen."""
    rng, rows, weights = np.random.default_rng(0), np.empty((1, 0)), np.ones(1)
    for law in problem.noise.values():
        if isinstance(law, Points) and len(law.points) <= _MOST_OUTCOMES:
            nodes, shares = law.points[law.weights > 0, 0], law.weights[law.weights > 0]
        elif isinstance(law, Gaussian):
            nodes, shares = np.polynomial.hermite_e.hermegauss(3 if len(problem.noise) > 2 else 5)
            nodes = law.mean[0] + nodes * np.sqrt(law.covariance[0, 0])
        else:
            levels, shares = np.polynomial.legendre.leggauss(_NODES)
            nodes = Quantiles.of(law, np.array([-np.inf, np.inf])).at((levels + 1) / 2)
        rows = np.column_stack([rows.repeat(len(nodes), axis=0), np.tile(nodes, len(rows))])
        weights = np.outer(weights, shares / shares.sum()).ravel()
        if len(rows) > _MOST_OUTCOMES:
            drawn = rows[rng.choice(len(rows), _MOST_OUTCOMES, p=weights)]
            rows = drawn - drawn.mean(axis=0) + weights @ rows
            weights = np.full(len(rows), 1 / len(rows))
    return rows, weights


def _sure_values(law: Marginal) -> Floats:
    """Values that surely lie in the support, with both its ends; none if those are not known."""
    if isinstance(law, Points):
        return law.points[law.weights > 0, 0]
    if isinstance(law, Uniform):
        return np.linspace(law.lower[0], law.upper[0], 3)
    if isinstance(law, Histogram):
        bins = np.flatnonzero(law.weights > 0)
        return law.edges[0][np.append(bins, bins + 1)]
    return np.empty(0)


def _support(w: sp.Symbol, law: Marginal) -> tuple[float, float]:
    if len(sure := _sure_values(law)):
        return sure.min(), sure.max()
    if isinstance(law, Mixture):
        lows, highs = zip(*(_support(w, each) for each in law.components), strict=True)
        return min(lows), max(highs)
    if not isinstance(law, Distribution):
        return -np.inf, np.inf
    if not np.isfinite(ends := law.frozen.support()).all():
        raise Unavailable(f"it needs the noise {w} to be Gaussian or bounded")
    return ends[0], ends[1]
