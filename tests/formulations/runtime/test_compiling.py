"""What happens to the clock and the collector while Numba compiles."""

import gc
from types import SimpleNamespace

import numba
import pytest
from numba.core.errors import TypingError
from numba.extending import overload

from formulations.core.run import Run
from formulations.runtime import clock
from formulations.runtime.jit import kernel
from formulations.solvers import apart


@pytest.fixture
def wall(monkeypatch):
    """A wall clock that moves only when it is told to."""
    wall = SimpleNamespace(seconds=1000.0)
    wall.monotonic = lambda: wall.seconds
    monkeypatch.setattr(clock, "time", wall)
    monkeypatch.setattr(apart, "time", wall)
    monkeypatch.setattr(clock, "_state", (0.0, None))
    return wall


def slow_to_compile(wall, succeeds=True):
    """A function without a file, so without a cache, whose compilation takes over a minute."""

    def step():
        raise NotImplementedError

    @overload(step)
    def _():
        wall.seconds += 61
        return (lambda: 7) if succeeds else None

    return eval("lambda: step()", {"step": step})


def test_compiling_a_kernel_leaves_the_time_limit_and_other_time_does_not(wall):
    run = Run("multiscale", time_limit=5)
    wall.seconds += 2
    assert kernel()(slow_to_compile(wall))() == 7
    assert wall.seconds > 1060
    assert run.seconds_left == 3
    wall.seconds += 3
    assert run.should_stop()
    assert gc.isenabled()


def test_a_failed_compilation_starts_the_clock_and_the_collector_again(wall):
    run = Run("multiscale", time_limit=5)
    with pytest.raises(TypingError):
        kernel()(slow_to_compile(wall, succeeds=False))()
    wall.seconds += 1
    assert run.seconds_left == 4
    assert gc.isenabled()


def test_what_the_program_around_ddot_compiles_is_on_the_clock(wall):
    run = Run("multiscale", time_limit=5)
    numba.njit(slow_to_compile(wall))()
    assert run.should_stop()


def test_a_process_that_has_compiled_nothing_gets_the_time_that_is_left(wall, monkeypatch):
    def in_new_process(work, should_stop):
        monkeypatch.setattr(clock, "_state", (0.0, None))
        wall.seconds += 1
        return work(None)

    monkeypatch.setattr(apart, "in_own_process", in_new_process)
    run = Run("highs", time_limit=5)
    with clock.paused():
        wall.seconds += 60
    wall.seconds += 2
    assert apart.solved_apart(lambda own: own.seconds_left, run) == 2
