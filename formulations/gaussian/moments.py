"""The data that both semidefinite programs are written in, in the user's units or well scaled.

With Z[k] = E[z z'], the moments of xi[k] are E[k] Z[k] E[k]', those of xi[k + 1] are
F[k] Z[k] F[k]', and the stage costs <W[k], Z[k]>.

A solver gets the same program in other coordinates: those in which one feasible transport, as
random as the marginals allow, has Z[k] = I. Units, instability and singular covariances are then
gone. Directions that no feasible transport visits are left out, so an interior point exists.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import block_diag

from ddot_model.values import Floats
from formulations.gaussian.stages import End, Stages, symmetric
from formulations.gaussian.steering import Paths, Steering

#: A direction in which the most random transport varies less than this is left out.
_UNVISITED = 1e-10
#: Rounding errors, divided by this, are still far below that.
_ABOVE_ROUNDING = 1e-4
#: The share of the interior point in the coordinates of a second solve.
_BLEND = 1e-4


@dataclass(frozen=True, eq=False)
class Moments:
    """E[k], F[k], W[k] and the moments of the marginals. If `affine`, xi starts with a 1.

    Attributes
    ----------
    D
        For each stage that has noise, what it adds to the moments of xi[k + 1].
    limits
        Each (C, b) stands for: the sum over its stages k of <C[k], Z[k]> is at most b.
    entropy
        Its weight. The controls are then the entries of z that E[k] leaves out.
    at_most
        Whether the last covariance may be smaller than the target's.
    """

    E: list[Floats]
    F: list[Floats]
    W: list[Floats]
    initial: Floats
    target: Floats
    affine: bool = True
    D: dict[int, Floats] = field(default_factory=dict)
    limits: list[tuple[dict[int, Floats], float]] = field(default_factory=list)
    entropy: float = 0.0
    at_most: bool = False


@dataclass(frozen=True, eq=False)
class Scaled:
    """A program whose optimum is (the problem's - `offset`) / `price`.

    In the same way its P[S] is (that of the whitened target - `terminal`) / `price`.
    """

    moments: Moments
    price: float
    offset: float
    terminal: Floats


def as_written(stages: Stages, initial: End, target: End) -> Moments:
    """The user's own program. Without means and affine terms it is the paper's, with xi = x."""
    parts = (stages.F[:, 1:, 0], stages.W[:, 0], initial.mean, target.mean)
    affine = any(each.any() for each in parts)
    kept = slice(0 if affine else 1, None)
    return Moments(
        E=[np.eye(*F.shape)[kept, kept] for F in stages.F],
        F=list(stages.F[:, kept, kept]),
        W=list(stages.W[:, kept, kept]),
        initial=initial.moments()[kept, kept],
        target=target.moments()[kept, kept],
        affine=affine,
    )


def well_scaled(steering: Steering) -> Scaled:
    """The program in whitened coordinates, with the linear parts of P[k] shifted by `slopes`."""
    stages, d, slopes = steering.stages, steering.stages.d, steering.slopes
    paths, spread = _most_random(steering)
    sizes = _sizes(steering, paths, spread)
    inner = [whitening(paths.Z[k, 1:d], sizes[k, : d - 1])[1] for k in range(1, len(sizes))]
    whiten = [steering.initial.whiten, *inner, steering.target.whiten]
    E, F, W = [], [], []
    for k, (step, cost) in enumerate(zip(stages.F, stages.W, strict=True)):
        basis = block_diag(1.0, whitening(paths.Z[k, 1:], sizes[k])[0])
        here, there = basis[:d], step @ basis
        E.append(block_diag(1.0, whiten[k]) @ here)
        F.append(block_diag(1.0, whiten[k + 1]) @ there)
        shift = there.T @ slopes[k + 1] @ there - here.T @ slopes[k] @ here
        W.append(symmetric(basis.T @ cost @ basis + shift))
    offset = sum(each[0, 0] for each in W)
    for each in W:
        each[0, 0] = 0
    price = float(max(np.abs(each).max() for each in W))
    price = price if price > 1e-14 * spread else spread
    ends = np.eye(len(E[0])), np.eye(len(F[-1]))
    moments = Moments(E, F, [each / price for each in W], *ends)
    return Scaled(moments, price, float(offset), 0 * ends[1])


def magnified(scaled: Scaled, P: list[Floats], Z: list[Floats]) -> Scaled:
    """The same program seen from close to an answer, for a second solve that gains digits.

    The value functions are subtracted from the cost, and the coordinates are whitened by the answer
    blended with a little of the interior point, so that what is left of both is of size 1.
    """
    data, bases = scaled.moments, []
    for each in Z:
        values, vectors = np.linalg.eigh(symmetric(each))
        bases.append(vectors * np.sqrt((1 - _BLEND) * values.clip(0) + _BLEND))
    inner = [
        whitening(E @ T, np.ones(len(E)))[1] for E, T in zip(data.E[1:], bases[1:], strict=True)
    ]
    whiten, E, F, W = [data.initial, *inner, data.target], [], [], []
    for k, T in enumerate(bases):
        here, there = data.E[k] @ T, data.F[k] @ T
        E.append(whiten[k] @ here)
        F.append(whiten[k + 1] @ there)
        W.append(symmetric(T.T @ data.W[k] @ T + there.T @ P[k + 1] @ there - here.T @ P[k] @ here))
    price = float(max(np.abs(each).max() for each in W)) or 1.0
    return Scaled(
        Moments(E, F, [each / price for each in W], data.initial, data.target),
        price=scaled.price * price,
        offset=scaled.offset + scaled.price * float(P[0].trace() - P[-1].trace()),
        terminal=scaled.terminal + scaled.price * P[-1],
    )


def coupling_of(moments: Moments, Z: list[Floats]) -> Floats:
    """E[b a'] under the Markov policy that has the moments Z[k]."""
    cross = np.eye(len(moments.initial))
    for E, F, each in zip(moments.E, moments.F, Z, strict=True):
        cross = F @ each @ E.T @ np.linalg.pinv(E @ each @ E.T, 1e-12, hermitian=True) @ cross
        cross /= max(1.0, np.abs(cross).max())  # an unfinished answer must not overflow
    return cross[1:, 1:]


def _most_random(steering: Steering) -> tuple[Paths, float]:
    """Deviations from the mean with independent ends and random detours, and their cost."""
    ends = steering.carry(steering.split.pinned)
    (steps, d, size), Z = steering.stages.F.shape, ends.Z[:, :, 1:]
    spread = np.abs(np.einsum("kij,kij->k", Z, steering.stages.W @ Z)).sum()
    spread = float(spread if spread > 1e-24 * steering.price else steering.price)
    # A few more seeded detours than z has entries span all that detours can do at each stage.
    shape = (steps, size - d, 2 * size + 4)
    w = np.random.default_rng(0).standard_normal(shape) * np.sqrt(spread / np.prod(shape))
    rest = np.zeros((d, shape[2]))
    detours = steering.join(rest, rest, w)
    return Paths(np.concatenate([Z, detours.Z], axis=2), rest, rest), spread


def _sizes(steering: Steering, paths: Paths, spread: float) -> Floats:
    """The spread of each state and control at each stage, but well above its rounding."""
    sizes, n = np.linalg.norm(paths.Z[:, 1:], axis=2), steering.stages.d - 1
    typical = np.maximum(sizes.max(axis=0), steering.units[1:] * np.sqrt(spread / steering.price))
    # A state can hold no more rounding than the terms that it was computed from.
    floors, terms = np.tile(_ABOVE_ROUNDING * typical, (len(sizes), 1)), sizes[0, :n]
    for floor, size, F in zip(floors, sizes, steering.stages.F, strict=True):
        terms = np.minimum(terms, typical[:n])
        floor[:n] = np.where(terms > 0, _ABOVE_ROUNDING * terms, floor[:n])
        terms = np.abs(F[1:, 1:]) @ np.maximum(size, np.r_[terms, typical[n:]])
    return np.maximum(sizes, floors)


def whitening(factor: Floats, sizes: Floats) -> tuple[Floats, Floats]:
    """A factor of full column rank with the same covariance, and its left inverse."""
    left, values, _ = np.linalg.svd(factor / sizes[:, None], full_matrices=False)
    left, values = left[:, values > _UNVISITED], values[values > _UNVISITED]
    return sizes[:, None] * left * values, (left / values).T / sizes
