"""The formulations that use no grid."""

from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np
import sympy as sp

from ddot.explaining.document import Block, Display
from ddot.explaining.terms import bellman_inequality, dual_objective
from ddot_model.structure.linear_quadratic import LinearQuadratic
from ddot_model.symbolic.typeset import MOST_STATES, Formula, formula, listed, matrix, numbers
from formulations.core.instance import Instance

_EQUALS = Formula("@a = @b", "@a = @b")
_LMI = Formula(
    "[[Q + A'P[k+1]A - P[k], N + A'P[k+1]B], [N' + B'P[k+1]A, R + B'P[k+1]B]] >= 0",
    r"\begin{bmatrix} Q + A^\top P_{k+1} A - P_k & N + A^\top P_{k+1} B \\"
    r" N^\top + B^\top P_{k+1} A & R + B^\top P_{k+1} B \end{bmatrix} \succeq 0",
)
_MEANS = (
    "Means and affine terms are covered by a constant 1 added to the state, which gives each "
    "matrix one more row."
)


def _matrices(instance: Instance) -> LinearQuadratic:
    data = instance.continuous.matrices
    assert data is not None
    return data


def _data(instance: Instance) -> list[Block]:
    """The matrices of the first stage."""
    data = _matrices(instance)
    lines: list[tuple[str, Formula]] = []
    arrays = {name: getattr(data, name) for name in ("A", "B", "Q", "R", "N", "drift", "q", "r")}
    for name, array in arrays.items():
        if name in "ABQRN" or array.any():
            letter = Formula(name, rf"\mathrm{{{name}}}" if name[1:] else name)
            lines.append(("" if lines else "where", _EQUALS.fill(a=letter, b=numbers(array[0]))))
    varies = any((array != array[0]).any() for array in arrays.values())
    return [
        Display(lines),
        *["These are the matrices of k = 0; they change with the stage."] * varies,
    ]


def _written_out(data: LinearQuadratic) -> list[Block]:
    """The first LMI, entry by entry, where it is small enough to read."""
    n, m = data.B[0].shape
    if n + m > 3:
        return []
    P, after = (
        sp.Matrix(
            n, n, lambda i, j, s=s: sp.Symbol(s + f"{min(i, j) + 1}{max(i, j) + 1}" * (n > 1))
        )
        for s in "pr"
    )
    F, E = np.hstack([data.A[0], data.B[0]]), np.eye(n, n + m)
    W = np.block([[data.Q[0], data.N[0]], [data.N[0].T, data.R[0]]])
    F, E, W = (
        sp.Matrix(each).applyfunc(lambda v: sp.Rational(f"{float(v):.6g}")) for each in (F, E, W)
    )
    entries = (W + F.T * after * F - E.T * P * E).expand().tolist()
    whole = matrix([[*map(formula, row)] for row in entries]) + Formula(" >= 0", r"\succeq 0")
    return [
        "With p for the entries of P[0] and r for those of P[1], the first is",
        Display([("", whole)]),
    ]


def _randomness(instance: Instance, of_noise: str, of_entropy: str) -> list[Block]:
    """The sentences on noise and on an entropy, for a problem that has them."""
    problem = instance.continuous
    noise = f"Let D[k] be the covariance that the noise adds in stage k. {of_noise}"
    entropy = f"Let e be the weight of the entropy. {of_entropy}"
    return [*[noise] * bool(problem.noise), *[entropy] * bool(problem.entropy)]


def _gaussian_sdp(instance: Instance, program: Any) -> list[Block]:
    data = _matrices(instance)
    steps, n, m = data.B.shape
    objective = Formula(
        "tr(P[0] Sigma_initial) - tr(P[S] Sigma_target)",
        r"\mathrm{tr}(P_0 \Sigma_0) - \mathrm{tr}(P_S \Sigma_S)",
    )
    return [
        "Theorem 2: with v[k](x) = x'P[k]x, the Bellman inequality is a linear matrix inequality.",
        Display(
            [
                ("inequality", bellman_inequality(instance.problem)),
                ("maximise", objective),
                ("subject to", _LMI),
            ]
        ),
        *_data(instance),
        *_written_out(data),
        *_randomness(
            instance,
            "The objective gains tr(P[k+1] D[k]) for each stage.",
            "The objective gains (e/2) log det((R + B'P[k+1]B)/(pi e)) for each stage.",
        ),
        f"It has {steps + 1} symmetric {n} x {n} variables and {steps} inequalities of size "
        f"{n + m}. The multiplier of the k-th is Z[k], the second moment of (x[k], u[k]). {_MEANS}",
    ]


