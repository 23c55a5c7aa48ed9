"""Noise, entropy, side constraints and ends that are not exact, for linear-quadratic problems."""

import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import ddot
from ddot import Gaussian, Matched, linear_quadratic
from formulations.gaussian.priced.certificate import Claim, bracket
from formulations.gaussian.priced.guess import guess_for
from formulations.gaussian.priced.policy import Law
from formulations.gaussian.priced.reading import read_task
from formulations.gaussian.priced.task import Multipliers
from formulations.gaussian.priced.witness import contradiction
from tests.formulations.gaussian.mixes import mix

CASES = Path(__file__).parents[2] / "cases"
A, B = np.array([[1, 0.2], [0, 1]]), np.array([[0.02], [0.2]])
START = Gaussian([3, -1], [[1, 0.3], [0.3, 0.5]])
END = Gaussian([0, 0], [[0.2, -0.05], [-0.05, 0.1]])


def cart(**changes):
    given = {"A": A, "B": B, "Q": 0.1, "steps": 6, "initial": START, "target": END}
    return linear_quadratic(**given | changes)


def scalar(dynamics="x + u", cost="u^2", **changes):
    given = {"steps": 1, "initial": Gaussian(0, std=1)} | changes
    return ddot.Problem(states=["x"], controls=["u"], dynamics=[dynamics], cost=cost, **given)


def at_most(expected, bound, **more):
    return {"expected": expected, "at_most": bound, **more}


def assert_proves(problem, formulation, optimum, doubt=1e-12):
    solution = ddot.solve(problem, formulation)
    assert solution.status == "optimal", solution.warnings
    slack = doubt * abs(optimum)
    assert solution.lower - slack <= optimum <= solution.upper + slack
    return solution


def test_a_free_end_with_noise_is_the_riccati_recursion(formulation):
    P, optimum = 2.0, 0.0
    for _ in range(4):
        optimum, gain = optimum + 0.09 * P, -1.1 * P / (1 + P)
        P = 1 + 1.21 * P / (1 + P)
    problem = ddot.load(CASES / "noise/scalar-regulator.toml")
    solution = assert_proves(problem, formulation, optimum + 1.1 * P)
    assert solution.gains[0, 0, 0] == pytest.approx(gain)
    assert solution.value_functions[0](2.0) == pytest.approx(4 * P + optimum)
    assert solution.value_functions[-1](2.0) == pytest.approx(8)


@pytest.mark.slow
def test_the_regulator_ending_on_the_stationary_cost_has_the_gain_of_dlqr():
    gain, P, _ = pytest.importorskip("control").dlqr(A, B, 0.1 * np.eye(2), 1)
    optimum = START.mean @ P @ START.mean + np.trace(P @ START.covariance)
    solution = assert_proves(cart(target=None, Qf=P), "gaussian-closed-form", optimum, 1e-10)
    assert solution.gains == pytest.approx(np.tile(-gain, (6, 1, 1)))


@pytest.mark.parametrize(
    ("law", "mean", "variance"),
    [
        (ddot.Uniform(0, 3), 1.5, 0.75),
        (ddot.Points([0, 4], [3, 1]), 1, 3),
        (stats.expon(scale=2), 2, 4),
        (ddot.Mixture([1, 1], [Gaussian(0, std=1), Gaussian(2, std=1)]), 1, 2),
        (ddot.Histogram([[0, 1, 3]], [1, 2]), 1.5, 0.75),
    ],
)
@pytest.mark.slow
def test_any_law_enters_a_free_end_by_its_moments(law, mean, variance):
    # The best u is -(x + 2 mean) / 2, and E (x + 2 mean)^2 = variance + 9 mean^2.
    problem = scalar("x + u + w", "(u + w)^2", terminal_cost="x^2", noise={"w": law}, initial=law)
    solution = assert_proves(
        problem, "gaussian-closed-form", (variance + mean**2) / 2 + 2 * variance
    )
    assert solution.controller(0, [1.0]) == pytest.approx(-0.5 - mean)


@pytest.mark.slow
def test_a_state_that_grows_beyond_control_is_paid_for():
    problem = linear_quadratic(3, 0, 1, steps=40, initial=Gaussian(1, std=1))
    assert_proves(problem, "gaussian-closed-form", 2 * (9**40 - 1) / 8)


@pytest.mark.slow
def test_noise_does_part_of_the_spreading(sdp):
    problem = scalar("x + u + w", noise={"w": Gaussian(0, std=4)}, target=Gaussian(1, std=5))
    assert assert_proves(problem, sdp, 1 + (3 - 1) ** 2).gains[0, 0, 0] == pytest.approx(2)


@pytest.mark.parametrize(("std", "optimum"), [(0.25, 1 + 0.75**2), (5, 1)])
@pytest.mark.slow
def test_a_bound_on_the_covariance_costs_only_if_it_is_narrower(sdp, std, optimum):
    assert_proves(scalar(target=Matched(Gaussian(1, std=std), "covariance-at-most")), sdp, optimum)


