"""The clock of time limits and of reported seconds. It stands still while a kernel compiles.

Otherwise the first run after installing would spend its limits on compiling, and answer worse than
the second. A reading means nothing in another process.
"""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from formulations.runtime.threads import SharedSetting

#: The seconds left out so far, and since when the clock stands. Threads read the two as one.
_state: tuple[float, float | None] = (0.0, None)


def now() -> float:
    """Seconds from an arbitrary start."""
    left_out, since = _state
    return (time.monotonic() if since is None else since) - left_out


@contextmanager
def _standing() -> Iterator[None]:
    global _state
    left_out, since = _state[0], time.monotonic()
    try:
        _state = left_out, since
        yield
    finally:
        _state = left_out + time.monotonic() - since, None


#: Within `paused()`, in any thread, no time passes.
paused = SharedSetting(_standing).applied
