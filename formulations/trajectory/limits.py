"""Side constraints, where the ends leave no choice of which point goes to which.

    minimise    sum of mass[i] cost(trajectory i)
    subject to  sum of mass[i] q(trajectory i) <= bound,    for each limit

All trajectories are one nonlinear program. Each point follows a single trajectory. If the problem
is not convex, sharing a point's mass among several may be cheaper. By weak duality that saves at
most what trajectories can save on cost + <multipliers, q>, so those are sought too.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ddot_model.marginals.simple import Points
from ddot_model.problem import Problem
from ddot_model.values import Floats
from formulations.core.formulation import solver_call
from formulations.landscape.jumps import samples_round
from formulations.landscape.scales import Scales
from formulations.trajectory.curves import Candidate, Curve, checked
from formulations.trajectory.nonlinear import NonlinearPairs, ipopt
from formulations.trajectory.plan import Plan
from formulations.trajectory.search import Search
from formulations.trajectory.verification import breaches, quantities

_DETOURS, _DETOURS_FOR_ONE_PAIR = 2, 6
#: A slack variable with no price at all would run off to infinity.
_LEAST_PRICE = 1e-9


class _Found(NamedTuple):
    """A trajectory for each pair, and for each limit what a unit more of its bound would save."""

    curves: list[Curve]
    prices: Floats


def limited_plan(
    search: Search, sources: Points, targets: Points, options: Mapping[str, Any]
) -> tuple[Plan, Floats]:
    """The plan, and each limit's price for a unit of mass. One of the ends is a single point."""
    starts, problem = search.starts, search.starts.problem
    pairs = [(i, j) for i in range(len(sources.points)) for j in range(len(targets.points))]
    ends = [(sources.points[i], targets.points[j]) for i, j in pairs]
    masses = np.outer(sources.weights, targets.weights).ravel()
    joint = _Joint(problem, starts.scales, masses, options)
    count = 0 if search.convex else _DETOURS if len(pairs) > 1 else _DETOURS_FOR_ONE_PAIR
    guesses = [[starts.straight(*each) for each in ends]]
    guesses += [[starts.random(*each) for each in ends] for _ in range(count)]
    found: list[_Found] = []
    for guess in guesses:
        if not search.workers.stopped:
            found += filter(None, [joint.solve(guess)])
            search.workers.solves += len(pairs)
    if not found:
        return Plan([], [], np.empty(0), 1.0, 0.0, True, 1, len(pairs), len(pairs)), np.empty(0)
    best = min(found, key=lambda each: float(masses @ [curve.rank for curve in each.curves]))
    search.curves += best.curves

    def priced(curves: list[Curve]) -> Floats:
        states, controls = (np.array([each[part] for each in curves]) for part in (0, 1))
        return np.array([c.cost for c in curves]) + best.prices @ quantities(
            problem, states, controls
        )

    ours, savings = priced(best.curves), np.zeros(len(pairs))
    for guess in [] if search.convex else guesses:
        others = [] if search.workers.stopped else joint.at_prices(guess, best.prices)
        if others:
            rivals = [new or old for new, old in zip(others, best.curves, strict=True)]
            savings = np.fmax(savings, ours - priced(rivals))
    size = float(masses @ np.abs([each.cost for each in best.curves])) + starts.scales.cost
    plan = Plan(
        pairs, best.curves, masses, 0.0, min(float(masses @ savings), size), True, 1, len(pairs), 0
    )
    return plan, best.prices


def limit_sizes(problem: Problem, scales: Scales) -> Floats:
    """The typical size of each limit's two sides."""
    z, n = samples_round(problem, scales, 0)[:, None], len(scales.centre)
    rest = np.clip(
        scales.rest + (z[..., n:] - scales.rest) / problem.steps, *problem.system.control_bounds.T
    )
    found = quantities(
        problem, z[..., :n].repeat(problem.steps + 1, 1), rest.repeat(problem.steps, 1)
    )
    sizes = np.median(np.abs(np.nan_to_num(found, posinf=0, neginf=0)), axis=1)
    sizes = np.maximum(sizes, [abs(each.bound) for each in problem.limits])
    return np.where(sizes > 0, sizes, 1.0)


