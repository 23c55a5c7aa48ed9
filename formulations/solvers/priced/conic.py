"""A program with penalties, through CVXPY's exponential cones.

minimise  c . x + e KL(x[J] | b)              subject to  A x = limits,  x >= 0
maximise  limits . y - e <b, exp(r[J] / e) - 1>   subject to  r <= 0 outside J,  r = A'y - c
"""

from typing import Any

import cvxpy as cp
import numpy as np

from ddot_model.values import Floats
from formulations.core.run import Run
from formulations.solvers.cvxpy_backend import solve_conic
from formulations.solvers.labels import labelled
from formulations.solvers.priced.programs import TermProgram
from formulations.solvers.program import LinearAnswer


def conic_problem(program: TermProgram, cost: float = 1.0, mass: float = 1.0) -> Any:
    """The program as it is meant, with costs and masses counted in these units.

    Its one variable is x or y, and its first constraint has the other for its multiplier.
    """
    linear = program.minimum
    c, limits, rows = linear.objective / cost, linear.limits / mass, linear.rows
    terms = [(each.columns, each.masses / mass, each.weight / cost) for each in program.penalties]
    if not program.dual:
        x = cp.Variable(len(c), name="mass", nonneg=True)
        penalty = sum(e * cp.sum(cp.kl_div(x[own], b)) for own, b, e in terms)
        return cp.Problem(cp.Minimize(c @ x + penalty), [labelled(rows @ x == limits, "balance")])
    y, plain, columns = cp.Variable(len(limits), name="v"), _plain(program), rows.T.tocsr()
    conjugate = sum(
        e * (cp.sum(cp.exp((columns[own] @ y - c[own]) / e + np.log(b))) - b.sum())
        for own, b, e in terms
    )
    inequalities = labelled(columns[plain] @ y <= c[plain], "bellman")
    return cp.Problem(cp.Maximize(limits @ y - conjugate), [inequalities])


def solve_penalised(program: TermProgram, run: Run) -> LinearAnswer:
    """The answer, read as one to the minimising form. The value is that of the form meant."""
    linear, plain = program.minimum, _plain(program)
    sizes = np.abs(linear.objective[linear.objective != 0])
    weakest = min(each.weight for each in program.penalties)
    cost = min(float(np.quantile(sizes, 0.1)), weakest) if sizes.size else weakest
    mass = max(np.abs(linear.limits).max(), *(each.masses.max() for each in program.penalties))
    problem = conic_problem(program, cost, mass)
    status, iterations = solve_conic(problem, run)
    own, other = problem.variables()[0].value, problem.constraints[0].dual_value
    if status in ("infeasible", "unbounded") or own is None or other is None:
        turned = {"unbounded": "infeasible", "infeasible": "unbounded"} if program.dual else {}
        return LinearAnswer(turned.get(status, status), iterations=iterations)  # type: ignore[arg-type]
    x: Floats = np.zeros(len(plain)) if program.dual else own
    if program.dual:
        x[plain] = other
    y = own if program.dual else -np.asarray(other)
    return LinearAnswer(status, problem.value * cost * mass, x * mass, y * cost, iterations)


def _plain(program: TermProgram) -> np.ndarray:
    """Which variables of the minimising form have no penalty."""
    plain = np.ones(len(program.minimum.objective), dtype=bool)
    for each in program.penalties:
        plain[each.columns] = False
    return plain
