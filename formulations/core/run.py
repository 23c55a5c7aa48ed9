"""The settings of one solve, and the signals that end it early."""

import math
import signal
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

from ddot_model.errors import ProblemError, Unavailable
from ddot_model.values import whole_number
from formulations.core.computations import Computations
from formulations.runtime import clock


@dataclass(frozen=True)
class Run:
    """What a formulation and its solver are told about the solve at hand.

    Attributes
    ----------
    solver
        The solver's full name, such as "pyomo:glpk".
    tol
        The relative width of the bracket that counts as optimal.
    settings
        The formulation's own settings, such as `degree`: only those that the user gave.
    solver_options
        Passed to the back end as they are.
    progress
        Takes one line on how far the solve has come.
    budget
        If nobody asked for this formulation, the seconds above which it should decline.
    computations
        What the other solves of a comparison have handed to their solvers.
    """

    solver: str
    tol: float = 1e-6
    max_iterations: int | None = None
    time_limit: float | None = None
    settings: Mapping[str, Any] = field(default_factory=dict)
    solver_options: Mapping[str, Any] = field(default_factory=dict)
    progress: Callable[[str], None] = lambda line: None
    interrupted: threading.Event = field(default_factory=threading.Event)
    started: float = field(default_factory=clock.now)
    budget: float = math.inf
    computations: Computations = field(default_factory=Computations)

    def __post_init__(self) -> None:
        check_limits(self.tol, self.max_iterations, self.time_limit)

    @property
    def seconds_left(self) -> float:
        """Seconds until the time limit; infinite without one."""
        if self.time_limit is None:
            return math.inf
        return max(0.0, self.started + self.time_limit - clock.now())

    def require_budget(self, seconds: float) -> None:
        """Decline work that would take this long, unless somebody asked for it."""
        if seconds > self.budget:
            raise Unavailable(f"it would take about {seconds:,.0f} s; name it to run it")

    def should_stop(self) -> bool:
        """Whether time is up or the user has pressed Ctrl-C. Return the best answer so far."""
        return self.interrupted.is_set() or self.seconds_left == 0


def check_limits(tol: float | None, max_iterations: int | None, time_limit: float | None) -> None:
    """Refuse a tolerance or a limit that makes no sense."""
    if tol is not None and not (isinstance(tol, Real) and 0 < tol < 1):
        raise ProblemError(f"tol: expected a number between 0 and 1, got {tol!r}")
    if max_iterations is not None:
        whole_number(max_iterations, "max_iterations", 1, 2**62)
    if time_limit is not None and not (isinstance(time_limit, Real) and time_limit > 0):
        raise ProblemError(f"time_limit: expected a positive number of seconds, got {time_limit!r}")


@contextmanager
def catching_interrupt() -> Iterator[threading.Event]:
    """Turn the first Ctrl-C into a flag that solvers poll. A second one raises as usual."""
    flag = threading.Event()
    in_main = threading.current_thread() is threading.main_thread()
    if not in_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield flag
        return

    def note(number: int, frame: Any) -> None:
        flag.set()
        signal.signal(signal.SIGINT, signal.default_int_handler)

    signal.signal(signal.SIGINT, note)
    try:
        yield flag
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
