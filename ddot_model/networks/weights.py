"""Numbers on the nodes of a graph: weights, terminal costs, and the quantities of constraints."""

import math
from collections.abc import Mapping, Set
from numbers import Integral
from typing import Any

import numpy as np

from ddot_model.errors import ProblemError
from ddot_model.networks.arcs import ArcTable, amount, by_node
from ddot_model.networks.nodes import Nodes
from ddot_model.symbolic.expressions import as_number
from ddot_model.symbolic.meant import precision
from ddot_model.values import finite_array


def finite(value: Any) -> float:
    """A number that is not infinite."""
    if math.isinf(number := as_number(value)):
        raise ProblemError(f"expected a finite number, got {number}")
    return number


def is_vector(given: Any) -> bool:
    """Whether the numbers are given by position, and not by node."""
    return isinstance(given, list | tuple | np.ndarray)


def keyed(given: Any, table: ArcTable, side: int, what: str) -> Mapping[Any, Any]:
    """A dictionary, a series or a vector as a dictionary by node.

    A vector runs over the rows (`side` 0) or the columns of a matrix, or else over 0, 1, 2, ...
    """
    if isinstance(given, Mapping):
        return given
    if hasattr(given, "index") and hasattr(given, "to_numpy") and np.ndim(given) == 1:
        if len(values := dict(zip(given.index, given.to_numpy(), strict=True))) < len(given):
            raise ProblemError("a node is given twice")
        return values
    if table.sides is not None:
        labels: Any = [table.labels[n] for n in table.sides[side].tolist()]
    elif table.labels and all(isinstance(each, Integral) for each in table.labels):
        labels = range(len(table.labels))
    else:
        labels = None
    if (
        not is_vector(given)
        or labels is None
        or (table.sides is None and {*labels} != {*table.labels})
    ):
        raise ProblemError(f"expected {what}, such as {{ A = 1, B = 2 }}")
    if (vector := finite_array(given, "the list")).shape != (len(labels),):
        raise ProblemError(f"expected a list of {len(labels)} numbers, got shape {vector.shape}")
    return dict(zip(labels, vector.tolist(), strict=True))


def read_weights(
    given: Any, table: ArcTable, side: int, nodes: Nodes, new: bool
) -> tuple[Mapping[str, float], float]:
    """The weights at one end, and the relative spacing of the floats that they were given in."""
    values = keyed(given, table, side, "the weight of each node")
    weights = by_node(values, nodes, lambda value: amount(value, "weight"), new)
    if not any(weights.values()):
        raise ProblemError("no node has a positive weight")
    kinds = {type(each): each for each in (given if is_vector(given) else values.values())}
    return weights, max(map(precision, kinds.values()))


def read_quantity(given: Any, nodes: Nodes) -> Mapping[str, float]:
    """A number for each of some nodes. A node, or a list of them, has the number 1."""
    if nodes.find(given) is not None or isinstance(given, str | Integral):
        given = [given]
    if isinstance(given, list | tuple | range | Set | np.ndarray) and np.iterable(given):
        numbers = [nodes.number(each) for each in given]
        floats = [
            n for n, x in zip(numbers, given, strict=True) if isinstance(x, float | np.floating)
        ]
        # Such a list is more likely a vector over the nodes, as weights may be.
        if len(set(numbers)) < len(numbers) or any(
            isinstance(nodes.labels[n], Integral) for n in floats
        ):
            raise ProblemError(
                "a list names nodes, each of them once; to give a number for each node, "
                "write a table such as { A = 1, B = 2 }"
            )
        given = dict.fromkeys((nodes.names[n] for n in numbers), 1.0)
    if not isinstance(given, Mapping):
        raise ProblemError("expected a list of nodes, or a number for each of some nodes")
    return by_node(given, nodes, finite)
