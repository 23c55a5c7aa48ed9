"""Differential equations, against closed forms and SciPy's integrator."""

import math
import pickle
from pathlib import Path

import numpy as np
import pytest
import sympy as sp
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import ddot
from ddot.checks.readings import step_readings
from ddot.cli.options import load_problem
from ddot_model.files.reading import from_document
from ddot_model.files.writing import to_document
from ddot_model.parametric import Parametric, ParametricStep
from ddot_model.statement import problem_lines
from ddot_model.symbolic.integrated import integrals_in

CASES = Path(__file__).parents[1] / "cases"
X, U = np.array([0.4, -0.3]), np.array([0.7])


def equation(**changes):
    """A pendulum that is pushed by the time and by a list."""
    arguments = {
        "states": ["a", "w"],
        "controls": ["u"],
        "ode": {"a": "w", "w": "-g*sin(a) + u + d[k]*cos(t)"},
        "cost": "u^2 + t*a^2 + t",
        "time_step": 0.2,
        "steps": 3,
        "parameters": {"g": 2, "d": [1, -1, 0.5]},
        "initial": [[0, 0]],
        "target": [[1, 0]],
    }
    return ddot.Problem(**arguments | changes)


def exactly(g=2.0, d=0.5):
    """(a, w, cost) after the stage 2 of `equation`."""

    def rates(t, y):
        return y[1], -g * np.sin(y[0]) + U[0] + d * np.cos(t), U[0] ** 2 + t * y[0] ** 2 + t

    return solve_ivp(rates, (0.4, 0.6), [*X, 0], rtol=1e-12, atol=1e-14).y[:, -1]


def stepped(problem):
    return np.append(problem.system.step(2, X, U), problem.system.cost(2, X, U))


@pytest.mark.parametrize(("integrator", "order"), [("rk4", 4), ("euler", 1)])
@pytest.mark.slow
def test_the_error_falls_with_the_order_of_the_integrator(integrator, order):
    coarse, fine = (
        np.abs(stepped(equation(substeps=n, integrator=integrator)) - exactly()).max()
        for n in (1, 8)
    )
    assert math.log(coarse / fine, 8) == pytest.approx(order, abs=0.15)


@pytest.mark.slow
def test_a_long_step_is_one_node_of_the_same_size_however_many_substeps():
    sizes = [
        [len(list(sp.preorder_traversal(f))) for f in equation(substeps=n).system.f]
        for n in (10, 1000)
    ]
    assert sizes[0] == sizes[1]
    assert max(sizes[0]) < 40


@pytest.mark.slow
def test_the_check_integrates_to_the_same_numbers_by_code_of_its_own():
    states, cost, _ = step_readings(equation(substeps=20))
    found = [each.at(2, np.append(X, U)) for each in (*states, cost)]
    assert found == pytest.approx(exactly(), abs=1e-9)


@pytest.mark.slow
def test_parameters_and_lists_can_be_changed_without_a_new_problem():
    step = ParametricStep(equation(substeps=20))
    assert np.append(*step(2, X, U)) == pytest.approx(exactly(), abs=1e-9)
    changed = step(2, X, U, values={"g": 3, "d": [0, 0, 4]})
    assert np.append(*changed) == pytest.approx(exactly(3, 4), abs=1e-9)


@pytest.mark.slow
def test_the_derivative_of_a_long_step_is_that_of_the_flow():
    system = equation(substeps=20).system
    point = dict(zip((*system.x, *system.u, system.k), map(sp.S, (*X, *U, 2)), strict=True))
    nudge = np.array([1e-5, 0])
    slope = (system.step(2, X + nudge, U) - system.step(2, X - nudge, U))[1] / 2e-5
    assert float(system.f[1].diff(system.x[0]).xreplace(point)) == pytest.approx(slope, rel=1e-7)


