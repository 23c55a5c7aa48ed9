"""Keys that belong at the top of a problem file, and that TOML has put into the last table.

Most tables refuse them as unknown. These checks are for the tables whose keys the user chooses,
where `entropy = 0.1` would pass for a parameter that nothing uses.
"""

import re
from collections.abc import Iterator, Mapping
from typing import Any

from ddot_model.errors import ProblemError
from ddot_model.files.schema import INTEGRATION_KEYS, TOP_KEYS, Table, unknown_key

_DECLARING = ("states", "controls", "parameters", "noise")


def check_placement(document: Mapping[str, Any]) -> list[str]:
    """Refuse a top-level key that stands in a table, unless the problem uses it as a name.

    A parameter that nothing uses is valid all the same, and gets one of the warnings returned.
    """
    keys = set(TOP_KEYS) - document.keys() - (set() if "ode" in document else {*INTEGRATION_KEYS})
    notes = []
    for place, table, users in _tables(document):
        for key in sorted(keys & table.keys()) if isinstance(table, Mapping) else ():
            if _mentions(users, key) or _could_be_a_name(document, place, table[key]):
                continue
            if (
                place != "parameters"
                or key in ("steps", "cost")
                or not isinstance(table[key], int | float)
            ):
                raise ProblemError(f"{place}: {unknown_key(key, Table)}")
            notes.append(
                f"parameters.{key} is not used; if it is no parameter, {unknown_key(key, Table)}"
            )
    return notes


def _could_be_a_name(document: Mapping[str, Any], place: str, value: Any) -> bool:
    """An idle control, or a node that only `default_cost` joins to the others."""
    if place == "controls":
        return isinstance(value, list) and len(value) == 2 and not isinstance(value[0], str)
    graph = document.get("graph")
    return place.endswith("weights") and isinstance(graph, Mapping) and "default_cost" in graph


def _tables(document: Mapping[str, Any]) -> Iterator[tuple[str, Any, Any]]:
    """Each table, with the parts of the document that would use a name in it."""
    formulas = {key: x for key, x in document.items() if key not in (*_DECLARING, "name")}
    for place in _DECLARING:
        yield place, document.get(place), formulas
    for place in ("dynamics", "ode"):
        yield place, document.get(place), document.get("states")
    if isinstance(constraints := document.get("constraints"), list):
        for index, table in enumerate(constraints):
            yield f"constraints[{index}]", table, None
    for place, other in (("initial", "target"), ("target", "initial")):
        if isinstance(end := document.get(place), Mapping):
            users = [document.get("graph"), document.get(other)]
            yield f"{place}.weights", end.get("weights"), users


def _mentions(value: Any, name: str) -> bool:
    pending = [value]
    while pending:
        part = pending.pop()
        if isinstance(part, Mapping):
            pending += [*part, *part.values()]
        elif isinstance(part, list):
            pending += part
        elif isinstance(part, str) and re.search(rf"\b{name}\b", part):
            return True
    return False
