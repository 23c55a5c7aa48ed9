"""The default grid of a problem on which exact arcs are too dear, or give no transport."""

from dataclasses import replace

import numpy as np

from ddot_model.grid import as_box
from formulations.core.instance import Instance
from formulations.fitting.boxes import growing_boxes
from formulations.fitting.ends import End
from formulations.fitting.remarks import chosen_note
from formulations.fitting.space import Space
from formulations.graph.layout import (
    control_box,
    control_counts,
    state_lattice,
)
from formulations.graph.sweeps import backward
from formulations.landscape.scales import Scales, states_on_the_way


def last_resort(instance: Instance) -> Instance:
    """The plain grid, with moves rounded to its nodes unless each state has a control."""
    problem, grid, notes = instance.continuous, instance.grid, []
    space = Space.of(problem, grid)
    if np.isinf(space.walls).any():
        ends = [End.of(each, problem.system, space) for each in problem.marginals]
        box = np.where(
            np.isinf(space.walls), next(growing_boxes(problem, space, ends)), space.walls
        )
        grid = replace(grid, bounds=as_box(box))
        notes.append(chosen_note("bounds", box))
    if problem.actuation is None:
        if np.isinf(controls := control_box(problem, grid)).any():
            usual = Scales.of(problem, states_on_the_way(problem, 200)).usual_controls(problem)
            box = np.where(np.isinf(controls), usual, controls)
            grid = replace(grid, control_bounds=as_box(box))
            notes.append(chosen_note("control_bounds", box))
        grid = replace(grid, controls=control_counts(problem, grid))
    grid = replace(grid, states=state_lattice(problem, grid).shape)
    plain = Instance(problem, grid, notes=tuple(notes))
    if notes:  # a formula that has no value in a box of ours must come to light now
        backward(plain.graph.stages, plain.graph.target)
    return plain
