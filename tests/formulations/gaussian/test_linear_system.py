"""Problems given by their matrices."""

import json
import pickle

import numpy as np
import pytest
from scipy import integrate, linalg, signal, sparse

import ddot
from ddot import Gaussian, linear_quadratic
from ddot_model import linear_system
from ddot_model.files.reading import from_document
from ddot_model.files.writing import to_document

A, B = [[1, 0.2], [0, 1]], [0.02, 0.2]
SETTINGS = {
    "steps": 10,
    "initial": Gaussian([0, 0], [[1, 0.3], [0.3, 0.5]]),
    "target": Gaussian([0, 0], [[0.2, -0.05], [-0.05, 0.1]]),
}
STEERING = 7.695574706335  # covariance-steering.toml


def value(problem):
    return ddot.solve(problem, "gaussian-closed-form").value


def test_matrices_give_the_same_optimum_as_the_problem_file():
    assert value(linear_quadratic(A, B, 0.1, **SETTINGS)) == pytest.approx(STEERING, rel=1e-11)


@pytest.mark.parametrize("kind", [np.int8, np.float32])
def test_integer_and_single_precision_input_is_computed_with_in_double(kind):
    one, ends = np.ones((1, 1), dtype=kind), {"initial": [1], "target": [0]}
    problem = linear_quadratic(100 * one, 3 * one, 0 * one, one, steps=1, **ends)
    assert value(problem) == pytest.approx(1e4 / 9, rel=1e-13)


def test_a_discrete_time_system_gives_a_and_b():
    control = pytest.importorskip("control")
    system = control.ss([[0, 1], [0, 0]], [[0], [1]], np.eye(2), 0)
    sampled = control.c2d(system, 0.2)
    assert value(linear_quadratic(sampled, Q=0.1, **SETTINGS)) == pytest.approx(STEERING)
    with pytest.raises(ddot.ProblemError, match="not in discrete time"):
        linear_quadratic(system, **SETTINGS)
    with pytest.raises(ddot.ProblemError, match="state-space form"):
        linear_quadratic(control.tf(1, [1, 1], 0.1), **SETTINGS)
    with pytest.raises(ddot.ProblemError, match="has its own"):
        linear_quadratic(sampled, np.eye(2), **SETTINGS)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A": [[1, 2, 3], [4, 5, 6]]}, "A: expected a square matrix"),
        ({"A": [[1, np.nan], [0, 1]]}, r"A\[0\]\[1\] is nan"),
        ({"B": [1, 2, 3]}, r"B: .* shape \(2, 1\)"),
        ({"R": np.eye(2)}, r"R: .* shape \(1, 1\)"),
        ({"Q": [[1, 2], [0, 1]]}, "Q: the matrix is not symmetric"),
        ({"Qf": [1, 2, 3]}, r"Qf: .* shape \(2, 2\)"),
        ({"noise": [1, 2, 3]}, r"noise: .* shape \(2, 1\)"),
        ({"noise": {"w": Gaussian(0, std=1)}}, "noise: here it is the matrix"),
        ({"terminal_cost": np.eye(2)}, "give a matrix as Qf"),
        ({"drift": np.ones((3, 2))}, "drift: it has 3 stages, but steps is 10"),
        ({"initial": Gaussian(0, std=1)}, "initial: it has 1 dimension"),
    ],
)
def test_bad_matrices_are_named(change, message):
    with pytest.raises(ddot.ProblemError, match=message):
        linear_quadratic(**{"A": A, "B": B} | SETTINGS | change)


def test_the_formulas_are_those_of_the_matrices(random_problem):
    problem = random_problem(0, steps=3)
    written = problem.replace(cost=problem.cost)
    assert type(written) is ddot.Problem
    for name in ("A", "B", "drift", "Q", "R", "N"):
        assert getattr(written.matrices, name) == pytest.approx(getattr(problem.matrices, name))
    x, u = np.array([[1.0, -2.0]]), np.array([[0.5]])
    assert problem.system.step(1, x, u) == pytest.approx(written.system.step(1, x, u))
    assert problem.system.cost(2, x, u) == pytest.approx(written.system.cost(2, x, u))


def test_grid_formulations_take_it_too():
    ends = {"initial": Gaussian(-1, variance=0.09), "target": Gaussian(1.5, variance=0.04)}
    problem = linear_quadratic(0.9, 1, 0.1, steps=3, **ends)
    solution = ddot.solve(problem, "kantorovich", grid=ddot.Grid(101, bounds=[[-3, 3]]))
    assert solution.value == pytest.approx(2.18052685463)  # scalar-gaussian.toml


def test_a_large_problem_is_never_written_out_in_formulas(monkeypatch):
    monkeypatch.setattr(linear_system, "coefficient", lambda _: pytest.fail("SymPy was used"))
    n, rng = 45, np.random.default_rng(0)
    ends = {"initial": Gaussian(np.zeros(n), std=1), "target": Gaussian(np.zeros(n), std=3)}
    turn = np.linalg.qr(rng.standard_normal((n, n)))[0]
    problem = pickle.loads(pickle.dumps(linear_quadratic(turn, steps=9, **ends).replace(steps=4)))
    assert repr(problem) == "Problem(linear-quadratic; 45 states, 45 controls; 4 steps)"
    (solution,) = ddot.compare(from_document(to_document(problem))).results
    assert (solution.status, solution.value) == ("optimal", pytest.approx(n * 2**2 / 4))
    assert solution.simulate(200).cost == pytest.approx(n, rel=0.1)


