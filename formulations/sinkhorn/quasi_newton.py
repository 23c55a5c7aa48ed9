"""Sinkhorn's iteration with a memory of its last steps (L-BFGS), for graphs of any size.

With an empty memory a step is exactly Sinkhorn's. A step is kept only if it raises the dual, so
the acceleration cannot diverge. SciPy's L-BFGS-B takes no such starting matrix, and without one
it does not see sinks of very different weights alike.
"""

from collections import deque
from collections.abc import Iterator

import numpy as np

from ddot_model.values import Floats
from formulations.sinkhorn.dual import Point

_MEMORY = 30
#: The shares of an accelerated step, and of a plain one, that are tried in turn.
_LENGTHS, _PLAIN_LENGTHS = (1.0, 0.3, 0.05), tuple(4.0**-n for n in range(12))


def quasi_newton(point: Point) -> Iterator[Point]:
    """Better and better points, until none is found."""
    memory: deque[tuple[Floats, Floats, float]] = deque(maxlen=_MEMORY)
    while True:
        step = _direction(point, memory)
        trials = (point.moved(share * step) for share in (_LENGTHS if memory else _PLAIN_LENGTHS))
        trial = next((each for each in trials if _acceptable(each, point)), None)
        if trial is None and not memory:
            return
        if trial is None:
            memory.clear()
            continue
        moved, change = trial.z - point.z, np.where(trial.free, point.gradient - trial.gradient, 0)
        if (bend := float(moved @ change)) > 0:
            memory.append((moved, change, bend))
        point = trial
        yield point


def _acceptable(trial: Point, point: Point) -> bool:
    """Where rounding hides the change in D, the mean of the slopes at both ends stands in."""
    if abs(trial.objective - point.objective) <= point.noise:
        return bool((trial.gradient + point.gradient) @ (trial.z - point.z) > 0)
    return trial.objective > point.objective


def _direction(point: Point, memory: deque[tuple[Floats, Floats, float]]) -> Floats:
    rest, shares = np.where(point.free, point.gradient, 0.0), []
    for moved, change, bend in reversed(memory):
        shares.append(moved @ rest / bend)
        rest -= shares[-1] * change
    step = np.where(point.free, rest / point.curvatures, 0.0)
    for (moved, change, bend), share in zip(memory, reversed(shares), strict=True):
        step += (share - change @ step / bend) * moved
    return np.where(point.free, np.nan_to_num(step, posinf=0, neginf=0), 0.0)
