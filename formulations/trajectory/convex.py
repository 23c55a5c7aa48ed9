"""One pair's control problem in CVXPY, where its rules show that the problem is convex."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import cvxpy as cp
import numpy as np
import sympy as sp
from numpy.typing import NDArray

from ddot_model.problem import Problem
from ddot_model.structure.linear_quadratic import degree, has_degree
from ddot_model.symbolic.numeric import vectorise
from ddot_model.values import Floats
from formulations.core.formulation import SolverFailed
from formulations.core.run import Run
from formulations.landscape.scales import Scales
from formulations.landscape.smoothness import steered_end_cost
from formulations.solvers.cvxpy_backend import WrongSolver, solve_conic
from formulations.trajectory.curves import Candidate
from formulations.trajectory.regions import barriers

_ATOMS = {sp.Abs: cp.abs, sp.Max: cp.maximum, sp.Min: cp.minimum, sp.exp: cp.exp, sp.log: cp.log}
_ATOMS[sp.cosh] = lambda a: (cp.exp(a) + cp.exp(-a)) / 2
#: A trajectory has to pass the check of its dynamics, whatever the tolerance on the value.
_TIGHT: dict[str, dict[str, Any]] = {
    "cvxpy:clarabel": {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-11},
    "cvxpy:scs": {"eps_abs": 1e-11, "eps_rel": 1e-11},
    "cvxpy:osqp": {"eps_abs": 1e-11, "eps_rel": 1e-11, "max_iter": 100_000},
}


class NotConvex(Exception):
    """CVXPY's rules do not show the problem to be convex. The message names the part."""


class ConvexPairs:
    """The convex program, built once, with the given ends as its parameters.

    Side constraints are no part of it, but must be convex too for the problem to count as such.
    """

    def __init__(self, problem: Problem, scales: Scales, run: Run) -> None:
        system, steps, self._scales, self._run = problem.system, problem.steps, scales, run
        variables = (*system.x, *system.u)
        if problem.periodic or not has_degree(system.f, variables, 1):
            raise NotConvex("the dynamics are not affine")
        x = cp.Variable((steps + 1, len(system.x)), name="x")
        u = cp.Variable((steps, len(system.u)), name="u")
        states = [x[:, i] * scales.states[i] + scales.centre[i] for i in range(x.shape[1])]
        controls = [u[:, i] * scales.controls[i] + scales.rest[i] for i in range(u.shape[1])]

        def at(rows: Sequence[int]) -> _Stages:
            """There is no control at the last stage, and no formula for that stage has one."""
            columns = [each[list(rows)] for each in states + controls * (steps not in rows)]
            return _Stages(dict(zip(variables, columns, strict=False)), system.k, np.array(rows))

        stages, self._given = at(range(steps)), [0, steps][: len(problem.marginals)]
        cost = cp.sum(stages.translate(system.L))
        cost += cp.sum(at([steps]).translate(steered_end_cost(problem)))
        if not cost.is_convex():
            raise NotConvex("the cost is not convex")
        for limit in problem.limits:
            if not at(limit.stages).translate(limit.sign * limit.quantity).is_convex():
                raise NotConvex(f"{limit.name} is not convex")
        self._x, self._u = x, u
        self._ends = cp.Parameter((len(self._given), x.shape[1]), name="ends")
        self._pinned = x[self._given] == self._ends
        self._dynamics = [
            (stages.translate(f) - states[i][1:]) / scales.states[i] == 0
            for i, f in enumerate(system.f)
        ]
        constraints = [self._pinned, *self._dynamics]
        if (
            chosen := x[1:] if problem.target is None else x[1:-1] if steps > 1 else None
        ) is not None:
            constraints += _within(chosen, (system.state_bounds.T - scales.centre) / scales.states)
        constraints += _within(u, (system.control_bounds.T - scales.rest) / scales.controls)
        for rows, depth in barriers(problem, scales):
            constraints.append(at(rows).translate(depth) <= 0)
            if not constraints[-1].is_dcp():
                raise NotConvex("what the forbidden regions leave is not convex")
        self._program = cp.Problem(cp.Minimize(cost / scales.cost), constraints)

    def solve(self, start: Candidate) -> Candidate | None:
        """The optimum with the same ends as `start`, or None if the solver finds none."""
        scales, ends = self._scales, start.states[self._given]
        self._ends.value = (ends - scales.centre) / scales.states
        try:
            status, _ = solve_conic(self._program, self._run, **_TIGHT.get(self._run.solver, {}))
        except WrongSolver:
            raise
        except SolverFailed:
            return None
        if status == "unbounded":
            raise SolverFailed("the cost of a pair seems to have no lower bound")
        if status == "infeasible" or self._x.value is None or self._pinned.dual_value is None:
            return None
        states = self._x.value * scales.states + scales.centre
        states[self._given] = ends
        gradient = np.zeros((2, states.shape[1]))
        gradient[: len(ends)] = -self._pinned.dual_value * scales.cost / scales.states
        prices = np.column_stack([each.dual_value for each in self._dynamics])
        return Candidate(
            states,
            self._u.value * scales.controls + scales.rest,
            prices * scales.cost / scales.states,
            gradient.ravel(),
            self._program.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE),
        )


