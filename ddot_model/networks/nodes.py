"""The nodes of a graph. Each has a label, which is the user's own object, and a name in text."""

from collections.abc import Hashable, Iterable, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from ddot_model import limits
from ddot_model.errors import ProblemError, shown, unknown


class Nodes:
    """Nodes numbered in the order in which they come.

    A node is found by its label or by its name, so 7 and "7" are one node unless both are listed
    at the start.
    """

    def __init__(self, labels: Sequence[Hashable] = (), names: Sequence[str] | None = None) -> None:
        self.labels = list(labels)
        self.names = _distinct_names(self.labels) if names is None else list(names)
        self._numbers: dict[Any, int] = {name: n for n, name in enumerate(self.names)}
        self._numbers.update(zip(self.labels, range(len(self.labels)), strict=True))

    def find(self, label: Any) -> int | None:
        """The number of the node, if there is one."""
        try:
            number = self._numbers.get(label)
        except TypeError:  # it is not hashable
            return None
        if isinstance(label, bool):
            return number if number is not None and self.labels[number] is label else None
        return self._numbers.get(_name(label)) if number is None and _whole(label) else number

    def number(self, label: Any, new: bool = False) -> int:
        """The number of a node that exists, or with `new` of one that is added if need be."""
        if (number := self.find(label)) is not None:
            return number
        label = checked_label(label)
        if not new:
            raise ProblemError(unknown("node", _name(label), self.names))
        name = _unused(_name(label), self._numbers)
        self._numbers[name] = self._numbers[label] = len(self.names)
        self.labels.append(label)
        self.names.append(name)
        return len(self.names) - 1


def checked_label(value: Any) -> Hashable:
    """A node that is named in a list. A fraction there is a cost in the wrong column."""
    if _whole(value):
        return int(value)
    try:
        hash(value)
        if value is not None and not isinstance(value, Real | np.bool_):
            return str(value) if isinstance(value, str) else value
    except TypeError:
        pass
    raise ProblemError(f"a node's name is text, a whole number or a tuple, got {shown(value)}")


def is_plain(label: Any) -> bool:
    """Whether a saved result can hold the label itself, and not only its name."""
    if isinstance(label, tuple):
        return all(map(is_plain, label))
    return isinstance(label, str | int | float | np.integer | np.floating)


def _whole(value: Any) -> bool:
    if isinstance(value, float | np.floating):
        return float(value).is_integer()
    return isinstance(value, Integral) and not isinstance(value, bool)


def _name(label: Any) -> str:
    if isinstance(label, str):
        return str(label)
    if _whole(label):
        if int(label).bit_length() > 3.33 * limits.NAME_CHARACTERS:
            raise ProblemError(f"a node's number has more than {limits.NAME_CHARACTERS} digits")
        return str(int(label))
    if type(label) is tuple:
        return f"({', '.join(map(_name, label))})"
    return str(label)


def _distinct_names(labels: Sequence[Hashable]) -> list[str]:
    """A label that is text is its own name. Other labels make way for those."""
    taken = {label for label in labels if isinstance(label, str)}
    names = []
    for label in labels:
        names.append(str(label) if isinstance(label, str) else _unused(_name(label), taken))
        taken.add(names[-1])
    return names


def _unused(name: str, taken: Iterable[Any]) -> str:
    copy, found = 1, name
    while found in taken:
        copy += 1
        found = f"{name} #{copy}"
    return found
