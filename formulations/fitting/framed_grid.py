"""The default grid in a fitted box: as many nodes as the value needs, or as can be afforded."""

from dataclasses import replace

import numpy as np

from ddot_model.features import has_additions
from formulations.core.instance import Instance
from formulations.core.run import Run
from formulations.fitting.descent import close, is_plain_quadratic
from formulations.fitting.frames import FEWEST_ON_AXIS, Frame
from formulations.fitting.remarks import SMALL_NOTE, chosen_note, sought_notes
from formulations.fitting.trials import Level, solved
from formulations.graph.layout import exact_moves

#: Nodes in a layer of the small grid: on a line, and otherwise for exact and for listed moves.
_SMALL = (150, 225, 900)
#: Nodes in a layer of the coarsest grid that is compared with another: on a line, and otherwise.
FIRST = (100, 400)


def needs_a_frame(instance: Instance) -> bool:
    """Whether its layers have to share one lattice, and the problem is not the paper's own."""
    problem = instance.continuous
    if not has_additions(problem):
        return False
    moves = exact_moves(problem, instance.grid)
    if moves is None or problem.noise or problem.entropy:
        return True
    # Within an arc of several steps, the cells that limit the density are those of the plain grid.
    return problem.max_density is not None and any(each.steps > 1 for each in moves)


def growth(axes: int) -> float:
    """The factor in the number of nodes from one grid to a clearly finer one."""
    return max(2.3, 1.45**axes)


def framed_grid(instance: Instance, run: Run, seconds: float, fine: bool) -> Instance:
    """The plain grid of a solve of about so many `seconds`. Unless `fine`, it is a small one."""
    first = Frame.of(instance)
    frame = first.fitted(run)
    axes, most = len(frame.box), frame.affordable(seconds)
    if not fine:
        most = min(most, _SMALL[0 if axes == 1 else 1 if frame.controls is None else 2])
    counts = [max(most, FEWEST_ON_AXIS**axes)]
    while len(counts) < 2 or counts[0] / growth(axes) >= FIRST[axes > 1]:
        counts.insert(0, counts[0] / growth(axes))
    # Matched spacings can give one grid for several counts, and equal values then show nothing.
    *trials, last = {(own := frame.laid_out(count)).grid: own for count in counts}.values()
    levels: list[Level] = []
    for trial in trials:
        if run.should_stop() or (len(levels) > 1 and close(*levels[-2:])):
            last = trial
            break
        run.progress(f"fitting the grid: {np.prod(trial.grid.states or 0):,} nodes in each layer")
        levels += filter(None, [solved(trial.graph, run)])
    notes = frame_notes(first, frame) + (SMALL_NOTE,) * (not fine)
    if not levels and not frame.hemmed:
        notes += ("no coarser grid could be solved, so how far this one is off is unknown",)
    return replace(last, notes=notes, guide=levels[-1].value if levels else None)


def frame_notes(first: Frame, frame: Frame) -> tuple[str, ...]:
    """What the user should know about the boxes of `frame`, which was fitted from `first`."""
    problem, walls = frame.instance.continuous, frame.space.walls
    if not frame.hemmed:
        corners = np.hstack([first.box, frame.box])
        searched = np.column_stack([corners.min(axis=1), corners.max(axis=1)])
        return () if is_plain_quadratic(problem) else sought_notes(problem, searched, walls)
    boxes = [("bounds", frame.box, walls)]
    if frame.controls is not None:
        boxes.append(("control_bounds", frame.controls, frame.control_space.walls))
    return tuple(chosen_note(key, box) for key, box, own in boxes if (box != own).any())
