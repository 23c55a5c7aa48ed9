"""Side constraints: bounds on the mean of a quantity at some stages, or on the sum of those."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ddot_model.arguments import listed
from ddot_model.errors import ProblemError, located, shown, unknown
from ddot_model.values import whole_number

_KEYS = ("expected", "at_most", "at_least", "stages", "summed", "name")
#: A result's `prices` holds other limits under these names.
_RESERVED = ("initial", "target", "capacities", "max_density", "cells")


@dataclass(frozen=True)
class Constraint:
    """One entry of `constraints`, as written.

    `expected` is an expression or a condition, and on a graph a number for each of some nodes.
    A bound is an expression in the parameters. `stages` is None for all of them.
    """

    expected: Any
    at_most: Any = None
    at_least: Any = None
    stages: tuple[int, ...] | None = None
    summed: bool = False
    name: str = ""

    def arguments(self) -> dict[str, Any]:
        """The entry that this was read from."""
        given = {key: getattr(self, key) for key in _KEYS}
        return {key: x for key, x in given.items() if x is not None and x is not False and x != ""}


@dataclass(frozen=True, eq=False)
class Limit:
    """One inequality: sign * (the sum over `stages` of the mean of `quantity`) <= sign * bound.

    The parameters are filled in. `constraint` is its place in `constraints`, and `written` is its
    bound before that.
    """

    name: str
    constraint: int
    quantity: Any
    stages: tuple[int, ...]
    sign: int
    bound: float
    written: Any


def read_constraints(
    given: Any, steps: int, quantity: Callable[[Any], Any], bound: Callable[[Any], Any]
) -> tuple[Constraint, ...]:
    """The entries of `constraints`. `quantity` reads what is expected, and `bound` a bound."""
    found: list[Constraint] = []
    for index, entry in enumerate(listed(given)):
        with located(f"constraints[{index}]"):
            entry = entry.arguments() if isinstance(entry, Constraint) else entry
            found.append(_constraint(entry, steps, quantity, bound))
            if found[-1].name and found[-1].name in (each.name for each in found[:-1]):
                raise ProblemError(f"name: {found[-1].name!r} is given twice")
    return tuple(found)


def limits_of(
    constraints: tuple[Constraint, ...],
    steps: int,
    filled: Callable[[Any, range], Any],
) -> tuple[Limit, ...]:
    """Each inequality by itself. `filled` puts the parameters into a formula, for some stages."""
    found, taken = [], set(_RESERVED)
    for index, each in enumerate(constraints):
        stages, label = each.stages or tuple(range(steps)), each.name or f"constraints[{index}]"
        sides = [(1, "at_most", each.at_most), (-1, "at_least", each.at_least)]
        sides = [side for side in sides if side[2] is not None]
        with located(f"constraints[{index}]: expected"):
            quantity = filled(each.expected, range(stages[0], stages[-1] + 1))
        for sign, key, written in sides:
            for own in [stages] if each.summed else [(k,) for k in stages]:
                name = (
                    label + f" {key}" * (len(sides) > 1) + f" at stage {own[0]}" * (not each.summed)
                )
                with located(f"constraints[{index}]: {key}"):
                    bound = _number(
                        filled(written, range(own[0], own[-1] + 1)), each.summed, own[0]
                    )
                if name in taken:
                    raise ProblemError(
                        f"constraints[{index}]: name: results call another limit {name!r}; "
                        "choose a different name"
                    )
                taken.add(name)
                found.append(Limit(name, index, quantity, own, sign, bound, written))
    return tuple(found)


def _number(bound: Any, summed: bool, stage: int) -> float:
    if symbols := getattr(bound, "free_symbols", ()):
        if summed:
            raise ProblemError("the bound of a sum cannot depend on the stage k")
        bound = bound.xreplace(dict.fromkeys(symbols, stage))
    try:
        if np.isfinite(number := float(bound)):
            return number
    except TypeError:
        pass
    raise ProblemError(f"it is not a finite number at stage {stage}")


def _constraint(
    entry: Any, steps: int, quantity: Callable[[Any], Any], bound: Callable[[Any], Any]
) -> Constraint:
    if not isinstance(entry, Mapping):
        raise ProblemError(f"expected a table with expected and at_most, got {shown(entry)}")
    if strangers := set(map(str, entry)) - set(_KEYS):
        raise ProblemError(unknown("key", min(strangers), _KEYS))
    if entry.get("expected") is None:
        raise ProblemError("the key 'expected' is missing")
    if entry.get("at_most") is None and entry.get("at_least") is None:
        raise ProblemError("the key 'at_most' is missing; give it, or at_least")
    read = {}
    for key, reader in (("expected", quantity), ("at_most", bound), ("at_least", bound)):
        with located(key):
            read[key] = None if entry.get(key) is None else reader(entry[key])
    if not isinstance(summed := entry.get("summed", False), bool | np.bool_):
        raise ProblemError(f"summed: expected true or false, got {shown(summed)}")
    if not isinstance(name := entry.get("name", ""), str):
        raise ProblemError(f"name: expected text, got {shown(name)}")
    stages = _stages(entry.get("stages"), steps)
    return Constraint(**read, stages=stages, summed=bool(summed), name=name)


def _stages(given: Any, steps: int) -> tuple[int, ...] | None:
    if given is None:
        return None
    items = (
        given if isinstance(given, range) or getattr(given, "shape", ()) != () else listed(given)
    )
    stages = [whole_number(each, "stages", 0, steps) for each in items]
    if not stages or len(set(stages)) < len(stages):
        raise ProblemError("stages: expected one or more stages, each of them once")
    return tuple(sorted(stages))
