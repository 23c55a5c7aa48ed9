"""What the duals of a grid solution say in the user's terms: prices of limits, and of weights.

The total cost is the problem's `mass` times its value. A price is the fall in that for each unit
by which a limit is eased.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ddot_model.graph_problem import AnyProblem, GraphProblem
from ddot_model.values import Floats, read_only
from formulations.graph.priced.lower import end_prices
from formulations.graph.staged import StagedGraph


def shadow_prices(
    problem: AnyProblem, graph: StagedGraph, values: Sequence[Floats], prices: Floats, moved: float
) -> dict[str, Any]:
    """By name, as `Solution.prices` describes them. `moved` is the mass of the flow."""
    found: dict[str, Any] = {}
    ends = zip(("initial", "target"), graph.ends, _end_prices(graph, values), strict=True)
    for place, end, own in ends:
        if end.kind == "at-most":
            found[place] = read_only((end.level(own) - own).clip(min=0))
    for rows, own in graph.sides.split(prices):
        if rows.name == "limit":
            worth = (own / rows.units * problem.mass * moved).tolist()
            found |= {limit.name: each for limit, each in zip(problem.limits, worth, strict=True)}
        elif rows.name == "capacity":
            assert isinstance(problem, GraphProblem)
            found["capacities"] = _table((problem.steps, len(problem.table.costs)), rows.index, own)
        else:
            assert not isinstance(problem, GraphProblem) and problem.max_density is not None
            found["max_density"] = float(own @ rows.bounds * problem.mass / problem.max_density)
            shape = problem.steps + 1, int(rows.index[:, 1].max()) + 1
            found["cells"] = _table(shape, rows.index, own)
    return found


def weight_slopes(
    graph: StagedGraph, values: Sequence[Floats], prices: Floats
) -> tuple[Floats, Floats | None]:
    """The derivative of the value by the amount on each node of the first and the last layer.

    It is NaN at a node of the last layer that has no weight, about which the duals say nothing.
    """
    own = _end_prices(graph, values)
    first, last = graph.ends
    slopes = []
    for side, end in enumerate(graph.ends):
        with np.errstate(invalid="ignore", over="ignore"):
            p = own[side] - end.level(own[side])
            if end.kind == "kl":
                p = -end.penalty * np.expm1(-p / end.penalty)
        slopes.append(p.clip(max=0) if end.kind == "at-most" else p)
    for side, end in enumerate(graph.ends):
        if end.kind != "exact":
            continue
        # Weights are normalised, so more of one is less of the others, and less room for all.
        slopes[side] = slopes[side] - end.masses[end.nodes] @ slopes[side][end.nodes]
        if side == 0 or first.kind != "exact":
            slopes[side] = slopes[side] - _rent(graph, slopes, prices)
        slopes[side] = slopes[side] * graph.mass / graph.matches[side].total
    target = np.where(graph.target > 0, slopes[1], np.nan) / graph.mass
    return read_only(slopes[0] / graph.mass), None if last.kind == "free" else read_only(target)


def _rent(graph: StagedGraph, slopes: Sequence[Floats], prices: Floats) -> float:
    """The derivative of the value as all limits that are amounts grow in proportion."""
    ends = [
        (end, own)
        for end, own in zip(graph.ends, slopes, strict=True)
        if end.kind in ("at-most", "kl")
    ]
    total = sum(end.masses[end.nodes] @ own[end.nodes] for end, own in ends)
    sides = [own @ rows.bounds for rows, own in graph.sides.split(prices) if rows.name != "limit"]
    return float(total - sum(sides))


def _end_prices(graph: StagedGraph, values: Sequence[Floats]) -> tuple[Floats, Floats]:
    return values[0], end_prices(graph, values[-1])


def _table(shape: tuple[int, int], index: np.ndarray, entries: Floats) -> Floats:
    table = np.zeros(shape)
    table[tuple(index.T)] = entries
    return read_only(table)
