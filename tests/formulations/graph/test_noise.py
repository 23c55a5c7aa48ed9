"""Noise on grids: its quadrature, which moves it allows, and the optimum that results."""

import itertools
import math
import pickle
from functools import cache

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import linprog

import ddot
from ddot.checks.replay import replay
from ddot_model.placing import noise_law
from formulations.core.instance import Instance
from formulations.graph.aimed_stage import AimedStage
from formulations.graph.quadrature import rule
from formulations.graph.stage import Stage
from formulations.graph.sweeps import backward

FREE = (-math.inf, math.inf)


def walk(**changes):
    given = {
        "states": {"x": (-3, 3)},
        "controls": {"u": {-1, 0, 1}},
        "dynamics": {"x": "x + u + w"},
        "cost": "u^2 + x^2",
        "noise": {"w": ddot.Points([-1, 1])},
        "steps": 2,
        "initial": ddot.Points([2]),
        "grid": 7,
    }
    return ddot.Problem(**given | changes)


def regulator(**changes):
    given = {
        "states": {"x": FREE},
        "controls": {"u": FREE},
        "noise": {"w": ddot.Gaussian(0, std=0.3)},
        "terminal_cost": "x^2",
        "initial": ddot.Points([1]),
        "grid": ddot.Grid(states=81, bounds=[(-4, 4)]),
    }
    return walk(**given | changes)


def graph_of(problem):
    return Instance.of(problem).graph


def solved(problem):
    solution = ddot.solve(problem, "flow-lp")
    assert solution.status == "optimal", solution.witness or solution.warnings
    check = replay(solution)
    assert check.verdict == "holds", check.detail
    return solution


@pytest.mark.parametrize(
    ("law", "mean", "variance"),
    [
        (ddot.Gaussian(1, std=2), 1, 4),
        (ddot.Uniform(0, 3), 1.5, 0.75),
        (stats.expon(scale=2), 2, 4),
        (stats.t(3), 0, 3),
        (stats.lognorm(1), math.exp(0.5), (math.e - 1) * math.e),
        (ddot.Mixture([1, 1], [ddot.Points([0]), ddot.Uniform(1, 3)]), 1, 7 / 6),
    ],
)
@pytest.mark.parametrize("step", [0.05, 1.1])
def test_a_quadrature_keeps_the_mean_and_the_variance(law, mean, variance, step):
    points, weights, _ = rule(noise_law(law), step, 201)
    assert weights.min() >= 0
    assert weights @ points[:, 0] == pytest.approx(mean, abs=1e-8)
    assert weights @ (points[:, 0] - mean) ** 2 == pytest.approx(variance, rel=1e-8)


def test_noise_without_a_variance_is_refused():
    with pytest.raises(ddot.Unavailable, match=r"noise\.w: .* no finite variance"):
        graph_of(walk(noise={"w": stats.cauchy()}))


def test_a_move_is_barred_if_any_outcome_leaves_the_bounds_or_is_forbidden():
    rare = {"w": ddot.Points([-1, 1], [1, 1e-14])}
    for changes, expected in (({}, [-1, 0]), ({"forbidden": "abs(x) < 0.5"}, [0])):
        stage = graph_of(walk(noise=rare, **changes)).stages[0]
        assert stage.arc_controls.ravel().tolist() == expected


def test_an_end_between_nodes_is_shared_so_that_its_mean_stays():
    graph = graph_of(walk(controls={"u": {-0.75}}, noise={"w": ddot.Points([0, 0.5])}))
    assert graph.stages[0].outcomes.toarray()[0] == pytest.approx([0, 0, 0, 0, 0.5, 0.5, 0])
    assert not graph.is_exact


def test_stages_are_shared_unless_the_noise_changes_with_time():
    assert len(set(graph_of(walk(steps=4)).stages[1:])) == 1
    assert len(set(graph_of(walk(steps=4, dynamics={"x": "x + u + (k - 1)*w"})).stages[1:])) == 3