def _within(variable: Any, bounds: Floats) -> list[Any]:
    lower = [variable[:, i] >= each for i, each in enumerate(bounds[0]) if np.isfinite(each)]
    return lower + [variable[:, i] <= each for i, each in enumerate(bounds[1]) if np.isfinite(each)]


class _Stages:
    """Turns a SymPy expression into a CVXPY vector, with one entry for each stage."""

    def __init__(self, columns: dict[sp.Symbol, Any], k: sp.Symbol, stages: NDArray[Any]) -> None:
        self._columns, self._k, self._stages = columns, k, stages

    def translate(self, term: sp.Expr) -> Any:
        if term in self._columns:
            return self._columns[term]
        if not term.has(*self._columns):
            return cp.Constant(self._numbers(term))
        if degree(term, self._columns) == 2:
            return self._quadratic(term)
        if term.is_Add:
            # Cross terms are convex only together with their squares.
            low = [each for each in term.args if degree(each, self._columns) == 2]
            parts = [each for each in term.args if each not in low] + [sp.Add(*low)] * bool(low)
            return sum(map(self.translate, parts))
        if term.is_Mul:
            factor, rest = term.as_independent(*self._columns, as_Add=False)
            if not rest.is_Mul:
                return cp.multiply(self._numbers(factor), self.translate(rest))
        if term.is_Pow:
            return self._power(*term.args)
        if isinstance(term, sp.Piecewise) and not any(w.has(*self._columns) for _, w in term.args):
            branch = self._numbers(sp.Piecewise(*((i, w) for i, (_, w) in enumerate(term.args))))
            return sum(
                cp.multiply(1.0 * (branch == i), self.translate(v))
                for i, (v, _) in enumerate(term.args)
            )
        if term.func in _ATOMS:
            return _ATOMS[term.func](*map(self.translate, term.args))
        raise NotConvex(f"CVXPY has no rule for {str(term)[:60]}")

    def _numbers(self, term: sp.Expr) -> Floats:
        """The value at each stage, with the states and controls at zero."""
        evaluate = vectorise([term], list(self._columns), [self._k])
        values = evaluate(np.zeros(len(self._columns)), self._stages[:, None])[0]
        if not np.isfinite(values).all():
            raise NotConvex(f"{str(term)[:60]} is undefined at some stage")
        return np.array(values, dtype=np.float64)

    def _power(self, base: sp.Expr, exponent: sp.Expr) -> Any:
        if base.is_number and base > 0:
            return cp.exp(float(sp.log(base)) * self.translate(exponent))
        if not exponent.is_number:
            raise NotConvex(f"CVXPY has no rule for the exponent {str(exponent)[:60]}")
        if exponent >= sp.S.Half and degree(base, self._columns) == 2:
            rows = self._factored(base, [*self._columns, sp.S.One])
            if rows is not None:
                length = cp.norm(rows, 2, axis=0)
                return length if exponent == sp.S.Half else cp.power(length, float(2 * exponent))
        inner = self.translate(base)
        if exponent.is_even and exponent > 0:
            inner = inner if inner.is_nonneg() else cp.abs(inner)
        elif exponent.is_integer and not inner.is_nonneg():
            # CVXPY would add the constraint base >= 0, which the problem does not have.
            raise NotConvex(f"{str(base**exponent)[:60]} is not convex")
        return cp.power(inner, float(exponent))

    def _quadratic(self, term: sp.Expr) -> Any:
        used = [each for each in self._columns if term.has(each)]
        affine = self._numbers(term) + sum(
            cp.multiply(self._numbers(term.diff(each)), self._columns[each]) for each in used
        )
        for sign in (1, -1):
            if (rows := self._factored(sign * term, used)) is not None:
                return affine + sign * cp.sum(cp.square(rows), axis=0)
        raise NotConvex(f"{str(term)[:60]} is not convex")

    def _factored(self, term: sp.Expr, basis: list[sp.Expr]) -> Any:
        """Rows whose squares sum to the term's form in `basis`; None unless it is semidefinite."""

        def entry(*pair: sp.Expr) -> Floats:
            symbols = [each for each in pair if each.is_Symbol]
            # One at a time, since SymPy simplifies a higher derivative, which is slow.
            return self._numbers(reduce(sp.diff, symbols, term) / 2 if symbols else term)

        form = np.array([[entry(a, b) for a in basis] for b in basis]).transpose(2, 0, 1)
        # Judged as correlations, so that the units of the variables do not matter.
        sizes = np.sqrt(np.abs(np.einsum("kii->ki", form)))
        sizes = np.where(sizes > 0, sizes, 1e-30)
        values, vectors = np.linalg.eigh(form / sizes[:, :, None] / sizes[:, None, :])
        if (values < -1e-12).any():
            return None
        values = np.where(values > 1e-14, values, 0.0)
        factor = vectors * np.sqrt(values)[:, None, :] * sizes[:, :, None]
        columns = [self._columns.get(each, np.ones(len(form))) for each in basis]
        rows = [
            sum(cp.multiply(factor[:, i, j], column) for i, column in enumerate(columns))
            for j in range(len(basis))
            if values[:, j].any() or j == len(basis) - 1
        ]
        return cp.vstack(rows)
