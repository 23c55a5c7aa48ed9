"""The staged graph with its costs and masses recomputed as fractions."""

from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import sympy as sp

from ddot.exact.rational_nodes import Point, evenly_spaced, exact_points, rational_ends
from ddot_model.errors import Unavailable
from ddot_model.features import Feature, features
from ddot_model.graph_problem import GraphProblem
from ddot_model.structure.actuation import Actuation
from ddot_model.symbolic import algebra
from ddot_model.symbolic.algebra import rational
from ddot_model.values import Floats
from formulations.core.instance import Instance
from formulations.graph.layout import control_lattice
from formulations.graph.stage import Stage

MOST_ARCS = 50_000
_Values = dict[sp.Symbol, sp.Expr]
#: Controls found by Newton's method are read as fractions with at most this denominator.
_DENOMINATOR = 10**5
#: What is not a network in fractions, with the reason.
_REFUSED: dict[Feature, str] = {
    "kl": "a penalty (kl) has logarithms, so its optimum is not rational",
    "entropy": "an entropy has logarithms, so its optimum is not rational",
    "noise": "it solves networks, and moves with several outcomes make none",
    "constraints": "it solves networks, and a bound on a mean makes none",
    "max-density": "it takes limits on arcs and ends, but not max_density",
    "periodic": "it needs states that are not periodic",
}


class Arc(NamedTuple):
    """`capacity` is None if there is no limit."""

    tail: int
    head: int
    cost: Fraction
    capacity: Fraction | None


@dataclass(frozen=True)
class RationalGraph:
    """The arcs of each stage, the most mass on each node of the two ends, and the terminal cost.

    If `whole`, a mass of 1 moves. An exact end is then a limit that adds up to 1.
    """

    stages: tuple[tuple[Arc, ...], ...]
    initial: tuple[Fraction, ...]
    target: tuple[Fraction, ...]
    terminal: tuple[Fraction, ...]
    whole: bool


def rational_graph(instance: Instance) -> RationalGraph:
    """The same arcs as `instance.graph`, or `Unavailable` if some number is not rational."""
    problem = instance.problem
    if reasons := [_REFUSED[each] for each in features(problem) if each in _REFUSED]:
        raise Unavailable(reasons[0])
    graph = instance.graph
    if graph.witness is not None:
        raise Unavailable(f"the problem is infeasible: {graph.witness}")
    initial, target, mass = rational_ends(instance)
    if graph.size > MOST_ARCS:
        raise Unavailable(f"its {graph.size:,} arcs are above {MOST_ARCS:,}; use a smaller grid")
    limits = problem.capacities if isinstance(problem, GraphProblem) else {}
    known: dict[Stage, tuple[Arc, ...]] = {}
    for k, stage in enumerate(graph.stages):
        if stage not in known:
            tails, aims, floats = stage.arcs
            costs = map(rational, floats.tolist()) if instance.finite else _costs(instance, k)
            most = (rational(limits[n]) / mass if n in limits else None for n in aims.tolist())
            known[stage] = tuple(map(Arc, tails.tolist(), stage.heads(aims).tolist(), costs, most))
    stages = tuple(known[stage] for stage in graph.stages)
    return RationalGraph(stages, initial, target, _final_costs(instance), graph.whole)


def _final_costs(instance: Instance) -> tuple[Fraction, ...]:
    graph = instance.graph
    if instance.finite or graph.terminal is None:
        return tuple(map(rational, graph.final_costs.tolist()))
    problem, layer, costs = instance.continuous, graph.layers[-1], [Fraction(0)] * len(graph.target)
    points = exact_points(layer)
    for node in graph.sinks:
        cost = problem.terminal.xreplace(_bound(problem.system.x, points[node]))
        where = problem.system.describe(layer.points[node])
        costs[node] = _checked(cost, graph.terminal[node], graph.least_cost, "terminal cost", where)
    return tuple(costs)


def _checked(cost: sp.Expr, stored: float, unit: float, what: str, where: str) -> Fraction:
    """A cost as a fraction, if it is one and agrees with the graph's."""
    if not cost.is_Rational:
        raise Unavailable(f"it needs rational costs, and the {what} at {where} is not")
    if abs(float(cost) - stored) > 1e-6 * max(abs(stored), unit):
        raise Unavailable(
            f"the {what} jumps at {where}, where it is {cost} exactly but {stored:.6g} in "
            "floating point; move the jump off the nodes"
        )
    return Fraction(cost.p, cost.q)


def _costs(instance: Instance, k: int) -> list[Fraction]:
    graph, system = instance.graph, instance.continuous.system
    system.require_formulas()
    tails, heads, floats = graph.stages[k].arcs
    before, after = exact_points(graph.layers[k]), exact_points(graph.layers[k + 1])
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
        costs.append(_checked(cost, stored, graph.least_cost, "cost", where))
    return costs


def _exact_controls(
    instance: Instance, k: int
) -> Callable[[_Values, Point, Floats], list[_Values]]:
    """(tail, head, the controls in floats) -> the controls of each step of an arc of stage k."""
    problem, moves = instance.continuous, instance.graph.moves
    system = problem.system
    if moves is None:
        lattice = control_lattice(problem, instance.grid)
        sides = zip(system.u, lattice.box.tolist(), lattice.shape, strict=True)
        axes = [
            [*map(rational, problem.control_values.get(name, ()))]
            or evenly_spaced(low, high, count)
            for name, (low, high), count in sides
        ]
        floats = [np.array(each, float) for each in axes]

        def nearest(x: _Values, y: Point, u: Floats) -> list[_Values]:
            places = (np.abs(each - own).argmin() for each, own in zip(floats, u, strict=True))
            return [_bound(system.u, tuple(map(list.__getitem__, axes, places)))]

        return nearest
    if not isinstance(actuation := moves[k], Actuation):
        return lambda x, y, u: [
            _bound(system.u, tuple(Fraction(each).limit_denominator(_DENOMINATOR) for each in step))
            for step in u.reshape(-1, len(system.u)).tolist()
        ]
    branches = [[algebra.substitute(each, {}) for each in branch] for branch in actuation.branches]

    def solved(x: _Values, y: Point, u: Floats) -> list[_Values]:
        ends = x | {system.k: sp.Integer(k)} | _bound(actuation.y, y)
        found = [[each.xreplace(ends) for each in branch] for branch in branches]
        found = [each for each in found if all(value.is_real for value in each)]
        best = min(found, key=lambda each: np.abs(np.array(each, float) - u).max())
        return [dict(zip(system.u, best, strict=True))]

    return solved


def _bound(symbols: tuple[sp.Symbol, ...], point: Point) -> _Values:
    return {name: sp.Rational(value) for name, value in zip(symbols, point, strict=True)}
