"""The grid of a problem whose user gave no counts.

A few coarse solves narrow the layers down to where the mass goes. What is then laid out depends on
who asks: `multiscale` gets as many nodes as it can solve in some seconds, and all else a small
grid. If the plain grid is as good, or on a line the small one, everyone gets that.

The effort is set by a model of the work, not by the clock, so a problem always gets the same grid.
Noise, an entropy and grids of controls get a plain grid in a fitted box instead; see `frames`.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ddot_model.errors import ProblemError, Unavailable
from ddot_model.features import flows_are_transports, is_classical
from ddot_model.problem import Problem
from formulations.core.instance import Instance
from formulations.core.run import Run
from formulations.fitting.descent import (
    GROWTH,
    Descent,
    close,
    descents,
    differ,
    is_plain_quadratic,
)
from formulations.fitting.framed_grid import framed_grid, needs_a_frame
from formulations.fitting.frames import FEWEST_ON_AXIS
from formulations.fitting.last_resort import last_resort
from formulations.fitting.remarks import SMALL_NOTE, sought_notes
from formulations.fitting.survey import Survey
from formulations.fitting.trials import Level, solved
from formulations.graph.layout import (
    exact_moves,
    plain_layout,
    state_box,
    state_lattice,
    without_a_box,
)
from formulations.graph.reachable import reachable_states
from formulations.graph.resolution import unresolved
from formulations.graph.staged import StagedGraph

#: The expected seconds of the finest solve, and of the finest that only places a small grid.
_SECONDS, _SECONDS_FOR_SMALL = 8.0, 1.0
#: A picture gets a node for each pixel if that is expected to take no longer than this.
_SECONDS_FOR_PIXELS = 30.0
#: Nodes in a layer of the small grid: for one state, and for more.
_SMALL = (150, 225)
MOST_NODES = 20_000


def with_default_grid(instance: Instance, run: Run, fine: bool = False) -> Instance:
    """The instance with a grid fitted to it, unless it has counts or a layout already."""
    problem, grid = instance.problem, instance.grid
    if not isinstance(problem, Problem) or instance.layout or grid.states or grid.controls:
        return instance
    if reachable_states(problem, grid):
        return instance
    try:
        return _chosen(instance, run, fine)
    except ProblemError as error:
        advice = f"give grid.bounds, since the box that ddot chose does not serve ({error})"
        raise without_a_box(state_box(problem, grid), problem.system.x, advice) or error from None


def _chosen(instance: Instance, run: Run, fine: bool) -> Instance:
    problem, grid = instance.continuous, instance.grid
    if needs_a_frame(instance):
        return framed_grid(instance, run, _budget(run, fine), fine)
    if (moves := exact_moves(problem, grid)) is None:
        return last_resort(instance)
    survey = Survey(problem, grid, moves, run)
    if not survey.open_layers and all(end.atoms for end in survey.ends):
        joined = problem.actuation or instance.graph.witness is None
        return instance if joined else last_resort(instance)
    return _fitted(instance, survey, fine) or last_resort(instance)


def with_plain_grid(instance: Instance) -> Instance:
    """The instance with the same evenly spaced nodes in all layers."""
    if instance.finite or instance.grid.states or instance.graph.lattice is None:
        return instance
    return _counted(instance, instance.graph)


def _fitted(instance: Instance, survey: Survey, fine: bool) -> Instance | None:
    run, axes = survey.run, len(survey.space.walls)
    if survey.affordable(_SECONDS) < FEWEST_ON_AXIS**axes:
        return None
    small = _SMALL[axes > 1]
    if not is_classical(survey.problem):  # their solvers may not bear even the small grid
        small = int(min(small, survey.affordable(_SECONDS / 2)))
    most = survey.affordable(_budget(run, fine))
    most = min(max(most, FEWEST_ON_AXIS**axes, small), MOST_NODES)
    pixels = max(end.resolution for end in survey.ends)
    plain = None if pixels > small else _plain(instance, survey)
    for descent in descents(survey, most / GROWTH if fine else most):
        if plain and descent.levels and _is_free(plain, descent.levels[-1]):
            return _counted(instance, plain.graph)
        if descent.converged:
            break
    if plain and descent.levels and _is_as_good(plain, descent.levels[-1], survey.problem):
        return _counted(instance, plain.graph)

    if axes == 1 and descent.converged and pixels <= small:
        found = surveyed_grid(instance, survey, descent, small)
        if (level := solved(found.graph, run)) is not None and close(level, descent.levels[-1]):
            return found
    counts = _fine_counts(survey, descent, most, pixels) if fine else _small_counts(small, most)
    for count in counts:
        found = surveyed_grid(instance, survey, descent, count, () if fine else (SMALL_NOTE,))
        if found.graph.witness is None or run.should_stop():
            return found
    return found if survey.problem.actuation and np.isinf(survey.space.walls).any() else None


def _budget(run: Run, fine: bool) -> float:
    return min(_SECONDS if fine else _SECONDS_FOR_SMALL, (run.time_limit or np.inf) / 6)


def _small_counts(small: int, most: float) -> list[float]:
    """The nodes in a layer to try in turn, until the graph has a transport."""
    return [*(small * GROWTH**n for n in range(5) if small * GROWTH**n < most), most]


def _fine_counts(survey: Survey, descent: Descent, most: float, pixels: int) -> list[float]:
    best = descent.count if descent.converged else most
    seconds = min(_SECONDS_FOR_PIXELS, (survey.run.time_limit or np.inf) / 2)
    return [pixels] if best < pixels <= survey.affordable(seconds) else [best, GROWTH * best]


def surveyed_grid(
    instance: Instance, survey: Survey, descent: Descent, count: float, notes: tuple[str, ...] = ()
) -> Instance:
    """The instance with about `count` nodes in each layer, where the descent has placed them."""
    survey.run.progress(f"laying out {count:,.0f} nodes in each layer")
    layout = survey.layout(descent.plan, count)
    others = [each for each in descent.levels if differ(each.layout, layout)]
    guide = others[-1].value if others else None
    if survey.open_layers and not is_plain_quadratic(survey.problem):
        notes += sought_notes(survey.problem, descent.searched, survey.space.walls)
    found = Instance(instance.problem, instance.grid, layout, notes, guide)
    return found.keeping(survey.graph(layout))


def _plain(instance: Instance, survey: Survey) -> Level | None:
    """The solution on the plain grid, if the problem has a box and that grid a transport."""
    problem = survey.problem
    with suppress(Unavailable):
        if state_lattice(problem, instance.grid).size <= survey.affordable(_SECONDS_FOR_SMALL):
            graph = survey.graph(plain_layout(problem, instance.grid, survey.moves))
            return solved(graph, survey.run)
    return None


def _counted(instance: Instance, graph: StagedGraph) -> Instance:
    shape = state_lattice(instance.continuous, instance.grid).shape
    return Instance(instance.problem, replace(instance.grid, states=shape)).keeping(graph)


def _is_free(plain: Level, level: Level) -> bool:
    """Whether the plain grid moves the mass for nothing, where finer ones can only come near."""
    free = plain.size <= 1e-12 * level.size and level.value >= 0
    return free and not any(unresolved(plain.graph, None))


def _is_as_good(plain: Level, finest: Level, problem: Problem) -> bool:
    """Of two values that are costs of true transports, the lower is the better."""
    return close(plain, finest) or (flows_are_transports(problem) and plain.value < finest.value)
