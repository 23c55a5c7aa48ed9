"""How finely to discretise a problem."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from ddot_model import limits
from ddot_model.calls import suggesting
from ddot_model.errors import ProblemError, located
from ddot_model.symbolic.expressions import as_interval, as_number
from ddot_model.values import whole_number

Counts = int | Sequence[int]
Box = Sequence[Sequence[float]]


@suggesting
@dataclass(frozen=True)
class Grid:
    """The grid of the formulations that need one. With no counts, ddot fits one to the problem.

    Parameters
    ----------
    states
        Nodes on each axis: one number for all axes, or one for each.
    controls
        The same for the controls. Unless each state has a control of its own, giving this makes
        the controls run over a grid, and rounds each move to a node.
    bounds, control_bounds
        One (lower, upper) for each state or control: the box that the grid covers, cut to the
        problem's own bounds. Where those are infinite, counts need such a box.
    stranded_mass
        How much of a density may be dropped because the grid has no route for it; 1e-4 by default.

    Examples
    --------
    >>> grid = Grid(21, bounds=[[0, 3]])
    >>> len(solve(load_example("sine-drift"), "flow-lp", grid=grid).nodes[1])
    21
    """

    states: Counts | None = None
    controls: Counts | None = None
    bounds: Box | None = None
    control_bounds: Box | None = None
    stranded_mass: float | None = None

    def __post_init__(self) -> None:
        for name in ("states", "controls"):
            object.__setattr__(self, name, _counts(getattr(self, name), f"grid.{name}"))
        for name in ("bounds", "control_bounds"):
            with located(f"grid.{name}"):
                object.__setattr__(self, name, as_box(getattr(self, name)))
        if self.stranded_mass is not None:
            with located("grid.stranded_mass"):
                if not 0 <= (mass := as_number(self.stranded_mass)) <= 0.5:
                    raise ProblemError(f"expected a share of the mass from 0 to 0.5, got {mass:g}")
            object.__setattr__(self, "stranded_mass", mass)


def overridden(grid: Grid, change: Grid | Counts | None) -> Grid:
    """`grid` with whatever `change` sets; a bare count sets the nodes of the states."""
    if not isinstance(change, Grid):
        change = Grid(states=change)
    given = {field.name: getattr(change, field.name) for field in fields(Grid)}
    return replace(grid, **{name: value for name, value in given.items() if value is not None})


def check_shape(grid: Grid, states: int, controls: int) -> None:
    """Refuse lists whose length is not the number of states or controls."""
    sizes = {"states": states, "controls": controls, "bounds": states, "control_bounds": controls}
    for name, size in sizes.items():
        value = getattr(grid, name)
        if isinstance(value, tuple) and len(value) != size:
            what = "control" if name.startswith("control") else "state"
            raise ProblemError(
                f"grid.{name}: expected one entry for each {what} ({size}), got {len(value)}"
            )


def _counts(value: Any, name: str) -> int | tuple[int, ...] | None:
    if value is None:
        return None
    if isinstance(value, list | tuple | np.ndarray) and np.iterable(value):
        return tuple(whole_number(each, name, 2, limits.GRID_NODES) for each in value)
    return whole_number(value, name, 2, limits.GRID_NODES)


def as_box(value: Any) -> tuple[tuple[float, float], ...] | None:
    """Rows of (lower, upper); a single one needs no list round it."""
    if value is None:
        return None
    if not isinstance(value, list | tuple | np.ndarray) or not np.iterable(value):
        raise ProblemError("expected a list of [lower, upper]")
    if not any(isinstance(row, list | tuple | np.ndarray) for row in value):
        value = [value]
    return tuple(as_interval(row) for row in value)
