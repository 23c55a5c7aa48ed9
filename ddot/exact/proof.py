"""A primal and a dual solution of the staged graph, verified in rational arithmetic."""

import math
import operator
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

from ddot.exact.rational_graph import RationalGraph, rational_graph
from ddot_model.errors import Unavailable
from ddot_model.graph_problem import AnyProblem
from ddot_model.grid import Counts, Grid
from ddot_model.values import FrozenMapping
from formulations.core.instance import Instance

_Node = tuple[int, int]
_Arc = tuple[int, int, int]
#: A stage, and an arc's place in it. Arcs with capacities may run side by side.
_Place = tuple[int, int]


@dataclass(frozen=True, repr=False)
class Proof:
    """A feasible flow and a solution of the Bellman inequality whose objectives are equal.

    Attributes
    ----------
    value
        The optimum of the finite problem.
    gap
        The flow's cost less the dual objective: exactly 0.
    flow
        The mass on each arc (k, i, j) that carries any.
    values
        v[k, i], for each node (k, i) that has an arc. An arc may break the Bellman inequality only
        if it is full, and the excess is then its capacity's price.
    """

    value: Fraction
    gap: Fraction
    flow: Mapping[_Arc, Fraction]
    values: Mapping[_Node, Fraction]

    def __repr__(self) -> str:
        return f"Proof(value {self.value}, gap {self.gap})"


def prove(problem: AnyProblem, *, grid: Grid | Counts | None = None) -> Proof:
    """The exact optimum of a small finite or gridded problem whose data are rational.

    A number such as 0.1 means the fraction 1/10. Raises `Unavailable` if a cost or a mass is
    not rational, or if there are more than 50,000 arcs. It takes a terminal cost, free and at-most
    ends and capacities, but no other side constraint, penalty, noise or entropy.

    Examples
    --------
    >>> print(prove(load_example("monge-gap")).value)
    1/3
    """
    return prove_instance(Instance.of(problem, grid))


def prove_instance(instance: Instance) -> Proof:
    graph = rational_graph(instance)
    return verified(graph, *solved(graph))


def verified(
    graph: RationalGraph, flow: Mapping[_Place, Fraction], v: Mapping[_Node, Fraction]
) -> Proof:
    """Check both solutions against the graph, trusting nothing about where they came from."""
    primal, by_ends = _cost(graph, flow), defaultdict[_Arc, Fraction](Fraction)
    if gap := primal - _dual_objective(graph, v):
        raise ArithmeticError(f"the gap is {gap}")
    for (k, n), mass in flow.items():
        by_ends[k, graph.stages[k][n].tail, graph.stages[k][n].head] += mass
    return Proof(primal, gap, FrozenMapping(by_ends), FrozenMapping(v))


def _cost(graph: RationalGraph, flow: Mapping[_Place, Fraction]) -> Fraction:
    """The cost of the flow, once it is seen to be feasible."""
    total, last, balance = Fraction(0), len(graph.stages), defaultdict[_Node, Fraction](Fraction)
    for (k, n), mass in flow.items():
        i, j, cost, capacity = graph.stages[k][n]
        if mass < 0 or (capacity is not None and mass > capacity):
            raise ArithmeticError(f"the flow on {(k, i, j)} is not allowed")
        total += mass * cost
        balance[k, i] -= mass
        balance[k + 1, j] += mass
    sent = [-balance.pop((0, i), 0) for i in range(len(graph.initial))]
    ended = [balance.pop((last, j), 0) for j in range(len(graph.target))]
    too_much = any(map(operator.gt, [*sent, *ended], [*graph.initial, *graph.target]))
    if any(balance.values()) or too_much or (graph.whole and sum(sent) != 1):
        raise ArithmeticError("the flow does not take the initial mass to the target")
    return sum(map(operator.mul, ended, graph.terminal), total)


