"""The first two moments of a marginal or of a noise, where they are known without quadrature."""

import numpy as np
from scipy.linalg import block_diag

from ddot_model.errors import Unavailable
from ddot_model.marginals.base import Marginal
from ddot_model.marginals.distribution import Distribution, Independent
from ddot_model.marginals.gaussian import Gaussian
from ddot_model.marginals.histogram import Histogram
from ddot_model.marginals.simple import Mixture, Points, Uniform
from ddot_model.values import Floats


def is_gaussian(law: Marginal) -> bool:
    """Whether it is a Gaussian. A single point is one."""
    match law:
        case Points(points=points, weights=weights):
            return bool((points[weights > 0] == points[weights.argmax()]).all())
        case Mixture(weights=weights, components=parts):
            return np.count_nonzero(weights) == 1 and is_gaussian(parts[weights.argmax()])
        case Independent(components=parts):
            return all(map(is_gaussian, parts))
        case Distribution(name=name):
            return name == "norm"
    return isinstance(law, Gaussian)


def mean_and_covariance(law: Marginal, place: str) -> tuple[Floats, Floats]:
    """Raises `Unavailable`, naming the `place`, if they are unknown or infinite."""
    with np.errstate(all="ignore"):
        mean, covariance = _moments(law, place)
    if not (np.isfinite(mean).all() and np.isfinite(covariance).all()):
        raise Unavailable(f"it needs a finite mean and covariance, and the {place} has none")
    return mean, covariance


def _moments(law: Marginal, place: str) -> tuple[Floats, Floats]:
    match law:
        case Gaussian(mean=mean, covariance=covariance):
            return mean, covariance
        case Points(points=points, weights=weights):
            return _weighted(points, weights)
        case Uniform(lower=lower, upper=upper):
            return lower / 2 + upper / 2, np.diag((upper - lower) ** 2 / 12)
        case Distribution():
            mean, variance = law.frozen.stats("mv")
            return np.full(1, mean), np.full((1, 1), variance)
        case Independent(components=parts):
            means, covariances = zip(*(_moments(part, place) for part in parts), strict=True)
            return np.concatenate(means), block_diag(*covariances)
        case Mixture(weights=weights, components=parts):
            used = [_moments(parts[index], place) for index in np.flatnonzero(weights)]
            centres, within = map(np.array, zip(*used, strict=True))
            mean, between = _weighted(centres, weights[weights > 0])
            return mean, between + np.tensordot(weights[weights > 0], within, 1)
        case Histogram(edges=edges):
            masses = law.cell_masses(edges).ravel()
            lower, upper = (
                np.stack(np.meshgrid(*(each[side] for each in edges), indexing="ij"), axis=-1)
                for side in (slice(-1), slice(1, None))
            )
            mean, between = _weighted(((lower + upper) / 2).reshape(len(masses), -1), masses)
            widths = (upper - lower).reshape(len(masses), -1)
            return mean, between + np.diag(masses @ widths**2 / 12)
    raise Unavailable(f"it needs the exact mean and covariance of the {place}, which is a formula")


def _weighted(points: Floats, weights: Floats) -> tuple[Floats, Floats]:
    # Measured from one of the points, a state that never varies has no variance at all.
    anchor = points[weights.argmax()]
    shift = weights @ (points - anchor)
    deviations = points - anchor - shift
    return anchor + shift, deviations.T * weights @ deviations
