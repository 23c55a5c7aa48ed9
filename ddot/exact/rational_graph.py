"""The staged graph with its costs and masses recomputed as fractions."""

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from itertools import pairwise, product

import numpy as np
import sympy as sp

from ddot_model.errors import Unavailable
from ddot_model.graph_problem import GraphProblem
from ddot_model.marginals.base import Marginal
from ddot_model.marginals.simple import Mixture, Points, Uniform
from ddot_model.structure.actuation import Actuation
from ddot_model.symbolic import algebra
from ddot_model.symbolic.algebra import rational
from ddot_model.values import Floats
from formulations.core.instance import Instance
from formulations.graph.lattice import Lattice
from formulations.graph.layer import Layer
from formulations.graph.layout import control_lattice
from formulations.graph.stage import Stage

MOST_ARCS = 50_000
_Point = tuple[Fraction, ...]
_Values = dict[sp.Symbol, sp.Expr]
#: Controls found by Newton's method are read as fractions with at most this denominator.
_DENOMINATOR = 10**5


@dataclass(frozen=True)
class RationalGraph:
    """`costs[k][i, j]` for each arc, and the mass on the first and the last layer."""

    costs: tuple[dict[tuple[int, int], Fraction], ...]
    initial: tuple[Fraction, ...]
    target: tuple[Fraction, ...]


def rational_graph(instance: Instance) -> RationalGraph:
    """The same arcs as `instance.graph`, or `Unavailable` if some number is not rational."""
    problem, graph = instance.problem, instance.graph
    if not graph.classical:
        raise Unavailable("it needs two exact marginals, and no other cost or constraint")
    if graph.witness is not None:
        raise Unavailable(f"the problem is infeasible: {graph.witness}")
    if isinstance(problem, GraphProblem):
        ends = [
            [rational(w.get(n, 0.0)) for n in problem.nodes]
            for w in (problem.initial, problem.target or {})
        ]
    elif problem.periodic:
        raise Unavailable("it needs states that are not periodic")
    else:
        ends = [
            _masses(problem.initial, graph.layers[0]),
            _masses(problem.goal, graph.layers[-1]),
        ]
    if graph.size > MOST_ARCS:
        raise Unavailable(f"its {graph.size:,} arcs are above {MOST_ARCS:,}; use a smaller grid")
    known: dict[Stage, dict[tuple[int, int], Fraction]] = {}
    for k, stage in enumerate(graph.stages):
        if stage not in known:
            arcs = stage.arcs
            costs = (
                map(rational, arcs.costs.tolist()) if graph.layers[0].named else _costs(instance, k)
            )
            known[stage] = dict(
                zip(zip(arcs.tails.tolist(), arcs.heads.tolist(), strict=True), costs, strict=True)
            )
    initial, target = (
        tuple(mass / total for mass in each)
        for each, total in zip(ends, map(sum, ends), strict=True)
    )
    return RationalGraph(tuple(known[stage] for stage in graph.stages), initial, target)


def _axes(lattice: Lattice) -> list[list[Fraction]]:
    sides = [map(rational, side) for side in lattice.box.tolist()]
    return [
        [low + (high - low) * i / (count - 1) for i in range(count)]
        for (low, high), count in zip(sides, lattice.shape, strict=True)
    ]


def _points(layer: Layer) -> list[_Point]:
    if layer.lattice is not None:
        return list(product(*_axes(layer.lattice)))
    return [tuple(map(rational, row)) for row in layer.points.tolist()]


