"""The bounds of an iterate on a graph that is not classical."""

import math
from contextlib import suppress
from dataclasses import replace

from formulations.core.formulation import SolverFailed, agree
from formulations.core.run import Run
from formulations.graph.certificate import UpperBound
from formulations.graph.priced.lower import best_priced_bound, dual_objective
from formulations.graph.priced.upper import pushed_bound
from formulations.graph.staged import StagedGraph
from formulations.solvers.priced.repair import repaired
from formulations.solvers.priced.witness import any_flow
from formulations.splitting.iteration import Judge
from formulations.splitting.proximal import Proximal

#: A repair is worth its linear program once the iterate's cost is within this many tolerances of
#: the lower bound, and otherwise first at this iteration and then at each fourfold of it.
_NEAR, _FIRST_REPAIR = 2.0, 100


class PricedJudge(Judge[Proximal]):
    """Keeps the best bounds so far, and gives up if there is no flow at all."""

    def __init__(self, graph: StagedGraph, run: Run) -> None:
        super().__init__(graph, run.tol, best_priced_bound(graph, None, None))
        self._run, self._due, self._asked = replace(run, solver_options={}), _FIRST_REPAIR, False

    def objective(self, method: Proximal) -> float:
        first, *_, last = self.graph.by_layer(method.values)
        if self.graph.matches[1].kind == "free":  # its term is -inf at most iterates
            last = self.graph.final_costs
        return dual_objective(self.graph, first, last, method.prices)[0]

    def examine(self, method: Proximal, done: int, last: bool) -> None:
        graph, run = self.graph, self._run
        found = best_priced_bound(graph, method.values[graph.offsets[-2] :], method.prices)
        self.lower = max(self.lower, found, key=lambda each: each.bound)
        upper, overdue = pushed_bound(graph, method.flow(), self.lower), done >= self._due
        near = agree((method.cost, self.lower.bound), _NEAR * run.tol, 0.0)
        if upper.bound == math.inf and (last or overdue or near):
            upper, self._due = self._repaired(upper), max(self._due, 4 * done * overdue)
            if overdue and not self._asked and min(upper.bound, self.bounds[1]) == math.inf:
                self._asked = True
                with suppress(SolverFailed):  # which says nothing either way
                    self.hopeless = any_flow(graph, replace(run, max_iterations=None)) is None
        if upper.bound < self.bounds[1]:
            self.upper = upper

    def _repaired(self, upper: UpperBound) -> UpperBound:
        flow = repaired(self.graph, upper.flow, self.lower, self._run)
        return upper if flow is None else pushed_bound(self.graph, flow, self.lower)
