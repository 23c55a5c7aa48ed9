"""`sos` with terminal costs, free and at-most ends, noise, side constraints and listed controls."""

from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize

import ddot
from ddot import Gaussian, Matched, Points, Uniform
from formulations.core.instance import Instance
from formulations.pipeline import Request, solve_instance
from formulations.sos.formulation import FORMULATION
from tests.formulations.trajectory.test_trajectory import line

CASES = Path(__file__).parents[2] / "cases"


def just_below(problem, optimum, gap, **settings):
    found = ddot.solve(problem, "sos", **settings)
    assert found.status == "bound", found.warnings
    assert optimum - gap <= found.lower <= optimum
    return found


def test_the_noisy_regulator_has_the_riccati_value_and_gain():
    P, noise = 2.0, 0.0
    for _ in range(4):
        gain, noise = -1.1 * P / (1 + P), noise + 0.09 * P
        P = 1 + 1.21 * P / (1 + P)
    found = just_below(ddot.load(CASES / "noise/scalar-regulator.toml"), 1.1 * P + noise, 1e-6)
    assert len(found.value_functions) == 5
    assert found.controller(0, 1.5) == pytest.approx(1.5 * gain, rel=1e-3)


@pytest.mark.slow
def test_noise_that_multiplies_the_control_makes_it_cautious():
    # E (x + u w)^2 = (x + u)^2 + u^2 / 4, so the least of u^2 + that is 5 x^2 / 9.
    noise = {"w": Gaussian(1, 0.25)}
    problem = line(Points([3.0]), None, "x + u*w", steps=1, terminal_cost="x^2", noise=noise)
    just_below(problem, 5, 1e-5)


@pytest.mark.slow
def test_no_outcome_of_the_noise_may_leave_the_bounds():
    noise = {"w": Uniform(-0.5, 0.5)}
    problem = line(Points([0.0]), None, "x + u + w", steps=1, x=(-2, 2), noise=noise)
    just_below(problem.replace(terminal_cost="-10*x"), 1.5**2 - 15, 1e-5, degree=2)


@pytest.mark.slow
def test_a_terminal_cost_is_added_to_the_cost_of_reaching_a_target():
    problem = line(Gaussian(0, 1), Gaussian(2, 4), terminal_cost="x^2 - x")
    just_below(problem, (4 + 1) / 2 + 8 - 2, 1e-5)


@pytest.mark.slow
def test_a_fuel_budget_has_its_price_also_after_saving(tmp_path):
    fuel = {"expected": "abs(u)", "at_most": 1, "summed": True, "name": "fuel"}
    problem = line(Points([0.0], [5]), None, x=(-4, 4), terminal_cost="(x - 3)^2")
    found = just_below(problem.replace(constraints=[fuel]), 4.5, 1e-5, degree=2)
    found.save(tmp_path / "fuel.npz")
    loaded = ddot.load_result(tmp_path / "fuel.npz")
    assert loaded._transport.prices() == pytest.approx({"fuel": 15}, rel=1e-3)
    assert loaded.controller(0, 0.0) == pytest.approx(0.5, abs=1e-2)


@pytest.mark.slow
def test_a_bound_on_a_probability_moves_only_that_share():
    chance = {"expected": "x >= 1", "at_least": 0.3, "stages": [2]}
    just_below(line(Points([0.0]), None, x=(-2, 2), constraints=[chance]), 0.15, 0.01, degree=6)


@pytest.mark.slow
def test_a_mean_that_is_out_of_reach_is_proved_so():
    far = {"expected": "x", "at_least": 2.5, "stages": [2]}
    problem = line(Points([0.0]), None, x=(-4, 4), u=(-1, 1), constraints=[far])
    assert ddot.solve(problem, "sos", degree=2).status == "infeasible"


