"""What solves a staged graph when only its optimum is wanted."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

from ddot_model.features import has_additions
from formulations.core.instance import Instance
from formulations.fitting.default_grid import with_default_grid
from formulations.graph.staged import StagedGraph
from formulations.pipeline import Request, solve_instance
from formulations.registry import GRID_FORMULATION, find_formulation
from formulations.results.solution import Solution
from formulations.runtime.stopping import Stopped, watched
from formulations.solvers.priced.solving import solver_on_the_graph

#: Exponential cones give more digits than `sinkhorn`, and are used up to this many arcs.
_MOST_FOR_CONES = 20_000


def grid_method(graph: StagedGraph) -> tuple[str, str | None]:
    """The formulation, and its solver; None for its default one."""
    solver = solver_on_the_graph(graph)
    if solver is None and graph.size > _MOST_FOR_CONES:
        return "sinkhorn", None
    return GRID_FORMULATION, solver


def solve_graph(instance: Instance, request: Request) -> Solution:
    """The optimum on the instance's grid, or on its finer default one."""
    name, solver = GRID_FORMULATION, None if has_additions(instance.problem) else "multiscale"
    run = request.run("multiscale")
    if solver is None:
        with suppress(Stopped):
            instance = watched(partial(with_default_grid, instance, run, True), run.should_stop)
            name, solver = grid_method(watched(lambda: instance.graph, run.should_stop))
    left = None if request.time_limit is None else max(run.seconds_left, 1e-3)
    own = replace(request, solver=solver, time_limit=left)
    return solve_instance(instance, find_formulation(name), own)
