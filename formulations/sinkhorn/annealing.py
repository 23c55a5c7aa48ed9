"""Climbing the dual at lower and lower temperatures, until the bounds agree.

Each temperature starts from the answers at the two before it. With an entropy the descent ends
there, and the marginal error is lowered instead. Without one it goes on, and the soft policy's
flow is rounded to a feasible one.
"""

import math
from dataclasses import dataclass

import numpy as np

from ddot_model.errors import Unavailable
from ddot_model.values import Floats
from formulations.core.formulation import agree
from formulations.core.run import Run
from formulations.graph.certificate import UpperBound
from formulations.graph.flow import Flow
from formulations.graph.soft.sweeps import SoftGraph
from formulations.sinkhorn.dual import Dual, Point
from formulations.sinkhorn.judging import Judge
from formulations.sinkhorn.newton import hessian_work, newton
from formulations.sinkhorn.quasi_newton import quasi_newton

MOST_ITERATIONS = 20_000
_COOLING, _COLDEST = 3.0, 1e-13
#: The marginal error at which the next temperature may start, and the least that is ever sought.
_ROUGH, _FINEST = 1e-2, 2e-14
#: A climb has stalled if the error does not halve in so many steps: of Newton, and of the other.
_PATIENCE = 40, 1_500
#: A flow is rounded once the lower bound moves by less than this many times the tolerance.
_SETTLED = 10.0
_SAMPLED_NODES = 8
_COLUMNS = ("iteration", "regularisation", "marginal_error", "objective", "lower", "upper")


@dataclass(frozen=True, eq=False)
class Answer:
    """The duals with the best lower bound, and the flow or the policy with the best upper one.

    `policy` is its terminal values, its prices and its first measure. `cost` is that of either.
    """

    terminal: Floats
    prices: Floats
    flow: Flow | None
    policy: tuple[Floats, Floats, Floats] | None
    cost: float
    iterations: int
    ran_out: bool
    history: dict[str, Floats]


def seconds_per_step(dual: Dual) -> float:
    """A model of the work, so that what a comparison leaves out does not depend on the clock."""
    graph, hessian = dual.graph, hessian_work(dual)
    sweep = 1.2e-8 * dual.soft.work + 6e-5 * graph.steps
    return 2 * sweep if hessian == np.inf else 6 * sweep + 1e-10 * hessian + 3e-4 * graph.steps