@pytest.mark.slow
def test_listed_controls_cost_more_than_their_range():
    problem = line(Points([0.0]), None, x=(-3, 3), u={0, 1}, terminal_cost="10*(x - 0.7)^2")
    found = just_below(problem, 1.9, 1e-4, degree=4)
    assert found.controller(1, [0.0, 1.0]).ravel().tolist() == [1, 0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("initial", "target", "more", "optimum"),
    [
        (Points([0.0]), Matched(Points([1.0, 2.0], [0.5, 3]), "at-most"), {}, 1.25),
        (Matched(Points([0.0, 1.0], [4, 1]), "at-most"), Points([2.0], [2]), {}, 1.25),
        (Matched(Points([0.0, 2.0], [2, 1]), "at-most"), None, {"terminal_cost": "x^2 - 1"}, -2),
        (Points([0.0]), Matched(Uniform(0, 2), "at-most", mass=2), {}, 1 / 6),
    ],
)
def test_at_most_ends_use_their_cheapest_part(initial, target, more, optimum):
    just_below(line(initial, target, x=(-0.5, 2.5), **more), optimum, 0.02, degree=8)


def random_finite_problem(seed):
    """Integer states, listed controls and two outcomes, with the LP over all occupations."""
    rng, steps = np.random.default_rng(seed), 2
    a, b, c = rng.uniform(-1, 1, 3).round(2)
    d, noisy, most = rng.integers(-1, 2, steps).tolist(), seed % 2, round(rng.uniform(0.3, 1), 2)
    supply, room, states = rng.uniform(0.6, 1, 2), rng.uniform(0.2, 0.6, 7), np.arange(-3, 4)
    kinds = ("at-most" if seed % 3 else "exact", seed % 4 > 1)
    problem = line(
        Matched(Points([-1.0, 1.0], supply), kinds[0]),
        Matched(Points(states, 2 * room), "at-most") if kinds[1] else None,
        "x + u" + " + w" * noisy,
        f"{a}*(x - d[k])^2 + u^2 + {b}*u",
        x=(-3, 3),
        u={-1, 0, 1},
        terminal_cost=f"{c}*abs(x)",
        parameters={"d": d},
        noise={"w": Points([0, 1], [3, 1])} if noisy else None,
        moved=1 if seed % 3 else None,
        constraints=[{"expected": "u^2", "at_most": most, "summed": True}],
    )
    shifts = {0: 0.75, 1: 0.25} if noisy else {0: 1.0}
    moves = [m for m in product(range(steps), states, (-1, 0, 1)) if -3 <= m[1] + m[2] <= 3 - noisy]
    out, arrive = np.zeros((2, steps + 1, 7, len(moves)))
    for i, (k, x, u) in enumerate(moves):
        out[k, x + 3, i] = 1
        for shift, chance in shifts.items():
            arrive[k + 1, x + u + shift + 3, i] += chance
    costs = [a * (x - d[k]) ** 2 + u**2 + b * u for k, x, u in moves] + c * abs(states) @ arrive[-1]
    caps = (
        np.bincount([2, 4], supply, 7) / problem.mass,
        2 * room / problem.mass + 9 * (1 - kinds[1]),
    )
    found = optimize.linprog(
        costs,
        np.vstack([out[0], arrive[-1], [u**2 for _, _, u in moves]]),
        np.concatenate([*caps, [most]]),
        np.vstack([out[1] - arrive[1], out[0].sum(axis=0)]),
        np.append(np.zeros(7), 1),
    )
    return problem, found.fun if found.success else np.inf


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_random_mixes_of_the_features_stay_below_the_linear_program(seed):
    problem, optimum = random_finite_problem(seed)
    rng = np.random.default_rng(seed)

    def lying(program, run):
        answer = FORMULATION.solve(program, run)
        honest.append(FORMULATION.certify(Instance.of(problem), program, answer, run).lower)
        found = answer.candidate
        v = found.v + 1e-2 * rng.normal(size=found.v.shape)
        v[0, 0] += 1
        return replace(answer, candidate=replace(found, v=v, prices=found.prices - 0.05))

    honest, liar = [], replace(FORMULATION, solve=lying)
    assert (
        solve_instance(Instance.of(problem), liar, Request(settings={"degree": 6})).lower <= optimum
    )
    assert optimum - 0.25 < honest[0] <= optimum + 1e-9


@pytest.mark.parametrize(
    ("more", "reason"),
    [
        ({"dynamics": "x + u + w", "x": (-2, 2)}, "weighted points, uniform or a histogram"),
        ({"dynamics": "max(x + u + w, 0)"}, "smooth in the noise"),
    ],
)
def test_noise_that_moments_cannot_describe_is_declined(more, reason):
    with pytest.raises(ddot.Unavailable, match=reason):
        ddot.solve(line(Points([0.0]), None, noise={"w": Gaussian(0, 1)}, **more), "sos")
