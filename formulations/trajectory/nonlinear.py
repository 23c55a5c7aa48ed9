"""One pair's control problem for IPOPT, by multiple shooting.

Every state is a variable and every step a constraint. Eliminating the states would lose all the
digits of an unstable system.
"""

import io
import operator
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext, redirect_stdout
from functools import reduce
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
import sympy as sp

from ddot_model.errors import ProblemError, Unavailable
from ddot_model.problem import Problem
from ddot_model.symbolic.entries import Lookup
from ddot_model.symbolic.integrated import Integrated
from ddot_model.values import Floats
from formulations.core.formulation import solver_call
from formulations.landscape.saturation import useful_controls
from formulations.landscape.scales import Scales
from formulations.landscape.smoothness import charging, lifted_cost, steered_end_cost
from formulations.trajectory.barrier import Program, Tolerances
from formulations.trajectory.curves import Candidate
from formulations.trajectory.regions import barriers
from formulations.trajectory.rowwise import row_by_row

_SAME = "sin cos tan asin acos atan atan2 sinh cosh tanh asinh acosh atanh exp log erf sign floor"
_FOLDED = {sp.Add: operator.add, sp.Mul: operator.mul, sp.Max: ca.fmax, sp.Min: ca.fmin}
_FOLDED |= {sp.And: ca.logic_and, sp.Or: ca.logic_or}
_CALLS: dict[Any, Callable[..., Any]] = {
    getattr(sp, name): getattr(ca, name) for name in _SAME.split()
} | {
    sp.Pow: operator.pow,
    sp.Abs: ca.fabs,
    sp.ceiling: ca.ceil,
    sp.cot: lambda a: ca.cos(a) / ca.sin(a),
    sp.sec: lambda a: 1 / ca.cos(a),
    sp.csc: lambda a: 1 / ca.sin(a),
    sp.erfc: lambda a: 1 - ca.erf(a),
    sp.Mod: lambda a, b: a - b * ca.floor(a / b),
    sp.Heaviside: lambda a, middle=0.5: (a > 0) + middle * (a == 0),
    sp.Lt: operator.lt,
    sp.Le: operator.le,
    sp.Gt: operator.gt,
    sp.Ge: operator.ge,
    sp.Eq: operator.eq,
    sp.Ne: operator.ne,
    sp.Not: ca.logic_not,
    sp.ITE: ca.if_else,
}
TOLERANCES = Tolerances(optimality=1e-10, feasibility=1e-11, mu=1e-3)
_OPTIONS = {
    "print_level": 0,
    "sb": "yes",
    "tol": TOLERANCES.optimality,
    "constr_viol_tol": TOLERANCES.feasibility,
    "acceptable_tol": 1e-7,
    "acceptable_constr_viol_tol": 1e-10,
    "acceptable_iter": 5,
    "bound_relax_factor": 0.0,
    "mu_init": TOLERANCES.mu,
    "max_iter": 200,
    "expect_infeasible_problem": "yes",
}
#: The price of missing the last state, where there are too few controls to ask for it outright.
_MISS = 1e4
#: How IPOPT ends in a well so steep that no float lies nearer to its bottom.
_AT_FULL_PRECISION = "Search_Direction_Becomes_Too_Small"


class Sum(NamedTuple):
    """A formula added up over some stages, with `slacks` and their floors for its kinks.

    `rows` must not be positive.
    """

    total: Any
    rows: list[Any]
    slacks: list[tuple[Any, float]]


