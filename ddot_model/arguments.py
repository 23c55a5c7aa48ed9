"""Reading the named parts of a problem: its variables, parameters and lists."""

import math
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np
import sympy as sp

from ddot_model import limits
from ddot_model.errors import ProblemError, located, shown, unknown
from ddot_model.symbolic.expressions import as_interval, as_number, name_of
from ddot_model.values import finite_array

T = TypeVar("T")


def named(given: Any, place: str, read: Callable[[Any], T]) -> dict[str, T]:
    """A dictionary by symbol or by name, with each value read."""
    if not isinstance(given, Mapping):
        raise ProblemError(f"{place}: expected a dictionary by name, got {shown(given)}")
    result = {}
    for key, value in given.items():
        with located(place):
            if (name := name_of(key)) in result:
                raise ProblemError(f"{name!r} is given twice")
        with located(f"{place}.{name}"):
            result[name] = read(value)
    return result


def listed(value: Any) -> list[Any]:
    """A list from one, from a single item, or from None."""
    if isinstance(value, list | tuple | set):
        return list(value)
    return [] if value is None else [value]


def as_parameter(value: Any) -> float | tuple[float, ...]:
    """A finite number, or a list with one for each stage."""
    if isinstance(value, list | tuple | range) or getattr(value, "shape", ()) != ():
        return _numbers(value, "its values")
    if math.isinf(number := as_number(value)):
        raise ProblemError("a parameter must be finite")
    return number


def as_positive(value: Any, place: str) -> float | None:
    """A finite number above 0, or None if it is left out."""
    if value is None:
        return None
    with located(place):
        if not 0 < (number := as_number(value)) < math.inf:
            raise ProblemError(f"expected a finite number above 0, got {number:g}")
    return number


def as_entropy(value: Any) -> float:
    """The weight of the entropy in the cost; 0 if it is left out."""
    with located("entropy"):
        if not 0 <= (number := 0.0 if value is None else as_number(value)) < math.inf:
            raise ProblemError(f"expected a finite number that is not negative, got {number:g}")
    return number


def control_values(value: Any) -> tuple[float, ...] | None:
    """The distinct values, in order, of a control that takes finitely many; else None."""
    if isinstance(value, Mapping):
        if strangers := set(map(str, value)) - {"values"}:
            raise ProblemError(unknown("key", min(strangers), ["values"]))
        value = value.get("values", ())
    elif not isinstance(value, set | frozenset | range | sp.FiniteSet):
        return None
    if isinstance(value, set | frozenset | sp.FiniteSet):
        value = list(value)
    return tuple(sorted(set(_numbers(value, "values"))))


def control_range(value: Any) -> tuple[float, float]:
    """The bounds of a control, which may be given by its values."""
    values = control_values(value)
    return as_interval(value) if values is None else (values[0], values[-1])


def _numbers(value: Any, name: str) -> tuple[float, ...]:
    if isinstance(value, range) and value[limits.GRID_NODES :]:
        raise ProblemError(f"{name}: there are more than {limits.GRID_NODES:,}")
    array = finite_array(np.array(value) if isinstance(value, range) else value, name)
    if array.ndim != 1 or not array.size:
        raise ProblemError(f"{name}: expected a list of one or more numbers, got {shown(value)}")
    return tuple(array.tolist())