def _covariance_sdp(instance: Instance, program: Any) -> list[Block]:
    steps, n, m = _matrices(instance).B.shape
    objective = Formula(
        "sum over k of tr([[Q, N], [N', R]] Z[k])",
        r"\sum_k \mathrm{tr}\left(\begin{bmatrix} Q & N \\ N^\top & R \end{bmatrix} Z_k\right)",
    )
    moves = Formula(
        "Sigma[k] = [I 0] Z[k] [I 0]',  Sigma[k+1] = [A B] Z[k] [A B]',  Z[k] >= 0",
        r"\Sigma_k = [I\; 0]\, Z_k\, [I\; 0]^\top,"
        r" \quad \Sigma_{k+1} = [A\; B]\, Z_k\, [A\; B]^\top,"
        r" \quad Z_k \succeq 0",
    )
    return [
        "The dual of Theorem 2's program: Z[k] is the second moment of (x[k], u[k]), and the first "
        "and last Sigma are those of the marginals.",
        Display([("minimise", objective), ("subject to", moves)]),
        *_data(instance),
        *_randomness(
            instance,
            "It is added to Sigma[k+1].",
            "In each stage the cost falls by (e/2) log det(2 pi exp(1) V), where V is the "
            "covariance of u[k] given x[k].",
        ),
        f"It has {steps} semidefinite variables of size {n + m} and {steps + 1} matrix equations, "
        f"whose multipliers are the P[k]. {_MEANS}",
    ]


def _closed_form(instance: Instance, program: Any) -> list[Block]:
    if instance.continuous.target is None:
        return [
            "With a free end each v[k] is quadratic, and the Riccati recursion finds them from "
            "the last to the first. The optimum is the mean of v[0] over the initial marginal. "
            "There is no program to solve.",
            *_randomness(
                instance,
                "It raises v[k] by the constant tr(P[k+1] D[k]), and leaves the gains as they are.",
                "The control is Gaussian round the usual feedback, with the covariance (e/2) "
                "(R + B'P[k+1]B)^-1, and v[k] changes by a constant.",
            ),
        ]
    cost = Formula(
        "c(x, y) = x'Ex + 2x'Fy + y'Gy + ...",
        r"c(x, y) = x^\top E x + 2 x^\top F y + y^\top G y + \cdots",
    )
    optimum = Formula(
        "c(mean_0, mean_S) + tr(E Sigma_0) + tr(G Sigma_S) - 2 |Sigma_0^(1/2) F Sigma_S^(1/2)|_*",
        r"c(m_0, m_S) + \mathrm{tr}(E \Sigma_0) + \mathrm{tr}(G \Sigma_S)"
        r" - 2\, \| \Sigma_0^{1/2} F \Sigma_S^{1/2} \|_*",
    )
    return [
        "Lemma 1: the pair cost is quadratic, so the best coupling is Gaussian, and one singular "
        "value decomposition gives it. There is no program to solve.",
        Display([("pair cost", cost), ("optimum", optimum)]),
    ]


def _linear_quadratic(instance: Instance, program: Any) -> list[Block]:
    cost = Formula("c(x, y) = s'Cs,  s = (1, x, y)", r"c(x, y) = s^\top C s, \quad s = (1, x, y)")
    objective = Formula("sum of c(x[i], y[j]) plan[i, j]", r"\sum_{i, j} c(x_i, y_j)\, \pi_{ij}")
    marginals = Formula(
        "sum over j of plan[i, j] = a[i],  sum over i of plan[i, j] = b[j],  plan >= 0",
        r"\sum_j \pi_{ij} = a_i, \quad \sum_i \pi_{ij} = b_j, \quad \pi \ge 0",
    )
    pinned = (
        "The controls cannot move every direction, so a pair can be joined only if it agrees in "
        "the others."
    )
    return [
        f"Problem 2 between {len(program.initial.points):,} and {len(program.target.points):,} "
        "points, with the weights a and b. The pair cost is quadratic (Lemma 1), and one Riccati "
        "sweep gives its matrix C.",
        Display([("pair cost", cost), ("minimise", objective), ("subject to", marginals)]),
        *_data(instance),
        *[pinned] * bool(len(program.steering.reach.pinned)),
        "The pair cost ignores bounds and forbidden regions. The optimum is the problem's if the "
        "plan's trajectories keep them, and a lower bound otherwise.",
    ]


def _quantile(instance: Instance, program: Any) -> list[Block]:
    integral = Formula(
        "integral over 0 < t < 1 of c(quantile_initial(t), quantile_target(t))",
        r"\int_0^1 c\left(F_0^{-1}(t), F_S^{-1}(t)\right) dt",
    )
    return [
        "With one state and a submodular pair cost, the best map keeps the order of the mass; "
        "with a supermodular one it reverses it. Each point of the quadrature is one control "
        "problem, and the result is an estimate.",
        Display([("optimum", integral)]),
    ]


