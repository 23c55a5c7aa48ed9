"""From random paths to a feedback law with the same moments.

Regressing u[k] on x[k] gives the gain, and what is left over is the policy's noise. The delicate
case is a state whose spread dies out on the way, as over a long horizon, and has to grow again.
"""

import numpy as np

from ddot_model.values import Floats
from formulations.gaussian.riccati import closed_loop
from formulations.gaussian.stages import positive
from formulations.gaussian.steering import Paths, Steering
from formulations.gaussian.transport import GaussianTransport

#: The noise, relative to the states, that keeps a policy from amplifying rounding errors.
_DITHER = 1e-10
#: The spread, relative to the states, that a feedback keeps alive. It costs about its square.
_MEMORY = 1e-5
#: A feedback that misses the target's covariance by more than this share is not offered.
_MISS = 1e-4

_RANDOMISED = (
    "a deterministic feedback would miss the target, because the state has too little spread on "
    "the way; there is a randomised policy and no controller"
)
_SENSITIVE = (
    "the optimal spread dies out on the way, so the controller keeps a trace of it and amplifies "
    "that again; it is very sensitive to disturbances"
)


def transport_of(
    steering: Steering, paths: Paths, P: Floats | None
) -> tuple[GaussianTransport, tuple[str, ...]]:
    """The transport along `paths` with the value functions P, and warnings on its controller."""
    stages, d, states = steering.stages, steering.stages.d, paths.states()[:, 1:]
    spread = states[:, :, 1:]
    sizes = np.linalg.norm(spread, axis=2).max(axis=0)
    sizes = np.where(sizes > 1e-12 * steering.units[1:d], sizes, steering.units[1:d])
    K, noise, warning = _law(steering, paths.Z[:, :, 1:], sizes)
    ends, shift = np.vstack([spread[0], spread[-1]]), np.tile(np.eye(d), (len(states), 1, 1))
    shift[:, 1:, 0] = -stages.states
    transport = GaussianTransport(
        means=stages.states + states[:, :, 0],
        covariances=spread @ spread.swapaxes(1, 2),
        joint=ends @ ends.T,
        controls=stages.controls + paths.Z[:, d:, 0],
        K=K,
        noise=noise,
        forms=shift[:0] if P is None else shift.swapaxes(1, 2) @ P @ shift,
        randomised=warning == _RANDOMISED,
    )
    return transport, (warning,) if warning else ()


def _law(steering: Steering, Z: Floats, sizes: Floats) -> tuple[Floats, Floats, str | None]:
    """The gains and the noise for paths that deviate from their mean by Z, and any warning."""
    stages, root, d = steering.stages, steering.sweep.root, steering.stages.d
    # A w of this length moves the state by its typical size.
    unit = 1 / positive(np.linalg.norm(stages.F[:, 1:, d:] @ root / sizes[:, None], axis=2).max())
    # Far from the origin, the states themselves are rounded more coarsely.
    dither = root * (unit * _DITHER * np.clip((np.abs(stages.states) / sizes).max(), 1, 1e6))
    K, noise = _regressed(steering, Z, sizes, dither)
    if _reaches_target(steering, K, sizes):
        return K, noise, None
    if 0 < steering.initial.rank == Z.shape[2]:
        # A faint detour that depends on the start carries its spread through the narrows.
        w = np.random.default_rng(0).standard_normal((*root.shape[:2], Z.shape[2]))
        rest = np.zeros((d, Z.shape[2]))
        detour = steering.join(rest, rest, _MEMORY * unit * w / np.sqrt(w[0].size))
        other = _regressed(steering, Z + detour.Z, sizes, dither / 100)
        if _reaches_target(steering, other[0], sizes):
            return *other, _SENSITIVE
    return K, noise, _RANDOMISED


def _regressed(
    steering: Steering, paths: Floats, sizes: Floats, dither: Floats
) -> tuple[Floats, Floats]:
    """The regression of u[k] on x[k], and a factor of what is left.

    The noise `dither`, damped by the steering's feedback, is added to the paths first. That
    feedback also acts in the directions where there is no mass.
    """
    stages, sweep, d = steering.stages, steering.sweep, steering.stages.d
    loops, B = closed_loop(stages, sweep.K)[:, 1:, 1:], stages.F[:, 1:, d:]
    K, noise, faint = sweep.K[:, :, 1:].copy(), np.empty_like(dither), np.zeros((d - 1, 0))
    for k, Z in enumerate(paths):
        x = np.hstack([Z[1:d], faint]) / sizes[:, None]
        extra = np.pad(Z[d:] - K[k] @ Z[1:d], ((0, 0), (0, faint.shape[1])))
        left, values, right = np.linalg.svd(x, full_matrices=False)
        seen = values > 1e-4 * _DITHER
        weights = extra @ right[seen].T
        K[k] += weights / values[seen] @ left[:, seen].T / sizes
        noise[k] = compressed(np.hstack([extra - weights @ right[seen], dither[k]]))
        faint = compressed(np.hstack([loops[k] @ faint, B[k] @ dither[k]]))
    return K, noise


def _reaches_target(steering: Steering, K: Floats, sizes: Floats) -> bool:
    x, wanted, d = steering.initial.factor, steering.target.factor, steering.stages.d
    for F, gain in zip(steering.stages.F, K, strict=True):
        x = F[1:, 1:d] @ x + F[1:, d:] @ (gain @ x)
    scale = np.maximum(steering.target.std, 1e-3 * sizes)
    return bool(np.abs((x @ x.T - wanted @ wanted.T) / scale / scale[:, None]).max() <= _MISS)


def compressed(factor: Floats) -> Floats:
    """A factor of the same covariance with no more columns than rows."""
    return np.asarray(np.linalg.qr(factor.T, mode="r")).T
