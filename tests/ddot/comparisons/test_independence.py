"""What `compare` counts as evidence comes from different computations."""

import hashlib
from collections import defaultdict
from dataclasses import replace

import numpy as np
import pytest

import ddot
from ddot import extend
from formulations import registry
from formulations.core.instance import Instance
from formulations.solvers import cvxpy_backend, highs, network_simplex, pyomo_backend
from formulations.solvers import registry as solver_registry
from formulations.solvers.priced import networks
from tests.oracles import line

LINEAR = "flow-lp,bellman-lp,bellman-equation,kantorovich,kantorovich-dual,path-lp"


def checks(comparison):
    return {check.claim: check for check in comparison.checks}


@pytest.fixture
def handed(monkeypatch):
    """Run a comparison, and give for each formulation the (solver, program) of each call."""
    calls, running = defaultdict(list), [""]
    for module in (highs, network_simplex, pyomo_backend, cvxpy_backend):

        def spy(program, run, solve=module.solve):
            calls[running[0]].append((run.solver.rpartition(":")[2], program))
            return solve(program, run)

        monkeypatch.setattr(module, "solve", spy)

    def note(line):
        running[0] = line.partition(":")[0]

    return lambda *given, **more: (ddot.compare(*given, progress=note, **more), calls)


def digest(solver, program):
    arrays = (program.objective, program.limits, program.rows.tocsc().indices)
    return solver, program.sense, hashlib.sha256(b"".join(a.tobytes() for a in arrays)).digest()


def test_no_two_rows_of_the_papers_example_give_a_solver_the_same_input(case, handed):
    comparison, calls = handed(case("sine-drift"), f"{LINEAR},splitting")
    assert calls.keys() == set(LINEAR.split(","))
    inputs = [each for name in calls for each in {digest(*call) for call in calls[name]}]
    assert len(set(inputs)) == len(inputs)
    solvers = {each.solver for each in comparison.results}
    assert len(solvers) >= 5 and {"pyomo", "cvxpy"} <= {name.partition(":")[0] for name in solvers}
    for claim in ("D2 >= C2", "C2 >= C1", "C1 >= K", "K = KR", "KR = D1"):
        assert checks(comparison)[claim].counts and checks(comparison)[claim].verdict == "holds"


@pytest.mark.parametrize("solver", ["highs", "pyomo:highs", "cvxpy:clarabel"])
def test_the_bellman_lp_reaches_a_solver_with_its_inequalities(case, handed, solver):
    _, calls = handed(case("sine-drift"), "flow-lp,bellman-lp", solvers=solver, grid=11)
    forms = {name: (each[0][1].sense, each[0][1].rows.shape) for name, each in calls.items()}
    assert forms == {"flow-lp": ("minimise", (55, 484)), "bellman-lp": ("maximise", (484, 55))}


def test_a_registered_solver_gets_the_minimising_form_and_so_one_computation(case, monkeypatch):
    monkeypatch.setattr(solver_registry, "_REGISTERED", {})
    senses = []

    def own(program, run):
        senses.append(program.sense)
        return highs.solve(program, run)

    extend.register_solver("own", own)
    comparison = ddot.compare(case("sine-drift"), "flow-lp,bellman-lp", solvers="own", grid=11)
    assert set(senses) == {"minimise"}
    assert [each.status for each in comparison.results] == ["optimal"] * 2
    assert comparison.verdict == "inconclusive"


def test_multiscale_runs_once_for_both_rows_and_that_is_no_check(case, monkeypatch):
    runs, solve = [], networks.solve_multiscale
    monkeypatch.setattr(networks, "solve_multiscale", lambda *a: runs.append(1) or solve(*a))
    comparison = ddot.compare(case("sine-drift"), "flow-lp,bellman-lp", grid=401)
    assert len(runs) == 1
    assert checks(comparison)["D2 >= C2"].verdict == "not-applicable"
    assert comparison.verdict == "inconclusive"
    assert "one computation on multiscale, which was run once" in str(comparison)


def test_a_program_too_large_for_its_inequalities_goes_as_its_dual_and_says_so(case, monkeypatch):
    monkeypatch.setattr("formulations.solvers.linear.MOST_WORK_AS_WRITTEN", 100)
    comparison = ddot.compare(case("steel"), "flow-lp,bellman-lp", solvers="highs")
    assert "given the dual program" in comparison["bellman-lp"].warnings[-1]
    assert comparison.verdict == "inconclusive"