def _rounded(polynomial: sp.Expr) -> sp.Expr:
    """To six digits, without the terms that are only rounding."""
    terms = polynomial.expand().as_coefficients_dict()
    least = 1e-8 * max(map(abs, terms.values()))
    return sp.Add(*(sp.Rational(f"{float(c):.6g}") * t for t, c in terms.items() if abs(c) > least))


def _sos(instance: Instance, program: Any) -> list[Block]:
    identity = Formula(
        "L + v[k+1](f) - v[k] = s_0 + sum of s_i g_i,  each s a sum of squares",
        r"L + v_{k+1} \circ f - v_k = s_0 + \sum_i s_i\, g_i, \quad s_i \text{ sums of squares}",
    )
    lines = [
        ("maximise", dual_objective(instance.problem)),
        ("subject to", bellman_inequality(instance.problem)),
        ("through", identity),
    ]
    constraints = program.constraints(0)[0]
    if 0 < len(constraints) <= MOST_STATES:
        lines.append(("with g", listed([formula(_rounded(each)) for each in constraints])))
    sizes = ", ".join(
        f"{count} of size {size}" for size, count in Counter(program.block_sizes).items()
    )
    blocks: list[Block] = [
        f"Problem 6 with polynomials of degree {program.degree} for the v[k]. Any solution bounds "
        "the continuous optimum from below.",
        Display(lines),
        f"Each v[k] has {len(program.terms):,} coefficients, and the squares are Gram matrices: "
        f"{sizes}. The multipliers of the k-th identity stand for the moments of (x[k], u[k]).",
    ]
    if (remainder := max(program.remainders)) > 1e-12 * program.unit:
        blocks.append(
            f"A polynomial stands for the stage cost, to within {remainder:.1e}, which is "
            "subtracted."
        )
    return blocks


def _trajectory(instance: Instance, program: Any) -> list[Block]:
    cost = Formula(
        "c(x, y) = least sum of L(x[k], u[k], k) with x[0] = x, x[S] = y, x[k+1] = f(x[k], u[k], "
        "k)",
        r"c(x, y) = \min_u \sum_k L_k(x_k, u_k),"
        r" \quad x_0 = x,\; x_{k+1} = f_k(x_k, u_k),\; x_S = y",
    )
    meaning = (
        "The points stand in for a density, so the value is an estimate."
        if program.quantised
        else "Any plan on real trajectories is feasible, so the value is an upper bound."
    )
    return [
        f"Problem 2 between {program.sources:,} and {program.targets:,} points, with each pair's "
        "cost from trajectory optimisation on the true dynamics.",
        Display([("pair cost", cost)]),
        f"One pair is a {'convex' if program.convex else 'nonlinear'} program with "
        f"{program.variables:,} variables and {program.constraints:,} constraints. The transport "
        f"LP's multipliers, phi and psi, say which pairs are worth solving. {meaning}",
    ]


def _grid_bounds(instance: Instance, program: Any) -> list[Block]:
    steering = Formula(
        "u[k] = U[k] + K[k] (x[k] - X[k]) + M[k] (y - X[S] + w)",
        r"u_k = U_k + K_k (x_k - X_k) + M_k (y - X_S + w)",
    )
    cells = " x ".join(f"{each:,}" for each in program.most.cells)
    return [
        "The lower bound is the objective of value functions that are multilinear on up to "
        f"{cells} cells at each stage. Interval arithmetic proves their inequality at every state "
        "and control, between the nodes too.",
        Display(
            [
                ("lower bound", dual_objective(instance.problem)),
                ("where", bellman_inequality(instance.problem)),
            ]
        ),
        "The upper bound is the cost of a true transport between cells of the two marginals. Round "
        "a trajectory (X, U) between two cells, each x[0] in the one is steered to each y in the "
        "other. Brouwer's theorem proves that some small w makes it end at y exactly.",
        Display([("control", steering)]),
    ]


#: For each formulation, its blocks, given the instance and its built program.
TOPICS: dict[str, Callable[[Instance, Any], list[Block]]] = {
    "gaussian-sdp": _gaussian_sdp,
    "covariance-sdp": _covariance_sdp,
    "gaussian-closed-form": _closed_form,
    "linear-quadratic": _linear_quadratic,
    "quantile": _quantile,
    "grid-bounds": _grid_bounds,
    "sos": _sos,
    "trajectory": _trajectory,
}