def _masses(marginal: Marginal, layer: Layer) -> list[Fraction]:
    if isinstance(marginal, Points) and layer.lattice is None:
        given = (
            np.ones(len(marginal.points))
            if marginal.given_weights is None
            else marginal.given_weights
        )
        totals: dict[tuple[float, ...], Fraction] = defaultdict(Fraction)
        for point, weight in zip(marginal.points.tolist(), given.tolist(), strict=True):
            totals[tuple(point)] += rational(weight)
        return [totals[tuple(point)] for point in layer.points.tolist()]
    if isinstance(marginal, Uniform) and layer.lattice is not None:
        shares = []
        for nodes, *side in zip(_axes(layer.lattice), marginal.lower, marginal.upper, strict=True):
            low, high = (rational(float(end)) for end in side)
            edges = [nodes[0], *((a + b) / 2 for a, b in pairwise(nodes)), nodes[-1]]
            cut = [min(max(edge, low), high) for edge in edges]
            shares.append([(b - a) / (high - low) for a, b in pairwise(cut)])
        return [math.prod(cell, start=Fraction(1)) for cell in product(*shares)]
    if isinstance(marginal, Mixture):
        weights = [rational(weight) for weight in marginal.weights.tolist()]
        columns = zip(*(_masses(part, layer) for part in marginal.components), strict=True)
        return [sum(map(Fraction.__mul__, weights, column), Fraction(0)) for column in columns]
    raise Unavailable("it needs rational masses: points, uniform marginals or mixtures of those")


def _costs(instance: Instance, k: int) -> list[Fraction]:
    graph, system = instance.graph, instance.continuous.system
    system.require_formulas()
    tails, heads, floats = graph.stages[k].arcs
    before, after = _points(graph.layers[k]), _points(graph.layers[k + 1])
    controls, exactly = graph.stages[k].controls(tails, heads), _exact_controls(instance, k)
    costs, by_newton = [], graph.moves and instance.continuous.actuation is None
    for i, j, rounded, stored in zip(tails.tolist(), heads.tolist(), controls, floats, strict=True):
        where = system.describe(graph.layers[k].points[i], rounded[: len(system.u)])
        x, cost = _bound(system.x, before[i]), sp.S.Zero
        for time, u in enumerate(exactly(x, after[j], rounded), graph.times[k]):
            place = x | u | {system.k: sp.Integer(time)}
            cost += system.L.xreplace(place)
            x = {state: f.xreplace(place) for state, f in zip(system.x, system.f, strict=True)}
        if by_newton and x != _bound(system.x, after[j]):
            raise Unavailable(f"it needs rational controls, and those from {where} are not")
        if not cost.is_Rational:
            raise Unavailable(f"it needs rational costs, and the cost at {where} is not")
        if abs(float(cost) - stored) > 1e-6 * max(abs(stored), graph.least_cost):
            raise Unavailable(
                f"the cost jumps at {where}, where it is {cost} exactly but {stored:.6g} in "
                "floating point; move the jump off the nodes"
            )
        costs.append(Fraction(cost.p, cost.q))
    return costs


def _exact_controls(
    instance: Instance, k: int
) -> Callable[[_Values, _Point, Floats], list[_Values]]:
    """(tail, head, the controls in floats) -> the controls of each step of an arc of stage k."""
    problem, moves = instance.continuous, instance.graph.moves
    system = problem.system
    if moves is None:
        lattice = control_lattice(problem, instance.grid)
        nodes = list(product(*_axes(lattice)))
        return lambda x, y, u: [_bound(system.u, nodes[int(lattice.nearest(u))])]
    if not isinstance(actuation := moves[k], Actuation):
        return lambda x, y, u: [
            _bound(system.u, tuple(Fraction(each).limit_denominator(_DENOMINATOR) for each in step))
            for step in u.reshape(-1, len(system.u)).tolist()
        ]
    branches = [[algebra.substitute(each, {}) for each in branch] for branch in actuation.branches]

    def solved(x: _Values, y: _Point, u: Floats) -> list[_Values]:
        ends = x | {system.k: sp.Integer(k)} | _bound(actuation.y, y)
        found = [[each.xreplace(ends) for each in branch] for branch in branches]
        found = [each for each in found if all(value.is_real for value in each)]
        nearest = min(found, key=lambda each: np.abs(np.array(each, float) - u).max())
        return [dict(zip(system.u, nearest, strict=True))]

    return solved


def _bound(symbols: tuple[sp.Symbol, ...], point: _Point) -> _Values:
    return {name: sp.Rational(value) for name, value in zip(symbols, point, strict=True)}
