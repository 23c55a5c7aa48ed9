"""Data for each stage are steps in k alone, which no method may take for a kink in x or u."""

from pathlib import Path

import numpy as np
import pytest
from scipy import optimize

import ddot
from ddot import Points
from formulations.landscape.smoothness import has_moving_edge, kink
from tests.formulations.trajectory.test_trajectory import line

R, Q = [0.0, 1.0, -1.0, 2.0], [1.0, 2.0, 0.0, 0.5]


def test_only_a_state_or_a_control_makes_a_kink():
    def system(cost):
        return line(Points([0.0]), None, cost=cost, steps=4, parameters={"r": R, "q": Q}).system

    smooth = system("u^2 + q[k]*(x - r[k])^2")
    assert kink(smooth) is None
    assert not has_moving_edge(smooth, smooth.L)
    assert kink(system("(q[k] + 1)*abs(u) + r[k]")) is None
    assert kink(system("r[k]*abs(u) + q[k]")) == "abs in the cost"


@pytest.mark.slow
@pytest.mark.parametrize("name", ["trajectory", "quantile", "sos", "grid-bounds"])
def test_each_method_tracks_a_reference_as_a_plain_minimiser_does(name):
    def cost(inner):
        x = np.concatenate([[0], inner, [1]])
        return (np.diff(x) - np.divide(R, 10)) @ (np.diff(x) - np.divide(R, 10)) + Q @ (
            x[:-1] - R
        ) ** 2

    optimum = optimize.minimize(cost, np.zeros(3)).fun
    more = {"steps": 4, "x": (-3, 4), "parameters": {"r": R, "q": Q}}
    problem = line(
        Points([0.0]), Points([1.0]), "x + u + r[k]/10", "u^2 + q[k]*(x - r[k])^2", **more
    )
    found = ddot.solve(
        problem, name, **{"sos": {"degree": 2}, "grid-bounds": {"grid": 101}}.get(name, {})
    )
    assert found.value == pytest.approx(optimum, rel=1e-6)
    assert found.lower <= optimum <= found.upper + 1e-9
    assert not found.warnings


@pytest.mark.slow
def test_ordering_to_a_weekly_demand_is_bounded_from_both_sides():
    problem = ddot.load(Path(__file__).parents[2] / "cases/models/demand-by-week.toml")
    assert 32 <= ddot.solve(problem, "trajectory").upper < 32 + 1e-9
    assert 32 - 1e-5 < ddot.solve(problem, "sos", degree=4).lower <= 32