def test_the_kernels_of_a_shared_stage_agree_with_their_plain_twins():
    stage = graph_of(walk(dynamics={"x": "0.7*x + u + w"})).stages[1]
    rng, aims = np.random.default_rng(0), np.arange(0, stage.shape[1], 2)
    after, masses = np.append(rng.normal(size=6), np.inf), rng.random(len(aims))
    aimed = np.where(rng.random(stage.shape[1]) < 0.3, np.inf, rng.normal(size=stage.shape[1]))
    for name, arguments in {
        "sweep_means": (after, 1e-3),
        "expected": (after, aims),
        "arrivals": (aims, masses),
        "least_into": (aimed,),
    }.items():
        plain = getattr(Stage, name)(stage, *arguments)
        np.testing.assert_allclose(getattr(stage, name)(*arguments), plain, rtol=1e-13)


def test_reachable_states_are_merged_up_to_rounding_and_need_no_box():
    steps = {"u": {0.1, 0.2, math.sqrt(2)}}
    graph = graph_of(walk(states={"x": FREE}, controls=steps, steps=3, grid=None))
    sums = [(0.1, 0.2, math.sqrt(2))] * 3 + [(-1, 1)] * 3
    expected = sorted({round(2 + sum(each), 9) for each in itertools.product(*sums)})
    assert graph.layers[-1].points[:, 0] == pytest.approx(expected)
    assert graph.is_exact


@pytest.mark.parametrize(
    ("changes", "exact"),
    [
        ({}, True),
        ({"grid": 13}, True),
        ({"grid": 6}, False),
        ({"states": {"x": FREE}, "grid": ddot.Grid(states=7, bounds=[(-3, 3)])}, False),
        ({"noise": {"w": ddot.Uniform(-1, 1)}}, False),
        ({"initial": ddot.Uniform(0, 1)}, False),
    ],
)
def test_a_given_grid_is_exact_only_if_it_holds_every_reachable_state(changes, exact):
    assert graph_of(walk(**changes)).is_exact is exact


@pytest.mark.slow
def test_a_rounded_last_move_onto_a_point_is_not_exact():
    sure = {"noise": None, "dynamics": {"x": "x + u"}}
    assert graph_of(walk(**sure, target=ddot.Points([1]))).is_exact
    assert not graph_of(walk(**sure, target=ddot.Points([1.2]))).is_exact


def test_tight_bounds_under_gaussian_noise_are_explained():
    witness = graph_of(walk(noise={"w": ddot.Gaussian(0, std=1)})).witness
    assert "w in [-6.11, 6.11]" in witness
    assert "grid.bounds" in witness


def test_a_density_of_noise_cannot_hit_points():
    assert "give a density" in graph_of(regulator(target=ddot.Points([0]))).witness


@pytest.mark.slow
@pytest.mark.parametrize(("name", "value"), [("inventory", 11.246324), ("random-walk", 3.95)])
def test_the_reachable_states_give_the_reference_value_and_survive_saving(
    case, tmp_path, name, value
):
    solution = solved(case(f"noise/{name}").replace(grid=ddot.Grid()))
    solution.save(tmp_path / "result.npz")
    for each in (ddot.load_result(tmp_path / "result.npz"), pickle.loads(pickle.dumps(solution))):
        assert each.value == pytest.approx(value, rel=1e-9)
        assert each.instance.graph.is_exact
        assert each.instance.graph.lattice is None
        assert each.simulate(200).cost == solution.simulate(200).cost


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "aimed"),
    [
        ({}, True),
        ({"noise": {"w": ddot.Uniform(-0.3 * 3**0.5, 0.3 * 3**0.5)}}, True),
        ({"noise": {"w": ddot.Points([-0.2, 0.4])}, "dynamics": {"x": "x + u + w - 0.1"}}, True),
        ({"cost": "u^2 + (x + w)^2 - 0.09"}, True),
        ({"cost": "u^2 + x^2 + abs(w) - 0.3*sqrt(2/pi)", "controls": {"u": (-2, 2)}}, False),
    ],
)
def test_a_regulator_meets_the_riccati_value(changes, aimed):
    solution = solved(regulator(**changes))
    assert isinstance(solution.instance.graph.stages[0], AimedStage) is aimed
    assert solution.value == pytest.approx(1.6 + 0.09 * (1 + 1.5), rel=5e-3)


