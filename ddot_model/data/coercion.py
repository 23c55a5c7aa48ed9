"""Whatever a user passes as `initial` or `target`, as a marginal."""

import os
from collections.abc import Sequence
from numbers import Real
from pathlib import Path
from typing import Any

from ddot_model.data.data_file import DataFile, read_points
from ddot_model.data.frames import is_frame, read_frame
from ddot_model.data.image import SUFFIXES, Image, read_image
from ddot_model.data.mass_table import MassTable, read_mass_table
from ddot_model.data.scipy_stats import from_scipy, independent, is_distribution
from ddot_model.errors import ProblemError, located
from ddot_model.marginals.base import Marginal
from ddot_model.marginals.simple import Mixture, Points
from ddot_model.values import Floats


def as_marginal(value: Any, names: Sequence[str], box: Floats | None = None) -> Marginal:
    """The marginal that `value` stands for, on the states with these `names`.

    An image without bounds of its own is stretched over `box`.
    """
    if isinstance(value, str | os.PathLike):
        value = Image(value) if Path(value).suffix.lower() in SUFFIXES else DataFile(value)
    if isinstance(value, Mixture):
        parts = []
        for index, part in enumerate(value.components):
            with located(f"components[{index}]"):
                parts.append(as_marginal(part, names, box))
        return Mixture(value.shares_given, parts)
    if isinstance(value, Marginal):
        return value
    if isinstance(value, DataFile):
        return read_points(value, names)
    if isinstance(value, Image):
        return read_image(value, names, box)
    if isinstance(value, MassTable):
        return read_mass_table(value, names, box)
    if is_distribution(value):
        return from_scipy(value)
    if is_frame(value):
        return read_frame(value, names)
    if isinstance(value, list | tuple) and value and all(map(_is_law, value)):
        return independent([from_scipy(law) if is_distribution(law) else law for law in value])
    if isinstance(value, list | tuple | range | Real) or hasattr(value, "__array__"):
        return Points(value)
    raise ProblemError(
        "expected a marginal such as Gaussian or Points, a scipy.stats distribution, an array, "
        f"a data frame or a path, got {type(value).__name__}"
    )


def _is_law(value: Any) -> bool:
    return isinstance(value, Marginal) or is_distribution(value)
