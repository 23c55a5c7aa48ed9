"""Reading the named parts of a problem: its variables, parameters and lists."""

import math
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np
import sympy as sp

from ddot_model import limits
from ddot_model.errors import ProblemError, located, shown, unknown
from ddot_model.symbolic.expressions import as_interval, as_number, name_of
from ddot_model.symbolic.integrated import TABLEAUS
from ddot_model.symbolic.variables import entries_of, variable_name
from ddot_model.values import finite_array, whole_number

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


def by_variable(given: Any, place: str) -> Any:
    """States or controls as a dictionary. One variable, or a list or matrix, has no bounds."""
    with located(place):
        given = entries_of(given)
        if isinstance(given, np.ndarray | sp.Tuple | sp.NDimArray):
            given = np.ravel(given).tolist()
        elif isinstance(given, str) or variable_name(given):
            given = [given]
        if not isinstance(given, list | tuple):
            return given
        names = [*map(name_of, given)]
        if twice := [name for index, name in enumerate(names) if name in names[:index]]:
            raise ProblemError(f"{twice[0]!r} is given twice")
    return dict.fromkeys(given)


def integration(
    dynamics: Any, ode: Any, time_step: Any, substeps: Any, integrator: Any
) -> dict[str, Any]:
    """The checked settings of a differential equation; none for a problem with `dynamics`."""
    if dynamics is None and ode is None:
        raise ProblemError("the key 'dynamics' is missing; give it, or ode and time_step")
    if dynamics is not None and ode is not None:
        raise ProblemError("ode: it takes the place of dynamics, so give only one of them")
    settings = {"time_step": time_step, "substeps": substeps, "integrator": integrator}
    settings = {key: each for key, each in settings.items() if each is not None}
    if ode is None:
        if settings:
            raise ProblemError(
                f"{next(iter(settings))}: it belongs to a differential equation; write the states' "
                "derivatives under ode, or leave it out"
            )
        return {}
    if time_step is None:
        raise ProblemError("time_step: ode needs the length of a step, such as time_step = 0.1")
    name = settings.get("integrator", "rk4")
    if (name := name.strip().lower() if isinstance(name, str) else shown(name)) not in TABLEAUS:
        raise ProblemError(f"integrator: {unknown('integrator', name, TABLEAUS)}")
    return {
        "time_step": as_positive(time_step, "time_step"),
        "substeps": whole_number(settings.get("substeps", 1), "substeps", 1, limits.SUBSTEPS),
        "integrator": name,
    }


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
