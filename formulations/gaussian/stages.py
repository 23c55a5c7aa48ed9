"""A linear-quadratic problem with Gaussian marginals, in homogeneous coordinates.

With xi = (1, x) and z = (1, x, u), affine dynamics are xi[k + 1] = F[k] z and a quadratic cost is
z' W[k] z, so means, drift and linear terms need no formulas of their own.
"""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag
from threadpoolctl import threadpool_limits

from ddot_model.errors import Unavailable
from ddot_model.marginals.base import Marginal
from ddot_model.problem import Problem
from ddot_model.structure.linear_quadratic import LinearQuadratic
from ddot_model.values import Floats, Mask
from formulations.gaussian.laws import is_gaussian, mean_and_covariance
from formulations.runtime.memory import require_memory
from formulations.runtime.threads import SharedSetting

EPS = float(np.finfo(np.float64).eps)
_ONE_BLAS_THREAD = SharedSetting(lambda: threadpool_limits(1, "blas"))


@dataclass(frozen=True, eq=False)
class End:
    """A marginal as x = mean + factor a, with a standard normal.

    Attributes
    ----------
    covariance
        As it was given; `factor` leaves out what rounding cannot tell from zero.
    whiten
        A left inverse of `factor`.
    flat
        Rows that span the directions in which x does not vary.
    """

    mean: Floats
    covariance: Floats
    factor: Floats
    whiten: Floats
    flat: Floats

    @property
    def std(self) -> Floats:
        return np.linalg.norm(self.factor, axis=1)

    @property
    def rank(self) -> int:
        return self.factor.shape[1]

    def moments(self) -> Floats:
        """E[xi xi']."""
        factor = block_diag(1.0, self.factor)
        factor[1:, 0] = self.mean
        return factor @ factor.T


@dataclass(frozen=True, eq=False)
class Stages:
    """F[k] and W[k], for deviations from the path (`states`, `controls`).

    Attributes
    ----------
    drift_error, slope_error
        Bounds on the rounding in the first columns of F and W, which depend on that path.
    """

    F: Floats
    W: Floats
    states: Floats
    controls: Floats
    drift_error: Floats
    slope_error: Floats

    @property
    def d(self) -> int:
        """The length of xi."""
        return self.F.shape[1]

    def about(self, states: Floats, controls: Floats) -> "Stages":
        """The same problem in deviations from a path. `self` must be about the origin.

        Large means then cancel once, in extended precision, and not in every later formula.
        """
        F, W, wide = self.F.copy(), self.W.copy(), np.longdouble
        path = np.column_stack([np.ones(len(F)), states[:-1], controls])
        drift_error, slope_error = np.zeros(F.shape[:2]), np.zeros(path.shape)
        unit = (path.shape[1] + 2) * float(np.finfo(wide).eps)
        for k, z in enumerate(path):
            drift_error[k, 1:] = unit * np.abs(F[k, 1:]) @ np.abs(z)
            slope_error[k] = unit * np.abs(W[k]) @ np.abs(z)
            slope_error[k, 0] = slope_error[k] @ np.abs(z)
            F[k, 1:, 0] = F[k, 1:] @ z.astype(wide) - states[k + 1]
            slope = W[k] @ z.astype(wide)
            slope[0] = slope @ z
            W[k, 0] = W[k, :, 0] = slope
        return Stages(F, W, states, controls, drift_error, slope_error)

    def without(self, idle: Mask, price: float) -> "Stages":
        """The problem in which the controls marked `idle` do nothing, at a price."""
        if not idle.any():
            return self
        F, W = self.F.copy(), self.W.copy()
        k, j = np.nonzero(idle)
        j = j + self.d
        F[k, :, j] = W[k, :, j] = W[k, j, :] = 0
        W[k, j, j] = price
        return replace(self, F=F, W=W)


def matrices_of(problem: Problem) -> LinearQuadratic:
    steps, n, m = problem.steps, len(problem.states), len(problem.controls)
    require_memory(160 * steps * (1 + n + m) ** 2, "the Gaussian problem", "use fewer steps")
    if problem.matrices is None:
        raise Unavailable("it needs linear dynamics and a quadratic cost")
    return problem.matrices


def read(
    problem: Problem, ends: tuple[Marginal, Marginal] | None = None
) -> tuple[Stages, End, End]:
    """The stages about the origin, and both marginals or else `ends`. Bounds are not looked at."""
    initial, target = map(end_of, ends or (problem.initial, problem.goal), ("initial", "target"))
    return stages_of(matrices_of(problem)), initial, target


def stages_of(given: LinearQuadratic) -> Stages:
    """The stages about the origin."""
    steps, n, m = given.B.shape
    F = np.zeros((steps, 1 + n, 1 + n + m))
    F[:, 0, 0] = 1
    F[:, 1:] = np.concatenate([given.drift[..., None], given.A, given.B], axis=2)
    W = np.zeros((steps, 1 + n + m, 1 + n + m))
    W[:, 0] = np.column_stack([given.constant, given.q, given.r])
    W[:, 1:, 1:] = np.block([[given.Q, given.N], [given.N.swapaxes(1, 2), given.R]])
    origin = np.zeros((steps + 1, n)), np.zeros((steps, m))
    exact = np.zeros(F.shape[:2]), np.zeros(W.shape[:2])
    return Stages(F, symmetric(W), *origin, *exact)


def one_thread(size: int) -> AbstractContextManager[Any]:
    """Keep BLAS to one thread while matrices of this size are worked on.

    A sweep is many short calls that alternate between NumPy's thread pool and SciPy's. The pools
    then wait for each other, and on a busy machine that takes ten times as long as the work.
    """
    return _ONE_BLAS_THREAD.applied() if size > 20 else nullcontext()


def symmetric(matrix: Any) -> Any:
    return (matrix + matrix.swapaxes(-1, -2)) / 2


def positive(sizes: Floats) -> Floats:
    """`sizes` with 1 for 0, so that one can divide by them."""
    return np.where(sizes > 0, sizes, 1.0)


def end_of(marginal: Marginal, place: str) -> End:
    mean, covariance = mean_and_covariance(marginal, place)
    # The rank is judged on correlations, so that the units of the states do not matter.
    std = np.sqrt(covariance.diagonal())
    varies, axes = std > 0, np.eye(len(std))
    std = std[varies]
    values, vectors = np.linalg.eigh(covariance[np.ix_(varies, varies)] / std / std[:, None])
    kept = values > 2 * len(std) * EPS
    duals, roots = (axes[:, varies] / std @ vectors).T, np.sqrt(values[kept])
    return End(
        mean,
        covariance,
        factor=axes[:, varies] * std @ vectors[:, kept] * roots,
        whiten=duals[kept] / roots[:, None],
        flat=np.vstack([axes[~varies], duals[~kept]]),
    )


def require_gaussian(marginal: Marginal, place: str) -> None:
    if not is_gaussian(marginal):
        raise Unavailable(
            f"it needs Gaussian marginals or single points, and the {place} is neither"
        )
