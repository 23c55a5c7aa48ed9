"""Arcs as arrays, from a column for each of from, to, cost and capacity."""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import chain, count
from typing import Any

import numpy as np

from ddot_model.errors import ProblemError, located
from ddot_model.networks.nodes import Nodes
from ddot_model.symbolic.expressions import as_number
from ddot_model.symbolic.meant import widened
from ddot_model.values import Floats, FrozenMapping, Indices

#: The probabilities of a move's outcomes may miss 1 by this much, as 0.3333333333 thrice does.
_TYPED_PROBABILITIES = 1e-9
_NUMBERS = {int, float, np.int64, np.int32, np.float64}


@dataclass(frozen=True, eq=False)
class ArcTable:
    """The nodes and the arcs of a graph.

    Attributes
    ----------
    tails, heads
        Numbers of nodes. The head is -1 for an arc that is in `outcomes`.
    capacities
        Infinite where there is none.
    sides
        For a matrix, the nodes of its rows and of its columns.
    """

    labels: tuple[Hashable, ...]
    names: tuple[str, ...]
    tails: Indices
    heads: Indices
    costs: Floats
    capacities: Floats
    outcomes: Mapping[int, Mapping[str, float]] = field(default_factory=FrozenMapping)
    sides: tuple[Indices, Indices] | None = None
    notes: tuple[str, ...] = ()


def arc_table(
    tails: Any,
    heads: Any,
    costs: Any,
    capacities: Any = None,
    listed: Nodes | None = None,
    place: Callable[[int], str] = "graph.arcs[{}]".format,
) -> ArcTable:
    """The checked arcs. Unless the nodes are `listed`, they come in the order of their arcs."""
    nodes = listed or Nodes()
    numbers, outcomes = _numbered(tails, heads, nodes, listed is None, place)
    prices = _numbers(costs, place)
    if not np.isfinite(prices).all():
        where = place(int(np.isfinite(prices).argmin()))
        raise ProblemError(f"{where}: a cost must be finite; leave the arc out to forbid it")
    most = np.full(len(prices), math.inf)
    if capacities is not None:
        most = _numbers(capacities, lambda index: f"{place(index)}: capacity", absent=math.inf)
        if not (most >= 0).all():
            index = int((most >= 0).argmin())
            raise ProblemError(f"{place(index)}: capacity: it is {most[index]:g}, not 0 or more")
    labels, names = tuple(nodes.labels), tuple(nodes.names)
    tail, head = np.array(numbers, dtype=np.int64).reshape(-1, 2).T.copy()
    return ArcTable(labels, names, tail, head, prices, most, FrozenMapping(outcomes))


def _numbered(
    tails: Any, heads: Any, nodes: Nodes, new: bool, place: Callable[[int], str]
) -> tuple[Any, dict[int, Mapping[str, float]]]:
    """The number of each tail and head in turn, and the moves with several outcomes."""
    with suppress(TypeError, ProblemError):  # outcomes, or a fault that the loop below locates
        labels, codes = _distinct(tails, heads)
        return np.array([nodes.number(each, new) for each in labels], np.int64)[codes], {}
    ends = chain.from_iterable(zip(tails, heads, strict=True))
    numbers, outcomes, index = list[int](), {}, 0
    try:
        for index, end in enumerate(ends):
            if index % 2 and isinstance(end, Mapping):
                chances = _chances(end, nodes, new)
                if len(chances) > 1:
                    outcomes[index // 2] = chances
                end = next(iter(chances))
            numbers.append(-1 if index // 2 in outcomes else nodes.number(end, new))
    except ProblemError as error:
        raise ProblemError(f"{place(index // 2)}: {error}") from None
    return numbers, outcomes


def _distinct(tails: Any, heads: Any) -> tuple[list[Any], Indices]:
    """The labels in their order of appearance, and the place of each tail and head among them."""
    if all(isinstance(each, np.ndarray) and each.dtype.kind in "if" for each in (tails, heads)):
        ends = np.column_stack([tails, heads]).ravel()
        labels, codes = np.unique(ends, return_inverse=True)
        first = np.full(len(labels), len(ends))
        np.minimum.at(first, codes, np.arange(len(ends)))
        order = np.argsort(first)
        return labels[order].tolist(), np.argsort(order)[codes]
    if bool in {*map(type, tails), *map(type, heads)}:
        raise TypeError("True would pass for the node 1")
    places: dict[Any, int] = defaultdict(count().__next__)
    both = chain.from_iterable(zip(tails, heads, strict=True))
    codes = np.fromiter(map(places.__getitem__, both), np.int64)
    return list(places), codes


def _chances(given: Mapping[Any, Any], nodes: Nodes, new: bool) -> Mapping[str, float]:
    chances = by_node(given, nodes, lambda value: amount(value, "probability"), new)
    if abs((total := math.fsum(chances.values())) - 1) > _TYPED_PROBABILITIES:
        raise ProblemError(f"the probabilities of its outcomes add up to {total:.10g}, not to 1")
    return chances


def _numbers(column: Any, place: Callable[[int], str], absent: float | None = None) -> Floats:
    if isinstance(column, np.ndarray) and column.dtype.kind in "iuf":
        return widened(column)
    column = list(column) if absent is None else [absent if x is None else x for x in column]
    if set(map(type, column)) <= _NUMBERS:
        try:
            return np.array(column, dtype=np.float64)
        except OverflowError:
            pass
    numbers = np.empty(len(column))
    for index, each in enumerate(column):
        with located(place(index)):
            numbers[index] = as_number(each)
    return numbers


def amount(value: Any, what: str) -> float:
    """A weight or a probability."""
    if not 0 <= (number := as_number(value)) < math.inf:
        raise ProblemError(f"the {what} is {value}; it must be finite and not negative")
    return number


def by_node(
    given: Mapping[Any, Any], nodes: Nodes, read: Callable[[Any], float], new: bool = False
) -> Mapping[str, float]:
    """A number for each of some nodes, by their names. With `new` the nodes need not exist."""
    values = {}
    for key, value in given.items():
        number = nodes.number(key, new)
        if (name := nodes.names[number]) in values:
            raise ProblemError(f"the node {name!r} is given twice")
        with located(name):
            values[name] = read(value)
    return FrozenMapping(values)
