"""The multiscale solver against brute force, HiGHS and closed forms."""

import numpy as np
import pytest
from scipy.optimize import linprog

import ddot
from formulations.core.instance import Instance
from formulations.graph.pair_stage import PairStage
from formulations.solvers.multiscale import solver

FREE = (-np.inf, np.inf)


@pytest.fixture(autouse=True)
def _no_clock(monkeypatch):
    """A limit stops the rounds here. Whether the repair is then cut off must not hang on speed."""
    monkeypatch.setattr("formulations.runtime.stopping.GRACE", 600.0)


def solved(problem, formulation="flow-lp", **options):
    return ddot.solve(problem, formulation, solver="multiscale", **{"tol": 1e-9, **options})


def brute_force(problem):
    """Dense dynamic programming on NumPy's costs, then POT."""
    import ot

    graph, pairs = Instance.of(problem).graph, None
    for stage in graph.stages:
        if isinstance(stage, PairStage):
            x, y = stage.before.points[:, None], stage.after.points
            table = stage.moves.move(stage.k, x, y)[0]
        else:
            table = np.full(stage.shape, np.inf)
            table[stage.arcs.tails, stage.arcs.heads] = stage.arcs.costs
        if pairs is None:
            pairs = table[graph.sources]
        else:
            pairs = np.array([(row[:, None] + table).min(axis=0) for row in pairs])
    pairs = pairs[:, graph.sinks]
    joined = np.isfinite(pairs)
    scaled = (pairs - pairs.min()) / (np.ptp(pairs[joined]) or 1.0)
    masses = graph.initial[graph.sources], graph.target[graph.sinks]
    plan = ot.emd(*masses, np.where(joined, scaled, 1e4), numItermax=10**8)
    assert plan[~joined].sum() < 1e-13
    return plan[joined] @ pairs[joined]


def line(cost="u^2", dynamics="x + u", control=FREE, **changes):
    settings = {
        "steps": 3,
        "initial": ddot.Gaussian(-0.4, variance=0.01),
        "target": ddot.Gaussian(0.5, variance=0.02),
        "grid": 301,
    }
    return ddot.Problem(
        states={"x": (-1, 1)},
        controls={"u": control},
        dynamics={"x": dynamics},
        cost=cost,
        **settings | changes,
    )


def random_marginal(rng, axes):
    centre = rng.uniform(-0.5, 0.5, axes)
    match rng.integers(4):
        case 0:
            return ddot.Uniform(centre - rng.uniform(0.2, 0.5), centre + rng.uniform(0.2, 0.5))
        case 1:
            count = rng.choice([1, 7, 260])
            return ddot.Points(rng.uniform(-0.9, 0.9, (count, axes)), rng.integers(1, 3, count))
    return ddot.Gaussian(centre, covariance=np.eye(axes) * 10 ** rng.uniform(-2.7, -0.7))


def random_problem(seed):
    rng = np.random.default_rng(seed)
    axes = rng.choice([1, 1, 2, 3])
    x, u = [f"x{axis}" for axis in range(axes)], [f"u{axis}" for axis in range(axes)]
    drifts = ["{0}", "0.8*{0} + 0.3*sin(2*{1})", "cos(3*{1})", "{0}*(1 - 0.2*k)"]
    efforts = ["{0}^2", "abs({0})", "sqrt(abs({0}) + 0.01)", "{0}^4 - {0}", "max(abs({0}), 0.3)"]
    tolls = ["0", "x0^2", "-3*exp(-(90*(x0 - 0.31))^2)", "floor(3*x0)", "sin(9*x0*u0 + k)"]
    effort, drift = rng.choice(efforts), rng.choice(drifts)
    cost = " + ".join([rng.choice(tolls), *map(effort.format, u)])
    return ddot.Problem(
        states=dict.fromkeys(x, (-1, 1)),
        controls=dict.fromkeys(u, [FREE, FREE, (-1.1, 1.2)][rng.integers(3)]),
        dynamics={x[i]: f"{drift.format(x[i], x[i - 1])} + {u[i]}" for i in range(axes)},
        cost=f"{10.0 ** rng.choice([-12, 0, 0, 12])}*({cost})",
        steps=int(rng.choice([1, 2, 3, 7])),
        initial=random_marginal(rng, axes),
        target=random_marginal(rng, axes),
        periodic=x[:1] if rng.random() < 0.2 else [],
        forbidden=["abs(x0 - 0.1) < 0.1 and k == 1"] if rng.random() < 0.3 else [],
        grid=[int(rng.integers(*[(90, 320), (11, 20), (5, 8)][axes - 1])) for _ in x],
    )