def test_a_second_solver_that_reaches_no_optimum_gives_way_to_the_default(case, monkeypatch):
    monkeypatch.setattr(cvxpy_backend, "solve", lambda *_: extend.LinearAnswer("stopped"))
    result = ddot.compare(case("steel"), "kantorovich,kantorovich-dual")["kantorovich-dual"]
    assert (result.solver, result.status) == ("highs", "optimal")
    assert "cvxpy:clarabel was tried first" in " ".join(result.warnings)


@pytest.mark.parametrize("name", ["quantile", "kantorovich"])
def test_checks_of_a_result_against_itself_do_not_make_the_theorem_hold(case, name):
    comparison = ddot.compare(case("sine-drift"), name, grid=21)
    assert {(each.verdict, each.counts) for each in comparison.checks} == {("holds", False)}
    assert comparison.verdict == "inconclusive"


@pytest.mark.parametrize(("lower", "verdict"), [(0.0, "inconclusive"), (0.16, "holds")])
def test_a_bound_of_zero_is_no_evidence(case, monkeypatch, lower, verdict):
    outcome = extend.Outcome(value=lower, lower=lower, kind="bound")
    parts = {"build": lambda *_: None, "solve": lambda *_: None, "certify": lambda *_: outcome}
    monkeypatch.setitem(
        registry._FORMULATIONS, "sos", replace(registry.find_formulation("sos"), **parts)
    )
    assert ddot.compare(case("sine-drift"), "quantile,sos").verdict == verdict


@pytest.mark.parametrize(("shift", "verdict"), [(0, "holds"), (0.01, "inconclusive")])
def test_quantile_and_trajectory_are_compared(case, monkeypatch, shift, verdict):
    sound = registry.find_formulation("quantile")

    def certify(*given):
        outcome = sound.certify(*given)
        return replace(outcome, value=outcome.value + shift, diagnostics={})

    monkeypatch.setitem(registry._FORMULATIONS, "quantile", replace(sound, certify=certify))
    comparison = ddot.compare(case("sine-drift"), "quantile,trajectory", samples=16)
    assert checks(comparison)["continuum: quantile = trajectory"].verdict == verdict


@pytest.mark.parametrize(
    "name",
    ["sine-drift", "cart", "swirl", "time-varying", "speed-limit", "reserved-names", "steel"],
)
def test_the_moves_of_a_sound_graph_replay(case, name):
    assert checks(ddot.compare(case(name), "bellman-lp"))["moves replayed"].verdict == "holds"


def test_rounded_and_periodic_moves_replay():
    check = checks(ddot.compare(ddot.load_example("pendulum"), "bellman-lp"))["moves replayed"]
    assert check.verdict == "holds" and "half a spacing" in check.detail


@pytest.mark.parametrize("name", registry.formulation_names())
def test_checking_a_formulation_builds_no_graph(name):
    instance = Instance.of(line(initial=ddot.Points([0]), target=ddot.Points([1])))
    try:
        registry.find_formulation(name).require(instance)
    except ddot.Unavailable as reason:
        assert "unbounded" in str(reason)
    assert "graph" not in vars(instance)


def test_a_formulation_is_skipped_on_a_feature_that_it_does_not_name(monkeypatch):
    monkeypatch.setattr(registry, "_FORMULATIONS", dict(registry._FORMULATIONS))
    flow = registry.find_formulation("flow-lp")
    own = replace(flow, name="own", in_theorem=False, supports=("dynamics", "state-bounds"))
    extend.register_formulation(own)
    assert np.isfinite(ddot.solve(line(), "own").value)
    with pytest.raises(ddot.Unavailable, match="no forbidden region"):
        ddot.solve(line(forbidden=["x > 2"]), "own")
    with pytest.raises(ddot.ProblemError, match="did you mean 'periodic'"):
        replace(own, supports=("periodical",))


@pytest.mark.parametrize(
    ("solvers", "verdict"),
    [("highs,pyomo:highs", "inconclusive"), ("highs,pyomo:highs,cvxpy:clarabel", "holds")],
)
def test_two_routes_to_one_solver_are_one_computation(case, solvers, verdict):
    assert ddot.compare(case("steel"), "flow-lp", solvers=solvers).verdict == verdict


def test_an_infinite_side_is_no_evidence(case):
    assert ddot.compare(case("split-atom"), "monge,feedback").verdict == "inconclusive"