class Annealing:
    """One solve. It declines once its modelled time passes `budget` seconds."""

    def __init__(self, dual: Dual, run: Run, budget: float = math.inf) -> None:
        self._dual, self._graph, self._run = dual, dual.graph, run
        self._judge, self._small = Judge(dual.graph, run), hessian_work(dual) < np.inf
        self._limit, self._done = run.max_iterations or MOST_ITERATIONS, 0
        self._affordable = budget / seconds_per_step(dual)
        self._rows: list[tuple[float, ...]] = []

    def solve(self) -> Answer:
        graph, judge = self._graph, self._judge
        hottest = max(_cost_spread(self._dual.soft), graph.entropy) or 1.0
        if not len(self._dual.origin):  # with a free end there is nothing to climb
            hottest = graph.entropy or hottest
        point, earlier = self._dual.at(self._dual.origin, hottest, hottest), None
        if graph.entropy:
            while point.sweeps.t > graph.entropy:
                point = self._climbed(point, _ROUGH)
                if point.error > _ROUGH:  # stopped, or there is no flow to be found
                    point = self._dual.at(point.z, graph.entropy, graph.entropy)
                else:
                    point, earlier = self._cooled(point, earlier), point
            self._refine(point)
        else:
            self._descend(point, _COLDEST * hottest)
        assert judge.lower is not None and judge.upper is not None
        upper = judge.upper
        flow, policy = (upper.flow, None) if isinstance(upper, UpperBound) else (None, upper.policy)
        history = dict(zip(_COLUMNS, np.array(self._rows).T, strict=True))
        ran_out = self._done >= self._limit and not judge.satisfied
        duals = judge.lower.values[-1], judge.lower.prices
        return Answer(*duals, flow, policy, upper.cost, self._done, ran_out, history)

    def _refine(self, point: Point) -> None:
        """At the problem's own entropy: lower the error, and the smoothing of an initial limit."""
        judge, tol = self._judge, self._run.tol
        limited = self._graph.matches[0].kind == "at-most"
        goal, coldest = _FINEST if self._small else min(tol, _ROUGH), _COLDEST * point.tau
        while True:
            point = self._climbed(point, goal)
            spent = point.error > goal or goal <= _FINEST
            sharper = limited and point.tau > coldest and point.error <= _ROUGH
            last = self._over or (spent and not sharper)
            lower = judge.from_below(point)
            judge.from_above(point, lower, last or spent)
            self._record(point)
            if last or judge.satisfied:
                return
            gap = judge.bounds[1] - judge.bounds[0]
            excess = 30.0 if gap == math.inf else gap / (tol * abs(judge.bounds[0]) or gap)
            goal = max(min(goal, point.error / np.clip(1.5 * excess, 2, 30)), _FINEST)
            if limited:
                point = self._dual.at(point.z, point.sweeps.t, point.tau / _COOLING**2)

    def _descend(self, point: Point, coldest: float) -> None:
        """Without an entropy: cool until the rounded flow costs what the lower bound proves."""
        judge, tol, earlier = self._judge, self._run.tol, None
        goal, before, stalls = _ROUGH, -math.inf, 0
        while True:
            point = self._climbed(point, goal)
            stalls = stalls + 1 if point.error > max(goal, 1e-6) else 0
            lower = judge.from_below(point)
            last = self._over or point.sweeps.t < coldest or stalls > (point.error <= _ROUGH) * 2
            change = abs(lower.bound - before)
            if last or agree((before, lower.bound), _SETTLED * tol, 1e3 * coldest):
                goal = min(goal / 2, tol / 10 if self._small else tol)
                point = self._climbed(point, goal)
                judge.from_above(point, judge.from_below(point), last)
            elif change < abs(lower.bound):
                goal = min(goal, max(change / abs(lower.bound) / 10, tol))
            self._record(point)
            if last or judge.satisfied:
                return
            point, earlier, before = self._cooled(point, earlier), point, lower.bound

    def _climbed(self, point: Point, goal: float) -> Point:
        """The first point whose error is at most `goal`, or else the last that was reached."""
        steps = (newton if self._small else quasi_newton)(point)
        best, since = point.error, 0
        while point.error > goal and not self._over and since < _PATIENCE[not self._small]:
            if (found := next(steps, None)) is None:
                break
            point, self._done = found, self._done + 1
            best, since = (point.error, 0) if point.error < best / 2 else (best, since + 1)
            self._record(point)
            if self._done > self._affordable:
                raise Unavailable("it would take long; name it to run it")
        return point

    def _cooled(self, point: Point, earlier: Point | None) -> Point:
        """The next temperature, from the last answer or from the line through the last two."""
        graph, t = self._graph, point.sweeps.t
        colder = max(t / _COOLING, graph.entropy)
        starts = [point.z]
        if earlier is not None:
            starts.append(point.z + (point.z - earlier.z) * (t - colder) / (earlier.sweeps.t - t))
        if graph.matches[1].exact and (count := len(self._dual.sinks)):
            for z in (starts := [each.copy() for each in starts]):  # a constant only costs digits
                z[:count] -= graph.target[self._dual.sinks] @ z[:count]
        return max((self._dual.at(z, colder, colder) for z in starts), key=lambda e: e.objective)

    @property
    def _over(self) -> bool:
        return self._done >= self._limit or self._run.should_stop()

    def _record(self, point: Point) -> None:
        if self._rows and self._rows[-1][0] == self._done:
            self._rows.pop()
        t, bounds = point.sweeps.t, self._judge.bounds
        self._rows.append((self._done, t, point.error, point.objective, *bounds))
        self._run.progress(
            f"iteration {self._done:,}: regularisation {t:.2g}, marginal error {point.error:.1g}"
        )


def _cost_spread(soft: SoftGraph) -> float:
    """How far the costs of moves and the terminal costs differ, on a sample."""
    graph = soft.graph
    sweeps, spread = soft.priced(np.zeros(len(graph.sides)), 1.0), 0.0
    for stage, k in {stage: k for k, stage in enumerate(graph.stages)}.items():
        nodes = np.linspace(0, stage.shape[0] - 1, _SAMPLED_NODES, dtype=np.int64)
        for moves in sweeps.moves(k, None if stage.size < 10_000 else np.unique(nodes)):
            spread = max(spread, float(moves.costs.std()) if len(moves.costs) else 0.0)
    return max(spread, float(graph.final_costs[graph.sinks].std()))
