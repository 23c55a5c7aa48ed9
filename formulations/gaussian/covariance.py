"""Covariance steering, D2: the dual of Theorem 2's program.

    minimise    sum over k of <W[k], Z[k]>
    subject to  E Z[0] E' = Sigma_initial
                E Z[k] E' = F Z[k - 1] F' + D[k - 1]
                F Z[S - 1] F' + D[S - 1] = Sigma_target,    Z[k] >= 0

Z[k] is the second moment of (x[k], u[k]); E picks out the state and F = [A B] moves it on, and D
is the covariance of the noise. The multipliers of the equations are the P[k].

A limit is a linear inequality in the Z[k]. With an entropy e, a part V[k] of the controls' block
of Z[k] is independent of the state, and (e / 2) log det(2 pi exp(1) V[k]) comes off the cost. If
the target only bounds the covariance, a positive semidefinite slack enters the last equation.
"""

import numpy as np

from ddot_model.values import Floats
from formulations.gaussian.conic import conic_formulation
from formulations.gaussian.model import Model, second_moments
from formulations.gaussian.moments import Moments
from formulations.gaussian.stages import symmetric
from formulations.solvers.labels import labelled


def write(data: Moments) -> Model:
    import cvxpy as cp

    Z, bonus = second_moments([W.shape[0] for W in data.W], [*map(len, data.E)], data.entropy)
    arriving = [data.initial, *(F @ each @ F.T for F, each in zip(data.F, Z, strict=True))]
    for k, D in data.D.items():
        arriving[k + 1] = arriving[k + 1] + D
    leaving = [*(E @ each @ E.T for E, each in zip(data.E, Z, strict=True)), data.target]
    if data.at_most and (n := len(data.target) - 1):
        states = np.eye(n + 1)[1:]
        leaving[-1] = data.target - states.T @ cp.Variable((n, n), PSD=True, name="slack") @ states
    # Each equation is stated once: the upper triangles, and the total mass not again at the end.
    entries = [np.triu_indices(each.shape[0]) for each in arriving]
    entries[-1] = (entries[-1][0][int(data.affine) :], entries[-1][1][int(data.affine) :])
    balance = [
        labelled((inflow - outflow)[index] == 0, f"balance[{k}]")
        for k, (inflow, outflow, index) in enumerate(zip(arriving, leaving, entries, strict=True))
        if len(index[0])
    ]
    limits = [
        labelled(cp.sum([cp.trace(C @ Z[k]) for k, C in forms.items()]) <= bound, f"limit[{j}]")
        for j, (forms, bound) in enumerate(data.limits)
    ]
    cost = cp.sum([cp.trace(W @ each) for W, each in zip(data.W, Z, strict=True)])

    def potentials() -> list[Floats]:
        P = [np.zeros(each.shape) for each in arriving]
        for matrix, index, equation in zip(P, entries, balance, strict=False):
            matrix[index] = equation.dual_value
        return [*map(symmetric, P)]

    return Model(
        cp.Problem(cp.Minimize(cost - bonus if data.entropy else cost), balance + limits),
        potentials,
        moments=lambda: [each.value for each in Z],
        prices=lambda: np.array([each.dual_value for each in limits], dtype=np.float64),
    )


FORMULATION = conic_formulation("covariance-sdp", "D2", write)
