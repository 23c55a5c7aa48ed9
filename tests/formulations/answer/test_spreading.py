"""Grids under noise and entropy say when they are too coarse, and their errors hold the truth."""

import math

import numpy as np
import pytest
from scipy import stats

import ddot
from formulations.answer.by_grid import hemmed_in

FREE, NORMAL = (-math.inf, math.inf), ddot.Gaussian(0, std=1)


def walk(**changes):
    plain = {
        "states": {"x": FREE},
        "controls": {"u": FREE},
        "dynamics": {"x": "x + u"},
        "cost": "u^2",
        "steps": 2,
        "initial": ddot.Points([0]),
    }
    return ddot.Problem(**plain | changes)


def warnings_on(problem, nodes):
    grid = ddot.Grid(nodes, bounds=[(-4, 4)])
    return " ".join(ddot.solve(problem, "bellman-lp", grid=grid).warnings)


@pytest.mark.parametrize(("entropy", "coarse"), [(0.002, True), (0.1, False)])
def test_a_spacing_above_the_root_of_the_entropy_gets_a_warning(entropy, coarse):
    found = warnings_on(walk(entropy=entropy, initial=NORMAL), 41)
    assert ("cannot resolve the entropy" in found) == coarse


@pytest.mark.parametrize(
    ("law", "coarse"),
    [
        (ddot.Gaussian(0, std=0.05), True),
        (ddot.Gaussian(0, std=0.3), False),
        (ddot.Points([-0.05, 0.05]), True),
        (ddot.Points([-0.2, 0.2]), False),
    ],
)
def test_noise_that_sharing_widens_gets_a_warning(law, coarse):
    problem = walk(noise={"w": law}, dynamics={"x": "x + u + w"}, initial=NORMAL)
    assert ("cannot resolve the noise" in warnings_on(problem, 41)) == coarse


def test_a_control_without_room_has_no_differential_entropy():
    problem = walk(entropy=1, controls={"u": (-3, 3), "v": (1, 1)}, cost="u^2 + v")
    with pytest.raises(ddot.Unavailable, match="range of v has no width"):
        ddot.solve(problem, "sinkhorn", grid=ddot.Grid(11, bounds=[(-4, 4)]))


ONE_STEP = {"steps": 1, "controls": {"u": {0, 1}}, "noise": {"w": NORMAL}}
KNOWN = {
    "a jump in the cost": (
        ONE_STEP | {"cost": "u + piecewise(w > 1.3, 100, 0)"},
        100 * stats.norm.sf(1.3),
    ),
    "a jump in the dynamics": (
        ONE_STEP | {"dynamics": {"x": "x + piecewise(w > 1.3, 1, 0)"}, "terminal_cost": "100*x"},
        100 * stats.norm.sf(1.3),
    ),
    "a heavy tail": (ONE_STEP | {"noise": {"w": stats.t(5)}, "cost": "u + w^4"}, 25.0),
    "a steep terminal cost": (
        ONE_STEP | {"dynamics": {"x": "x + w"}, "terminal_cost": "exp(5*x)"},
        math.exp(12.5),
    ),
    "a control that jumps over the first box": (
        ONE_STEP | {"steps": 2, "cost": "u^2 + piecewise(w > u, 10, 0)"},
        2 * (1 + 10 * stats.norm.sf(1)),
    ),
    "an entropy of listed and free controls": (
        {"entropy": 1, "controls": {"u": (-3, 3), "v": {0, 1}}, "cost": "u^2 + v"},
        -2 * np.log((1 + math.exp(-1)) * math.sqrt(math.pi) * math.erf(3)),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", KNOWN)
def test_the_error_of_the_default_answer_covers_the_true_value(name):
    changes, truth = KNOWN[name]
    answer = ddot.solve(walk(**changes), time_limit=20)
    assert abs(answer.value - truth) <= 3 * answer.error
    assert "steep" in name or answer.error < 0.1 * abs(truth)


@pytest.mark.slow
@pytest.mark.parametrize(("cost", "hemmed"), [("0", True), ("u^2", False)])
def test_mass_that_an_entropy_spreads_to_the_edge_of_a_fine_grid_is_hemmed_in(cost, hemmed):
    grid = ddot.Grid(2001, bounds=[(-5, 5)])
    assert (
        hemmed_in(ddot.solve(walk(entropy=1, cost=cost, steps=1), "sinkhorn", grid=grid)) == hemmed
    )


@pytest.mark.slow
def test_a_poisson_tail_that_is_cut_off_gives_no_bound_where_it_is_dear():
    problem = walk(**ONE_STEP | {"noise": {"w": stats.poisson(2)}, "dynamics": {"x": "x + w"}})
    mild = ddot.solve(problem.replace(terminal_cost="abs(x)"))
    assert (mild.status, mild.value) == ("optimal", pytest.approx(2))
    dear = ddot.solve(problem.replace(terminal_cost="exp(2*x)"), time_limit=20)
    truth = math.exp(2 * (math.exp(2) - 1))
    assert dear.upper >= truth
    assert abs(dear.value - truth) <= 3 * dear.error < truth