def test_one_step_with_entropy_is_the_entropic_distance_between_gaussians(sdp):
    e, a, b = 0.7, 1.0, 4.0
    cross = np.sqrt(a * b + e**2 / 16) - e / 4
    optimum = 9 + a + b - 2 * cross - e / 2 * np.log(2 * np.pi * np.e * (b - cross**2 / a))
    solution = assert_proves(scalar(target=Gaussian(3, variance=b), entropy=e), sdp, optimum)
    assert solution.controller is None
    assert solution.coupling.covariance[0, 1] == pytest.approx(cross, rel=1e-4)


@pytest.mark.slow
def test_entropy_with_a_free_end_is_a_gaussian_integral(formulation):
    problem = scalar(terminal_cost="x^2", entropy=0.3)
    assert_proves(problem, formulation, 0.5 - 0.3 * np.log(np.sqrt(0.3 * np.pi / 2)))


@pytest.mark.slow
def test_a_terminal_cost_on_an_exact_target_adds_its_mean(formulation):
    problem = scalar(target=Gaussian(1, std=3), terminal_cost="2*x^2 - x")
    assert_proves(problem, formulation, 1 + 4 + 19)


def test_a_shadow_price_is_the_fall_in_the_total_cost(sdp, tmp_path):
    # With E u^2 <= b the last state has the deviation 1 - sqrt(b), which falls at the rate 1 here.
    limits = [at_most("u^2", 0.25, name="fuel"), at_most("x", 5, name="slack")]
    initial = Matched(Gaussian(0, std=1), mass=3)
    problem = scalar(cost="0", terminal_cost="x^2", constraints=limits, initial=initial)
    solution = assert_proves(problem, sdp, 0.25)
    solution.save(tmp_path / "saved.npz")
    for each in (ddot.load_result(tmp_path / "saved.npz"), pickle.loads(pickle.dumps(solution))):
        assert each.prices == pytest.approx({"fuel at stage 0": 3, "slack at stage 0": 0}, rel=1e-4)


@pytest.mark.slow
def test_a_least_effort_needs_a_random_policy(sdp):
    limits = [{"expected": "u^2", "at_least": 2}, {"expected": "u", "at_least": 0, "at_most": 0}]
    solution = assert_proves(scalar(initial=[0.0], constraints=limits), sdp, 2)
    assert solution.controller is None
    assert solution.measures[1].covariance[0, 0] == pytest.approx(2)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(10))
def test_random_mixes_have_the_textbook_optimum_in_any_units(seed):
    case, rng = mix(seed), np.random.default_rng(seed)
    units = [10.0 ** rng.integers(-5, 6, size) for size in (*case.B.shape, None)]
    first, second = ("gaussian-sdp", "covariance-sdp")[:: (-1) ** seed]
    assert_proves(case.problem(), first, optimum := case.optimum(), 1e-6)
    assert_proves(case.problem(*units), second, optimum * units[2], 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12, 18))
def test_wrong_multipliers_and_policies_still_give_true_bounds(seed):
    case, rng = mix(seed), np.random.default_rng(seed)
    guess, optimum = guess_for(read_task(case.problem())[0]), case.optimum()
    end, prices = guess.safe.end, guess.safe.prices
    wrong = Multipliers(end * rng.uniform(0.5, 1.5, end.shape), rng.normal(size=len(prices)))
    law = guess.law(0.5)
    law = Law(law.K + 0.1 * rng.normal(size=law.K.shape), law.L)
    with np.errstate(all="ignore"):
        found = bracket(guess, Claim(guess.task, 0.0, 0.0, (wrong,), (law,)), 1e-6).outcome
    assert -np.inf < found.lower <= optimum + 1e-6 * abs(optimum)
    assert found.upper >= optimum - 1e-6 * abs(optimum)
    assert contradiction(guess, wrong) is None
    assert contradiction(guess, replace(guess.safe, prices=prices + 1)) is None


@pytest.mark.slow
@pytest.mark.parametrize("seed", [2, 3, 5])
def test_the_program_as_written_has_the_same_optimum(sdp, seed):
    model = ddot.build(mix(seed).problem(), sdp)
    assert model.solve("CLARABEL") == pytest.approx(mix(seed).optimum(), rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "same"),
    [
        ({"target": [[0, 0]], "constraints": [at_most("u1^2", 1e9)]}, {"target": [[0, 0]]}),
        ({"target": Matched(Gaussian([0, 0], std=0), "covariance-at-most")}, {"target": [[0, 0]]}),
        ({"initial": [[1, 0]], "constraints": [at_most("u1", 1e3)]}, {"initial": [[1, 0]]}),
        (
            {"initial": Gaussian([1e6, 0], std=0.1), "noise": 1e-9},
            {"initial": Gaussian([1e6, 0], std=0.1)},
        ),
        (
            {"B": np.c_[B, B], "R": np.ones((2, 2)), "constraints": [at_most("x2^2", 1e3)]},
            {},
        ),
    ],
)
def test_what_does_not_bind_leaves_a_singular_problem_its_closed_form(sdp, changes, same):
    assert_proves(
        cart(**changes), sdp, ddot.solve(cart(**same), "gaussian-closed-form").value, 1e-9
    )


