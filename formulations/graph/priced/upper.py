"""The upper bound on any staged graph: an approximate flow, read as a policy and pushed forward.

What results conserves mass and keeps the first layer's term. It gives a bound only if it also
meets the last layer's term and every side constraint to within rounding. What it misses within
that allowance is charged at the dual's prices.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import xlogy

from ddot_model.limits import STRANDED_MASS
from ddot_model.values import Floats, totals
from formulations.graph.certificate import NEGLIGIBLE_MASS, LowerBound, UpperBound
from formulations.graph.flow import Flow, StageFlow, flow_cost, measures, merged, no_flow
from formulations.graph.priced.lower import end_prices
from formulations.graph.soft.volumes import discounts
from formulations.graph.staged import StagedGraph

_EPSILON = float(np.finfo(np.float64).eps)
#: The share of the mass by which written weights may be missed in all. A density may be missed by
#: `STRANDED_MASS`, since its tails lie below any solver's tolerance.
_ROUNDING = 1e-12
#: However light a written weight is, no more than this share of it may be missed.
_OF_A_WEIGHT = 1e-6


def allowed_miss(graph: StagedGraph) -> float:
    """The share of the mass by which a flow may miss its constraints, and still give a bound."""
    lattices = graph.layers[0].lattice, graph.matches[1].kind != "free" and graph.layers[-1].lattice
    return STRANDED_MASS if any(lattices) else _ROUNDING


def pushed_bound(graph: StagedGraph, flow: Flow | None, lower: LowerBound) -> UpperBound:
    """The bound from this flow; inf if its policy misses a constraint."""
    flow = pushed(graph, flow, lower)
    first, *_, last = measures(graph, flow)
    charge = missed_charge(graph, first, last, side_loads(graph, flow), lower.values, lower.prices)
    if charge == math.inf:
        return UpperBound(math.inf, math.nan, flow, 0.0)
    cost, size = total_cost(graph, flow)
    rounding = 4 * (graph.steps + 1) * _EPSILON * size
    allowance = 16 * rounding + NEGLIGIBLE_MASS * graph.least_cost * _unit(graph, first)
    return UpperBound(cost + rounding + charge, cost, flow, allowance)


def missed_charge(
    graph: StagedGraph,
    first: Floats,
    last: Floats,
    loading: tuple[Floats, Floats],
    values: Sequence[Floats],
    prices: Floats,
) -> float:
    """The price of what these end measures and `side_loads` miss; inf beyond rounding."""
    loads, sizes = loading
    excess, misses = (loads - graph.sides.bounds).clip(min=0), graph.ends[1].misses(last)
    unsent = graph.ends[0].misses(first).sum() + (abs(1 - math.fsum(first)) if graph.whole else 0)
    share = allowed_miss(graph)
    room = share * _unit(graph, first)
    light = graph.layers[-1].lattice is None and graph.matches[1].exact
    if (
        not max(unsent, misses.sum()) <= room
        or (excess > np.maximum(room, share * sizes)).any()
        or (light and (misses > _OF_A_WEIGHT * graph.target)[graph.sinks].any())
    ):
        return math.inf
    dearest = np.abs(values[0][first > 0]).max(initial=0)
    at_sinks = np.abs(np.nan_to_num(end_prices(graph, values[-1]), posinf=0))
    return float(misses @ at_sinks + excess @ prices + unsent * dearest)


def _unit(graph: StagedGraph, first: Floats) -> float:
    """The mass that rounding is relative to. A huge limit that is not used does not count."""
    if graph.whole:
        return 1.0
    ends = zip(graph.ends, (graph.layers[0], graph.layers[-1]), strict=True)
    least = min(
        end.masses.max() if layer.lattice else end.masses[end.nodes].min(initial=np.inf)
        for end, layer in ends
        if end.kind != "free"
    )
    return float(max(first.sum(), least))


def pushed(graph: StagedGraph, flow: Flow | None, lower: LowerBound) -> Flow:
    """Each node splits its mass as `flow` does, and takes its best move where that has none."""
    parts, mass = [], None
    for k, (stage, part) in enumerate(zip(graph.stages, flow or no_flow(graph), strict=True)):
        exists = (part.tails >= 0) & (part.tails < stage.shape[0])
        exists &= (part.heads >= 0) & (part.heads < stage.shape[1])
        part = merged(part.where(exists & np.isfinite(part.masses) & (part.masses > 0)))
        onward = stage.expected(lower.values[k + 1], part.heads)
        part = part.where(np.isfinite(stage.cost(part.tails, part.heads) + onward))
        outflow = totals(part.tails, part.masses, stage.shape[0])
        if mass is None:
            start = graph.ends[0]
            mass = start.minimiser(lower.values[0]) if flow is None else start.nearest(outflow)
        after = lower.values[k + 1]
        choices = lower.choices[k] if lower.choices else stage.sweep_means(after, 0.0)[1]
        idle = np.flatnonzero((mass > 0) & (outflow == 0) & (choices >= 0))
        part = StageFlow(
            np.append(part.tails, idle),
            np.append(part.heads, choices[idle]),
            np.append(part.masses / outflow[part.tails] * mass[part.tails], mass[idle]),
        )
        parts.append(merged(part.where(part.masses > 0)))
        mass = stage.arrivals(part.heads, part.masses)
    return tuple(parts)


def side_loads(graph: StagedGraph, flow: Flow) -> tuple[Floats, Floats]:
    """What the flow adds to each side constraint, and the same sums over absolute values."""
    loads, sizes = np.zeros(len(graph.sides)), np.zeros(len(graph.sides))
    for k, (tails, heads, masses) in enumerate(flow if graph.sides.kinds else ()):
        usage = graph.stage_usage(k, tails, heads)
        loads += usage @ masses
        sizes += abs(usage) @ masses
    return loads, sizes


def total_cost(graph: StagedGraph, flow: Flow) -> tuple[float, float]:
    """The objective at a flow that meets the constraints, and the size of the numbers in it."""
    first, *_, last = measures(graph, flow)
    parts = [flow_cost(graph, flow), end_cost(graph, first, last)]
    if graph.entropy:
        parts.append(entropy_cost(graph, flow))
    return math.fsum(value for value, _ in parts), sum(size for _, size in parts)


def entropy_cost(graph: StagedGraph, flow: Flow) -> tuple[float, float]:
    """What the entropy of the flow's policy adds to its cost, and the size of its numbers."""
    terms = []
    for k, (tails, heads, masses) in enumerate(flow):
        shares = masses / totals(tails, masses, graph.layers[k].size)[tails]
        terms += [
            graph.entropy * xlogy(masses, shares),
            -masses * discounts(graph, k, tails, heads),
        ]
    every = np.concatenate(terms)
    size = np.abs(every).sum() + graph.entropy * sum(part.masses.sum() for part in flow)
    return math.fsum(every.tolist()), float(size)


def end_cost(graph: StagedGraph, first: Floats, last: Floats) -> tuple[float, float]:
    """The terminal cost and the penalties of these end measures, and the size of their numbers."""
    final = graph.final_costs * last
    parts = [(math.fsum(final.tolist()), float(np.abs(final).sum()))]
    parts += [graph.ends[0].cost(first), graph.ends[1].cost(last)]
    return math.fsum(value for value, _ in parts), sum(size for _, size in parts)
