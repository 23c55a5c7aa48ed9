"""A table of numbers as mass on a regular grid."""

import os
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ddot_model.calls import suggesting
from ddot_model.data.data_file import DataFile, read_numbers
from ddot_model.errors import ProblemError, located, shown
from ddot_model.grid import Box, as_box
from ddot_model.marginals.histogram import Histogram
from ddot_model.marginals.simple import Points
from ddot_model.values import Floats, check_masses, finite_array


@suggesting
@dataclass(frozen=True, eq=False)
class MassTable:
    """Masses on a regular grid: the rows run along the first state, the columns along the second.

    Parameters
    ----------
    values
        An array with one axis for each state, or the path of a text or .npy file that holds only
        the numbers, as DOTmark's files do.
    bounds
        For each state, where the first and the last entry lie. By default the state bounds, or
        the grid's box, or else 0, 1, 2, ...
    spread
        Whether each mass is spread evenly over a cell, and the cells fill the bounds. Otherwise
        it is a point.
    delimiter, decimal, encoding, skip
        As for `DataFile`.

    Examples
    --------
    >>> MassTable([[0, 1], [2, 1]], bounds=[[0, 1], [0, 1]]).bounds
    ((0.0, 1.0), (0.0, 1.0))
    """

    values: Any
    _: KW_ONLY
    bounds: Box | None = None
    spread: bool = False
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    skip: Sequence[int] = ()

    def __post_init__(self) -> None:
        if not isinstance(self.spread, bool | np.bool_):
            raise ProblemError(f"spread: expected true or false, got {shown(self.spread)}")
        with located("bounds"):
            object.__setattr__(self, "bounds", as_box(self.bounds))


def read_mass_table(
    table: MassTable, names: Sequence[str], box: Floats | None
) -> Points | Histogram:
    """The table as a marginal on its own bounds, or else on `box`."""
    options = {key: getattr(table, key) for key in ("delimiter", "decimal", "encoding", "skip")}
    notes: list[str] = []
    if isinstance(table.values, str | os.PathLike):
        with located(name := Path(table.values).name):
            values, notes = read_numbers(DataFile(table.values, **options))
            masses = _masses(values, len(names))
        notes = [f"{name}: {note}" for note in notes]
    elif given := [key for key, each in options.items() if each]:
        raise ProblemError(f"{given[0]}: it is for a table in a file")
    else:
        masses = _masses(table.values, len(names))
    sides = _sides(table, masses.shape, box)
    if table.spread:
        return Histogram(sides, masses).noting(*notes)
    places = np.nonzero(masses)
    points = np.column_stack([side[at] for side, at in zip(sides, places, strict=True)])
    return Points(points, masses[places]).noting(*notes)


def _masses(values: Any, states: int) -> Floats:
    masses = finite_array(values.toarray() if hasattr(values, "toarray") else values, "values")
    if states == 1 and masses.ndim == 2 and 1 in masses.shape:
        masses = masses.ravel()
    if masses.ndim != states:
        raise ProblemError(
            f"the table has the shape {masses.shape}, but needs one axis for each state ({states})"
        )
    check_masses(masses)
    return masses


def _sides(table: MassTable, shape: tuple[int, ...], box: Floats | None) -> list[Floats]:
    """For each state, where the points lie, or the edges of the cells."""
    counts = [count + table.spread for count in shape]
    if table.bounds is not None:
        box = np.array(table.bounds)
        if len(box) != len(shape) or not np.isfinite(box).all() or (np.diff(box) <= 0).any():
            raise ProblemError(
                f"bounds: expected a finite [lower, upper] for each state ({len(shape)})"
            )
    return [
        np.linspace(box[axis, 0], box[axis, 1], count)
        if box is not None and np.isfinite(box[axis]).all()
        else np.arange(count, dtype=np.float64) - table.spread / 2
        for axis, count in enumerate(counts)
    ]
