"""The optimum of a staged graph, from coarse to fine, without ever listing all its arcs.

    maximise    <initial, v[0]> - <target, v[steps]>
    subject to  v[k](x) - v[k + 1](y) <= cost    for each arc x -> y of stage k

Few of these constraints bind. A network simplex solves the problem on the routes found so far,
and Bellman sweeps over all arcs find the routes that it lacks, until the cost of its flow meets
the bound from the sweep. Started from the values and the flow of a coarser graph, that takes a few
rounds. The coarse graphs only supply that start: the answer does not rest on them.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from ddot_model.errors import ProblemError
from ddot_model.values import Floats
from formulations.core.run import Run
from formulations.graph.certificate import lower_bound, upper_bound
from formulations.graph.flow import Flow, measures
from formulations.graph.staged import StagedGraph
from formulations.solvers.multiscale.coarse import Level, hierarchy, terminal_values
from formulations.solvers.multiscale.generation import Round, rounds
from formulations.solvers.multiscale.lifting import lifted
from formulations.solvers.multiscale.restricted import Load, Restricted

#: At first: the spans between junctions, and the routes that a sweep proposes for a node.
_SPANS, _ROUTES = 5, 5
_MOST_ROUTES = 40
_ROUNDS_BEFORE_MORE_EFFORT = 20
#: The last round mostly lands on the optimum itself, so aiming this far below tol costs little.
_SHARE_OF_TOL = 1e-3
_COARSE_TOL = 1e-6
_COARSE_ROUNDS, _COARSE_WIDENINGS = 40, 5
#: Rounds without any progress after which rounding must be the cause: within tol, and outside.
_PATIENCE_WITHIN_TOL, _PATIENCE = 3, 200


@dataclass(frozen=True, eq=False)
class Answer:
    """The best terminal values and flow, each with its objective.

    `iterations` counts the rounds on the graph itself. After an early stop the flow has been
    completed along whatever arcs were at hand.
    """

    dual_value: float
    primal_value: float
    terminal: Floats
    flow: Flow
    iterations: int


def solve_multiscale(graph: StagedGraph, run: Run) -> Answer:
    """Solve the graph, which must be feasible."""
    if run.solver_options:
        raise ProblemError("multiscale takes no solver options")
    levels = hierarchy(graph)
    guess, load = np.zeros(len(levels[0].graph.target)), None
    while (level := levels.pop(0)).graph is not graph:
        run.progress(f"coarse graph of {max(each.size for each in level.graph.layers):,} nodes")
        state = _roughly(_search(level, guess, load, run), run)
        guess, load = terminal_values(level.graph, state.dual.initial, levels[0]), state.load
        while len(levels) > 1 and run.should_stop():  # the values only pass through the rest
            levels.pop(0)
            guess, load = guess[levels[0].thinned[-1].stand_ins].mean(axis=0), None
    state, iterations = _exactly(_search(level, guess, load, run), graph.least_cost, run)
    return _answer(graph, state, iterations)


def _search(level: Level, guess: Floats, coarse: Load | None, run: Run) -> Iterator[Round]:
    """The state at the start and after each round, with more effort whenever it drags on."""
    graph, spans, count, known = level.graph, _SPANS, _ROUTES, None
    waist = 0 if coarse is None else _waist(coarse.flow())
    while True:
        evenly = np.linspace(0, graph.steps, min(spans, graph.steps) + 1).round().astype(int)
        problem = Restricted(graph, sorted({*evenly.tolist(), waist}), level.masses)
        if coarse is not None and coarse.junctions == problem.junctions and not run.should_stop():
            problem.start(lifted(coarse, level))
        attempt = rounds(graph, problem, count, guess, run.should_stop)
        utmost = spans >= graph.steps and count >= _MOST_ROUTES
        length = None if utmost else 1 + _ROUNDS_BEFORE_MORE_EFFORT * count // _ROUTES
        for state in islice(attempt, 0 if known is None else 1, length):
            if known is not None and known.upper < state.upper:
                state = replace(known, dual=state.dual)
            yield (known := state)
        assert known is not None
        spans, count, guess = 4 * spans, min(2 * count, _MOST_ROUTES), known.dual.terminal


def _waist(flow: Flow) -> int:
    """The layer where the flow is narrowest, if it is much narrower there than at its ends.

    Routes that merge can swap their second halves, which the simplex sees only at a junction.
    """
    widths = [len(np.unique(nodes)) for nodes in (flow[0].tails, *(part.heads for part in flow))]
    return int(np.argmin(widths)) if 4 * min(widths) < min(widths[0], widths[-1]) else 0


def _roughly(search: Iterator[Round], run: Run) -> Round:
    """Solve a coarse graph. If it seems infeasible, keep the values from before they ran away."""
    kept, widenings = next(search), 0
    for _ in range(_COARSE_ROUNDS):
        if kept.gap <= _COARSE_TOL * abs(kept.dual.bound) or run.should_stop():
            break
        state = next(search)
        widenings += state.widened
        if state.unrouted <= 0.7 * kept.unrouted:
            kept, widenings = state, 0
        elif widenings > _COARSE_WIDENINGS:
            break
    return kept


def _exactly(search: Iterator[Round], least_cost: float, run: Run) -> tuple[Round, int]:
    """Solve the graph itself, and count the rounds."""
    state, count, idle = next(search), 0, 0
    while count != run.max_iterations and not run.should_stop():
        before, state, count = state, next(search), count + 1
        lower, upper = state.dual.bound, state.upper
        left = f"mass {state.unrouted:.2g} to route" if state.unrouted else f"upper {upper:.10g}"
        run.progress(f"round {count}: lower {lower:.10g}, {left}")
        moved = lower > before.dual.bound + state.dual.noise or upper < before.upper
        idle = 0 if moved or state.unrouted < before.unrouted else idle + 1
        wanted = run.tol * abs(lower)
        if state.gap <= _SHARE_OF_TOL * wanted + 1e-12 * least_cost:
            break
        if idle >= (_PATIENCE_WITHIN_TOL if state.gap <= wanted / 2 else _PATIENCE):
            break
    return state, count


def _answer(graph: StagedGraph, state: Round, iterations: int) -> Answer:
    """Extend the values to the tails, whose mass is below the simplex's unit, and price these."""
    terminal, flow = state.dual.terminal, state.load.flow()
    if np.isinf(terminal[graph.sinks]).any() and state.dual.bound != 0:
        tails = terminal_values(graph, state.dual.initial)
        terminal = np.where(np.isinf(terminal), tails, terminal)
    lower = lower_bound(graph, terminal, tighten=False)
    if state.unrouted:
        upper = upper_bound(graph, flow, lower.values)
        return Answer(lower.bound, upper.cost, lower.values[-1], upper.flow, iterations)
    sent, *_, met = measures(graph, flow)
    first, last = (np.nan_to_num(lower.values[end], posinf=0.0) for end in (0, -1))
    rest = (graph.initial - sent) @ first - (graph.target - met) @ last
    return Answer(lower.bound, state.cost + float(rest), lower.values[-1], flow, iterations)
