"""A call into a solver that cannot be stopped, made in a process that can."""

import threading
import time
from collections.abc import Callable
from typing import TypeVar

from formulations.core.formulation import SolverFailed
from formulations.core.run import Run
from formulations.runtime import clock
from formulations.runtime.isolation import ProcessDied, in_own_process

T = TypeVar("T")
#: The seconds to wait for a library that another thread is using. A process takes about as long.
PATIENCE = 1.0


def solved_apart(solve: Callable[[Run], T], run: Run) -> T | None:
    """`solve(run)` in a process of its own; None if the run stopped before there was an answer."""
    names = ("solver", "tol", "max_iterations", "time_limit")
    limits, options = {name: getattr(run, name) for name in names}, dict(run.solver_options)
    # Each process has its own `clock`, but the monotonic one is the machine's.
    began = time.monotonic() - (clock.now() - run.started)

    def work(stop: threading.Event) -> T:
        started = clock.now() - (time.monotonic() - began)
        return solve(Run(**limits, started=started, solver_options=options, interrupted=stop))

    try:
        return in_own_process(work, run.should_stop)
    except ProcessDied as error:
        raise SolverFailed(str(error)) from None
