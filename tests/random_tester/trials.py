"""From a seed to a problem, a few runs on it, and what was false in them."""

import math
import random
import time
import traceback
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache

import ddot
from tests.random_tester import judging
from tests.random_tester.graphs import graph
from tests.random_tester.grids import control_grid, grid, one_step
from tests.random_tester.linear import clouds, gaussians
from tests.random_tester.lines import bounded_quadratic, densities, line
from tests.random_tester.mixes import mixed_graph, mixed_line
from tests.random_tester.requests import ON_GRID, random_request

#: A kind of problem, what is run on it, and how many seeds of each cycle it gets. "on grid" stands
#: for two of the grid formulations. The dear entries get few.
_MIX = [
    (graph, "on grid", 90),
    (graph, "default", 4),
    (graph, "compare", 4),
    (grid, "on grid", 80),
    (grid, "compare", 1),
    (grid, "sos", 2),
    (control_grid, "on grid", 20),
    (one_step, "default", 4),
    (one_step, "trajectory", 3),
    (one_step, "quantile", 3),
    (one_step, "sos", 2),
    (line, "sos", 3),
    (line, "trajectory", 3),
    (line, "quantile", 3),
    (line, "default", 3),
    (densities, "sos", 2),
    (densities, "trajectory", 1),
    (densities, "quantile", 1),
    (bounded_quadratic, "linear-quadratic", 6),
    (clouds, "linear-quadratic", 14),
    (clouds, "trajectory", 1),
    (gaussians, "gaussian-closed-form", 10),
    (gaussians, "gaussian-sdp", 6),
    (gaussians, "covariance-sdp", 6),
    (gaussians, "sos", 1),
    (gaussians, "compare", 1),
    (one_step, "grid-bounds", 3),
    (line, "grid-bounds", 3),
    (densities, "grid-bounds", 2),
    (mixed_graph, "on grid", 50),
    (mixed_graph, "default", 8),
    (mixed_graph, "compare", 3),
    (mixed_line, "on grid", 40),
]
#: Dealt in rounds, so that the first seeds meet every entry.
CYCLE = [
    (kind, name)
    for turn in range(max(count for *_, count in _MIX))
    for kind, name, count in _MIX
    if turn < count
]


@dataclass
class Run:
    """One call of ddot. `status` is its status or verdict, or "declined", or "crashed"."""

    seed: int
    kind: str
    name: str
    request: dict
    traits: set[str]
    status: str = "crashed"
    seconds: float = 0.0
    false: list[str] = field(default_factory=list)
    poor: list[str] = field(default_factory=list)


def trial(seed: int, show: Callable[[object], None] = lambda each: None) -> list[Run]:
    """The seed's runs. `show` is given the problem's arguments, and each request and result."""
    rng = random.Random(seed)
    kind, entry = CYCLE[seed % len(CYCLE)]
    case = kind(rng)
    truth, problem, runs = cache(case.optimum), cache(lambda: case.make(**case.arguments)), []
    show(case.arguments)
    for name in [*rng.sample(ON_GRID, 2), "sinkhorn"] if entry == "on grid" else [entry]:
        request, traits = random_request(rng, name)
        if name == "compare" and kind is not gaussians:
            request["formulations"] = rng.sample(ON_GRID, 4)
        run = Run(seed, kind.__name__, name, request, traits | case.traits)
        show((name, request))
        started = time.process_time()
        try:
            result = _ask(problem(), name, request)
        except ddot.Unavailable as reason:
            run.status = "declined"
            show(reason)
        except Exception:
            run.false.append(f"crash: {traceback.format_exc(limit=-3)}")
        else:
            show(result)
            _judge(run, result, truth, show)
        run.seconds = time.process_time() - started
        runs.append(run)
    return runs


def _ask(problem, name: str, request: dict):
    if name == "compare":
        return ddot.compare(problem, **request)
    return ddot.solve(problem, None if name == "default" else name, **request)


def _judge(run: Run, result, truth: judging.Truth, show: Callable) -> None:
    if run.name == "compare":
        run.status, solutions = result.verdict, [*result.results, result.optimum]
        run.false += judging.false_verdicts(result, truth)
    else:
        run.status, solutions = result.status, [result]
    for solution in solutions:
        run.false += judging.false_statements(solution, truth)
        run.poor += judging.poor_estimates(solution, truth)
    optimum = truth(judging.question(solutions[-1]))
    run.traits |= {"no transport"} if optimum.least == math.inf else set()
    show("\n".join([*solutions[-1].warnings, f"The optimum is {optimum}."]))
