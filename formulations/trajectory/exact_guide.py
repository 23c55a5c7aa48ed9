"""Starts from the cheapest path on a coarse grid, for dynamics that are solved for the controls.

Every move of such a path is real, so it finds its way through gaps that a grid of controls misses.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ddot_model.problem import Problem
from ddot_model.structure.actuation import Actuation
from ddot_model.values import Floats
from formulations.graph.lattice import Lattice
from formulations.landscape.scales import Scales
from formulations.landscape.wells import search_box
from formulations.trajectory.curves import Candidate

#: The most nodes, the most moves to store, and the most to go through for one pair.
_MOST_NODES, _MOST_STORED, _MOST_SWEPT = 1_000, 1e6, 8e6
_FEWEST_ON_AN_AXIS = 9
#: A sweep takes this many rows of a table at a time, which stay in the cache.
_ROWS = 48


@dataclass(frozen=True, eq=False)
class ExactGuide:
    """`tables` has the cost of each move between `nodes`, for all stages but the first and last.

    A free end has a table for the last stage too, and the terminal cost of each node in `final`.
    """

    actuation: Actuation
    nodes: Floats
    tables: list[Floats]
    final: Floats | None = None

    @classmethod
    def of(cls, problem: Problem, scales: Scales) -> "ExactGuide | None":
        """The guide, if the problem allows one."""
        n, inner = len(problem.states), range(1, problem.steps + 1 - len(problem.marginals))
        if n > 3 or problem.steps == 1 or problem.periodic or problem.actuation is None:
            return None
        distinct = inner[:1] if problem.system.time_invariant else inner
        moves = min(_MOST_STORED / max(len(distinct), 1), _MOST_SWEPT / problem.steps)
        if (count := int(min(_MOST_NODES, np.sqrt(moves)) ** (1 / n) + 1e-9)) < _FEWEST_ON_AN_AXIS:
            return None
        nodes = Lattice(search_box(problem, scales), (count,) * n, problem.system.periodic).points
        tables = [_costs(problem.actuation, k, nodes[:, None], nodes) for k in distinct]
        final = problem.final_cost(nodes) if problem.target is None else None
        final = None if final is None else np.where(np.isfinite(final), final, np.inf)
        return cls(problem.actuation, nodes, tables * (len(inner) // max(len(distinct), 1)), final)

    def starts(self, x: Floats, y: Floats) -> Iterator[Candidate]:
        last = len(self.tables) + 1
        to_go = [_costs(self.actuation, last, self.nodes, y) if self.final is None else self.final]
        for table in reversed(self.tables):
            blocks = (table[first : first + _ROWS] for first in range(0, len(table), _ROWS))
            to_go.append(np.concatenate([(each + to_go[-1]).min(axis=1) for each in blocks]))
        totals = _costs(self.actuation, 0, x, self.nodes) + to_go.pop()
        if np.isinf(totals.min()):
            return
        path = [int(totals.argmin())]
        for table in self.tables:
            path.append(int((table[path[-1]] + to_go.pop()).argmin()))
        states = np.vstack([x, self.nodes[path], *[y] * (self.final is None)])
        controls = np.array(
            [self.actuation.move(k, *states[k : k + 2])[1] for k in range(len(states) - 1)]
        )
        yield Candidate(states, controls, np.zeros(1), np.zeros(2 * len(x)), False)


def _costs(actuation: Actuation, k: int, x: Floats, y: Floats) -> Floats:
    costs = actuation.move(k, x, y)[0]
    return np.where(np.isfinite(costs), costs, np.inf)
