"""Trial solves: a graph's optimum to a few digits, on whichever solver takes its terms."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ddot_model.values import Floats
from formulations.core.formulation import SolverFailed
from formulations.core.run import Run
from formulations.graph.flow import Flow, flow_cost, flow_from_vector, measures
from formulations.graph.layout import Layout
from formulations.graph.priced.lower import priced_bound
from formulations.graph.priced.upper import pushed, side_loads, total_cost
from formulations.graph.soft.sweeps import SoftGraph
from formulations.graph.staged import StagedGraph
from formulations.sinkhorn.annealing import Annealing
from formulations.sinkhorn.dual import Dual
from formulations.solvers.multiscale.solver import solve_multiscale
from formulations.solvers.priced.columns import is_a_sweep
from formulations.solvers.priced.programs import program_on
from formulations.solvers.priced.solving import (
    CONIC_SOLVER,
    SOFT_SWEEPS,
    solve_on_the_graph,
    solve_program,
    solver_on_the_graph,
)

#: The solvers on the graph aim far below their tolerance, so these ask for four digits.
_TOLS = {"multiscale": 0.1, "columns": 1e-2, CONIC_SOLVER: 1e-3, SOFT_SWEEPS: 1e-4}
#: The most rounds: on a classical graph, and on any other.
_ROUNDS = (60, 200)
#: A coarse solve is of use even if only this much of the mass has a route.
ROUTED = 0.8
#: A flow that misses a limit by more than this share of its mass shows nothing about the cost.
_MISSED = 1e-3
#: Nor does one whose cost is further than this, relative, from its lower bound.
_UNSETTLED = 0.01
#: With an entropy: the most iterations, and the share of a node's mass that is not worth listing.
_SOFT_STEPS, _RARE = 500, 1e-8


@dataclass(frozen=True, eq=False)
class Level:
    """A solved graph. `size` is what its value would be if no costs cancelled."""

    graph: StagedGraph
    flow: Flow
    terminal: Floats
    prices: Floats
    value: float
    size: float

    @property
    def layout(self) -> Layout:
        lengths = tuple(stage.steps for stage in self.graph.stages)
        return Layout(lengths, tuple(layer.lattice for layer in self.graph.layers))


def solved(graph: StagedGraph, run: Run) -> Level | None:
    """The graph's optimum to a few digits, if it has one in which some mass moves."""
    if graph.witness is not None:
        return None
    solver = solver_on_the_graph(graph) or CONIC_SOLVER
    rough = replace(
        run,
        solver=solver,
        tol=_TOLS[solver],
        max_iterations=None
        if solver in (CONIC_SOLVER, SOFT_SWEEPS)
        else _ROUNDS[not graph.classical],
        solver_options={},
        progress=lambda line: None,
    )
    if not graph.classical:
        with suppress(SolverFailed):
            return (_with_entropy if graph.entropy else _with_terms)(graph, rough)
        return None
    answer = solve_multiscale(graph, rough)
    if answer.flow[0].masses.sum() < ROUTED:
        return None
    return Level(graph, answer.flow, answer.terminal, np.empty(0), *flow_cost(graph, answer.flow))


def _with_entropy(graph: StagedGraph, run: Run) -> Level | None:
    soft = SoftGraph(graph)
    answer = Annealing(Dual(soft), replace(run, max_iterations=_SOFT_STEPS)).solve()
    value = priced_bound(graph, answer.terminal, answer.prices).bound
    if answer.policy is None or not math.isfinite(value):
        return None
    terminal, prices, first = answer.policy
    sweeps = soft.priced(prices, graph.entropy)
    flow = sweeps.flow(sweeps.backward(terminal), first, _RARE)
    if not _keeps_the_limits(graph, flow):
        return None
    return Level(graph, flow, terminal, prices, value, abs(value) + flow_cost(graph, flow)[1])


def _keeps_the_limits(graph: StagedGraph, flow: Flow) -> bool:
    first, *_, last = measures(graph, flow)
    if not last.sum() > ROUTED * graph.whole:
        return False
    loads, sizes = side_loads(graph, flow)
    excess = (loads - graph.sides.bounds).clip(min=0) / np.maximum(sizes, first.sum())
    return bool(excess.sum() + graph.ends[1].misses(last).sum() / first.sum() <= _MISSED)


def _with_terms(graph: StagedGraph, run: Run) -> Level | None:
    terminal, prices, flow = _raw_answer(graph, run)
    if flow is None and (terminal is None or not is_a_sweep(graph)):
        return None
    lower = priced_bound(graph, terminal, prices)
    flow = pushed(graph, flow, lower)
    value, size = total_cost(graph, flow)
    if not (_keeps_the_limits(graph, flow) and value - lower.bound <= _UNSETTLED * size < math.inf):
        return None
    return Level(graph, flow, lower.values[-1], lower.prices, value, size)


def _raw_answer(graph: StagedGraph, run: Run) -> tuple[Floats | None, Floats | None, Flow | None]:
    """The solver's terminal values, prices and flow."""
    if run.solver != CONIC_SOLVER:
        own = solve_on_the_graph(graph, run)
        return own.terminal, own.prices, own.flow
    program = program_on(graph, [stage.arcs for stage in graph.stages])
    answer = solve_program(program, run)
    if answer.dual is None or answer.primal is None:
        return None, None, None
    terminal = answer.dual[graph.offsets[-2] : graph.offsets[-1]]
    return terminal, program.prices(answer.dual), flow_from_vector(graph, answer.primal)