@pytest.mark.parametrize("seed", range(30))
def test_random_systems_have_the_optimum_of_brute_force(seed):
    problem = random_problem(seed)
    solution = solved(problem, ["bellman-lp", "flow-lp"][seed % 2])
    if Instance.of(problem).graph.witness is None:
        assert solution.status == "optimal"
        assert solution.value == pytest.approx(brute_force(problem), rel=1e-8, abs=0)
    else:
        assert solution.status == "infeasible"


@pytest.mark.parametrize("seed", range(20))
def test_random_finite_graphs_have_the_optimum_of_highs(seed):
    rng = np.random.default_rng(seed)
    size, steps = rng.integers(2, 40), int(rng.integers(1, 9))
    costs = rng.integers(-2, 6, (size, size)) if seed % 2 else rng.lognormal(0, 3, (size, size))
    listed = np.argwhere(rng.random((size, size)) < 0.3)
    initial, target = (
        {f"n{node}": float(rng.integers(1, 4)) for node in rng.integers(size, size=size)}
        for _ in range(2)
    )
    arcs = {(i, (i + 1) % size) for i in range(size)} | set(map(tuple, listed))
    problem = ddot.GraphProblem(
        arcs=[(f"n{i}", f"n{j}", float(costs[i, j])) for i, j in sorted(arcs)],
        default_cost=50.0,
        steps=steps,
        initial=initial,
        target=target,
    )
    graph = Instance.of(problem).graph
    expected = linprog(graph.arc_costs(), A_eq=graph.incidence(), b_eq=graph.supply()).fun
    solution = solved(problem)
    assert solution.status == "optimal"
    assert solution.value == pytest.approx(expected, rel=1e-8)


HARD = {
    "a well between the coarse nodes": lambda: line("u^2 - piecewise(abs(x - 1/150) < 1e-3, 9, 0)"),
    "a gate between the coarse nodes": lambda: line(
        steps=9, forbidden=["k == 5 and abs(x - 1/150) > 1e-3"]
    ),
    "a bound that no coarse grid can meet": lambda: line(
        control=(-1 / 150, 1 / 150),
        steps=6,
        initial=ddot.Uniform(-0.5, 0.2),
        target=ddot.Uniform(-0.47, 0.23),
    ),
    "tails of 1e-40 and less": lambda: line(initial=ddot.Gaussian(-0.4, variance=0.002)),
    "every arc equal": lambda: line("1", steps=1),
    "a long horizon": lambda: line("u^2 + x^2/100", steps=60, grid=110),
    "a grid of controls": lambda: line(
        dynamics="x + u + sin(u)", control=(-0.5, 0.5), grid=ddot.Grid(states=151, controls=101)
    ),
}


@pytest.mark.parametrize("name", HARD)
def test_hard_problems_have_the_optimum_of_brute_force(name):
    problem = HARD[name]()
    solution = solved(problem)
    assert solution.status == "optimal"
    assert solution.value == pytest.approx(brute_force(problem), rel=1e-8, abs=0)


@pytest.mark.parametrize("where", ["u < -0.2", "abs(u - 0.3) > 0.2", "abs(x - 0.1) < 0.05"])
def test_unused_arcs_of_cost_1e32_count_as_forbidden(where):
    ends = {"initial": ddot.Uniform(-0.7, -0.2), "target": ddot.Uniform(0.3, 0.6)}
    solution = solved(line(f"u^2 + piecewise({where}, 1e32, 0)", **ends))
    assert solution.status == "optimal"
    assert solution.value == pytest.approx(brute_force(line(forbidden=[where], **ends)), rel=1e-8)


