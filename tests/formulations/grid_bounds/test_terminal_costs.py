"""`grid-bounds` with a terminal cost, and with a free end, against closed forms and brute force."""

import math

import numpy as np
import pytest
from scipy import optimize, stats

import ddot
from ddot import Gaussian, Points, Uniform
from tests.formulations.trajectory.test_trajectory import line, plane

pytestmark = pytest.mark.slow


def brackets(problem, optimum, width, grid=201):
    found = ddot.solve(problem, "grid-bounds", grid=grid)
    assert found.lower <= optimum <= found.upper, found.warnings
    assert found.upper - found.lower <= width
    return found


def test_a_free_end_from_a_gaussian_has_the_riccati_value():
    found = brackets(line(Gaussian(1, 0.25), None, terminal_cost="x^2"), 1.25 / 3, 2e-3)
    assert found.trajectories.states.shape[1] == 3
    assert found.controller(0, 1.2) == pytest.approx(-0.4, abs=1e-3)


def test_a_free_end_stops_at_a_forbidden_region():
    # At a wall the lower bound loses the slope of the terminal cost times the width of a cell.
    problem = line(Points([0.0]), None, terminal_cost="(x - 3)^2", forbidden="x > 1")
    brackets(problem, 0.5 + 4, 0.03)


def test_a_free_end_in_the_plane_is_bracketed_on_few_cells():
    problem = plane(Points([[0, 1]]), None, terminal_cost="(x - 3)^2 + y^2")
    brackets(problem, 10 / 3, 0.1, grid=21)


def test_the_terminal_cost_of_a_target_is_enclosed_across_its_jump():
    problem = line(Points([0.0]), Gaussian(0, 1), terminal_cost="x^2 + piecewise(x > 1, 2, 0)")
    brackets(problem, 0.5 + 1 + 2 * stats.norm.sf(1), 0.03)


def test_a_terminal_cost_with_no_mean_leaves_no_upper_bound():
    problem = line(Points([0.5]), Uniform(0, 1), terminal_cost="1/x")
    assert ddot.solve(problem, "grid-bounds", grid=65).upper == math.inf


def test_a_periodic_state_ends_the_short_way_round():
    more = {"x": (0, 2 * math.pi), "u": (-2, 2), "periodic": ["x"], "terminal_cost": "-cos(x + 1)"}
    move = optimize.brentq(lambda move: move + np.sin(1.2 + move), -2, 0)
    optimum = move**2 / 2 - np.cos(1.2 + move)
    brackets(line(Points([0.2]), None, **more), optimum, 5e-3)


@pytest.mark.parametrize("seed", range(2))
def test_random_terminal_costs_with_wells_and_kinks_stay_bracketed(seed):
    rng = np.random.default_rng(seed)
    (a, b, c), d = rng.uniform(-1, 1, 3).round(2), rng.uniform(-0.5, 0.5, 3).round(2)
    problem = line(
        Points([-0.5, 0.5]) if seed % 2 else Uniform(-0.5, 0.5),
        None,
        f"x + {a}*sin(2*x)/3 + u",
        "u^2 + (x - d[k])^2/4",
        steps=3,
        x=(-2, 2),
        terminal_cost=f"abs(x - {b}) - exp(-200*(x - {c})^2)",
        parameters={"d": d.tolist()},
    )
    x = np.linspace(-2, 2, 2001)
    value = abs(x - b) - np.exp(-200 * (x - c) ** 2)
    efforts = (x - (x + a * np.sin(2 * x) / 3)[:, None]) ** 2
    for k in (2, 1, 0):
        value = (efforts + value).min(axis=1) + (x - d[k]) ** 2 / 4
    optimum = value[[750, 1250]].mean() if seed % 2 else np.trapezoid(value[750:1251], x[750:1251])
    found = ddot.solve(problem, "grid-bounds", grid=301)
    # Brute force on nodes is too high by up to the well's curvature times the squared spacing.
    assert found.lower <= optimum + 1e-6
    assert optimum - 3e-4 <= found.upper <= found.lower + 0.03
