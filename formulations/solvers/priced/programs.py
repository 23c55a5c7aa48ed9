"""The terms of a staged graph, added to any program that moves mass between its end layers.

An end that is not simply fixed gets a variable for its measure, `sent` or `ended`, and the
constraints of its term. Each inequality gets a slack variable and is written with a minus sign,
so that its multiplier is a price that is not negative. The dual of the result is the Bellman LP
with the conjugate of each term.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse

from ddot_model.values import Floats, Indices
from formulations.graph.stage import Arcs
from formulations.graph.staged import StagedGraph
from formulations.solvers.program import Family, LinearProgram

#: A limit on a mass is cut to this many times all that can move, where it still never binds.
_AMPLE = 2.0
#: For each end: its measure, the dual's constraint for that, and its limit.
_END_NAMES = (("sent", "start", "supply"), ("ended", "end", "room"))


class Penalty(NamedTuple):
    """weight * KL(x[columns] | masses) is added to the cost of a minimising program."""

    columns: slice
    masses: Floats
    weight: float


class Entropy(NamedTuple):
    """weight * x log(x / the total of its group) is added for each of the first variables."""

    groups: Indices
    weight: float


@dataclass(frozen=True, eq=False)
class TermProgram:
    """A program in its minimising form, and whether it is meant as that or as its `dual`.

    The variables and the rows of the program that it was made from come first. `price_rows` are
    the rows of the side constraints.
    """

    minimum: LinearProgram
    dual: bool
    penalties: tuple[Penalty, ...]
    price_rows: slice
    entropy: Entropy | None = None

    @property
    def curved(self) -> bool:
        return bool(self.penalties) or self.entropy is not None

    def with_entropy(
        self, weight: float, groups: Indices, discounts: Floats | float
    ) -> "TermProgram":
        """With the entropy of how each group shares out its mass, less the `discounts`."""
        costs = self.minimum.objective.copy()
        costs[: len(groups)] -= discounts
        entropy = Entropy(np.unique(groups, return_inverse=True)[1], weight)
        return replace(self, minimum=replace(self.minimum, objective=costs), entropy=entropy)

    @property
    def written(self) -> LinearProgram:
        """The program as it is meant, without its penalties."""
        return self.minimum.dual() if self.dual else self.minimum

    def prices(self, multipliers: Floats | None) -> Floats | None:
        return None if multipliers is None else multipliers[self.price_rows]


@dataclass
class _Growing:
    """A minimising program to which families of rows and columns are added."""

    core: LinearProgram
    limits: list[Floats] = field(default_factory=list)
    objective: list[Floats] = field(default_factory=list)
    entries: list[tuple[Indices, Indices, Floats]] = field(default_factory=list)
    rows: list[tuple[Family, str]] = field(default_factory=list)
    columns: list[tuple[Family, str]] = field(default_factory=list)

    def add_rows(self, family: Family, multiplier: str, limits: Floats) -> Indices:
        first = sum(map(len, self.limits))
        self.rows.append((family, multiplier))
        self.limits.append(limits)
        return first + np.arange(len(limits))

    def add_columns(self, family: Family, constraint: str, costs: Floats) -> Indices:
        first = sum(map(len, self.objective))
        self.columns.append((family, constraint))
        self.objective.append(costs)
        return first + np.arange(len(costs))

    def put(self, rows: Indices, columns: Indices, values: Floats | float) -> None:
        own_rows, own_columns, own_values = np.broadcast_arrays(rows, columns, values)
        self.entries.append((own_rows, own_columns, own_values))

    def at_most(self, name: str, index: Indices, bounds: Floats) -> Indices:
        """Rows that say -(what is put there) - slack = -bound."""
        rows = self.add_rows(Family(name, index), f"{name}_price", -bounds)
        slacks = self.add_columns(
            Family(f"{name}_left", index), f"{name}_sign", np.zeros(len(rows))
        )
        self.put(rows, slacks, -1.0)
        return rows

    def program(self) -> LinearProgram:
        core, limits, objective = self.core, *map(np.concatenate, (self.limits, self.objective))
        rows, columns, values = map(np.concatenate, zip(*self.entries, strict=True))
        return LinearProgram(
            "minimise",
            objective,
            sparse.csc_array((values, (rows, columns)), shape=(len(limits), len(objective))),
            limits,
            variables=(*core.variables, *(family for family, _ in self.columns)),
            constraints=(*core.constraints, *(family for family, _ in self.rows)),
            multipliers=(*core.multipliers, *(name for _, name in self.rows)),
            dual_constraints=(*core.dual_constraints, *(name for _, name in self.columns)),
        )


def with_terms(
    core: LinearProgram,
    graph: StagedGraph,
    end_rows: tuple[Indices, Indices],
    usage: sparse.csc_array | None = None,
) -> TermProgram:
    """`core` in either form, written for exact ends, with the graph's own terms.

    `end_rows` are its rows of the sources and of the sinks, and `usage` is what each of its
    masses adds to each side constraint.
    """
    dual = core.sense == "maximise"
    core = core.dual() if dual else core
    if graph.classical:
        return TermProgram(core, dual, (), slice(len(core.limits), len(core.limits)))
    growing, penalties, listed = (
        _Growing(core, [core.limits.copy()], [core.objective]),
        [],
        core.rows.tocoo(),
    )
    growing.put(listed.row, listed.col, listed.data)
    ample = _AMPLE * most_mass(graph)
    for side, (end, rows) in enumerate(zip(graph.ends, end_rows, strict=True)):
        costs = graph.final_costs[end.nodes] if side else np.zeros(len(end.nodes))
        if end.kind == "exact" and not costs.any():
            continue
        (measure, constraint, limit), index = _END_NAMES[side], end.nodes[:, None]
        masses = end.masses[end.nodes]
        columns = growing.add_columns(Family(measure, index), constraint, costs)
        growing.limits[0][rows] = 0.0
        growing.put(rows, columns, 1.0 if side else -1.0)
        if end.kind == "exact":
            growing.put(growing.add_rows(Family("met", index), "met_price", masses), columns, 1.0)
        elif end.kind == "at-most":
            growing.put(growing.at_most(limit, index, masses.clip(max=ample)), columns, -1.0)
        elif end.kind == "kl":
            penalties.append(Penalty(slice(columns[0], columns[-1] + 1), masses, end.penalty))
        if side == 0 and graph.whole and not graph.matches[1].exact:
            total = growing.add_rows(
                Family("moved", np.zeros((1, 1), np.int64)), "level", np.ones(1)
            )
            growing.put(total, columns, 1.0)
    first = sum(map(len, growing.limits))
    for kind in graph.sides.kinds:
        growing.at_most(
            kind.name,
            kind.index,
            kind.bounds if kind.name == "limit" else kind.bounds.clip(max=ample),
        )
    if usage is not None:
        used = usage.tocoo()
        growing.put(used.row + first, used.col, -used.data)
    return TermProgram(
        growing.program(), dual, tuple(penalties), slice(first, first + len(graph.sides))
    )


def most_mass(graph: StagedGraph) -> float:
    """The most that can move; inf if penalties alone decide that."""
    limits = [float(end.masses.sum()) for end in graph.ends if end.kind == "at-most"]
    return 1.0 if graph.whole else min(limits, default=np.inf)


def end_nodes(graph: StagedGraph) -> tuple[Indices, Indices]:
    """The sources and the sinks, counted among all nodes."""
    return graph.sources, graph.offsets[-2] + graph.sinks


def program_on(graph: StagedGraph, moves: Sequence[Arcs], weight: float = 1.0) -> TermProgram:
    """The flow program on some moves of each stage, whose costs are multiplied by `weight`."""
    costs = np.concatenate([each.costs for each in moves])
    core = LinearProgram(
        "minimise",
        weight * costs,
        graph.incidence(moves),
        graph.supply(),
        variables=(Family("flow", np.empty((len(costs), 0), np.int64)),),
        constraints=(Family("balance", graph.node_index()),),
        multipliers=("v",),
        dual_constraints=("bellman",),
    )
    return with_terms(core, graph, end_nodes(graph), graph.usage(moves))
