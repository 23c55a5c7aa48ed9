"""The nodes of a staged graph, and the masses on its two ends, as fractions."""

import math
from collections import defaultdict
from fractions import Fraction
from itertools import pairwise, product

import numpy as np

from ddot_model.errors import Unavailable
from ddot_model.graph_problem import GraphProblem
from ddot_model.marginals.base import Marginal
from ddot_model.marginals.simple import Mixture, Points, Uniform
from ddot_model.symbolic.algebra import rational
from formulations.core.instance import Instance
from formulations.graph.lattice import Lattice
from formulations.graph.layer import Layer

Point = tuple[Fraction, ...]


def rational_ends(
    instance: Instance,
) -> tuple[tuple[Fraction, ...], tuple[Fraction, ...], Fraction]:
    """The most mass on each node of the first and the last layer, in units of the third result.

    A free end has room for more than can move.
    """
    problem, graph, ends, totals = instance.problem, instance.graph, [], []
    for side, given in enumerate((problem.initial, problem.target)):
        if isinstance(given, Marginal):
            ends.append(_masses(given, graph.layers[-side]))
            weighted = isinstance(given, Points) and given.given_weights is not None
        elif given is not None:
            assert isinstance(problem, GraphProblem)
            ends.append([rational(given.get(node, 0.0)) for node in problem.nodes])
            weighted = True
        else:
            break
        written = problem.matches[side].mass
        totals.append(rational(written) if written else sum(ends[-1]) if weighted else Fraction(1))
    exact = (total for total, match in zip(totals, problem.matches, strict=False) if match.exact)
    mass, scaled = Fraction(next(exact, rational(problem.moved or 1.0))), []
    for masses, total, end in zip(ends, totals, graph.ends, strict=False):
        factor = (Fraction(1) if end.kind == "exact" else total / mass) / sum(masses, Fraction(0))
        # Where the infinite terminal cost bars a node, the graph has no mass.
        barred = (end.masses == 0) & (end.kind != "exact")
        scaled.append(
            tuple(Fraction(0) if no else factor * m for m, no in zip(masses, barred, strict=True))
        )
        if end.kind != "exact" and not np.allclose(
            np.array(scaled[-1], float), end.masses, 1e-6, 0
        ):
            raise Unavailable(
                "it needs rational masses, and the grid's box cuts off part of a limit"
            )
    if len(scaled) == 1:
        ample = sum(scaled[0], Fraction(1))
        scaled.append(tuple(ample * bool(each) for each in graph.target))
    return scaled[0], scaled[1], mass


def evenly_spaced(lower: float, upper: float, count: int) -> list[Fraction]:
    low, high = rational(lower), rational(upper)
    return [low + (high - low) * i / (count - 1) for i in range(count)]


def _axes(lattice: Lattice) -> list[list[Fraction]]:
    sides = zip(lattice.box.tolist(), lattice.shape, strict=True)
    return [evenly_spaced(low, high, count) for (low, high), count in sides]


def exact_points(layer: Layer) -> list[Point]:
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