@pytest.mark.slow
def test_multiplicative_noise_meets_its_riccati_value():
    problem = regulator(dynamics={"x": "x*(1 + w) + u"}, controls={"u": (-2, 2)})
    price = 1.0
    for _ in range(2):
        price = 1 + 1.09 * price - price**2 / (1 + price)
    assert solved(problem).value == pytest.approx(price, rel=5e-3)


@pytest.mark.slow
def test_noise_wraps_round_a_circle():
    circle = {"states": {"x": (0, "2*pi")}, "periodic": "x", "grid": 64, "steps": 1}
    for controls in ({0}, (-0.5, 0.5)):
        problem = regulator(
            **circle,
            controls={"u": controls},
            cost="1e6*u^2",
            terminal_cost="cos(x)",
            initial=[0.0],
        )
        assert solved(problem).value == pytest.approx(math.exp(-0.045), rel=1e-3)


@pytest.mark.slow
def test_the_mass_that_leaves_the_box_is_reported():
    grid = ddot.Grid(states=141, bounds=[(-2, 1.5)])
    solution = solved(regulator(controls={"u": {0}}, steps=1, grid=grid))
    assert solution.diagnostics["left_box"] == pytest.approx(stats.norm.sf(0.5 / 0.3), rel=0.1)
    assert any("widen grid.bounds" in each for each in solution.warnings)


@pytest.mark.slow
@pytest.mark.parametrize("most", [0.01, 0.3])
def test_a_drift_out_of_the_box_at_its_edge_bars_no_move_from_its_middle(most):
    motion = {"dynamics": {"x": "1.2*x + u + w"}, "initial": ddot.Points([0])}
    problem = regulator(controls={"u": (-most, most)}, steps=4, **motion)
    wide = problem.replace(grid=ddot.Grid(states=201, bounds=[(-10, 10)]))
    assert solved(problem).value == pytest.approx(solved(wide).value, rel=1e-4)


@pytest.mark.slow
def test_a_density_is_met_within_the_stranded_mass():
    target = ddot.Gaussian(0, std=0.5)
    solution = solved(regulator(target=target, terminal_cost=None, cost="u^2", steps=1))
    # The controls have the mean -1, and the variance that the noise leaves to be made up.
    assert solution.value == pytest.approx(1 + 0.25 - 0.09, rel=3e-3)
    cells = np.diff(stats.norm(0, 0.5).cdf(np.linspace(-4.05, 4.05, 82)))
    assert np.abs(solution.measures[-1] - cells).sum() / 2 <= 1.001e-4
    assert any("grid.stranded_mass" in each for each in solution.warnings)


