"""The flow program on the moves found so far, kept in HiGHS from one solve to the next.

Its terminal values and prices are held in a box. In the primal the box is a pair of columns for
each such row, through which the row may be missed at a price. So the program is feasible as soon
as each node has one move, and is the true one once those columns are empty.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse

from ddot_model.values import Floats
from formulations.core.run import Run
from formulations.graph.flow import Flow, StageFlow, summed
from formulations.graph.priced.upper import allowed_miss
from formulations.graph.stage import Arcs, joined
from formulations.graph.staged import StagedGraph
from formulations.solvers.highs import MASS_SCALE, Matrices, Session
from formulations.solvers.priced.programs import most_mass, program_on

_NO_MOVES = Arcs(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))


class Optimum(NamedTuple):
    """`duals` is the terminal values, then the prices.

    `missed` is the share of the mass in the box's columns, or 0 if that is only rounding.
    """

    value: float
    missed: float
    duals: Floats
    flow: Flow


class Master:
    """Costs count `weight` times, and reach the solver in multiples of `unit`."""

    def __init__(self, graph: StagedGraph, unit: float, weight: float = 1.0) -> None:
        self._graph, self._unit, self._weight = graph, unit, weight
        program = program_on(graph, [_NO_MOVES] * graph.steps)
        linear, last = program.minimum, graph.offsets[-2]
        rows = np.arange(len(linear.limits))
        self._price_rows = program.price_rows
        self._dual_rows = np.concatenate([rows[last : graph.offsets[-1]], rows[program.price_rows]])
        self._boxed = np.append(graph.target > 0, np.ones(len(graph.sides), dtype=bool))
        self._scale = MASS_SCALE / (most if np.isfinite(most := most_mass(graph)) else 1.0)
        self._known: list[set[int]] = [set() for _ in graph.stages]
        self._batches: list[list[Arcs]] = []

        box = sparse.eye_array(len(rows), format="csc")[:, self._dual_rows[self._boxed]]
        self._box_size = 2 * box.shape[1]
        self._fixed = count = self._box_size + len(linear.objective)
        self._session = Session(
            Matrices(
                minimise=True,
                objective=np.append(np.zeros(self._box_size), linear.objective / unit),
                rows=sparse.csc_array(sparse.hstack([box, -box, linear.rows], format="csc")),
                floors=linear.limits * self._scale,
                limits=linear.limits * self._scale,
                least=np.zeros(count),
                most=np.full(count, np.inf),
                integer=np.zeros(count, dtype=bool),
            )
        )

    def add(self, offered: Sequence[Arcs]) -> int:
        """Let in those of these moves that are new, and count them."""
        graph, batch = self._graph, []
        for stage, moves, known in zip(graph.stages, offered, self._known, strict=True):
            keys, first = np.unique(moves.tails * stage.shape[1] + moves.heads, return_index=True)
            fresh = np.array([key not in known for key in keys.tolist()], dtype=bool)
            known.update(keys.tolist())
            tails, heads, _ = moves.where(first[fresh])
            batch.append(Arcs(tails, heads, stage.cost(tails, heads)))
        costs = joined(batch).costs
        if len(costs):
            gap = sparse.csc_array((self._price_rows.start - graph.offsets[-1], len(costs)))
            columns = sparse.vstack([graph.incidence(batch), gap, -graph.usage(batch)], "csc")
            self._session.add_columns(self._weight * costs / self._unit, columns)
            self._batches.append(batch)
        return len(costs)

    def solve(self, centre: Floats, radius: float, run: Run) -> Optimum | None:
        """The optimum with the duals within `radius` of `centre`; None if none was found."""
        centre = centre[self._boxed]
        self._session.set_first_costs(np.append(centre + radius, radius - centre) / self._unit)
        answer = self._session.solve(replace(run, max_iterations=None))
        if answer.status != "optimal" or answer.primal is None or answer.dual is None:
            return None
        masses, first = answer.primal / self._scale, self._fixed
        parts: list[list[StageFlow]] = [[StageFlow(*_NO_MOVES)] for _ in self._known]
        for batch in self._batches:
            for own, (tails, heads, _) in zip(parts, batch, strict=True):
                part = StageFlow(tails, heads, masses[first : (first := first + len(tails))])
                own.append(part.where(part.masses > 0))
        flow = tuple(map(summed, parts))
        missed = float(np.abs(answer.primal[: self._box_size]).sum()) / MASS_SCALE
        return Optimum(
            answer.value * self._unit / self._scale,
            missed if missed > allowed_miss(self._graph) / 2 else 0.0,
            answer.dual[self._dual_rows] * self._unit,
            flow,
        )