@pytest.mark.slow
def test_a_simulation_of_the_policy_has_the_cost_and_the_moments(sdp):
    problem = cart(noise=0.05, entropy=0.5, Qf=1, constraints=[at_most("x2^2", 12, stages=[3])])
    solution, rng = ddot.solve(problem, sdp), np.random.default_rng(0)
    x, costs = START.sample(rng, 200_000), 0
    for k in range(6):
        u = solution._transport.policy()(k, x, rng)
        spread = np.var(u - x @ solution.gains[k].T)
        costs += 0.1 * (x**2).sum(1) + u[:, 0] ** 2 - 0.25 * np.log(2 * np.pi * np.e * spread)
        assert k != 3 or np.mean(x[:, 1] ** 2) == pytest.approx(12, rel=0.01)
        x = x @ A.T + u @ B.T + 0.05 * rng.standard_normal(x.shape)
    costs += (x**2).sum(1)
    assert costs.mean() == pytest.approx(solution.value, abs=4 * costs.std() / np.sqrt(len(x)))
    assert np.cov(x.T) == pytest.approx(END.covariance, abs=3e-3)


def test_noise_that_is_wider_than_the_target_is_a_witness():
    answer = ddot.solve(ddot.load(CASES / "noise/too-sharp.toml"))
    assert answer.status == "infeasible"
    assert "gives x the variance 0.16" in answer.witness


@pytest.mark.slow
def test_the_default_answer_to_a_bridge_is_exact_and_quiet():
    answer = ddot.solve(ddot.load(CASES / "noise/bridge.toml"))
    assert (answer.status, answer.warnings) == ("optimal", ())
    assert answer.value == pytest.approx(3.9013716, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"noise": 0.1, "target": Gaussian([0, 0], std=0.11)}, "the target under this noise"),
        ({"constraints": [at_most("u1^2", 1, summed=True, name="fuel")]}, "fuel"),
        ({"constraints": [at_most("x1^2", 9)]}, "at stage 0, and the best by 1"),
        ({"constraints": [at_most("u1", 0.1), at_most("-u1", 0.1)]}, "the target's mean"),
        ({"target": None, "constraints": [at_most("u1", 0), at_most("-u1", -1)]}, "no policy"),
        ({"target": Gaussian([0, 0], np.ones((2, 2))), "entropy": 1}, "minus infinity"),
        ({"target": Gaussian([0, 0], std=[0, 1]), "B": [0, 1], "entropy": 1}, "gives x1 no spread"),
    ],
)
def test_what_no_policy_can_meet_is_proved_infeasible(sdp, changes, words):
    assert words in ddot.solve(cart(**changes), sdp).witness


@pytest.mark.slow
@pytest.mark.parametrize(("factor", "status"), [(0.9999, "infeasible"), (1.0001, "optimal")])
def test_infeasibility_begins_at_the_least_energy(sdp, factor, status):
    limit = at_most("u^2", factor * 5 / 2, summed=True)  # the squared distance, over two steps
    problem = scalar(cost="x^2", steps=2, target=Gaussian(1, std=3), constraints=[limit])
    assert ddot.solve(problem, sdp).status == status


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"dynamics": "x + w*x + u", "noise": {"w": Gaussian(0, std=1)}}, "not multiplied"),
        ({"dynamics": "x + u + w", "noise": {"w": stats.cauchy()}}, "finite mean"),
        (
            {"dynamics": "x + u + w", "noise": {"w": ddot.Uniform(0, 1)}, "target": START.mean[:1]},
            "needs Gaussian noise",
        ),
        ({"terminal_cost": "x^4"}, "terminal_cost is not one"),
        ({"constraints": [at_most("abs(u)", 1)]}, r"constraints\[0\] is not one"),
        ({"constraints": [at_most("u^2 > 1", 0.1)]}, "half-space"),
        (
            {"dynamics": "x + u + w", "noise": {"w": Gaussian(0, std=0.3)}, "entropy": 1}
            | {"target": Gaussian(0, variance=0.09)},
            "room for a random control",
        ),
        ({"cost": "-u^2"}, "has a minimum"),
        ({"cost": "x^2", "entropy": 1}, "entropy can grow"),
    ],
)
def test_what_is_not_linear_quadratic_is_refused_with_the_reason(sdp, changes, reason):
    with pytest.raises(ddot.Unavailable, match=reason):
        ddot.solve(scalar(**changes), sdp)


@pytest.mark.parametrize(
    "changes",
    [
        {"terminal_cost": "x^2"},
        {"target": None},
        {"target": Matched(Gaussian(1, std=2), "covariance-at-most")},
        {"entropy": 1},
        {"constraints": [at_most("u", 1)]},
        {"dynamics": "x + u + w", "noise": {"w": Gaussian(0, std=1)}},
    ],
)
def test_derive_refuses_what_its_formula_leaves_out(changes):
    with pytest.raises(ddot.Unavailable):
        ddot.derive(scalar(**{"target": Gaussian(1, std=2)} | changes))
