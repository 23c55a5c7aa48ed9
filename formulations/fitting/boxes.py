"""The boxes on which the search for a grid starts."""

from collections.abc import Iterator, Sequence

import numpy as np

from ddot_model.marginals.within import sample_within
from ddot_model.problem import Problem
from ddot_model.values import Floats
from formulations.fitting.ends import End
from formulations.fitting.space import Space
from formulations.landscape.scales import Scales, likely_ends
from formulations.landscape.wells import find_wells

#: The room round the marginals in the first box, in widths of their own box, and its growth.
_ROOM, _GROWTH, _MOST_BOXES = 0.5, 4.0, 8
#: A box reaches to a wall that is no more than this many times as far as its room.
_NEAR = 8.0
#: A free end is guessed from this many initial states.
_STARTS = 32


def growing_boxes(problem: Problem, space: Space, ends: Sequence[End]) -> Iterator[Floats]:
    """Ever more room round the marginals and the wells of the cost, up to the walls."""
    corners = np.hstack([end.box for end in ends])
    if problem.target is None:
        starts = sample_within(problem.initial, problem.system, np.random.default_rng(0), _STARTS)
        corners = np.hstack([corners, likely_ends(problem, starts).T])
    scales = Scales.of(problem, corners.T)
    corners = np.hstack([corners, find_wells(problem, scales).T])
    core = np.column_stack([np.nanmin(corners, axis=1), np.nanmax(corners, axis=1)])
    room = _ROOM * np.outer(np.maximum(np.ptp(core, axis=1), scales.states), [-1, 1])
    for _ in range(_MOST_BOXES):
        near = (np.abs(space.walls - core) <= _NEAR * np.abs(room)) | space.periodic[:, None]
        yield np.where(near, space.walls, core + room)
        if near.all():
            return
        room = room * _GROWTH