@pytest.mark.slow
def test_a_limit_on_a_control_keeps_the_dearer_of_two_roots():
    limit = [{"expected": "u", "at_most": 0}]
    problem = walk(
        controls={"u": (-1, 1)},
        dynamics={"x": "x + u^2"},
        cost="2 - u",
        noise=None,
        steps=1,
        target=ddot.Points([3]),
        constraints=limit,
        grid=601,
    )
    assert solved(problem).value == pytest.approx(2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:infinite horizon")
@pytest.mark.parametrize("demand", [{2: 1.0}, {0: 0.2, 1: 0.4, 2: 0.3, 4: 0.1}])
def test_an_inventory_has_the_values_of_quantecon(case, demand):
    markov = pytest.importorskip("quantecon.markov")
    rewards, chances = np.zeros((9, 4)), np.zeros((9, 4, 9))
    for x, u, (w, p) in itertools.product(range(9), range(4), demand.items()):
        rewards[x, u] -= p * (2 * (u > 0) + 0.3 * x + 4 * max(0, w - x - u))
        chances[x, u, min(8, max(0, x + u - w))] += p
    model = markov.DiscreteDP(rewards, chances, 1.0)
    expected = -markov.backward_induction(model, 6, -0.5 * np.arange(9))[0]
    noise = {"noise": {"w": ddot.Points(list(demand), list(demand.values()))}}
    changes = noise if len(demand) > 1 else {"noise": None, "parameters": {"w": 2}}
    problem = case("noise/inventory").replace(initial=ddot.Points(range(9)), **changes)
    np.testing.assert_allclose(solved(problem).value_functions, expected, rtol=1e-12, atol=1e-12)


def _brute_force(step, cost, controls, outcomes, starts, steps, effort):
    """A linear program on the tree of all histories, with a limit on the mean of |u|."""

    @cache
    def plans(k, x):
        """The cost and the effort of each pure plan that is not dominated."""
        if k == steps:
            return ((x**2, 0.0),)
        found = []
        for u in controls:
            ends = [step(x, u, w) for w, _ in outcomes]
            if all(abs(y) <= 4 for y in ends):
                for onward in itertools.product(*(plans(k + 1, y) for y in ends)):
                    parts = zip(outcomes, onward, strict=True)
                    terms = [(p * (cost(k, x, u, w) + c), p * e) for (w, p), (c, e) in parts]
                    found.append(tuple(np.sum(terms, axis=0) + np.array([0, abs(u)])))
        found.sort()
        least = np.minimum.accumulate([np.inf, *(e for _, e in found)])
        return tuple(each for each, best in zip(found, least, strict=False) if each[1] < best)

    table = [(n, *each) for n, x in enumerate(starts) for each in plans(0, x)]
    owner, costs, efforts = np.array(table).reshape(-1, 3).T
    rows = [owner == n for n in range(len(starts))]
    found = linprog(costs, [efforts], [effort], rows, [1 / len(starts)] * len(starts))
    return found.fun if found.status == 0 else math.inf


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_random_noisy_problems_agree_with_brute_force(seed):
    rng = np.random.default_rng(seed)
    a, b = rng.choice([-1, 1, 0.5, 1.5]), rng.choice([0, 0.5])
    controls = [0.0, *rng.choice([-2, -1, -0.5, 1, 1.5], 2, replace=False).tolist()]
    values, chances = rng.choice([-1, -0.5, 0, 1], 2, replace=False), rng.dirichlet([2, 2])
    starts, effort = rng.choice([-2, -1, 0.5, 2], 2, replace=False).tolist(), rng.uniform(0.3, 2)
    problem = walk(
        states={"x": (-4, 4)},
        controls={"u": set(controls)},
        dynamics={"x": f"{a}*x + u + w*(1 + {b}*u)"},
        cost="abs(x - k) + u*w + 0.1*u^2",
        terminal_cost="x^2",
        noise={"w": ddot.Points(values, chances)},
        steps=3,
        initial=ddot.Points(starts),
        constraints=[{"expected": "abs(u)", "at_most": effort, "summed": True}],
        grid=None,
    )
    expected = _brute_force(
        lambda x, u, w: a * x + u + w * (1 + b * u),
        lambda k, x, u, w: abs(x - k) + u * w + 0.1 * u**2,
        controls,
        list(zip(values, chances, strict=True)),
        starts,
        3,
        effort,
    )
    solution = ddot.solve(problem, "flow-lp") if expected == math.inf else solved(problem)
    assert solution.value == pytest.approx(expected, rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["highs", "columns"])
def test_the_far_tails_of_noise_count_in_a_chance_constraint(solver):
    limit = {"expected": "x < 0.05", "at_most": 0.1, "stages": [2]}
    solution = ddot.solve(regulator(constraints=[limit]), "flow-lp", solver=solver)
    assert solution.status == "optimal"
    below = solution.measures[2][solution.nodes[2][:, 0] < 0.05].sum()
    assert below == pytest.approx(0.1, abs=1e-12)


def test_a_sweep_that_rounds_down_takes_the_next_float_below():
    stage = graph_of(walk(noise=None, dynamics={"x": "x"}, controls={"u": {0}}, cost=0)).stages[1]
    after = np.array([-1.0, -5e-324, 0.0, 5e-324, 0.1, 2.0, np.inf])
    expected = np.where(np.isinf(after) | (after == 0), after, np.nextafter(after, -np.inf))
    assert backward([stage], after, round_down=True).values[0].tolist() == expected.tolist()
