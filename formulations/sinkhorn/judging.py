"""The bounds that a point of the dual proves, and the best of them so far."""

import math
from dataclasses import dataclass, replace

from ddot_model.ends import Match
from ddot_model.values import Floats
from formulations.core.formulation import agree
from formulations.core.run import Run
from formulations.graph.certificate import LowerBound, UpperBound, lower_bound, upper_bound
from formulations.graph.flow import Flow
from formulations.graph.priced.gibbs import PolicyBound, policy_bound
from formulations.graph.priced.lower import best_priced_bound
from formulations.graph.priced.upper import pushed_bound
from formulations.graph.routing import route, trimmed
from formulations.graph.staged import StagedGraph
from formulations.sinkhorn.dual import Point
from formulations.solvers.priced.repair import repaired

#: With an entropy, a flow is formed for a repair only on so many arcs.
_MOST_REPAIRED = 400_000
#: Without one, moves with less than this many times the tolerance of their node's mass are dropped.
_DROPPED = 1e-4


@dataclass
class Judge:
    """`upper` is that of a flow, or with an entropy mostly that of the soft policy itself."""

    graph: StagedGraph
    run: Run
    lower: LowerBound | None = None
    upper: UpperBound | PolicyBound | None = None

    @property
    def bounds(self) -> tuple[float, float]:
        lower = -math.inf if self.lower is None else self.lower.bound
        return lower, math.inf if self.upper is None else self.upper.bound

    @property
    def satisfied(self) -> bool:
        if self.upper is None:
            return False
        # The margin is for rounding, since the bounds are computed once more at the end.
        return agree((*self.bounds, self.upper.cost), 0.999 * self.run.tol, self.upper.allowance)

    def from_below(self, point: Point) -> LowerBound:
        """Note the lower bound of this point, and return it."""
        graph, terminal = self.graph, point.values[-1]
        if graph.classical:
            found = lower_bound(graph, terminal)
        else:
            found = best_priced_bound(graph, terminal, point.prices)
        self.lower = max(found, self.lower or found, key=lambda each: each.bound)
        return found

    def from_above(self, point: Point, lower: LowerBound, last: bool) -> None:
        """Note its upper bound. With an entropy, a repair waits until no better point will come."""
        graph, first = self.graph, self.graph.ends[0].nearest(point.start.measure)
        if graph.entropy:
            self._note(policy_bound(graph, point.values[-1], point.prices, first))
            if self.satisfied or not last or graph.size > _MOST_REPAIRED:
                return None
        flow = point.sweeps.flow(
            point.values, first, 0 if graph.entropy else _DROPPED * self.run.tol
        )
        if graph.classical:
            return self._note(upper_bound(graph, flow, lower.values))
        found = pushed_bound(graph, flow, lower)
        if found.bound == math.inf and graph.has_pair_costs:
            found = pushed_bound(graph, _rerouted(graph, flow, first, lower), lower)
        if found.bound == math.inf and not self.run.should_stop():
            mended = repaired(graph, flow, lower, self.run)
            found = found if mended is None else pushed_bound(graph, mended, lower)
        return self._note(found)

    def _note(self, found: UpperBound | PolicyBound) -> None:
        self.upper = min(found, self.upper or found, key=lambda each: each.bound)


def _rerouted(graph: StagedGraph, flow: Flow, first: Floats, lower: LowerBound) -> Flow:
    """The flow from `first`, with what overfills a sink sent to those that have room."""
    fixed = replace(graph, initial=first, matches=(Match(), Match()))
    return route(fixed, trimmed(fixed, flow), lower.values).flow
