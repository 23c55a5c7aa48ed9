"""The upper bound from a soft policy, without forming its flow.

Under the policy of a soft sweep, each move's cost + entropy * log(its probability) is the fall
in the values along it. Summed over the flow, with m[k] the measure on layer k, that leaves

    cost - entropy of the policy = <m[0], v[0]> - <m[steps], v[steps]> - <prices, loads>.

That is a bound if the policy meets every constraint to within rounding. If it does not, and all
pairs of nodes are joined, the paths into overfull sinks are thinned, and what they no longer carry
is sent straight to the sinks with room (Altschuler, Weed and Rigollet, 2017). The objective is
convex and grows in proportion to the flow, so the two parts together cost at most their sum.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ddot_model.values import Floats
from formulations.graph.certificate import NEGLIGIBLE_MASS
from formulations.graph.priced.upper import end_cost, missed_charge
from formulations.graph.soft.minima import finite_or_zero
from formulations.graph.soft.sweeps import SoftGraph, SoftSweeps
from formulations.graph.staged import StagedGraph

_EPSILON = float(np.finfo(np.float64).eps)


class PolicyBound(NamedTuple):
    """`policy` is the terminal values, the prices and the first measure that prove the bound."""

    bound: float
    cost: float
    allowance: float
    marginal_error: float
    policy: tuple[Floats, Floats, Floats]


def policy_bound(
    graph: StagedGraph, terminal: Floats, prices: Floats, first: Floats
) -> PolicyBound:
    """The bound from the soft policy of these duals, however poor; inf if it proves none."""
    soft, policy = SoftGraph(graph), (terminal, prices, first)
    sweeps = soft.priced(prices, graph.entropy)
    values = sweeps.backward(np.where(graph.target > 0, terminal, np.inf))
    first = np.where(np.isfinite(values[0]), first, 0.0)
    measures = [*map(sweeps.masses, sweeps.forward(values, first))]
    last, (loads, sizes) = measures[-1], policy_loads(soft, sweeps, values, measures)
    error = float(graph.ends[1].misses(last).sum() + (loads - graph.sides.bounds).clip(min=0).sum())
    charge = missed_charge(graph, first, last, (loads, sizes), values, prices)
    cost = _fall(values, first, last) - float(prices @ loads) + end_cost(graph, first, last)[0]
    joined = graph.has_pair_costs and all(stage.complete for stage in graph.stages)
    if charge == math.inf and joined and error:
        thinning, last = _thinned(sweeps, values, measures)
        charge = missed_charge(graph, first, last, (loads, sizes), values, prices)
        cost = thinning + end_cost(graph, first, last)[0]
    if not math.isfinite(charge + cost):
        return PolicyBound(math.inf, math.nan, 0.0, error, policy)
    mass = float(first.sum())
    size = sum(float(m @ np.abs(finite_or_zero(v))) for m, v in zip(measures, values, strict=True))
    size += float(prices @ sizes) + end_cost(graph, first, last)[1]
    slip = 8 * _EPSILON * size + mass * sweeps.noise
    # An error in a value changes the masses by its share of the entropy.
    rounding = float(slip * (1 + size / (graph.entropy * mass))) if mass else float(slip)
    allowance = min(16 * rounding, 1e-9 * size) + NEGLIGIBLE_MASS * graph.entropy * mass
    return PolicyBound(float(cost + rounding + charge), float(cost), allowance, error, policy)


def policy_loads(
    soft: SoftGraph, sweeps: SoftSweeps, values: Sequence[Floats], measures: Sequence[Floats]
) -> tuple[Floats, Floats]:
    """What the policy adds to each side constraint, and the same sums over absolute values."""
    count = len(soft.graph.sides)
    if not count:
        return np.zeros(0), np.zeros(0)
    parts = [*zip(soft.at_nodes, measures, strict=True)]
    for k, usage in soft.at_moves.items():
        (moves,) = sweeps.moves(k)
        parts.append((usage, sweeps.shares(k, values, moves) * measures[k][moves.tails]))
    loads = sum((usage @ masses for usage, masses in parts), np.zeros(count))
    return loads, sum((abs(usage) @ masses for usage, masses in parts), np.zeros(count))


def _fall(values: Sequence[Floats], first: Floats, last: Floats) -> float:
    return float(first @ finite_or_zero(values[0]) - last @ finite_or_zero(values[-1]))


def _thinned(
    sweeps: SoftSweeps, values: Sequence[Floats], measures: Sequence[Floats]
) -> tuple[float, Floats]:
    """A bound on the moves' share of the objective after rounding, and the last measure then."""
    graph, first, last = sweeps.graph, measures[0], measures[-1]
    over, raised = last > graph.target, values[-1].copy()
    raised[over] += sweeps.t * (np.log(last[over]) - np.log(graph.target[over]))
    thin = sweeps.backward(raised)
    rise = (finite_or_zero(thin[0]) - finite_or_zero(values[0])).clip(min=0)
    unsent, kept = -first * np.expm1(-rise / sweeps.t), np.minimum(last, graph.target)
    room = graph.target - kept
    if not (unsent.any() and room.any()):
        return math.inf, last
    room *= unsent.sum() / room.sum()
    # The remainder is matched in the order of the nodes, and passes through the fullest ones.
    ladders = np.cumsum(unsent), np.cumsum(room)
    cuts = np.unique(np.concatenate([[0.0], *ladders]).clip(max=min(e[-1] for e in ladders)))
    starts, ends = (np.searchsorted(each, cuts[1:]) for each in ladders)
    path = [starts, *(np.full(len(starts), each.argmax()) for each in measures[1:-1]), ends]
    costs = sum(
        step.stage.cost(tails, heads) + step.at_tails[tails] + step.at_aims[heads]
        for step, tails, heads in zip(sweeps.steps, path, path[1:], strict=False)
    )
    return _fall(thin, first - unsent, kept) + float(np.diff(cuts) @ costs), kept + room
