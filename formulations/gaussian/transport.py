"""The optimiser of a Gaussian problem: quadratic value functions and an affine policy."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ddot_model.errors import ProblemError
from ddot_model.marginals.gaussian import Gaussian
from ddot_model.values import Floats, finite_array, read_only
from formulations.core.instance import Instance
from formulations.core.transport import Arrays, Controller, Policy, Transport

_ARRAYS = ("means", "covariances", "joint", "controls", "K", "noise", "forms")


@dataclass(frozen=True, eq=False)
class Quadratic:
    """The function v(x) = x'Px + p.x + constant."""

    P: Floats
    p: Floats
    constant: float

    def __call__(self, x: Any) -> Floats:
        """v at x, whose last axis runs over the states. With one state it may be left out."""
        points, size = finite_array(x, "x"), len(self.p)
        if size == 1 and (points.ndim < 2 or points.shape[-1] != 1):
            points = points[..., None]
        if points.shape[-1:] != (size,):
            raise ProblemError(f"x: its last axis must hold {size} states, got {points.shape}")
        return ((points @ self.P + self.p) * points).sum(axis=-1) + self.constant


@dataclass(frozen=True, eq=False)
class GaussianTransport(Transport):
    """u = controls[k] + K[k] (x - means[k]) + noise[k] (a standard normal).

    Attributes
    ----------
    joint
        The covariance of the first and last state together.
    forms
        v[k] as matrices in (1, x); none if no lower bound was found.
    randomised
        Whether the noise is needed, to meet the target or for its entropy.
    shadow_prices
        By the name of each side constraint's inequality.
    """

    means: Floats
    covariances: Floats
    joint: Floats
    controls: Floats
    K: Floats
    noise: Floats
    forms: Floats
    randomised: bool
    shadow_prices: Mapping[str, float] = field(default_factory=dict)

    def to_arrays(self) -> Arrays:
        arrays = {name: np.asarray(getattr(self, name)) for name in (*_ARRAYS, "randomised")}
        return arrays | (
            {"prices": np.array([*self.shadow_prices.values()])} if self.shadow_prices else {}
        )

    @classmethod
    def from_arrays(cls, instance: Instance, arrays: Arrays) -> "GaussianTransport":
        names = [each.name for each in instance.problem.limits]
        prices = dict(zip(names, arrays["prices"].tolist(), strict=True)) if names else {}
        parts = {name: arrays[name] for name in _ARRAYS}
        return cls(**parts, randomised=bool(arrays["randomised"]), shadow_prices=prices)

    def prices(self) -> Mapping[str, float] | None:
        return dict(self.shadow_prices) or None

    def value_functions(self) -> tuple[Quadratic, ...] | None:
        forms = read_only(self.forms)
        parts = (Quadratic(P[1:, 1:], read_only(2 * P[0, 1:]), float(P[0, 0])) for P in forms)
        return tuple(parts) or None

    def measures(self) -> tuple[Gaussian, ...]:
        return tuple(map(Gaussian, self.means, self.covariances))

    def coupling(self) -> Gaussian:
        return Gaussian(self.means[[0, -1]].ravel(), self.joint)

    def gains(self) -> Floats:
        return read_only(self.K)

    def linear_law(self) -> tuple[Floats, Floats]:
        return self.controls, self.noise

    def controller(self) -> Controller | None:
        return None if self.randomised else self._feedback

    def policy(self) -> Policy:
        def draw(k: int, x: Floats, rng: np.random.Generator) -> Floats:
            noise = self.noise[k]
            return self._feedback(k, x) + rng.standard_normal((len(x), len(noise))) @ noise.T

        return draw

    def _feedback(self, k: int, x: Floats) -> Floats:
        return self.controls[k] + (x - self.means[k]) @ self.K[k].T
