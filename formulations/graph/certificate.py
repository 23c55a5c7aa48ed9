"""Bounds on the optimum of a staged graph, from whatever a solver returned.

Lower: any terminal values, swept backwards over all arcs, satisfy the Bellman inequality, so

    <initial, v[0]> - <target, v[steps]> <= optimum.

Upper: any approximate flow is repaired into a feasible one, whose cost is at least the optimum.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ddot_model.values import Floats, Indices
from formulations.graph.flow import Flow, flow_cost, no_flow
from formulations.graph.routing import ROUNDING_MASS, route, trimmed
from formulations.graph.staged import StagedGraph
from formulations.graph.sweeps import backward, forward

_EPSILON = float(np.finfo(np.float64).eps)
#: Two values count as equal if they differ by the cost of this mass on the cheapest arc.
NEGLIGIBLE_MASS = 1e-11


@dataclass(frozen=True, eq=False)
class LowerBound:
    """A bound, and the solution of the Bellman equation that proves it.

    The values are inf at nodes from which no mass of the target can be reached. Beyond a
    classical graph, the equation includes the `prices` of the side constraints, and `choices` has
    each node's best aim, unless an entropy makes the minima soft.
    """

    bound: float
    values: tuple[Floats, ...]
    prices: Floats = field(default_factory=lambda: np.empty(0))
    choices: tuple[Indices, ...] = ()


@dataclass(frozen=True, eq=False)
class UpperBound:
    """A bound, and the feasible flow that proves it. `cost` is the flow's cost, unrounded."""

    bound: float
    cost: float
    flow: Flow
    allowance: float


def lower_bound(graph: StagedGraph, terminal: Floats | None, tighten: bool = True) -> LowerBound:
    """The bound from these terminal values, however poor.

    With `tighten` they are first lowered as far as the initial values allow (a c-transform),
    which can only raise the bound, at the price of two more sweeps.
    """
    given = np.zeros(len(graph.target)) if terminal is None else terminal
    best = _evaluated(graph, given)
    if tighten:
        start = np.where(graph.initial > 0, -best.values[0], np.inf)
        tight = _evaluated(graph, -forward(graph.stages, start).values[-1])
        best = max(tight, best, key=lambda each: each.bound)
    if best.bound < 0 and terminal is not None:
        # Values of zero prove an optimum of zero with no rounding at all.
        best = max(best, lower_bound(graph, None, tighten=False), key=lambda each: each.bound)
    return best


def upper_bound(graph: StagedGraph, flow: Flow | None, values: Sequence[Floats]) -> UpperBound:
    """The bound from this flow, however poor. `values` only guide the repair."""
    routing = route(graph, trimmed(graph, flow or no_flow(graph)), values)
    cost, size = flow_cost(graph, routing.flow)
    if routing.shortfall > 2 * ROUNDING_MASS:
        return UpperBound(math.inf, math.nan, routing.flow, 0.0)
    # Mass at the level of rounding stays behind; it is charged at the value functions' prices.
    left = routing.unsent[graph.sources] @ np.abs(values[0][graph.sources])
    prices = np.abs(values[-1][graph.sinks])
    if (routing.unmet > NEGLIGIBLE_MASS * graph.target).any():
        # Beside a large value, a sink's own can round to nothing; the way there still has a cost.
        prices = np.maximum(prices, np.abs(graph.cost_to_come[-1][graph.sinks]))
    left += routing.unmet[graph.sinks] @ prices
    rounding = 4 * (graph.steps + 1) * _EPSILON * size
    allowance = 16 * rounding + NEGLIGIBLE_MASS * graph.least_cost
    return UpperBound(cost + rounding + float(left), cost, routing.flow, allowance)


def _centred(graph: StagedGraph, terminal: Floats) -> Floats:
    """Finite values on the target, about 0 where its mass is, and inf off it."""
    given = np.nan_to_num(terminal[graph.sinks], posinf=0, neginf=0).clip(-1e300, 1e300)
    order = np.argsort(given)
    median = given[order[np.searchsorted(np.cumsum(graph.target[graph.sinks][order]), 0.5)]]
    values = np.full(len(terminal), np.inf)
    values[graph.sinks] = given - median
    return values


def _evaluated(graph: StagedGraph, terminal: Floats) -> LowerBound:
    values = backward(graph.stages, _centred(graph, terminal), round_down=True).values
    first = graph.initial[graph.sources] * values[0][graph.sources]
    terms = np.concatenate([first, -graph.target[graph.sinks] * values[-1][graph.sinks]])
    if not np.isfinite(terms).all():
        return LowerBound(-math.inf, values)
    rounding = 4 * _EPSILON * float(np.abs(terms).sum())
    return LowerBound(math.fsum(terms.tolist()) - rounding, values)