class NonlinearPairs:
    """The nonlinear program, built once, with the two ends as its parameters.

    With a free end the last state is a variable, and the second parameter is not used.

    Attributes
    ----------
    slopes
        (variables, ends, multipliers) -> the gradient of the least cost in the ends.
    """

    def __init__(self, problem: Problem, scales: Scales, options: Mapping[str, Any]) -> None:
        system, steps = problem.system, problem.steps
        self._problem, self._scales = problem, scales
        n, m = len(system.x), len(system.u)
        self._chosen = chosen = steps if problem.target is None else steps - 1
        ends, inner = ca.SX.sym("ends", n, 2), ca.SX.sym("x", n, chosen)
        short = chosen < steps and steps * m < n
        u, miss = ca.SX.sym("u", m, steps), ca.SX.sym("miss", n if short else 0, 2)
        between = [inner[:, k] * scales.states + scales.centre for k in range(chosen)]
        x = ca.horzcat(ends[:, 0], *between, ends[:, 1])[:, : steps + 1]
        cost, defects, depths, slacks = self._stages(x, ca.diag(scales.controls) @ u + scales.rest)
        if miss.numel():
            defects[-1] += miss[:, 0] - miss[:, 1]
        rows = ca.vertcat(*defects, *depths)
        variables = ca.vertcat(ca.vec(inner), ca.vec(u), *(t for t, _ in slacks), ca.vec(miss))
        # With `repair` at 1 the program asks only for the trajectory that is nearest to `anchor`.
        repair, anchor = ca.SX.sym("repair"), ca.SX.sym("anchor", variables.numel())
        objective = ca.if_else(repair, ca.sumsqr(variables - anchor), cost)
        objective += _MISS * ca.sum1(ca.vec(miss))
        parameters = ca.vertcat(ca.vec(ends), repair, anchor)
        self._solver = ipopt({"x": variables, "p": parameters, "f": objective, "g": rows}, options)
        prices = ca.SX.sym("prices", rows.numel())
        slope = ca.gradient(cost + ca.dot(prices, rows), ca.vec(ends))
        self.slopes = row_by_row([variables, ca.vec(ends), prices], [slope])

        walls = np.where(system.periodic[:, None], [-np.inf, np.inf], system.state_bounds)
        lower, upper = (
            self._packed(np.tile(state, (chosen, 1)), np.tile(control, (steps, 1)))
            for state, control in zip(walls.T, useful_controls(problem, scales).T, strict=True)
        )
        floors = [floor for _, floor in slacks] + [0.0] * miss.numel()
        self._extra = np.ones(len(floors))
        self._limits = {
            "lbx": ca.DM(np.append(lower, floors)),
            "ubx": ca.DM(np.append(upper, np.inf * self._extra)),
            "lbg": ca.DM(np.append(np.zeros(steps * n), np.full(len(depths), -np.inf))),
            "ubg": 0,
        }
        self.program = Program(
            variables,
            ca.vec(ends),
            cost,
            rows[: steps * n, :],
            rows[steps * n :, :],
            self._limits["lbx"].full().ravel(),
            self._limits["ubx"].full().ravel(),
            _stage_by_stage(variables.numel(), n, steps, chosen),
        )

    def solve(self, start: Candidate) -> Candidate | None:
        """A local optimum with the same ends as `start`, or a trajectory near where IPOPT stops."""
        steps, n = len(start.controls), start.states.shape[1]
        ends, guess = start.states[[0, -1]].ravel(), self.guess(start)
        held, limits = self._scales.held(start.controls), self._limits
        if held.any():
            if len(guess) - held.sum() < steps * n:
                return None  # more equations than unknowns
            fixed = np.zeros(len(guess), dtype=bool)
            fixed[self._chosen * n :][: held.size] = held.ravel()
            limits = limits | {
                key: np.where(fixed, 0.0, limits[key].full().ravel()) for key in ("lbx", "ubx")
            }
        with solver_call():
            found = self._solver(x0=guess, p=np.concatenate([ends, [0], guess]), **limits)
        ending, point = self._solver.stats(), found["x"].full().ravel()
        converged = ending["success"] or ending["return_status"] == _AT_FULL_PRECISION
        if not converged and ending["return_status"] != "Infeasible_Problem_Detected":
            with solver_call():
                repaired = self._solver(x0=point, p=np.concatenate([ends, [1], point]), **limits)
            point = repaired["x"].full().ravel()
        prices = found["lam_g"].full().ravel()
        (slopes,) = self.slopes(point[None], ends[None], prices[None])
        return self.unpacked(start, point, prices, slopes[0])._replace(converged=converged)

    def guess(self, start: Candidate) -> Floats:
        """The program's variables at a start."""
        inner = start.states[1 : 1 + self._chosen]
        return np.concatenate([self._packed(inner, start.controls), self._extra])

    def unpacked(self, start: Candidate, point: Floats, prices: Floats, slope: Floats) -> Candidate:
        """The trajectory at a point of the program that was reached from `start`."""
        scales, (steps, m), n = self._scales, start.controls.shape, start.states.shape[1]
        inner, controls = point[: self._chosen * n], point[self._chosen * n :][: steps * m]
        states, held = start.states.copy(), scales.held(start.controls)
        states[1 : 1 + self._chosen] = inner.reshape(-1, n) * scales.states + scales.centre
        return Candidate(
            states,
            np.where(held, 0.0, controls.reshape(steps, m)) * scales.controls + scales.rest,
            prices[: steps * n].reshape(steps, n) * scales.cost / scales.states,
            slope * scales.cost,
        )

    def summed(self, formula: sp.Expr, stages: Sequence[int]) -> Sum:
        """The sum of a formula in (x, u, k) that something will press down."""
        formula, lifted = lifted_cost(charging(self._problem.system, formula), roots=True)
        total, rows, slacks = ca.SX(0), [], []
        for values in (self._values[k] for k in stages):
            values |= {slack: ca.SX.sym("slack") for slack in lifted}
            slacks += [(values[each], 0.0 if each.is_nonnegative else -np.inf) for each in lifted]
            total += _translate(formula, values)
            rows += [_translate(each, values) - values[t] for t in lifted for each in lifted[t]]
        return Sum(total, rows, slacks)

    def _stages(self, x: Any, u: Any) -> tuple[Any, list[Any], list[Any], list[tuple[Any, float]]]:
        """The cost, what must be zero, what must not be positive, and slacks with their floors."""
        problem, system, scales = self._problem, self._problem.system, self._scales
        steps, defects = problem.steps, []
        self._values: list[dict[Any, Any]] = []
        for k in range(steps + 1):
            here = self._wrapped(x[:, k])
            known = ca.vertsplit(ca.vertcat(k, here, u[:, min(k, steps - 1)]))
            values = dict(zip((system.k, *system.x, *system.u), known, strict=True))
            self._values.append(values)
            if k == steps:
                break
            landed = ca.vertcat(*(_translate(each, values) for each in system.f))
            defects.append((landed + (x[:, k] - here) - x[:, k + 1]) / scales.states)
        regions = barriers(problem, scales)
        depths = [_translate(depth, self._values[k]) for stages, depth in regions for k in stages]
        way, end = (
            self.summed(system.L, range(steps)),
            self.summed(steered_end_cost(problem), [steps]),
        )
        cost = (way.total + end.total) / scales.cost
        return cost, defects, depths + way.rows + end.rows, way.slacks + end.slacks

    def _packed(self, inner: Floats, controls: Floats) -> Floats:
        scales = self._scales
        parts = (inner - scales.centre) / scales.states, (controls - scales.rest) / scales.controls
        return np.concatenate([each.ravel() for each in parts])

    def _wrapped(self, x: Any) -> Any:
        system, parts = self._problem.system, ca.vertsplit(x)
        for axis in np.flatnonzero(system.periodic):
            lower, upper = system.state_bounds[axis].tolist()
            parts[axis] -= (upper - lower) * ca.floor((parts[axis] - lower) / (upper - lower))
        return ca.vertcat(*parts)


