"""The Bellman inequality for quadratic value functions, C2 (Theorem 2).

    maximise    <P[0], Sigma_initial> - <P[S], Sigma_target>
    subject to  [Q + A'P[k + 1]A - P[k]    N + A'P[k + 1]B]
                [N' + B'P[k + 1]A          R + B'P[k + 1]B]  >= 0

In the letters of `moments`, which also cover means and affine terms, the matrix is
M[k] = W + F'P[k + 1]F - E'P[k]E. Its multiplier is the second moment of (x[k], u[k]).

Noise adds <P[k + 1], D[k]> to the objective. A limit has a price p >= 0, which adds p C[k] to M[k]
and takes p b off the objective. An entropy e adds (e / 2) log det(H[k] / (pi e)), where H[k] is the
block of M[k] for the controls. If the target only bounds the covariance, P[S] must be convex.
"""

import math
from typing import Any

import numpy as np

from formulations.gaussian.conic import conic_formulation
from formulations.gaussian.model import Model
from formulations.gaussian.moments import Moments
from formulations.solvers.labels import labelled


def write(data: Moments) -> Model:
    import cvxpy as cp

    sides = [len(data.initial), *map(len, data.F)]
    P = [cp.Variable((n, n), symmetric=True, name=f"P[{k}]") for k, n in enumerate(sides)]
    M = [
        W + F.T @ P[k + 1] @ F - E.T @ P[k] @ E
        for k, (E, F, W) in enumerate(zip(data.E, data.F, data.W, strict=True))
    ]
    gains: list[Any] = [cp.trace(P[0] @ data.initial), -cp.trace(P[-1] @ data.target)]
    gains += [cp.trace(P[k + 1] @ D) for k, D in data.D.items()]
    prices = [cp.Variable(nonneg=True, name=f"price[{j}]") for j in range(len(data.limits))]
    for price, (forms, bound) in zip(prices, data.limits, strict=True):
        gains.append(-bound * price)
        for k, C in forms.items():
            M[k] = M[k] + price * C
    for each, d in zip(M, sides, strict=False) if data.entropy else ():
        volume = (each.shape[0] - d) * math.log(math.pi * data.entropy)
        gains.append(data.entropy / 2 * (cp.log_det(each[d:, d:]) - volume))
    bellman = [labelled(each >> 0, f"bellman[{k}]") for k, each in enumerate(M)]
    # Adding one constant to every value function changes nothing.
    end = [labelled(P[-1][0, 0] == 0, "level")] if data.affine else []
    if data.at_most and sides[-1] > 1:
        end.append(labelled(P[-1][1:, 1:] >> 0, "convex"))
    return Model(
        cp.Problem(cp.Maximize(cp.sum(gains)), bellman + end),
        potentials=lambda: [each.value for each in P],
        moments=lambda: [each.dual_value for each in bellman],
        prices=lambda: np.array([each.value for each in prices], dtype=np.float64),
    )


FORMULATION = conic_formulation("gaussian-sdp", "C2", write)
