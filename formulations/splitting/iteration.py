"""Running a first-order method until its certified gap is small, and keeping its history."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

import numpy as np

from ddot_model.values import Floats
from formulations.core.formulation import agree
from formulations.core.run import Run
from formulations.graph.certificate import LowerBound, UpperBound, lower_bound, upper_bound
from formulations.graph.flow import Flow
from formulations.graph.staged import StagedGraph

#: The history has a row for each of this many first iterations, then for every 1% more.
_EVERY_ROW_UNTIL = 500
#: The bounds cost many iterations' time, so they are computed after every 20% more.
_CHECK_GROWTH = 1.2
#: The lower bound has settled once it moves by less than this many times the tolerance.
_SETTLED = 2.0
_REPAIR_EVERY = 500
_SMALL_GRAPH = 50_000
#: Arcs visited between two looks at the clock and at Ctrl-C: some hundredths of a second.
_WORK_BETWEEN_LOOKS = 10_000_000


class Method(Protocol):
    """An iteration on values and a flow. `work` is about how many arcs one iteration visits."""

    @property
    def work(self) -> int: ...

    @property
    def values(self) -> Floats: ...

    def flow(self) -> Flow: ...

    def advance(self, count: int) -> None: ...

    def checkpoints(self) -> Iterator[int]:
        """The iterations, in order, at which it is worth computing the bounds."""


_Method = TypeVar("_Method", bound=Method)


@dataclass(frozen=True, eq=False)
class Answer:
    """The terminal values, the prices and the flow that gave the best bounds."""

    terminal: Floats
    prices: Floats
    flow: Flow
    iterations: int
    ran_out: bool
    history: dict[str, Floats]


class Judge(ABC, Generic[_Method]):
    """Keeps the best bounds so far. It is `hopeless` once it knows that there is no flow."""

    def __init__(self, graph: StagedGraph, tol: float, lower: LowerBound) -> None:
        self.graph, self._tol, self.lower, self.hopeless = graph, tol, lower, False
        self.upper: UpperBound | None = None

    @property
    def bounds(self) -> tuple[float, float]:
        return self.lower.bound, math.inf if self.upper is None else self.upper.bound

    @property
    def satisfied(self) -> bool:
        if self.upper is None:
            return False
        # The margin is for rounding, since the bounds are computed once more at the end.
        return agree((*self.bounds, self.upper.cost), 0.999 * self._tol, self.upper.allowance)

    @abstractmethod
    def objective(self, method: _Method) -> float:
        """The Bellman LP's objective at the raw iterate. It is no bound."""

    @abstractmethod
    def examine(self, method: _Method, done: int, last: bool) -> None:
        """Improve the bounds, after so many iterations."""


class ClassicalJudge(Judge[Method]):
    """The bounds between two exact marginals.

    Repairing a flow takes as long as hundreds of iterations. So on a large graph it waits until
    the lower bound has settled, or until that many iterations have passed.
    """

    def __init__(self, graph: StagedGraph, tol: float) -> None:
        super().__init__(graph, tol, lower_bound(graph, None, tighten=False))
        self._supply, self._repaired_at = graph.supply(), 0

    def objective(self, method: Method) -> float:
        return float((self._supply * method.values).sum())

    def examine(self, method: Method, done: int, last: bool) -> None:
        graph, before = self.graph, self.lower.bound
        found = lower_bound(graph, method.values[graph.offsets[-2] :])
        self.lower = max(self.lower, found, key=lambda each: each.bound)
        settled = agree((before, found.bound, self.lower.bound), _SETTLED * self._tol, 0.0)
        overdue = done - self._repaired_at >= _REPAIR_EVERY
        if last or settled or overdue or graph.size <= _SMALL_GRAPH:
            repaired = upper_bound(graph, method.flow(), self.lower.values)
            self.upper = min(repaired, self.upper or repaired, key=lambda each: each.bound)
            self._repaired_at = done


def iterate(judge: Judge[_Method], method: _Method, run: Run, limit: int) -> Answer:
    """Advance until the gap is within `run.tol`, `limit` is reached, or the run is stopped."""
    checkpoints = method.checkpoints()
    done, check = 0, min(next(checkpoints), limit)
    rows = {0: (judge.objective(method), *judge.bounds)}
    while not (judge.satisfied or judge.hopeless or done == limit or run.should_stop()):
        row = min(check, done + 1 if done < _EVERY_ROW_UNTIL else math.ceil(1.01 * done))
        while done < row and not run.should_stop():
            count = min(row - done, max(1, _WORK_BETWEEN_LOOKS // method.work))
            method.advance(count)
            done += count
        if done == check and not run.should_stop():
            judge.examine(method, done, last=done == limit)
            run.progress("iteration {:,}: {:.6g} to {:.6g}".format(done, *judge.bounds))
            check = min(limit, next(n for n in checkpoints if n >= _CHECK_GROWTH * done))
        rows[done] = (judge.objective(method), *judge.bounds)
    flow = method.flow() if judge.upper is None else judge.upper.flow
    columns = np.array([(iteration, *row) for iteration, row in rows.items()]).T
    history = dict(zip(("iteration", "objective", "lower", "upper"), columns, strict=True))
    ran_out = done == limit and not judge.satisfied
    return Answer(judge.lower.values[-1], judge.lower.prices, flow, done, ran_out, history)
