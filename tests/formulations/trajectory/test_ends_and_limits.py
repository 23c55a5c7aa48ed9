"""Terminal costs, free and inexact ends, and side constraints, against independent references."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize, stats

import ddot
from ddot import Gaussian, Matched, Points, Uniform
from tests.formulations.trajectory.test_trajectory import SOLVERS, bounded, line, plane

MODELS = Path(__file__).parents[2] / "cases" / "models"
X, Y = np.array([0.0, 1.0, 3.0]), np.array([0.5, 2.0, 2.5, 6.0])
A, B = np.array([2.0, 1.0, 3.0]), np.array([1.0, 4.0, 2.0, 1.0])
#: The least of u^2 over two steps.
COSTS = (X[:, None] - Y) ** 2 / 2


def closed_loop(problem, solution, x):
    total = 0.0
    for k in range(problem.steps):
        u = np.reshape(solution.controller(k, x), (len(x), -1))
        total, x = total + problem.system.cost(k, x, u), problem.system.step(k, x, u)
    return total + problem.final_cost(x)


def riccati(A, B, Q, R, P, steps):
    for _ in range(steps):
        P = Q + A.T @ P @ (A - B @ np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A))
    return P


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_free_end_balances_effort_against_the_terminal_cost(solver):
    problem = line(Points([0.0, 2.0], [1, 3]), None, terminal_cost="(x - 3)^2")
    bounded(problem, (9 / 3 + 3 * 1 / 3) / 4, solver=solver)


@pytest.mark.slow
@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("wall", [{"x": (-5, 1)}, {"forbidden": "x > 1"}])
def test_a_free_end_stays_within_the_bounds_and_out_of_the_regions(solver, wall):
    problem = line(Points([0.0]), None, terminal_cost="abs(x - 3)*5", **wall)
    bounded(problem, 1 / 2 + 10, solver=solver)


@pytest.mark.slow
def test_the_mine_is_worth_a_little_more_than_on_a_fine_grid():
    stock = np.linspace(0, 100, 2001)
    taken, value = stock[:, None] - stock, np.zeros(len(stock))
    profit = np.where(taken >= 0, taken - taken**2 / (1 + stock[:, None]), -np.inf)
    for _ in range(15):
        value = (profit + 0.9 * value).max(axis=1)
    found = ddot.solve(ddot.load(MODELS / "mine.toml"), "trajectory")
    assert found.status == "bound"
    assert -value[-1] - 1e-3 < found.upper <= -value[-1]


@pytest.mark.slow
@pytest.mark.parametrize("solver", SOLVERS)
def test_the_regulator_from_a_density_has_the_riccati_value_and_feedback(solver):
    problem = ddot.load(MODELS / "regulator.toml")
    A, B = np.array([[1, 0.2], [0, 1]]), np.array([[0.02], [0.2]])
    P = riccati(A, B, np.eye(2), np.eye(1), 10 * np.eye(2), 10)
    found = ddot.solve(problem, "trajectory", samples=32, solver=solver, workers=1)
    assert (found.status, found.upper) == ("estimate", np.inf)
    assert abs(found.value - (P[0, 0] + 0.09 * np.trace(P))) <= found.error < 0.02
    x = np.random.default_rng(0).normal([1, 0], 0.3, (50, 2))
    assert closed_loop(problem, found, x) == pytest.approx(((x @ P) * x).sum(axis=1), rel=1e-2)


@pytest.mark.slow
def test_each_point_of_a_density_takes_the_nearer_well_of_the_terminal_cost():
    problem = line(Uniform(-1, 2), None, terminal_cost="(x^2 - 1)^2", steps=2, x=(-3, 3))
    x, y = np.linspace(-1, 2, 3001)[:, None], np.linspace(-3, 3, 3001)
    expected = np.trapezoid(((x - y) ** 2 / 2 + (y**2 - 1) ** 2).min(axis=1), x[:, 0]) / 3
    found = ddot.solve(problem, "trajectory", workers=1)
    assert abs(found.value - expected) <= found.error + 1e-5 < 0.02 * expected


@pytest.mark.slow
def test_a_narrow_well_and_a_jump_of_the_terminal_cost_are_found():
    well = plane(Points([[0, 0]]), None, terminal_cost="-9*exp(-1e4*((x - 2)^2 + (y - 1)^2))")
    bounded(well, 2.5 - 9, rel=1e-5)
    prize = line(Points([0.0]), None, terminal_cost="piecewise(x >= 2, -5, 0)", x=(-1, 3))
    assert -3 <= ddot.solve(prize, "trajectory").upper < -2.97


def test_the_terminal_cost_of_an_exact_target_is_added_whatever_its_shape():
    problem = line(Points([0.0]), Points([1.0, 2.0]), terminal_cost="floor(x)^3")
    bounded(problem, (0.5 + 2) / 2 + (1 + 8) / 2)
    with pytest.raises(ddot.ProblemError, match="terminal_cost: it is undefined at x = 1"):
        ddot.solve(problem.replace(terminal_cost="sqrt(x - 1.5)"), "trajectory")


@pytest.mark.slow
def test_the_terminal_cost_of_a_density_is_integrated_beyond_its_points():
    problem = line(Points([0.0]), Gaussian(0, 1), terminal_cost="piecewise(x > 2.7, 100, 0)")
    found = ddot.solve(problem, "trajectory", samples=16)
    assert abs(found.value - 0.5 - 100 * stats.norm.sf(2.7)) <= found.error < 0.05


def by_linear_program(costs, kinds, moved):
    rows = np.kron(np.eye(len(A)), np.ones(len(B))), np.kron(np.ones(len(A)), np.eye(len(B)))
    equal = [(r, b) for r, b, kind in zip(rows, (A, B), kinds, strict=True) if kind == "exact"]
    equal += [(np.ones((1, costs.size)), [moved])] * bool(moved)
    both = [np.concatenate(each) for each in zip(*equal, strict=True)]
    return optimize.linprog(costs.ravel(), np.vstack(rows), np.append(A, B), *both).fun


@pytest.mark.parametrize(
    ("kinds", "moved", "mass"),
    [
        (("exact", "at-most"), None, 6),
        pytest.param(("at-most", "at-most"), 4.5, 4.5, marks=pytest.mark.slow),
        pytest.param(("at-most", "at-most"), None, 1, marks=pytest.mark.slow),
    ],
)
def test_at_most_ends_cost_what_the_linear_program_gives(kinds, moved, mass):
    ends = (Matched(Points(x, w), kind) for x, w, kind in zip((X, Y), (A, B), kinds, strict=True))
    problem = line(*ends, moved=moved, terminal_cost="-x/2")
    bounded(problem, by_linear_program(COSTS - Y / 2, kinds, moved) / mass)


@pytest.mark.slow
@pytest.mark.parametrize("first", ["exact", "kl"])
def test_kl_ends_cost_what_pot_gives(first):
    import ot

    weights = (np.inf if first == "exact" else 0.7, 1.5)
    initial = Matched(Points(X, A), first, None if first == "exact" else weights[0])
    problem = line(initial, Matched(Points(Y, B), "kl", weights[1]))
    if first == "kl":
        plan = ot.unbalanced.mm_unbalanced(A, B, COSTS, weights, numItermax=20_000)
    else:  # mirror descent on each row's shares
        plan = np.outer(A, B) / B.sum()
        for _ in range(5_000):
            plan *= np.exp(-(COSTS + weights[1] * np.log(plan.sum(axis=0) / B)) / 2)
            plan *= (A / plan.sum(axis=1))[:, None]
    sides = [(weights[1], plan.sum(0), B)] + [(weights[0], plan.sum(1), A)] * (first == "kl")
    total = (plan * COSTS).sum() + sum(p * (m * np.log(m / b) - m + b).sum() for p, m, b in sides)
    bounded(problem, total / problem.mass, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_random_inexact_ends_agree_with_one_convex_program(seed):
    import cvxpy as cp

    rng = np.random.default_rng(seed)
    kinds = [("at-most", "kl"), ("kl", "at-most"), ("kl", "kl"), ("at-most", "exact")][seed % 4]
    count, moved = 7 if seed % 4 == 3 else 4, 1.5 if seed in (0, 1, 2) else None
    (x, y), (a, b) = rng.uniform(-1, 1, (2, count)), rng.uniform(0.5, 1, (2, count))
    a *= 2
    ends = [
        Matched(Points(p, w), kind, 0.8 if kind == "kl" else None)
        for p, w, kind in zip((x, y), (a, b), kinds, strict=True)
    ]
    problem = line(*ends, moved=moved, u=(-0.6, 0.6), terminal_cost="x - 0.3")
    plan = cp.Variable((count, count), nonneg=True)
    total = cp.sum(cp.multiply(plan, (x[:, None] - y) ** 2 / 2 + y - 0.3))
    rules = [cp.multiply(plan, np.abs(x[:, None] - y) > 1.2) == 0]
    rules += [cp.sum(plan) == moved] if moved else []
    for got, wanted, kind in zip((cp.sum(plan, 1), cp.sum(plan, 0)), (a, b), kinds, strict=True):
        total += 0.8 * cp.sum(cp.kl_div(got, wanted)) * (kind == "kl")
        rules += [got <= wanted] * (kind != "kl") + [got >= wanted] * (kind == "exact")
    expected = cp.Problem(cp.Minimize(total), rules).solve("CLARABEL") / problem.mass
    assert ddot.solve(problem, "trajectory").upper == pytest.approx(expected, abs=2e-6)


def test_too_little_room_is_infeasible_and_nothing_need_move_if_it_does_not_pay():
    small, spare = Matched(Points(Y, B / 2), "at-most"), Matched(Points(X[:1], A[:1]), "at-most")
    assert ddot.solve(line(Points(X, A), small), "trajectory").status == "infeasible"
    assert ddot.solve(line(spare, small), "trajectory").upper == 0


@pytest.mark.slow
def test_only_the_cheapest_points_move_to_a_free_end():
    initial = Matched(Points(X, A), "at-most")
    bounded(line(initial, None, terminal_cost="x^2", moved=2.5), 0.5 * (1 / 3) / 2.5)
    bounded(line(initial, None, terminal_cost="x^2 - 1"), 2 * -1 + (1 / 3 - 1))


@pytest.mark.slow
def test_a_fuel_budget_binds_and_has_its_price(tmp_path):
    fuel = {"expected": "abs(u)", "at_most": 1, "summed": True, "name": "fuel"}
    problem = line(Points([0.0], [5]), None, terminal_cost="(x - 3)^2", constraints=[fuel])
    bounded(problem, 1 / 2 + 4)
    found = ddot.solve(problem, "trajectory")
    found.save(tmp_path / "fuel.npz")
    for each in (found, ddot.load_result(tmp_path / "fuel.npz"), pickle.loads(pickle.dumps(found))):
        # The optimum is b^2 / 2 + (3 - b)^2 for the budget b, and the mass is 5.
        assert each._transport.prices() == pytest.approx({"fuel": 5 * (2 * 2 - 1)}, rel=1e-6)


@pytest.mark.slow
def test_a_bound_on_a_mean_is_shared_among_the_points():
    mean = {"expected": "x", "at_least": 3, "at_most": 3, "stages": [2]}
    bounded(line(Points([0.0, 2.0], [1, 3]), None, constraints=[mean]), 1.5**2 / 2)
    spread = {"expected": "x^2", "at_most": 1, "stages": [2]}
    found = ddot.solve(line(Gaussian(0, 4), None, constraints=[spread]), "trajectory", samples=32)
    assert abs(found.value - 0.5) <= found.error < 0.01


@pytest.mark.slow
def test_what_splitting_a_point_would_save_under_a_constraint_is_reported():
    # Half the mass at 0 and half at 2 costs nothing; one trajectory to 1 costs 1.
    mean = {"expected": "x", "at_least": 1, "at_most": 1, "stages": [1]}
    problem = line(Points([0.0]), None, cost="(u*(u - 2))^2", steps=1, constraints=[mean])
    found = ddot.solve(problem, "trajectory")
    assert found.upper == pytest.approx(1)
    assert found.diagnostics["probable_excess"] == pytest.approx(1, rel=1e-3)


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"constraints": [{"expected": "x > 1", "at_most": 0.5}]}, "probability"),
        ({"constraints": [{"expected": "abs(u)", "at_least": 1}]}, "smooth side constraints"),
        ({"constraints": [{"expected": "u", "at_most": 1}], "target": Points(Y)}, "single point"),
        ({"target": Matched(Uniform(0, 1), "at-most", mass=9)}, "1,000 points"),
    ],
)
def test_what_it_cannot_take_into_account_is_declined(changes, reason):
    with pytest.raises(ddot.Unavailable, match=reason):
        ddot.solve(line(Points(X), None).replace(**changes), "trajectory")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "optimum"),
    [
        ({"terminal_cost": "-x"}, 2 * 0.05**2 - 1),
        (
            {
                "target": Points([0.9]),
                "constraints": [{"expected": "x", "at_least": 0.5, "stages": [1]}],
            },
            2 * 0.1**2,
        ),
    ],
)
def test_a_formula_that_jumps_where_a_state_wraps_round_leaves_a_local_optimum_in_doubt(
    changes, optimum
):
    """Just below 1 is a short way back from 0.1."""
    system = {"states": {"x": (0, 1)}, "controls": ["u"], "dynamics": {"x": "x + u"}}
    problem = ddot.Problem(
        **system, periodic=["x"], cost="u^2", steps=2, initial=Points([0.1]), **changes
    )
    found = ddot.solve(problem, "trajectory")
    assert any("jump" in each for each in found.warnings)
    assert found.upper >= optimum
    assert found.diagnostics["probable_excess"] > 0.1 * abs(found.value)
