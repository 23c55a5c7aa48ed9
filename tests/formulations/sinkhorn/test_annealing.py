"""`sinkhorn` on problems without an entropy, its limits, and the parts that are tuned."""

import math
import random

import numpy as np
import pytest
from scipy.special import logsumexp

import ddot
from formulations.core.instance import Instance
from formulations.graph.soft.minima import Listed, Streamed
from formulations.graph.soft.separable import separable
from formulations.graph.soft.sweeps import SoftGraph
from formulations.sinkhorn import newton
from formulations.sinkhorn.dual import Dual
from tests.random_tester.mixes import graph_with_oracle

FREE = (-math.inf, math.inf)


def plane(**changes):
    arguments = {
        "states": {"x": (-1, 1), "y": (-1, 2)},
        "controls": {"u": FREE, "v": FREE},
        "dynamics": {"x": "0.8*x + v", "y": "y + 0.2*sin(y) + 2*u"},
        "cost": "u^2 + (v - x)^2/2 + y^2",
        "steps": 1,
        "initial": ddot.Gaussian([-0.3, 0], [[0.1, 0], [0, 0.1]]),
        "target": ddot.Gaussian([0.3, 1], [[0.1, 0.05], [0.05, 0.2]]),
        "grid": (6, 7),
    }
    return ddot.Problem(**arguments | changes)


def assert_sweeps_by_the_definition(minimum, stage):
    costs = stage.cost(np.arange(stage.shape[0])[:, None], np.arange(stage.shape[1]))
    known = np.random.default_rng(0).normal(size=len(costs))
    known[::5] = np.inf
    for t in (1e-5, 1e-2, 3.0):
        for forward, totals in ((False, costs + known), (True, costs.T + known)):
            expected = -t * logsumexp(-totals / t, axis=1)
            assert minimum.sweep(known, t, forward) == pytest.approx(expected, abs=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("bounds", [FREE, (0.1, 0.6)])
def test_separate_axes_and_listed_moves_give_the_soft_minimum(bounds):
    stage = Instance.of(plane(controls={"u": bounds, "v": FREE}, target=None)).graph.stages[0]
    assert_sweeps_by_the_definition(separable(stage), stage)
    assert_sweeps_by_the_definition(Listed(stage.shape, stage.arcs), stage)


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {"cost": "u^2 + v^2 + 1e-9*u*x"},
        {"dynamics": {"x": "x + y + v", "y": "y + u"}},
        {"forbidden": ["x^2 + y^2 < 0.1"]},
    ],
)
def test_a_cost_that_mixes_the_axes_is_not_separated(changes):
    assert separable(Instance.of(plane(target=None, **changes)).graph.stages[0]) is None


@pytest.mark.slow
def test_skipping_negligible_moves_leaves_the_soft_minimum():
    stage = Instance.of(plane(cost="u^2 + v^2 + u*v", grid=17, target=None)).graph.stages[0]
    assert_sweeps_by_the_definition(Streamed(stage), stage)


@pytest.mark.slow
def test_the_hessian_is_the_derivative_of_the_gradient():
    problem = ddot.GraphProblem(
        arcs=[("a", "b", 1, 2), ("a", {"a": 0.3, "c": 0.7}, 2), ("b", "c", 1, 1), ("c", "a", 0)],
        wait=0.5,
        steps=3,
        initial=ddot.Matched({"a": 2, "b": 3}, "at-most"),
        target=ddot.Matched({"b": 1, "c": 2}, "kl", 2),
        moved=2,
        constraints=[{"expected": ["c"], "at_most": 0.4, "stages": [0, 1, 3]}],
    )
    dual = Dual(SoftGraph(Instance.of(problem).graph))
    point = dual.at(0.1 + np.random.default_rng(0).random(len(dual.origin)), 0.7, 0.4)
    nudges = 1e-6 * np.eye(len(point.z))
    slopes = [(point.moved(e).objective - point.moved(-e).objective) / 2e-6 for e in nudges]
    bends = [(point.moved(-e).gradient - point.moved(e).gradient) / 2e-6 for e in nudges]
    assert point.gradient == pytest.approx(slopes, abs=1e-7)
    assert newton.curvature(point) == pytest.approx(np.array(bends), abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "optimum"),
    [("sine-drift", 0.1686557426993), ("folding", 0.9059702224048), ("swirl", 1.361609185217)],
)
def test_it_brackets_the_optimum_of_an_ordinary_problem(case, name, optimum):
    solution = ddot.solve(case(name), "sinkhorn")
    assert (solution.status, solution.tol) == ("optimal", 1e-3)
    assert solution.lower <= optimum <= solution.upper
    assert (solution.history["lower"] <= optimum).all()
    assert (solution.history["upper"] >= optimum).all()
    assert (np.diff(solution.history["regularisation"]) <= 0).all()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(100, 110))
def test_the_method_for_large_graphs_solves_random_small_ones(seed, monkeypatch):
    monkeypatch.setattr(newton, "_MOST_ARCS", 0)
    arguments, oracle = graph_with_oracle(random.Random(seed))
    solution, optimum = ddot.solve(ddot.GraphProblem(**arguments), "sinkhorn"), oracle.value()
    assert solution.status == ("infeasible" if optimum == math.inf else "optimal")
    if math.isfinite(optimum):
        room = 3e-7 * (1 + abs(optimum))
        assert solution.lower - room <= optimum <= solution.upper + room


@pytest.mark.slow
@pytest.mark.parametrize("entropy", [0, 0.01])
def test_a_limit_on_the_iterations_leaves_a_true_bracket(entropy):
    problem = plane(entropy=entropy)
    solution, optimum = (
        ddot.solve(problem, "sinkhorn", max_iterations=2),
        ddot.solve(problem, "flow-lp"),
    )
    assert (solution.status, solution.iterations) == ("inaccurate", 2)
    assert solution.lower < optimum.value < solution.upper < math.inf
    assert any("max_iterations" in each for each in solution.warnings)
