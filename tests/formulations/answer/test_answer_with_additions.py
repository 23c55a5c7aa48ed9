"""The default answer with other ends, side constraints, noise and listed controls."""

import math
import pickle

import numpy as np
import pytest

import ddot
from ddot import plots
from formulations.answer.evidence import evidence_of
from tests import added_optima as known
from tests.added_optima import walk


@pytest.mark.slow
@pytest.mark.parametrize("example", [known.crowd, known.partial, known.listed, known.penalised])
def test_the_error_covers_the_optimum_and_no_bound_is_false(example):
    problem, optimum = example()
    answer = ddot.solve(problem)
    assert answer.scope == "continuous" and answer.lower <= optimum <= answer.upper
    assert abs(answer.value - optimum) <= 3 * answer.error <= 0.03 * optimum


def test_finitely_many_states_give_the_optimum_whatever_the_grid(case):
    answer = ddot.solve(case("noise/inventory"), grid=4)
    assert (answer.status, answer.scope) == ("optimal", "continuous")
    assert answer.value == pytest.approx(11.246324, rel=1e-7)


def test_listed_controls_that_cannot_meet_the_target_are_proved_infeasible():
    ends = {"initial": ddot.Points([0.0]), "target": ddot.Points([0.5])}
    assert ddot.solve(walk(controls={"u": {"values": [0, 1]}}, **ends)).status == "infeasible"


@pytest.mark.parametrize(
    ("changes", "proved"),
    [
        ({}, True),
        ({"max_density": 2}, False),
        ({"dynamics": ["x + u + w"], "noise": {"w": ddot.Points([-0.3, 0.3])}}, False),
        ({"target": ddot.Matched(ddot.Uniform(-1, 1), "at-most", mass=2)}, False),
        ({"initial": ddot.Uniform(0, 1)}, False),
    ],
    ids=["free end", "max_density", "noise", "a density as a limit", "from a density"],
)
def test_a_grid_bounds_the_problem_only_with_a_true_transport(changes, proved):
    given = {"states": {"x": (-2, 2)}, "initial": ddot.Points([1.0]), "terminal_cost": "x^2"}
    evidence = evidence_of(ddot.solve(walk(**given | changes), "flow-lp", grid=13))
    # Two steps of -1/3 are best, and are on this grid.
    assert evidence.lower == -math.inf
    assert evidence.upper == (pytest.approx(1 / 3) if proved else math.inf)


def test_a_crowd_that_the_bounds_cannot_hold_is_proved_infeasible():
    answer = ddot.solve(walk(states={"x": (-1, 1)}, cost="u^4", max_density=0.4))
    assert answer.status == "infeasible" and "only 0.8 of the 1" in answer.witness


def test_a_target_that_is_only_a_limit_is_not_called_out_of_reach():
    target = ddot.Matched(ddot.Points([1.0, 9.0], [1, 1]), "at-most")
    problem = walk(controls={"u": (-1, 1)}, steps=1, initial=ddot.Points([0.0]), target=target)
    assert ddot.solve(problem).value == pytest.approx(1)


@pytest.fixture(scope="module")
def noisy():
    """The mean of |x + u + w| is (1 + (x + u)^2) / 2 where that lies within the noise's range."""
    return walk(
        dynamics=["x + u + w"],
        noise={"w": ddot.Uniform(-1, 1)},
        terminal_cost="abs(x)",
        steps=1,
        initial=ddot.Uniform(0, 1),
        grid=ddot.Grid(states=21, bounds=[[-2, 2]]),
    )


@pytest.mark.slow
def test_under_noise_the_answer_keeps_the_optimiser_of_its_grid(noisy, tmp_path):
    comparison = ddot.compare(noisy)
    answer, optimum = comparison.optimum, 1 / 2 + 1 / 9
    assert abs(answer.value - optimum) <= 3 * answer.error < 0.01 and answer.upper == math.inf
    assert comparison.grid_error == pytest.approx(
        abs(comparison.grid_value / optimum - 1), abs=0.002
    )
    answer.save(tmp_path / "answer.npz")
    comparison.save(tmp_path / "comparison.npz")
    loaded = ddot.load_result(tmp_path / "comparison.npz")
    assert len(loaded["bellman-lp"].nodes[1]) == 21 and loaded.to_dict() == comparison.to_dict()
    copies = ddot.load_result(tmp_path / "answer.npz"), pickle.loads(pickle.dumps(answer))
    for each in (answer, loaded.optimum, *copies):
        np.testing.assert_array_equal(each.nodes[1], answer.nodes[1])
        assert each.controller(0, 0.6) == pytest.approx(-0.2, abs=0.02)
        slopes, x = each.weight_sensitivities[0], each.nodes[0][:, 0]
        assert np.interp(0.9, x, slopes) == pytest.approx(0.81 / 3 - 1 / 9, abs=0.01)
    run = answer.simulate(4000)
    assert abs(run.cost - optimum) <= 4 * run.cost_error
    assert plots.densities(answer).has_data()


@pytest.mark.slow
def test_the_answer_has_the_price_of_a_greatest_density():
    # The three inner widths are 1 / max_density, and this is the slope of the optimum in them.
    slope = (4 * (5 / 6 - 1) + 30 * 5 / 6) / 12
    answer = ddot.solve(known.crowd()[0])
    assert answer.prices["max_density"] == pytest.approx(slope / 1.2**2, rel=0.03)


def test_an_answer_that_had_no_time_says_so():
    answer = ddot.solve(ddot.load_example("ford"), time_limit=1e-6)
    assert answer.status == "failed"
    assert any("raise the time limit" in each for each in answer.warnings)