@pytest.mark.slow
def test_a_linear_equation_has_the_matrices_of_its_exponential():
    problem = equation(ode=["w", "-g*a + u + d[k]"], cost="u^2 + a^2", substeps=30)
    whole = expm(0.2 * np.array([[0, 1, 0], [-2, 0, 1], [0, 0, 0]]))
    assert problem.matrices.A[1] == pytest.approx(whole[:2, :2], abs=1e-10)
    assert problem.matrices.B[1] == pytest.approx(whole[:2, 2:], abs=1e-10)
    assert problem.matrices.drift[1] == pytest.approx(-whole[:2, 2], abs=1e-10)


def test_a_double_integrator_has_exact_coefficients():
    system = equation(ode=["w", "u"], cost="u^2", time_step=0.1, substeps=7).system
    (a, w), (u,) = system.x, system.u
    assert (*system.f, system.L) == (a + w / 10 + u / 200, w + u / 10, u**2 / 10)


@pytest.mark.slow
def test_coefficients_that_vary_in_time_leave_a_long_step_linear_quadratic():
    problem = equation(ode=["sin(t)*a", "cos(t)*w + u"], cost="u^2 + a^2", substeps=12)
    growth = np.exp([math.cos(0.2) - math.cos(0.4), math.sin(0.4) - math.sin(0.2)])
    assert integrals_in(problem.system.f)
    assert problem.matrices.A[1] == pytest.approx(np.diag(growth), abs=1e-9)


def test_noise_is_held_over_the_step():
    problem = equation(ode=["w", "u + n"], cost="u^2", noise={"n": ddot.Gaussian(1, std=1)})
    assert problem.disturbed.step(0, np.zeros(2), np.array([0.0, 5])) == pytest.approx([0.1, 1])
    assert problem.system.step(0, np.zeros(2), np.zeros(1)) == pytest.approx([0.02, 0.2])


def test_regions_constraints_and_the_terminal_cost_read_the_time_of_their_stage():
    problem = equation(
        forbidden="a > t", terminal_cost="t*a", constraints={"expected": "a", "at_most": "1 + t"}
    )
    assert [bool(problem.system.forbids_state(k, X - 0.1)) for k in (1, 2)] == [True, False]
    assert problem.final_cost(X) == pytest.approx(0.6 * 0.4)
    assert Parametric(problem, [problem.terminal_cost])(3, X) == pytest.approx([0.6 * 0.4])
    assert [each.bound for each in problem.limits] == pytest.approx([1, 1.2, 1.4])


@pytest.mark.parametrize(("own", "other", "end"), [("t", "k", 1 + 0.2 * 2), ("k", "t", 1.1)])
def test_a_state_called_t_or_k_is_the_users_own(own, other, end):
    problem = equation(states=[own], ode=[other], cost="u^2", initial=[0], target=[1])
    assert problem.system.step(2, np.ones(1), U) == pytest.approx([end])
    assert step_readings(problem)[0][0].at(2, np.array([1, 0.7])) == pytest.approx(end)


def test_a_parameter_called_t_is_not_the_time():
    problem = equation(ode=["t", "u"], cost="u^2", parameters={"t": 5})
    assert problem.system.step(2, X, U)[0] == pytest.approx(0.4 + 0.2 * 5)


@pytest.mark.slow
def test_an_equation_survives_documents_pickles_and_replace():
    problem = equation(substeps=20)
    copies = from_document(to_document(problem)), pickle.loads(pickle.dumps(problem))
    for copy in (*copies, problem.replace(name="other")):
        assert stepped(copy) == pytest.approx(exactly(), abs=1e-9)
    assert pickle.loads(pickle.dumps(problem.system.f)) == problem.system.f


def test_replace_goes_between_the_two_kinds_of_dynamics():
    discrete = equation().replace(dynamics=["a + w", "w + u"], cost="u^2")
    assert discrete.system.step(0, X, U) == pytest.approx([0.1, 0.4])
    back = discrete.replace(ode=["w", "u"], time_step=2, integrator="euler")
    assert back.system.step(0, X, U) == pytest.approx([-0.2, 1.1])


def test_the_statement_has_the_derivatives_and_the_length_of_time():
    lines = [line.text for _, line in problem_lines(equation())]
    assert "da/dt = w" in lines
    assert lines[0].startswith("E[integral over t = 0..0.6 of")


