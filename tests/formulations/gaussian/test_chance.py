"""Chance constraints on half-spaces, which affine feedback bounds from above."""

import numpy as np
import pytest
from scipy import optimize, stats

import ddot
from ddot import Gaussian


def regulator(*constraints, **changes):
    given = {"steps": 1, "initial": Gaussian(2, std=1), "Qf": 1, "noise": 0.3} | changes
    return ddot.linear_quadratic(1, constraints=constraints, **given)


def best_affine(kappa):
    """The least cost of u = gain (x - 2) + shift whose end is `kappa` deviations below 0.5."""

    def cost(gain):
        variance = (1 + gain) ** 2 + 0.09
        mean = 0.5 - kappa * np.sqrt(variance)
        return gain**2 + (mean - 2) ** 2 + variance + mean**2

    return optimize.minimize_scalar(cost, bounds=(-2, 1), options={"xatol": 1e-10}).fun


def test_a_chance_constraint_that_is_slack_leaves_the_optimum_proved(sdp):
    solution = ddot.solve(regulator({"expected": "x1 > 9", "at_most": 0.05, "stages": [0, 1]}), sdp)
    assert (solution.status, solution.value) == ("optimal", pytest.approx(5 / 2 + 0.09))
    assert set(solution.prices.values()) == {0}


@pytest.mark.slow
@pytest.mark.parametrize(
    "rule", [{"expected": "x1 > 0.5", "at_most": 0.05}, {"expected": "2*x1 <= 1", "at_least": 0.95}]
)
def test_one_that_binds_gives_the_best_affine_policy_as_an_upper_bound(sdp, rule):
    solution = ddot.solve(regulator(rule | {"stages": [1], "name": "wall"}), sdp)
    assert solution.status == "bracket" and "upper bound" in solution.warnings[-1]
    assert solution.lower == pytest.approx(5 / 2 + 0.09)
    assert solution.upper == pytest.approx(best_affine(stats.norm.isf(0.05)), rel=1e-5)
    end = solution.measures[1]
    assert 0.0499 < stats.norm.sf(0.5, end.mean[0], np.sqrt(end.covariance[0, 0])) <= 0.05
    fall = (best_affine(stats.norm.isf(0.0499)) - best_affine(stats.norm.isf(0.0501))) / 2e-4
    assert solution.prices["wall at stage 1"] == pytest.approx(fall, rel=1e-2)


@pytest.mark.slow
def test_other_laws_are_held_by_cantellis_inequality():
    rule = {"expected": "x1 > 0.5", "at_most": 0.2, "stages": [1]}
    solution = ddot.solve(regulator(rule, initial=ddot.Points([1, 3])), "covariance-sdp")
    assert solution.upper == pytest.approx(best_affine(2), rel=1e-5)


@pytest.mark.slow
def test_a_summed_risk_is_used_up_and_kept_in_a_simulation():
    rule = {"expected": "u1 < -1", "at_most": 0.1, "summed": True}
    solution, rng = (
        ddot.solve(regulator(rule, steps=3, Q=1), "gaussian-sdp"),
        np.random.default_rng(0),
    )
    x, risk, cost = rng.normal(2, 1, (400_000, 1)), 0, 0
    for k in range(3):
        u = solution.controller(k, x)
        risk, cost = risk + np.mean(u < -1), cost + np.mean(x**2 + u**2)
        x = x + u + rng.normal(0, 0.3, x.shape)
    assert risk == pytest.approx(0.1, abs=3e-3)
    assert cost + np.mean(x**2) == pytest.approx(solution.upper, rel=1e-2)


def test_an_initial_marginal_that_is_too_risky_is_a_witness(sdp):
    assert (
        "the risk 0.5,"
        in ddot.solve(regulator({"expected": "x1 > 2", "at_most": 0.1}), sdp).witness
    )


@pytest.mark.slow
def test_no_affine_policy_is_not_called_infeasible():
    # Sending half of the mass to each side would do.
    rules = [{"expected": side, "at_least": 0.4, "stages": [1]} for side in ("x1 > 5", "x1 < -5")]
    solution = ddot.solve(regulator(*rules), "covariance-sdp")
    assert (solution.status, solution.upper) == ("bound", np.inf)
