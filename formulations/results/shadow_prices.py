"""What the duals of a grid solution say in the user's terms: prices of limits, and of weights.

The total cost is the problem's `mass` times its value. A price is the fall in that for each unit
by which a limit is eased.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ddot_model.graph_problem import AnyProblem, GraphProblem
from ddot_model.values import Floats, read_only
from formulations.graph.priced.lower import end_prices, priced_stages
from formulations.graph.staged import StagedGraph


def shadow_prices(
    problem: AnyProblem, graph: StagedGraph, values: Sequence[Floats], prices: Floats, moved: float
) -> dict[str, Any]:
    """By name, as `Solution.prices` describes them. `moved` is the mass of the flow."""
    found: dict[str, Any] = {}
    ends = zip(("initial", "target"), graph.ends, _end_prices(graph, values), strict=True)
    for place, end, own in ends:
        if end.kind == "at-most":
            level = end.level(own)
            if place == "target" and not end.masses.all():
                own = np.where(end.masses > 0, own, _first_unit(problem, graph, values, prices))
            found[place] = read_only((level - own).clip(min=0))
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


def _first_unit(
    problem: AnyProblem, graph: StagedGraph, values: Sequence[Floats], prices: Floats
) -> Floats:
    """What a first unit of mass would cost at each last node, beyond what its start is worth.

    The duals leave out a node without room. With noise or an entropy its price is not known: NaN.
    """
    if graph.random or graph.entropy:
        return np.full(len(graph.target), np.nan)
    start, worth = graph.ends[0], values[0]
    if start.kind == "at-most":
        worth = worth.clip(max=start.level(worth))
    costs = np.where((start.masses > 0) & np.isfinite(worth), -worth, np.inf)
    for stage in priced_stages(graph, prices):
        costs = stage.sweep_forward(costs)[0]
        if stage.outcomes is not None:
            at_aims, costs = costs, np.full(stage.outcomes.shape[1], np.inf)
            np.minimum.at(costs, stage.heads(np.arange(len(at_aims))), at_aims)
    if isinstance(problem, GraphProblem):
        return costs + [(problem.terminal_cost or {}).get(node, 0.0) for node in problem.nodes]
    final = problem.final_cost(graph.layers[-1].points)
    return costs + np.where(final > -np.inf, final, np.inf)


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
