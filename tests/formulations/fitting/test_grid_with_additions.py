"""With other ends, side constraints, noise or entropy, the default grid is near the problem too."""

from functools import partial

import numpy as np
import pytest

import ddot
from formulations.core import run
from tests import added_optima as known
from tests.added_optima import walk

slow = partial(pytest.param, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    "example",
    [
        pytest.param(known.listed, id="listed controls"),
        pytest.param(known.wide_noise, id="wide noise"),
        slow(known.regulator, id="regulator"),
        slow(partial(known.regulator, std=0.3), id="noise"),
        slow(partial(known.regulator, entropy=3), id="entropy"),
        slow(known.partial, id="partial"),
        slow(known.chance, id="chance"),
        slow(known.crowd, id="crowd"),
        slow(known.penalised, id="kl"),
    ],
)
def test_the_default_grid_is_within_a_hundredth_with_no_box(example):
    problem, optimum = example()
    assert ddot.solve(problem, "bellman-lp").value == pytest.approx(optimum, rel=0.01)


@pytest.mark.slow
def test_a_bridge_needs_no_box(case):
    # The value of the log-determinant program, which has no grid.
    bridge = case("noise/bridge").replace(grid=ddot.Grid())
    assert ddot.solve(bridge, "sinkhorn").value == pytest.approx(3.9013716, rel=0.003)


def test_listed_controls_land_on_nodes():
    solution = ddot.solve(known.listed()[0], "flow-lp")
    assert solution.diagnostics["landing_error"] < 1e-9 and not solution.warnings


@pytest.mark.slow
def test_a_free_end_finds_a_cheap_place_far_from_its_start():
    # Going from 0 to 30 costs 900 / 1e4, and staying 1.
    far = {"cost": "u^2/1e4", "terminal_cost": "piecewise(x >= 30, 0, 1)", "steps": 1}
    solution = ddot.solve(walk(initial=ddot.Points([0.0]), **far), "flow-lp")
    assert solution.value == pytest.approx(0.09, rel=0.01)


def test_a_free_end_that_runs_away_gets_a_warning():
    noise = {"dynamics": ["x + u + w"], "noise": {"w": ddot.Gaussian(0, std=1)}}
    solution = ddot.solve(walk(cost="0*u", terminal_cost="-x", **noise), "flow-lp")
    assert any("may cut off the optimum" in each for each in solution.warnings)


def test_the_grid_does_not_depend_on_how_much_of_the_time_limit_is_left(monkeypatch):
    problem = known.listed()[0]
    first = ddot.solve(problem, "flow-lp", time_limit=600)
    monkeypatch.setattr(run.Run, "seconds_left", property(lambda self: 0.01))
    monkeypatch.setattr(run.Run, "should_stop", lambda self: False)
    second = ddot.solve(problem, "flow-lp", time_limit=600)
    np.testing.assert_array_equal(first.nodes[1], second.nodes[1])
