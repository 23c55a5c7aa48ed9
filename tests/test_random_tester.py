"""A quick run of the random tester, and proof that it notices each kind of false statement."""

import math
from dataclasses import replace
from fractions import Fraction

import pytest

import ddot
from formulations import pipeline
from formulations.registry import formulation_names
from formulations.results import solution
from tests import oracles
from tests.random_tester.__main__ import main
from tests.random_tester.finite import Finite
from tests.random_tester.graphs import graph
from tests.random_tester.trials import CYCLE, trial

GRAPHS = [seed for seed, entry in enumerate(CYCLE) if entry == (graph, "on grid")]
COMPARISONS = [seed for seed, entry in enumerate(CYCLE) if entry == (graph, "compare")]


def test_a_quick_run_tries_every_formulation_and_finds_nothing_false():
    on_grid = [seed for seed, (_, name) in enumerate(CYCLE) if name == "on grid"]
    runs = [run for seed in sorted({*range(len(set(CYCLE))), *on_grid[:36]}) for run in trial(seed)]
    assert [(run.seed, run.false) for run in runs if run.false] == []
    answered = {run.name for run in runs if run.status != "declined"}
    assert answered == {*formulation_names(), "default", "compare"}


def plant(monkeypatch, fault):
    """Pass every outcome through `fault` before it becomes a solution."""
    judged = pipeline.judged

    def faulty(instance, formulation, run, outcome, seconds):
        return judged(instance, formulation, run, fault(outcome), seconds)

    monkeypatch.setattr(pipeline, "judged", faulty)


def caught(kind, seeds):
    return any(line.startswith(kind) for seed in seeds for r in trial(seed) for line in r.false)


FAULTS = {
    "false lower": lambda found: replace(found, lower=found.lower + 1e-11 * abs(found.lower)),
    "false upper": lambda found: replace(found, upper=found.upper - 1e-11 * abs(found.upper)),
    "false infeasible": lambda found: replace(found, witness="there is no route"),
    "false optimal": lambda found: replace(found, value=-1e30, lower=-1e30, upper=-1e30),
    "bug": lambda found: replace(found, warnings=("a bug in the code of monge",)),
    "crash": lambda found: 1 / 0,
}


@pytest.mark.parametrize("kind", FAULTS)
def test_a_planted_fault_is_caught(monkeypatch, kind):
    plant(monkeypatch, FAULTS[kind])
    assert caught(kind, GRAPHS)


def test_a_finite_upper_bound_on_an_infeasible_problem_is_caught(monkeypatch):
    plant(monkeypatch, lambda found: replace(found, witness=None, upper=1e300))
    assert caught("false upper", GRAPHS)


def test_bounds_that_are_printed_inwards_are_caught(monkeypatch):
    outwards = solution.rounded_outwards
    monkeypatch.setattr(solution, "rounded_outwards", lambda bound, up: outwards(bound, not up))
    assert caught("false print", GRAPHS)


@pytest.mark.parametrize("verdict", ["violated", "infeasible"])
def test_a_false_verdict_is_caught(monkeypatch, verdict):
    monkeypatch.setattr(ddot.Comparison, "verdict", verdict)
    assert caught("false verdict", COMPARISONS)


def test_the_command_names_the_seed_and_fails(monkeypatch, capsys):
    arguments = ["--first", str(GRAPHS[1]), "--count", "1"]
    assert main(arguments) == 0
    plant(monkeypatch, FAULTS["crash"])
    assert main(arguments) == 1
    assert f"seed {GRAPHS[1]}, graph" in capsys.readouterr().out


@pytest.mark.parametrize("seed", range(20))
def test_the_finite_oracle_agrees_with_brute_force(seed):
    problem = oracles.random_graph(seed)
    stage = {x: {b: Fraction(c) for a, b, c in problem.arcs if a == x} for x in problem.nodes}
    ends = map(oracles.shares, (problem.initial, problem.target))
    oracle = Finite([stage] * problem.steps, *ends)
    brute = {"grid": oracles.kantorovich, "monge": oracles.monge, "feedback": oracles.feedback}
    for question, solve in brute.items():
        assert math.isclose(oracle.optimum(question).most, solve(problem), abs_tol=1e-12)