class _Joint:
    """The program in all the trajectories. Prices in its objective can replace the limits."""

    def __init__(
        self, problem: Problem, scales: Scales, masses: Floats, options: Mapping[str, Any]
    ) -> None:
        self._problem, self._scales, self._masses = problem, scales, masses
        self._pairs = pairs = NonlinearPairs(problem, scales, options)
        self._sizes, one, count = limit_sizes(problem, scales), pairs.program, len(masses)
        parts = [pairs.summed(each.sign * each.quantity, each.stages) for each in problem.limits]
        slacks = [each for part in parts for each in part.slacks]
        variables = ca.vertcat(one.variables, *(slack for slack, _ in slacks))
        rows = ca.vertcat(one.equations, one.inequalities, *(r for p in parts for r in p.rows))
        amounts = ca.vertcat(*(each.total for each in parts)) / self._sizes
        single = ca.Function("single", [variables, one.parameters], [one.cost, rows, amounts])
        w, ends = (ca.MX.sym("each", e.numel(), count) for e in (variables, one.parameters))
        prices = ca.MX.sym("prices", len(parts))
        costs, all_rows, all_amounts = single.map(count)(w, ends)
        # Times the count, so that the tolerances mean for each trajectory what they do for one.
        objective = (costs + prices.T @ all_amounts) @ (count * masses)
        program = {"x": ca.vec(w), "p": ca.vertcat(ca.vec(ends), prices), "f": objective}
        self._solver = ipopt(
            program | {"g": ca.vertcat(ca.vec(all_rows), all_amounts @ masses)}, options
        )
        duals, worth = ca.SX.sym("duals", rows.numel()), ca.SX.sym("worth", len(parts))
        slope = ca.gradient(one.cost + ca.dot(duals, rows) + ca.dot(worth, amounts), one.parameters)
        self._slopes = ca.Function("slopes", [variables, one.parameters, duals, worth], [slope])
        self._extra = np.ones(len(slacks))
        self._box = {
            "lbx": np.tile(np.append(one.lower, [floor for _, floor in slacks]), count),
            "ubx": np.tile(np.append(one.upper, np.inf * self._extra), count),
        }
        equation = np.arange(rows.numel()) < one.equations.numel()
        self._floors = np.tile(np.where(equation, 0.0, -np.inf), count)

    def solve(self, starts: list[Candidate]) -> _Found | None:
        """A local optimum that keeps the limits, or None."""
        limits, unpriced = self._problem.limits, np.zeros(len(self._sizes))
        upper = np.array([each.sign * each.bound for each in limits]) / self._sizes
        lower = np.full(len(upper), -np.inf)
        # Two sides of one quantity become one row, since equal ones would leave no interior.
        first = {(e.constraint, e.stages): i for i, e in enumerate(limits) if e.sign > 0}
        twins = [
            (first[e.constraint, e.stages], i)
            for i, e in enumerate(limits)
            if e.sign < 0 and first.get((e.constraint, e.stages)) is not None
        ]
        for above, below in twins:
            lower[above], upper[below] = -upper[below], np.inf
        if (lower > upper).any():
            return None
        found, worth = self._run(starts, unpriced, lower, upper)
        curves = [each for each in found if each]
        if len(curves) < len(starts):
            return None
        for above, below in twins:
            worth[below] = -worth[above]
        states, controls = (np.array([each[part] for each in curves]) for part in (0, 1))
        if breaches(self._problem, states, controls, self._masses, self._sizes) is None:
            return None
        return _Found(curves, worth.clip(0) * self._scales.cost / self._sizes)

    def at_prices(self, starts: list[Candidate], prices: Floats) -> list[Curve | None]:
        """Each pair's local optimum, if it pays for the quantities and need not limit them."""
        scaled, none = prices * self._sizes / self._scales.cost, np.full(len(prices), np.inf)
        return self._run(starts, np.maximum(scaled, _LEAST_PRICE), -none, none)[0]

    def _run(
        self, starts: list[Candidate], prices: Floats, lower: Floats, upper: Floats
    ) -> tuple[list[Curve | None], Floats]:
        pairs, count = self._pairs, len(starts)
        ends = np.array([each.states[[0, -1]].ravel() for each in starts])
        with solver_call():
            found = self._solver(
                x0=np.concatenate([np.append(pairs.guess(each), self._extra) for each in starts]),
                p=np.append(ends, prices),
                lbg=np.append(self._floors, lower),
                ubg=np.append(np.zeros(len(self._floors)), upper),
                **self._box,
            )
        duals, worth = np.split(found["lam_g"].full().ravel() / count, [len(self._floors)])
        duals = duals.reshape(count, -1) / self._masses[:, None]
        points, converged = found["x"].full().reshape(count, -1), self._solver.stats()["success"]
        slopes = self._slopes.map(count)(points.T, ends.T, duals.T, worth + prices).full().T
        candidates = [
            pairs.unpacked(*each)._replace(converged=converged)
            for each in zip(starts, points, duals, slopes, strict=True)
        ]
        return checked(self._problem, self._scales, candidates), worth
