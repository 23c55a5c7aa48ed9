"""The saddle point of any staged graph, on some of its moves.

    min over x, max over y of    <costs, x> + h(x) + <y, limits - rows x>

The masses x are those of the moves, then the first measure, then the last. The multipliers y are
the values v, then the level of a fixed total, then the side constraints' prices, which are not
negative. h holds the moves' masses at 0 or above, and has the convex term of each end.
"""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sparse
from scipy.special import wrightomega

from ddot_model.values import Floats
from formulations.graph.sides import one_in_each
from formulations.graph.stage import Arcs
from formulations.graph.staged import StagedGraph


class Saddle:
    """`ends` are the places of the two end measures in x, and `prices` that of the prices in y."""

    def __init__(self, graph: StagedGraph, moves: Sequence[Arcs]) -> None:
        nodes, (first, last) = int(graph.offsets[-1]), graph.ends
        count, starts = sum(len(each.costs) for each in moves), len(first.nodes)
        self.graph, self.moves = graph, moves
        self.ends = slice(count, count + starts), slice(count + starts, None)
        self.prices = slice(nodes + 1, None)
        totalled = graph.whole and "exact" not in (first.kind, last.kind)
        blocks = [
            [
                graph.incidence(moves),
                -one_in_each(first.nodes, nodes),
                one_in_each(graph.offsets[-2] + last.nodes, nodes),
            ],
            [None, sparse.csr_array(np.full((1, starts), float(totalled))), None],
            [-graph.usage(moves), None, None],
        ]
        self.rows = sparse.csr_array(sparse.block_array(blocks))
        self.columns = sparse.csr_array(self.rows.T)
        self.limits = np.concatenate([np.zeros(nodes), [float(totalled)], -graph.sides.bounds])
        self.costs = np.concatenate(
            [*(each.costs for each in moves), np.zeros(starts), graph.final_costs[last.nodes]]
        )
        self._least, self._most = np.zeros(len(self.costs)), np.full(len(self.costs), np.inf)
        for end, place in zip(graph.ends, self.ends, strict=True):
            if end.kind in ("exact", "at-most"):
                self._most[place] = end.masses[end.nodes]
            if end.kind == "exact":
                self._least[place] = end.masses[end.nodes]

    def proximal(self, x: Floats, steps: Floats) -> Floats:
        """The z that minimises h(z) + sum of (z - x)^2 / (2 steps)."""
        z = np.minimum(np.maximum(x, self._least), self._most)
        for end, place in zip(self.graph.ends, self.ends, strict=True):
            if end.kind == "kl":  # z + s log(z / b) = x, where s is the step times the penalty
                s = steps[place] * end.penalty
                z[place] = s * wrightomega(x[place] / s + np.log(end.masses[end.nodes] / s))
        return z

    def misses(self, x: Floats) -> Floats:
        """By how much each row is broken."""
        misses = self.limits - self.rows @ x
        misses[self.prices] = misses[self.prices].clip(min=0)
        return np.abs(misses)

    def objective(self, x: Floats) -> float:
        """The cost of these masses, whether or not they keep the rows."""
        total = float(self.costs @ x)
        for end, place in zip(self.graph.ends, self.ends, strict=True):
            measure = np.zeros(len(end.masses))
            measure[end.nodes] = x[place]
            total += end.cost(measure)[0]
        return total
