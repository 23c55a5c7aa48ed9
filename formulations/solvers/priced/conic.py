"""A program with penalties or an entropy, through CVXPY's exponential cones.

minimise  c . x + p KL(x[J] | b) + e sum over groups G of KL(x[G] | the total of x[G])
subject to  A x = limits,  x >= 0

maximise  limits . y - p <b, exp(r[J] / p) - 1>,   where r = A'y - c
subject to  sum of exp(r[G] / e) <= 1 for each group G,  and r <= 0 outside J and the groups

On a flow a group is the moves of one node, and its constraint is the soft Bellman inequality.
"""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sparse

from ddot_model.values import Floats, totals
from formulations.core.run import Run
from formulations.graph.sides import one_in_each
from formulations.solvers.cvxpy_backend import solve_conic
from formulations.solvers.labels import labelled
from formulations.solvers.priced.programs import Entropy, TermProgram
from formulations.solvers.program import LinearAnswer

#: An entropy gives many moves a tiny mass. With its usual steps and regularisation, Clarabel
#: stalls on those at five or six digits.
_MANY_CONES = {"max_step_fraction": 0.9, "static_regularization_constant": 1e-12} | dict.fromkeys(
    ("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-12
)


def conic_problem(program: TermProgram, cost: float = 1.0, mass: float = 1.0) -> Any:
    """The program as it is meant, with costs and masses counted in these units.

    Its variable "mass" is x, with y for the multiplier of the first constraint. In the dual, "v"
    is y, and the last constraint has the x outside J and the groups for its multiplier.
    """
    linear, entropy = program.minimum, program.entropy
    c, limits, rows = linear.objective / cost, linear.limits / mass, linear.rows
    terms = [(each.columns, each.masses / mass, each.weight / cost) for each in program.penalties]
    if not program.dual:
        x = cp.Variable(len(c), name="mass", nonneg=True)
        total = c @ x + sum(p * cp.sum(cp.kl_div(x[own], b)) for own, b, p in terms)
        rules = [labelled(rows @ x == limits, "balance")]
        if entropy is not None:
            members, shared = _members(entropy), x[: len(entropy.groups)]
            held = cp.Variable(members.shape[0], name="held")
            total += entropy.weight / cost * cp.sum(cp.rel_entr(shared, members.T @ held))
            rules.append(labelled(members @ shared == held, "held"))
        return cp.Problem(cp.Minimize(total), rules)
    y, plain, columns = cp.Variable(len(limits), name="v"), _plain(program), rows.T.tocsr()
    conjugate = sum(
        p * (cp.sum(cp.exp((columns[own] @ y - c[own]) / p + np.log(b))) - b.sum())
        for own, b, p in terms
    )
    rules = []
    if entropy is not None:
        own = slice(len(entropy.groups))
        shares = cp.exp((columns[own] @ y - c[own]) / (entropy.weight / cost))
        rules.append(labelled(_members(entropy) @ shares <= 1, "soft_bellman"))
    if plain.any():
        rules.append(labelled(columns[plain] @ y <= c[plain], "bellman"))
    return cp.Problem(cp.Maximize(limits @ y - conjugate), rules)


def solve_penalised(program: TermProgram, run: Run) -> LinearAnswer:
    """The answer, read as one to the minimising form. The value is that of the form meant."""
    linear, plain, entropy = program.minimum, _plain(program), program.entropy
    sizes = np.abs(linear.objective[linear.objective != 0])
    weakest = min(each.weight for each in (*program.penalties, entropy) if each is not None)
    cost = min(float(np.quantile(sizes, 0.1)), weakest) if sizes.size else weakest
    cost = cost if entropy is None else entropy.weight
    mass = max([np.abs(linear.limits).max(), *(each.masses.max() for each in program.penalties)])
    problem = conic_problem(program, cost, mass)
    own_options = entropy is not None and run.solver == "cvxpy:clarabel"
    status, iterations = solve_conic(problem, run, **(_MANY_CONES if own_options else {}))
    own = problem.var_dict["v" if program.dual else "mass"].value
    others = [each.dual_value for each in problem.constraints]
    if status in ("infeasible", "unbounded") or own is None or any(e is None for e in others):
        turned = {"unbounded": "infeasible", "infeasible": "unbounded"} if program.dual else {}
        return LinearAnswer(turned.get(status, status), iterations=iterations)  # type: ignore[arg-type]
    x: Floats = np.zeros(len(plain)) if program.dual else own
    y = own if program.dual else -np.asarray(others[0])
    if program.dual and plain.any():
        x[plain] = others[-1]
    if program.dual and entropy is not None:
        # The multiplier of a group is its mass, which it shares out as the exponentials do.
        excess = (linear.rows.T @ y - linear.objective / cost)[: len(entropy.groups)]
        shares = np.exp(excess.clip(-700, 1))
        each = others[0] / totals(entropy.groups, shares, len(others[0]))
        x[: len(shares)] = shares * each[entropy.groups]
    # The solver's own figure, since a mass a hair below 0 makes CVXPY's evaluation infinite.
    return LinearAnswer(
        status, problem.solution.opt_val * cost * mass, x * mass, y * cost, iterations
    )


def _members(entropy: Entropy) -> sparse.csc_array:
    """Groups by the variables that belong to them."""
    return one_in_each(entropy.groups, int(entropy.groups.max()) + 1)


def _plain(program: TermProgram) -> np.ndarray:
    """Which variables of the minimising form have neither a penalty nor an entropy."""
    plain = np.ones(len(program.minimum.objective), dtype=bool)
    for each in program.penalties:
        plain[each.columns] = False
    if program.entropy is not None:
        plain[: len(program.entropy.groups)] = False
    return plain
