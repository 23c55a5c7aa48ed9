"""The formulations for general dynamics whose results do not rest on a grid."""

from collections import Counter
from typing import Any

import sympy as sp

from ddot.explaining.document import Block, Display, Topic
from ddot.explaining.terms import bellman_inequality, dual_lines, dual_objective, end_lines
from ddot_model.symbolic.typeset import MOST_STATES, Formula, formula, listed
from formulations.core.instance import Instance


def _quantile(instance: Instance, program: Any) -> list[Block]:
    integral = Formula(
        "integral over 0 < t < 1 of c(quantile_initial(t), quantile_target(t))",
        r"\int_0^1 c\left(F_0^{-1}(t), F_S^{-1}(t)\right) dt",
    )
    return [
        "Let c(x, y) be the least cost of steering x to y. With one state, if uncrossing two "
        "routes never costs more, the best map keeps the order of the mass; if crossing them never "
        "does, it reverses it. Each point of the integral is one control problem, and the result "
        "is an estimate.",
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
    lines = [*dual_lines(instance.problem), ("through", identity)]
    constraints = program.constraints(0)[0]
    if 0 < len(constraints) <= MOST_STATES:
        lines.append(("with g", listed([formula(_rounded(each)) for each in constraints])))
    sizes = ", ".join(
        f"{count} of size {size}" for size, count in Counter(program.block_sizes).items()
    )
    blocks: list[Block] = [
        f"The values v[k] are polynomials of degree {program.degree}, and no move may lose more "
        "value than it costs. With the cost L and the dynamics f, that is sure if the difference "
        "is built from squares and from polynomials g_i that are not negative where moves are "
        "allowed. Any solution bounds the optimum from below, with no grid.",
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
        f"This is the transport LP between {program.sources:,} and {program.targets:,} points, "
        "with each pair's cost from trajectory optimisation on the true dynamics.",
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
                *end_lines(instance.problem),
            ]
        ),
        "The upper bound is the cost of a true transport between cells of the two marginals. Round "
        "a trajectory (X, U) between two cells, each x[0] in the one is steered to each y in the "
        "other. Brouwer's theorem proves that some small w makes it end at y exactly.",
        Display([("control", steering)]),
    ]


TOPICS = {
    "quantile": Topic("the mass paired in order", _quantile),
    "grid-bounds": Topic("bounds that hold between the nodes too", _grid_bounds),
    "sos": Topic("polynomial values, by sums of squares", _sos),
    "trajectory": Topic("a plan over optimised trajectories", _trajectory),
}
