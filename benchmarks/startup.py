"""What the command costs before it solves anything: imports, and compilation."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable
from pathlib import Path

from benchmarks.measure import Row

MOST_HELP_SECONDS, MOST_FOR_THE_FIRST_COMPARE = 0.5, 1.5
_COMMAND = "from ddot.cli import main; main()"
#: The same, and as it ends it says how many functions Numba has compiled.
_COUNTING = f"""
import sys
from numba.core import event
with event.install_recorder("numba:compile") as recorder:
    try:
        {_COMMAND}
    finally:
        print(sum(each.is_start for _, each in recorder.buffer), file=sys.stderr)
"""
_CASES = Path(__file__).parents[1] / "tests" / "cases"


def rows(quick: bool) -> Iterable[Row]:
    """In quick mode the first run may use the kernels that are cached already."""
    seconds = min(_run(_COMMAND, ["--help"], {})[0] for _ in range(5))
    yield Row("`ddot --help`", "under 0.5 s", f"{seconds:.2f} s", seconds < MOST_HELP_SECONDS)

    with tempfile.TemporaryDirectory() as empty:
        cache = {} if quick else {"NUMBA_CACHE_DIR": empty}
        first, second, other = [
            _solve(name, grid, cache)
            for name, grid in (("sine-drift", 1001), ("sine-drift", 1001), ("swirl", 32))
        ]
    yield Row(
        "a second run of a problem",
        "compiles nothing again",
        f"{second[1]} functions compiled, {second[0]:.1f} s; "
        f"the first run {first[1]}, {first[0]:.1f} s",
        second[1] == 0 and (quick or first[1] > 0),
    )
    yield Row(
        "then another problem and grid",
        "compiles nothing",
        f"{other[1]} functions compiled, {other[0]:.1f} s",
        other[1] == 0,
    )
    if not quick:
        yield _compare_row()


def _compare_row() -> Row:
    with tempfile.TemporaryDirectory() as empty:
        arguments = ["compare", str(_CASES / "sine-drift.toml")]
        first, second = (_run(_COMMAND, arguments, {"NUMBA_CACHE_DIR": empty})[0] for _ in range(2))
    return Row(
        "the first `compare` after installing",
        f"at most {MOST_FOR_THE_FIRST_COMPARE} times the second",
        f"{first / second:.1f} times: {first:.1f} s, then {second:.1f} s",
        first <= MOST_FOR_THE_FIRST_COMPARE * second,
    )


def _solve(name: str, grid: int, variables: dict[str, str]) -> tuple[float, int]:
    arguments = [str(_CASES / f"{name}.toml"), "--formulation", "bellman-lp", "--grid", str(grid)]
    seconds, messages = _run(_COUNTING, ["solve", *arguments], variables)
    return seconds, int(messages.split()[-1])


def _run(program: str, arguments: list[str], variables: dict[str, str]) -> tuple[float, str]:
    """The seconds that a new interpreter takes, and its standard error."""
    start = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-c", program, *arguments],
        env=os.environ | variables,
        capture_output=True,
        text=True,
        check=True,
    )
    return time.perf_counter() - start, done.stderr