def test_the_command_sets_the_time_step():
    problem = load_problem(CASES / "models/cart-pole.toml", ["time_step=1/8", "substeps=3"])
    assert (problem.time_step, problem.substeps) == (0.125, 3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"time_step": None}, "time_step: ode needs"),
        ({"time_step": 0}, "time_step: expected a finite number above 0"),
        ({"substeps": 0}, "substeps: must be between"),
        ({"substeps": 1.5}, "substeps: expected a whole number"),
        ({"integrator": "rk45"}, "integrator: .*did you mean 'rk4'"),
        ({"dynamics": ["a", "w"]}, "ode: it takes the place of dynamics"),
        ({"ode": None}, "'dynamics' is missing"),
        ({"ode": None, "dynamics": ["a", "w"]}, "time_step: it belongs to a differential"),
        ({"ode": {"a": "w"}}, "ode: the derivative of 'w' is missing"),
        ({"ode": ["w"]}, "ode: expected a formula for each state"),
        ({"steps": 4}, r"ode.w: at stage 3, d\[k\] is d\[3\]"),
        ({"ode": ["w", "d"]}, r"ode.w: d has a value for each stage"),
        ({"ode": ["w", "d[t]"]}, "ode.w: .*only the stage k"),
    ],
)
@pytest.mark.slow
def test_a_fault_in_an_equation_names_its_key(changes, message):
    with pytest.raises(ddot.ProblemError, match=message):
        equation(**changes)


@pytest.mark.slow
def test_methods_that_need_formulas_decline_a_long_step():
    for name in ("sos", "grid-bounds"):
        with pytest.raises(ddot.Unavailable, match="too long"):
            ddot.solve(equation(substeps=10), name)


@pytest.mark.slow
def test_a_long_step_is_solved_replayed_and_saved(tmp_path):
    """From 0 to 1 in the time 1, a' = exp(-a) u is b' = u in b = exp(a), which costs (e - 1)^2."""
    problem = ddot.Problem(
        states={"a": (0, 1)},
        controls={"u": (0, 4)},
        ode=["exp(-a)*u"],
        cost="u^2",
        time_step=0.5,
        substeps=12,
        steps=2,
        initial=[0],
        target=[1],
    )
    assert integrals_in(problem.system.f)
    solution = ddot.solve(problem, "trajectory")
    assert solution.value == pytest.approx((math.e - 1) ** 2, rel=1e-6)
    solution.save(tmp_path / "a.npz")
    assert ddot.load_result(tmp_path / "a.npz").simulate(2).cost == pytest.approx(solution.value)
    comparison = ddot.compare(problem, ["bellman-lp", "flow-lp"], grid=41)
    assert comparison["flow-lp"].value == pytest.approx((math.e - 1) ** 2, rel=1e-3)
    assert {c.claim: c.verdict for c in comparison.checks}["moves replayed"] == "holds"


@pytest.mark.slow
def test_a_closed_form_of_an_equation_keeps_its_parameter_and_reads_its_list():
    """The list carries the state 1.5 far, so g u must bring it 0.5 back in the time 1."""
    problem = equation(
        states=["a"],
        ode=["g*u + d[k]"],
        cost="u^2",
        time_step=0.5,
        steps=2,
        parameters={"g": 2, "d": [1, 2]},
        initial=[0],
        target=[1],
    )
    assert ddot.derive(problem).optimum == 1 / (4 * sp.Symbol("g") ** 2)


@pytest.mark.slow
def test_a_long_linear_step_is_solved_for_its_control():
    """a' = u + a / (1 + t) from 0 reaches u (1 + t) log(1 + t), so it takes u = 1 / (2 log 2)."""
    problem = equation(
        states={"a": (-2, 2)},
        controls={"u": (-5, 5)},
        ode=["u + a/(1 + t)"],
        cost="u^2",
        time_step=1,
        substeps=40,
        steps=1,
        initial=[0],
        target=[1],
    )
    assert integrals_in(problem.system.f)
    for name in ("bellman-lp", "trajectory"):
        assert ddot.solve(problem, name).value == pytest.approx((2 * math.log(2)) ** -2, rel=1e-7)
