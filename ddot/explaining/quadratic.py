"""The formulations for linear dynamics and a quadratic cost."""

from typing import Any

import numpy as np
import sympy as sp

from ddot.explaining.document import Block, Display, Topic
from ddot.explaining.terms import bellman_inequality
from ddot_model.problem import Problem
from ddot_model.structure.linear_quadratic import LinearQuadratic
from ddot_model.symbolic.typeset import Formula, formula, matrix, numbers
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


def _quadratic_ends(problem: Problem) -> tuple[Formula, list[tuple[str, Formula]]]:
    """The objective in the matrices P, and what the end asks of the last of them."""
    objective = Formula("tr(P[0] Sigma_initial)", r"\mathrm{tr}(P_0 \Sigma_0)")
    kind, last = problem.matches[1].kind, Formula("P[S]", "P_S")
    lines = []
    if problem.has_terminal_cost:
        last = Formula("(P[S] - G)", "(P_S - G)")
        lines.append(("where", Formula("g(x) = x'Gx", r"g(x) = x^\top G x")))
    if kind == "free":
        lines.insert(0, ("", last + Formula(" <= 0", r"\preceq 0")))
    else:
        paid = Formula(" - tr(@p Sigma_target)", r"- \mathrm{tr}(@p \Sigma_S)")
        objective += paid.fill(p=last)
    if kind == "covariance-at-most":
        lines.insert(0, ("", last + Formula(" >= 0", r"\succeq 0")))
    return objective, lines


def _gaussian_sdp(instance: Instance, program: Any) -> list[Block]:
    data = _matrices(instance)
    steps, n, m = data.B.shape
    objective, last = _quadratic_ends(instance.continuous)
    return [
        "The dynamics are Ax + Bu and a step costs x'Qx + 2x'Nu + u'Ru, where ' transposes. No "
        "move may lose more value than it costs. With values v[k](x) = x'P[k]x, that inequality "
        "says that a quadratic form in (x, u) is never negative: its matrix is positive "
        "semidefinite, written >= 0. The objective needs only the ends' second moments, Sigma.",
        Display(
            [
                ("inequality", bellman_inequality(instance.problem)),
                ("maximise", objective),
                ("subject to", _LMI),
                *last,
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
    problem = instance.continuous
    if problem.has_terminal_cost:
        objective += Formula(" + the mean of g(x[S])", r"+ \mathbb{E}\, g(x_S)")
    last = {
        "free": "the last is free",
        "covariance-at-most": "the last is at most that of the target",
    }.get(problem.matches[1].kind, "the last is that of the target")
    moves = Formula(
        "Sigma[k] = [I 0] Z[k] [I 0]',  Sigma[k+1] = [A B] Z[k] [A B]',  Z[k] >= 0",
        r"\Sigma_k = [I\; 0]\, Z_k\, [I\; 0]^\top,"
        r" \quad \Sigma_{k+1} = [A\; B]\, Z_k\, [A\; B]^\top,"
        r" \quad Z_k \succeq 0",
    )
    return [
        "This is the dual of gaussian-sdp. With the dynamics Ax + Bu and the cost x'Qx + 2x'Nu + "
        "u'Ru, all that matters of a step is Z[k], the matrix of second moments of (x[k], u[k]). "
        f"Sigma[k] is that of x[k] alone. The first is that of the initial mass, and {last}.",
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
        "The least cost c(x, y) of steering x to y is quadratic, so the best coupling of two "
        "Gaussians is Gaussian. Below, Sigma is a covariance and |M|_* the sum of the singular "
        "values of M. There is no program to solve.",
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
        f"This is the transport LP between {len(program.initial.points):,} and "
        f"{len(program.target.points):,} points, with the weights a and b. The least cost c(x, y) "
        "of steering x to y is quadratic, and dynamic programming gives its matrix C.",
        Display([("pair cost", cost), ("minimise", objective), ("subject to", marginals)]),
        *_data(instance),
        *[pinned] * bool(len(program.steering.reach.pinned)),
        "The pair cost ignores bounds and forbidden regions. The optimum is the problem's if the "
        "plan's trajectories keep them, and a lower bound otherwise.",
    ]


TOPICS = {
    "gaussian-sdp": Topic("quadratic values", _gaussian_sdp),
    "covariance-sdp": Topic("second moments as the variables", _covariance_sdp),
    "gaussian-closed-form": Topic("a formula for Gaussians", _closed_form),
    "linear-quadratic": Topic("a plan with a quadratic cost of pairs", _linear_quadratic),
}