@pytest.mark.parametrize("unit", [1e-300, 1e299])
def test_costs_at_either_end_of_the_floats_take_few_rounds(unit):
    solution = solved(line(f"{unit}*(u^4 - u^2)", grid=120), max_iterations=30)
    assert solution.status == "optimal"
    assert solution.value / unit == pytest.approx(
        brute_force(line("u^4 - u^2", grid=120)), rel=1e-8
    )


def test_a_little_mass_on_a_very_dear_arc_does_not_drown_the_other_costs():
    problem = ddot.GraphProblem(
        arcs=[("a", "c", 1), ("a", "d", 2), ("b", "c", 2), ("b", "d", 1), ("e", "f", 1e12)],
        steps=1,
        initial={"a": 0.5, "b": 0.5, "e": 2.0**-40},
        target={"c": 0.5, "d": 0.5, "f": 2.0**-40},
    )
    solution = solved(problem)
    assert solution.status == "optimal"
    assert solution.value == pytest.approx(1 + 1e12 * 2.0**-40, rel=1e-9)


@pytest.mark.parametrize("formulation", ["bellman-lp", "flow-lp"])
@pytest.mark.parametrize("shift", [0, 1 / 150])
def test_following_the_drift_costs_nothing(formulation, shift):
    ends = {
        "initial": ddot.Uniform(-0.5, 0.1),
        "target": ddot.Uniform(3 * shift - 0.5, 3 * shift + 0.1),
    }
    solution = solved(line(dynamics=f"x + {shift!r} + u", **ends), formulation)
    assert solution.status == "optimal"
    assert solution.value == pytest.approx(0, abs=1e-16)


def test_a_translation_on_a_fine_grid_costs_its_squared_length_over_the_steps():
    ends = {"initial": ddot.Uniform(-0.9, -0.1), "target": ddot.Uniform(0, 0.8)}
    solution = solved(line(grid=3001, **ends))
    assert solution.status == "optimal"
    assert solution.value == pytest.approx(0.9**2 / 3, rel=1e-12)


@pytest.mark.parametrize(("speed", "status"), [(0.3, "optimal"), (0.29, "infeasible")])
def test_a_translation_at_exactly_top_speed_is_feasible_and_a_faster_one_is_not(speed, status):
    ends = {"initial": ddot.Uniform(-0.9, -0.1), "target": ddot.Uniform(0, 0.8)}
    solution = solved(line(control=(-speed, speed), grid=1001, **ends))
    assert solution.status == status
    assert solution.value == pytest.approx(3 * 0.3**2 if status == "optimal" else np.inf)


@pytest.mark.parametrize("limit", [{"max_iterations": 1}, {"time_limit": 1e-9}])
def test_an_early_stop_still_brackets_the_optimum(case, limit):
    solution = solved(case("folding"), grid=1001, **limit)
    assert solution.status == "inaccurate"
    assert solution.iterations == limit.get("max_iterations", 0)
    assert -np.inf < solution.lower < 0.8018427361753 < solution.value <= solution.upper < 2


def test_a_stop_on_a_coarse_graph_gives_a_feasible_flow_on_a_large_one():
    ends = {"initial": ddot.Uniform(-0.9, -0.1), "target": ddot.Uniform(0, 0.8)}
    solution = solved(line(control=(-0.35, 0.35), grid=3001, **ends), time_limit=1e-9)
    assert solution.lower < 0.9**2 / 3 < solution.upper <= 3 * 0.35**2


def test_a_search_that_restarts_with_more_effort_ends_at_the_same_optimum(case, monkeypatch):
    monkeypatch.setattr(solver, "_ROUNDS_BEFORE_MORE_EFFORT", 1)
    solution = solved(case("folding"), grid=1001)
    assert solution.iterations > 1
    assert solution.status == "optimal"
    assert solution.value == pytest.approx(0.8018427361753, rel=1e-11)


def test_each_round_is_reported():
    lines = []
    solution = solved(line(), progress=lines.append)
    assert sum(each.startswith("round") for each in lines) == solution.iterations > 0


def test_solver_options_are_refused():
    with pytest.raises(ddot.ProblemError, match="multiscale takes no solver options"):
        solved(line(), solver_options={"presolve": "off"})