def _dual_objective(graph: RationalGraph, v: Mapping[_Node, Fraction]) -> Fraction:
    """A lower bound. An arc may break the Bellman inequality only at the price of its capacity."""
    total, last = Fraction(0), len(graph.stages)
    for k, arcs in enumerate(graph.stages):
        for i, j, cost, capacity in arcs:
            if (price := v[k, i] - v[k + 1, j] - cost) > 0:
                if capacity is None:
                    raise ArithmeticError(f"the Bellman inequality fails on {(k, i, j)}")
                total -= price * capacity
    starts = [(v[0, i], most) for i, most in enumerate(graph.initial) if most]
    ends = [(graph.terminal[j] - v[last, j], most) for j, most in enumerate(graph.target) if most]
    return total + _least(starts, graph.whole) + _least(ends, graph.whole)


def _least(offers: list[tuple[Fraction, Fraction]], whole: bool) -> Fraction:
    """The least that a measure pays, given each node's price and limit: the cheapest fill first."""
    total, left = Fraction(0), Fraction(1)
    for price, most in sorted(offers):
        mass = min(most, left) if whole else most * (price < 0)
        total, left = total + price * mass, left - mass
    return total


def solved(graph: RationalGraph) -> tuple[dict[_Place, Fraction], dict[_Node, Fraction]]:
    """NetworkX's network simplex, which is exact on Python's integers.

    One source feeds the first layer and one sink drains the last. If the amount is free, more than
    can move is sent, and the rest goes straight from the one to the other.
    """
    import networkx as nx

    last, free = len(graph.stages), Fraction(0)
    edges: list[tuple[Any, Any, Any, Fraction, Fraction | None]] = [
        ((k, i), (k + 1, j), (k, n), cost, capacity)
        for k, arcs in enumerate(graph.stages)
        for n, (i, j, cost, capacity) in enumerate(arcs)
    ]
    edges += [("source", (0, i), (), free, most) for i, most in enumerate(graph.initial) if most]
    edges += [
        ((last, j), "sink", (), graph.terminal[j], b) for j, b in enumerate(graph.target) if b
    ]
    edges += [("source", "sink", (), free, None)] * (not graph.whole)
    per_cost = math.lcm(*{cost.denominator for *_, cost, _ in edges})
    per_mass = math.lcm(*{most.denominator for *_, most in edges if most is not None})
    if max(per_mass, per_cost).bit_length() > 400:
        raise Unavailable("its fractions have no common denominator of a workable size")
    network, amount = (
        nx.MultiDiGraph(),
        int(per_mass * (1 if graph.whole else 1 + sum(graph.initial))),
    )
    network.add_nodes_from([("source", {"demand": -amount}), ("sink", {"demand": amount})])
    for tail, head, key, cost, most in edges:
        limit = {} if most is None else {"capacity": int(most * per_mass)}
        network.add_edge(tail, head, key, weight=int(cost * per_cost), **limit)
    try:
        _, masses = nx.network_simplex(network)
    except nx.NetworkXUnfeasible:
        raise Unavailable(
            "in exact arithmetic the problem is infeasible: some of the mass has no route"
        ) from None
    # In the residual graph of an optimal flow, minus the distances solve the Bellman inequality.
    residual, flow = nx.MultiDiGraph(), {}
    residual.add_weighted_edges_from(("root", node, 0) for node in network)
    for tail, head, key, own in network.edges(keys=True, data=True):
        mass = masses[tail][head][key]
        if mass < own.get("capacity", math.inf):
            residual.add_edge(tail, head, weight=own["weight"])
        if mass:
            residual.add_edge(head, tail, weight=-own["weight"])
        if mass and key:
            flow[key] = Fraction(mass, per_mass)
    distances = nx.single_source_bellman_ford_path_length(residual, "root")
    level = 0 if graph.whole else distances["source"]
    nodes = sorted(distances.keys() - {"root", "source", "sink"})
    return dict(sorted(flow.items())), {n: Fraction(level - distances[n], per_cost) for n in nodes}
