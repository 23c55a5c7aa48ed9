"""Arcs from lists, arrays, data frames, NetworkX graphs and matrices.

Other libraries' objects are known by their methods, so that none of them is imported.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from ddot_model.errors import ProblemError, located, shown
from ddot_model.networks.arcs import ArcTable, arc_table
from ddot_model.networks.nodes import Nodes
from ddot_model.symbolic.meant import widened

_ROW = "[from, to, cost] or [from, to, cost, capacity]"
_HEADINGS = (
    ("from", "source", "tail", "origin"),
    ("to", "target", "head", "destination"),
    ("cost", "weight"),
    ("capacity",),
)


def read_arcs(arcs: Any, nodes: Any = None) -> ArcTable:
    """The argument `arcs`, with `nodes` if they are listed."""
    if isinstance(arcs, ArcTable) or hasattr(arcs, "tocoo") or hasattr(arcs, "is_multigraph"):
        if nodes is not None:
            raise ProblemError("graph.nodes: a graph or a matrix has its own; leave it out")
        if isinstance(arcs, ArcTable):
            return arcs
        return read_matrix(arcs, "graph.arcs") if hasattr(arcs, "tocoo") else _networkx(arcs)
    listed = None if nodes is None else _listed(nodes)
    if hasattr(arcs, "columns") or getattr(getattr(arcs, "dtype", None), "names", None):
        return _frame(arcs, listed)
    if isinstance(arcs, np.ndarray) and arcs.dtype.kind in "iuf" and arcs.size:
        return _array(np.asarray(arcs), listed)
    if not isinstance(arcs, Iterable) or isinstance(arcs, str | Mapping):
        raise ProblemError("graph.arcs: expected a list of [from, to, cost]")
    rows = list(arcs)
    usual = set(map(type, rows)) <= {list, tuple} and set(map(len, rows)) <= {3, 4}
    for index, row in enumerate(() if usual else rows):
        sequence = isinstance(row, list | tuple) or (isinstance(row, np.ndarray) and row.ndim)
        if not sequence or len(row) not in (3, 4):
            raise ProblemError(f"graph.arcs[{index}]: expected {_ROW}")
    tails, heads, costs = ([row[column] for row in rows] for column in range(3))
    limited = 4 in map(len, rows)
    capacities = [row[3] if len(row) > 3 else None for row in rows] if limited else None
    return arc_table(tails, heads, costs, capacities, listed)


def read_matrix(matrix: Any, place: str) -> ArcTable:
    """An arc from i to j for each finite entry (i, j), or each that a sparse matrix stores."""
    with located(place):
        (height, width), rows, columns, costs = _entries(matrix)
        if (bad := np.isnan(costs) | (costs == -np.inf)).any():
            at = int(bad.argmax())
            raise ProblemError(
                f"the entry [{rows[at]}, {columns[at]}] is {costs[at]}; write inf for no arc"
            )
        if hasattr(matrix, "index") and hasattr(matrix, "columns"):
            first, last = list(matrix.index), list(matrix.columns)
        else:
            first, last = list(range(height)), list(range(width))
        if len(set(first)) < height or len(set(last)) < width:
            raise ProblemError("two of its rows, or two of its columns, have the same label")
    if height != width and (first, last) == (list(range(height)), list(range(width))):
        first, last = [f"row {i}" for i in first], [f"column {j}" for j in last]
    number = {label: n for n, label in enumerate(dict.fromkeys([*first, *last]))}
    tails, heads = (np.array([number[each] for each in side], np.int64) for side in (first, last))
    nodes, kept = Nodes(list(number)), np.isfinite(costs)
    ends = tails[rows[kept]], heads[columns[kept]]
    numbers = costs[kept], np.full(int(kept.sum()), np.inf)
    return ArcTable(tuple(nodes.labels), tuple(nodes.names), *ends, *numbers, sides=(tails, heads))


def _entries(matrix: Any) -> tuple[tuple[int, ...], Any, Any, Any]:
    if sparse := hasattr(matrix, "tocoo"):
        array = matrix.tocoo(copy=True)
        array.sum_duplicates()
        if matrix.format == "bsr":  # its blocks are padded with zeros that nobody wrote
            array.eliminate_zeros()
    else:
        try:
            array = np.asarray(matrix)
        except ValueError:
            raise ProblemError("expected a matrix of numbers, in rows of equal length") from None
    if array.ndim != 2 or 0 in array.shape or array.dtype.kind not in "iufb":
        raise ProblemError(f"expected a matrix of numbers, got {shown(matrix)}")
    if sparse:
        return array.shape, array.row, array.col, widened(array.data)
    if array.dtype.kind == "b":
        raise ProblemError("it holds truth values; give costs, with inf for no arc")
    costs = np.where(np.ma.getmask(matrix), np.inf, widened(array)).ravel()
    return array.shape, *np.divmod(np.arange(array.size), array.shape[1]), costs


def _listed(given: Any) -> Nodes:
    nodes = Nodes()
    with located("graph.nodes"):
        if not isinstance(given, Iterable) or isinstance(given, str | Mapping | set):
            raise ProblemError(f"expected a list of nodes, got {shown(given)}")
        for index, label in enumerate(given):
            if nodes.number(label, new=True) < index:
                raise ProblemError(f"the node {shown(label)} is given twice")
    return nodes


def _array(array: Any, listed: Nodes | None) -> ArcTable:
    fits = array.ndim == 2 and array.shape[1] in (3, 4)
    if not (fits and np.isfinite(ends := array[:, :2]).all() and (ends == np.rint(ends)).all()):
        raise ProblemError(
            f"graph.arcs: expected rows of {_ROW}, with whole numbers for the nodes; pass a matrix "
            "of costs as costs=, not as arcs="
        )
    tails, heads, costs, *most = array.T
    return arc_table(tails, heads, costs, most[0] if most else None, listed)


def _frame(frame: Any, listed: Nodes | None) -> ArcTable:
    labels = list(frame.columns if hasattr(frame, "columns") else frame.dtype.names)
    spelt = [str(label).strip().lower() for label in labels]
    # The first heading of a role wins, so a table may have both a cost and a weight.
    found = [next((spelt.index(x) for x in own if x in spelt), None) for own in _HEADINGS]
    if None in found[:3]:
        in_place = all(column in (None, role) for role, column in enumerate(found))
        fourth = found[3] is not None or all(isinstance(label, Integral) for label in labels)
        if not in_place or len(labels) not in ((3, 4) if fourth else (3,)):
            raise ProblemError(
                "graph.arcs: expected the columns from, to, cost and perhaps capacity, got "
                f"{shown(labels)}; pass a matrix of costs as costs="
            )
        found = [0, 1, 2, 3 if len(labels) > 3 else None]
    if len(set(labels)) < len(labels):
        raise ProblemError("graph.arcs: two of its columns have the same heading")
    tails, heads, costs, most = (None if at is None else frame[labels[at]] for at in found)
    if most is not None:  # an empty cell is no capacity
        most = np.asarray(most)
        most = np.where(most != most, np.inf, most) if most.dtype.kind in "fO" else most
    table = arc_table(np.asarray(tails), np.asarray(heads), np.asarray(costs), most, listed)
    spare = [str(label) for at, label in enumerate(labels) if at not in found]
    return replace(table, notes=(f"graph.arcs: not used: {', '.join(spare)}",) if spare else ())


def _networkx(graph: Any) -> ArcTable:
    edges = list(graph.edges(data=True))
    unweighted, notes = [data for *_, data in edges if "weight" not in data], []
    others = {key for data in unweighted for key, x in data.items() if isinstance(x, Real)}
    if 0 < len(unweighted) < len(edges) or (others := others - {"capacity"}):
        named = f"; {', '.join(sorted(map(str, others)))} is not used" if others else ""
        notes.append(f"graph.arcs: {len(unweighted):,} edges have no weight, and cost 1{named}")
    if not graph.is_directed():
        edges += [(head, tail, data) for tail, head, data in edges if head != tail]
    table = arc_table(
        [edge[0] for edge in edges],
        [edge[1] for edge in edges],
        [edge[2].get("weight", 1) for edge in edges],
        [edge[2].get("capacity") for edge in edges],
        Nodes(list(graph)),
        lambda index: f"graph.arcs: the edge {shown(edges[index][:2])}",
    )
    return replace(table, notes=tuple(notes))