def _stage_by_stage(variables: int, n: int, steps: int, chosen: int) -> list[int]:
    """An order of elimination: all but the states, then each state and the step to it."""
    inner = chosen * n
    states, equations = np.arange(inner), variables + np.arange(steps * n)
    stages = np.hstack([states.reshape(-1, n), equations[:inner].reshape(-1, n)])
    return [*range(inner, variables), *stages.ravel().tolist(), *equations[inner:].tolist()]


def ipopt(program: dict[str, Any], options: Mapping[str, Any]) -> Any:
    """The solver of a CasADi program, with our tolerances unless `options` has others."""
    quiet = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False}
    try:
        # IPOPT prints its manual page for an option that it refuses.
        with redirect_stdout(io.StringIO()) if options else nullcontext():
            return ca.nlpsol("pair", "ipopt", program, quiet | {"ipopt": _OPTIONS | dict(options)})
    except (RuntimeError, NotImplementedError) as error:
        if not options:
            raise
        cause = str(error).strip().splitlines()[-1].rpartition(".cpp:")[2].lstrip("0123456789: ")
        raise ProblemError(f"ipopt refuses its options: {cause}") from None


def _translate(expression: sp.Basic, values: dict[Any, Any]) -> Any:
    """The expression in CasADi. `values` holds the symbols, and gains each part for reuse."""
    if expression in values:
        return values[expression]
    if not expression.free_symbols:
        return ca.SX(float(expression if isinstance(expression, sp.Expr) else bool(expression)))
    if isinstance(expression, sp.Piecewise):
        result = ca.SX(np.nan)
        for value, when in reversed(expression.args):
            result = ca.if_else(_translate(when, values), _translate(value, values), result)
    elif isinstance(expression, Lookup):
        series, stage = expression.args[0], _translate(expression.args[1], values)
        if stage.is_constant():
            result = ca.SX(float(series.at(float(stage))))
        else:
            stages = np.arange(series.first, series.first + len(series.values))
            result = ca.dot(ca.SX(series.at(stages)), stage == stages)
    elif isinstance(expression, Integrated):
        result = _integrated(expression, values)
    elif expression.func in _FOLDED:
        result = reduce(
            _FOLDED[expression.func], [_translate(each, values) for each in expression.args]
        )
    elif expression.func in _CALLS:
        result = _CALLS[expression.func](*(_translate(each, values) for each in expression.args))
    else:
        raise Unavailable(f"it needs functions that CasADi knows, and {expression.func} is not one")
    values[expression] = result
    return result


def _integrated(step: Integrated, values: dict[Any, Any]) -> Any:
    """One entry of an integrator's step. The step is run once for all of its entries."""
    if (key := step.args[1:]) not in values:
        held = {each: values[each] for each in step.free_symbols}

        def rates(clock: sp.Rational, y: list[Any]) -> list[Any]:
            now = held | dict(zip(step.inner, (ca.SX(float(clock)), *y), strict=True))
            return [_translate(each, now) for each in step.rates]

        values[key] = step.integrate(rates, [_translate(each, values) for each in step.start])
    return values[key][step.index]
