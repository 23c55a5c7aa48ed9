"""A time limit or Ctrl-C ends work that never looks at the clock."""

import os
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest

import ddot
from formulations import registry
from formulations.graph import discretise
from formulations.runtime import stopping
from formulations.solvers import highs
from formulations.solvers import registry as solver_registry
from tests.oracles import line


@pytest.fixture(autouse=True)
def _little_grace(monkeypatch):
    monkeypatch.setattr(stopping, "GRACE", 0.3)


def for_ever(*_):
    while True:
        try:
            sum(range(1000))
        except Exception:  # as a library might
            continue


def plant(monkeypatch, **parts):
    faulty = replace(registry.find_formulation("flow-lp"), **parts)
    monkeypatch.setitem(registry._FORMULATIONS, "flow-lp", faulty)


@pytest.mark.parametrize("phase", ["check", "build", "solve", "certify"])
def test_the_limit_ends_each_phase_in_any_thread(monkeypatch, phase):
    plant(monkeypatch, **{phase: for_ever})
    with ThreadPoolExecutor(1) as pool:
        solution = pool.submit(ddot.solve, line(), "flow-lp", time_limit=0.1).result(120)
    assert solution.status in ("failed", "inaccurate")
    assert solution.lower <= 0.125 <= solution.upper
    assert "time limit" in solution.warnings[-1]
    assert "ddot-watchdog" not in [each.name for each in threading.enumerate()]


def test_ctrl_c_ends_a_build(monkeypatch):
    plant(monkeypatch, build=lambda *_: os.kill(os.getpid(), signal.SIGINT) or for_ever())
    assert "interrupted" in ddot.solve(line(), "flow-lp").warnings[-1]


def test_a_grid_that_takes_too_long_to_build_costs_a_comparison_one_limit(monkeypatch):
    builds = []
    monkeypatch.setattr(discretise, "staged_graph", lambda *_: builds.append(1) or for_ever())
    comparison = ddot.compare(line(), "flow-lp,kantorovich,quantile", time_limit=1)
    assert [each.formulation for each in comparison.results] == ["quantile"]
    assert len(builds) == 1 and len(comparison.skipped) == 2


def test_none_is_the_default_of_any_setting(case):
    assert ddot.solve(case("steel"), "splitting", tau=None).solver == "restarted"


def test_printed_bounds_are_rounded_outwards():
    problem = ddot.GraphProblem(
        arcs=[("A", "B", 2 / 3)], steps=1, initial={"A": 1}, target={"B": 1}
    )
    assert "[0.6666666666, 0.6666666667]" in str(ddot.solve(problem, "flow-lp"))


def test_a_comparison_that_is_stopped_before_any_solve_is_inconclusive(monkeypatch):
    monkeypatch.setattr(discretise, "staged_graph", for_ever)
    assert ddot.compare(line(), "flow-lp,kantorovich", time_limit=0.1).verdict == "inconclusive"


def test_the_late_answer_of_a_registered_solver_is_kept(case, monkeypatch):
    def slow(program, run):
        time.sleep(0.8)
        return highs.solve(program, replace(run, time_limit=None))

    monkeypatch.setattr(solver_registry, "_REGISTERED", {"slow": slow})
    assert ddot.solve(case("steel"), "flow-lp", solver="slow", time_limit=0.1).status == "optimal"


def test_multiscale_keeps_its_lower_bound_when_certifying_is_cut_off(monkeypatch):
    def cut_off(*_):
        raise stopping.Stopped

    monkeypatch.setattr("formulations.linear.arc_programs.certified", cut_off)
    solution = ddot.solve(line(), "bellman-lp", solver="multiscale")
    assert (solution.status, solution.lower) == ("inaccurate", pytest.approx(0.13))
