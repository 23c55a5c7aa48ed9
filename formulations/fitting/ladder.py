"""Ever finer grids of one problem, whose values show how far the last is from the optimum."""

from collections.abc import Callable, Iterator
from dataclasses import replace

from formulations.core.instance import Instance
from formulations.core.run import Run
from formulations.fitting.default_grid import MOST_NODES, surveyed_grid
from formulations.fitting.descent import descents, differ
from formulations.fitting.framed_grid import FIRST, frame_notes, growth, needs_a_frame
from formulations.fitting.frames import FEWEST_ON_AXIS, Frame
from formulations.fitting.survey import Survey
from formulations.graph.layout import exact_moves

#: The trials that place the nodes get this share of the seconds, and the third grid that share.
_PLACING, _THIRD = 0.05, 0.3

#: Nodes in a layer -> the instance; and seconds -> the nodes that they buy.
_Placed = tuple[Callable[[float], Instance], Callable[[float], float]]


def ladder(instance: Instance, run: Run, seconds: float) -> Iterator[Instance]:
    """The first three are expected to fit well within `seconds`, and the last just to."""
    axes = len(instance.continuous.states)
    lay_out, affordable = (_framed if needs_a_frame(instance) else _surveyed)(
        instance, run, seconds
    )
    count = min(FIRST[axes > 1], affordable(_THIRD * seconds) / growth(axes) ** 2)
    count, most, before = max(count, FEWEST_ON_AXIS**axes), affordable(2 * seconds), None
    while count <= most and not run.should_stop():
        rung = lay_out(count)
        if before is None or _differ(before, rung):
            yield (before := rung)
        count *= growth(axes)


def _framed(instance: Instance, run: Run, seconds: float) -> _Placed:
    frame = first = Frame.of(instance)
    if first.affordable(2 * seconds) >= FEWEST_ON_AXIS ** len(first.box):
        frame = first.fitted(run)
    notes = frame_notes(first, frame)
    return lambda count: replace(frame.laid_out(count), notes=notes), frame.affordable


def _surveyed(instance: Instance, run: Run, seconds: float) -> _Placed:
    problem = instance.continuous
    survey = Survey(problem, instance.grid, exact_moves(problem, instance.grid) or (), run)
    fewest = FEWEST_ON_AXIS ** len(problem.states)
    if survey.affordable(2 * seconds) < fewest:
        return lambda count: instance, survey.affordable
    for descent in descents(survey, max(fewest, survey.affordable(_PLACING * seconds))):
        if descent.converged:
            break
    return (
        lambda count: replace(surveyed_grid(instance, survey, descent, count), guide=None),
        lambda seconds: min(survey.affordable(seconds), MOST_NODES),
    )


def _differ(first: Instance, second: Instance) -> bool:
    if first.layout is None or second.layout is None:
        return first.grid.states != second.grid.states
    return differ(first.layout, second.layout)