def test_a_document_keeps_every_digit(random_problem):
    problem = random_problem(1).replace(name="kept", grid=ddot.Grid(7, bounds=[[0, 1], [0, 2]]))
    copy = from_document(json.loads(json.dumps(to_document(problem))))
    assert (copy.name, copy.grid, value(copy)) == ("kept", problem.grid, value(problem))
    with pytest.raises(ddot.ProblemError, match="linear_quadratic: unknown key 'drif'"):
        from_document(to_document(problem) | {"linear_quadratic": {"A": 1, "drif": 0}})


def test_sparse_matrices_are_taken_as_they_are():
    matrices = [sparse.csr_array(A)] * 10, sparse.coo_matrix(np.reshape(B, (2, 1)))
    problem = linear_quadratic(*matrices, 0.1 * sparse.eye(2), **SETTINGS)
    assert value(problem) == pytest.approx(STEERING)


@pytest.mark.parametrize("rate", [-0.7, -400.0])
def test_continuous_time_is_integrated_exactly(rate):
    A, B, G, c = (
        np.array([[0, 1], [-2, rate]]),
        np.array([[0.0], [3]]),
        np.array([[0.5], [1]]),
        [1, 0],
    )
    x, u, h = np.array([1.0, -2.0]), np.array([0.5]), 0.8
    given = {"Q": np.diag([1, 2]), "R": 3, "N": [0.1, 0.2], "drift": c, "noise": G, "time_step": h}
    problem = linear_quadratic(signal.StateSpace(A, B, np.eye(2), 0 * B), **given, **SETTINGS)

    def derivative(t, y):
        mean, spread = y[:2], y[2:6].reshape(2, 2)
        cost = (
            mean**2 @ [1, 2] + 3 * u @ u + 2 * mean @ [0.1, 0.2] * u[0] + spread.diagonal() @ [1, 2]
        )
        return np.r_[A @ mean + B @ u + c, (A @ spread + spread @ A.T + G @ G.T).ravel(), cost]

    start = np.r_[x, np.zeros(5)]
    end = integrate.solve_ivp(derivative, (0, h), start, "LSODA", rtol=1e-11, atol=1e-13).y[:, -1]
    noise = problem.noise_matrices[0]
    assert problem.system.step(0, x, u) == pytest.approx(end[:2], rel=1e-8)
    assert (noise @ noise.T).ravel() == pytest.approx(end[2:6], rel=1e-7)
    assert problem.system.cost(0, x, u) == pytest.approx(end[6], rel=1e-8)
    assert problem.replace(time_step=2 * h).matrices.A[0] == pytest.approx(linalg.expm(2 * h * A))


def test_a_time_step_goes_only_with_continuous_time():
    with pytest.raises(ddot.ProblemError, match="time_step: the system is in discrete time"):
        linear_quadratic(signal.StateSpace(1, 1, 1, 0, dt=1), time_step=1, steps=1, initial=[0])
    with pytest.raises(ddot.ProblemError, match="time_step: the state overflows"):
        linear_quadratic(1e3, time_step=1, steps=1, initial=[0])


@pytest.mark.slow
def test_every_addition_survives_replace_files_and_formulas(tmp_path):
    target = ddot.Matched(Gaussian([0, 0], std=0.3), "covariance-at-most")
    problem = linear_quadratic(
        *([[0, 1], [0, 0]], [0, 1]),
        **{"Qf": 2, "noise": [0, 0.1], "drift": [0, -1], "Q": 1, "time_step": 0.5, "entropy": 0.1},
        terminal_cost="x1 + 1",
        constraints=[{"expected": "u1^2", "at_most": "6 + k", "name": "fuel"}],
        steps=3,
        initial=Gaussian([1, 0], std=0.2),
        target=target,
    )
    solution = ddot.solve(problem, "covariance-sdp")
    assert solution.status == "optimal" and max(solution.prices.values()) > 0
    solution.save(tmp_path / "saved.npz")
    for copy in (
        problem.replace(name="other"),
        problem.replace(cost=problem.cost),
        pickle.loads(pickle.dumps(problem)),
        from_document(json.loads(json.dumps(to_document(problem))), tmp_path),
        ddot.load_result(tmp_path / "saved.npz").problem,
    ):
        assert ddot.solve(copy, "covariance-sdp").value == pytest.approx(solution.value, rel=1e-7)


def test_a_large_regulator_is_never_written_out_in_formulas(monkeypatch):
    for name in ("coefficient", "quadratic_form", "weighted_sum"):
        monkeypatch.setattr(linear_system, name, lambda *_: pytest.fail("SymPy was used"))
    initial = Gaussian(np.zeros(45), std=1)
    problem = linear_quadratic(np.eye(45), Qf=1, noise=0.1, steps=2, initial=initial)
    answer = ddot.solve(from_document(to_document(problem.replace(steps=3))))
    assert answer.value == pytest.approx(45 * (1 / 4 + 0.01 * (1 + 1 / 2 + 1 / 3)))


@pytest.mark.parametrize("formulation", ["trajectory", "sos"])
def test_formulations_that_rewrite_the_formulas_take_matrices_too(formulation):
    problem = linear_quadratic(1, 1, 0, 1, steps=2, initial=[0], target=[3])
    assert ddot.solve(problem, formulation).value == pytest.approx(4.5, rel=1e-5)
