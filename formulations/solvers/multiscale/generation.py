"""Column generation on one graph, steadied by a box round the best values (the boxstep method).

A round solves the restricted problem, and then sweeps its values over all arcs, backwards and
forwards. The backward sweep gives a lower bound; both give new routes. A flow that leaves
nothing at the root gives an upper bound. The box follows the best lower bound, and widens while
it holds mass back.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ddot_model.values import Floats
from formulations.graph.kernels.ranking import JITTER_PERIOD
from formulations.graph.staged import StagedGraph
from formulations.solvers.multiscale.pricing import Routes, price
from formulations.solvers.multiscale.restricted import Load, Restricted

_EPSILON = float(np.finfo(np.float64).eps)
#: So much mass may lack a route because of rounding in the marginals.
_ROUNDING_MASS = 2e-14
#: The first radius, in typical slacks of the routes that nearly tie with the best.
_FIRST_RADIUS = 16.0
#: A flow that is given steadies the values by itself, and a tight box would only tear it up.
_RADIUS_IF_GIVEN = 4096.0
#: It must reach the size of any costs, but a few hundred times it must not overflow.
_LARGEST_RADIUS = 1e305


@dataclass(frozen=True, eq=False)
class Dual:
    """Values at the junctions that solve the Bellman equation, and their objective less `noise`.

    `initial` is -inf, and `terminal` inf, at the nodes without mass.
    """

    bound: float
    noise: float
    values: Floats
    initial: Floats
    terminal: Floats


@dataclass(frozen=True, eq=False)
class Round:
    """The best values so far, and the cheapest flow that leaves no mass `unrouted`, or the last."""

    dual: Dual
    load: Load
    cost: float
    unrouted: float
    widened: bool

    @property
    def upper(self) -> float:
        return math.inf if self.unrouted else self.cost

    @property
    def gap(self) -> float:
        """What is left between the bounds, beyond rounding."""
        return self.upper - self.dual.bound - 2 * self.dual.noise


def rounds(
    graph: StagedGraph,
    problem: Restricted,
    count: int,
    guess: Floats,
    should_stop: Callable[[], bool],
) -> Iterator[Round]:
    """The state before the first round and after each, without end.

    `guess` holds terminal values, and each sweep proposes `count` routes for a node.
    """
    junctions, rng = problem.junctions, np.random.default_rng(0)
    best, routes = _priced(graph, problem, guess, count)
    if best.bound <= 0 and guess.any():
        # Only values of exactly zero prove an optimum of zero.
        plain = _priced(graph, problem, np.zeros(len(guess)), count)
        best, routes = max(plain, (best, routes), key=lambda each: each[0].bound)
    state = Round(best, problem.load(), math.nan, 1.0, False)
    yield state

    initial, radius = best.initial, 0.0
    while True:
        jitter = rng.random(JITTER_PERIOD) * (4 * best.noise + _EPSILON * radius or 1e-300)
        sources, sinks = problem.initial > 0, problem.target > 0
        start = np.where(sources, -initial, np.inf)
        more = price(graph, junctions, start, sinks, count, True, jitter)[1]
        problem.add([routes, more], best.values)
        radius = radius or _first_radius(
            routes, best, _RADIUS_IF_GIVEN if problem.given else _FIRST_RADIUS
        )
        values = problem.solve(best.values, radius, should_stop)
        initial, terminal = values[: len(sources)], values[-len(sinks) :]
        latest, routes = _priced(graph, problem, terminal, count)

        unrouted = problem.unrouted if problem.unrouted > _ROUNDING_MASS else 0.0
        blur = len(junctions) * problem.resolution * radius
        gain = latest.bound - best.bound + latest.noise + blur
        best = max(best, latest, key=lambda each: each.bound)
        widen, cost = unrouted > 0 and gain >= 0, problem.cost()
        if state.unrouted or (not unrouted and cost < state.cost):
            state = Round(best, problem.load(), cost, unrouted, widen)
        else:
            state = replace(state, dual=best, widened=widen)
        yield state

        if widen:
            # Each unit of mass at the root promises 2 * radius. If that came true, stride out.
            faithful = gain > 1.8 * radius * unrouted and gain < 2.2 * radius * unrouted
            radius = min(radius * (16 if faithful else 4), _LARGEST_RADIUS)
        elif not unrouted and 0 < state.gap < 100 * blur:
            radius *= state.gap / (1e4 * blur)  # the whole numbers have become too coarse


def _priced(
    graph: StagedGraph, problem: Restricted, terminal: Floats, count: int
) -> tuple[Dual, Routes]:
    sources, sinks = problem.initial > 0, problem.target > 0
    terminal = np.where(sinks, terminal, np.inf)
    layers, routes = price(graph, problem.junctions, terminal, sources, count, False)
    values = np.nan_to_num(np.concatenate(layers), posinf=0.0)
    initial = values[: len(sources)]
    terms = np.concatenate([problem.initial * initial, -problem.target * values[-len(sinks) :]])
    noise = (8 + graph.steps) * _EPSILON * float(np.abs(terms).sum())
    initial = np.where(sources & np.isfinite(layers[0]), initial, -np.inf)
    return Dual(float(terms.sum()) - noise, noise, values, initial, terminal), routes


def _first_radius(routes: Routes, dual: Dual, slacks: float) -> float:
    slack = routes.costs - dual.values[routes.tails] + dual.values[routes.heads]
    clear = slack[slack > 100 * dual.noise]
    if len(clear):
        return min(slacks * float(np.median(clear)), _LARGEST_RADIUS)
    return float(np.abs(routes.costs).max(initial=0)) or 1.0
