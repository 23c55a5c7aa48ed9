"""Starts from dynamic programming on a coarse grid of the states.

The value of ending near y, or a free end's terminal cost, is swept backwards, with the value
function interpolated between nodes. The greedy controls are then run from x on the true dynamics.
That path is rough, but it has weighed all ways round an obstacle or an angle, and all patterns of
doing nothing.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np
import scipy.sparse as sparse

from ddot_model.problem import Problem
from ddot_model.values import Floats
from formulations.graph.lattice import Lattice
from formulations.landscape.scales import Scales
from formulations.landscape.wells import search_box
from formulations.trajectory.curves import Candidate

#: By the number of states, and of controls: the nodes on each axis.
_STATE_NODES, _CONTROL_NODES = (401, 45, 17), (21, 11, 5)
#: The most weights to store, and to apply in one sweep.
_MOST_STORED, _MOST_APPLIED = 4e6, 1.2e7
#: In `Scales.cost`: the prices of ending a spacing from y, and of a move that is not allowed.
_MISS_PRICES, _BARRED = (0.5, 30.0), 1e4
#: In spacings: a path that ends further from y than this is tried again at a higher price.
_NEAR = 2.0
#: The pairs that share a sweep.
_TOGETHER = 16


@dataclass(frozen=True, eq=False)
class LatticeGuide:
    """For each stage, the cost of each control at each node, and the weights of where it leads."""

    problem: Problem
    scales: Scales
    lattice: Lattice
    controls: Floats
    stages: list[tuple[Floats, sparse.csr_array]]

    @classmethod
    def of(cls, problem: Problem, scales: Scales) -> "LatticeGuide | None":
        """The guide, if the problem has few enough states and controls."""
        system, steps = problem.system, problem.steps
        n, m = len(system.x), len(system.u)
        if (
            n > len(_STATE_NODES)
            or m > len(_CONTROL_NODES)
            or (steps == 1 and problem.target is not None)
        ):
            return None
        controls, distinct = _controls(problem, scales), 1 if system.time_invariant else steps
        nodes = min(_MOST_STORED / distinct, _MOST_APPLIED / steps) / len(controls) / 2**n
        if (count := min(_STATE_NODES[n - 1], int(nodes ** (1 / n)))) < 9:
            return None
        lattice = Lattice(search_box(problem, scales), (count,) * n, system.periodic)
        guide = cls(problem, scales, lattice, controls, [])
        stages = [guide._moves(k, lattice.points)[:2] for k in range(distinct)]
        return cls(problem, scales, lattice, controls, stages * (steps // distinct))

    def starts(self, x: Floats, y: Floats) -> Iterator[list[Candidate]]:
        for first in range(0, len(x), _TOGETHER):
            part, free = slice(first, first + _TOGETHER), self.problem.target is None
            yield from self._free_starts(x[part]) if free else self._starts(x[part], y[part])

    def _starts(self, x: Floats, y: Floats) -> Iterator[list[Candidate]]:
        system, steps = self.problem.system, self.problem.steps
        paths = np.empty((len(x), steps + 1, len(system.x)))
        controls, far = np.empty((len(x), steps, len(system.u))), np.ones(len(x), dtype=bool)
        offsets = system.difference(self.lattice.points[:, None], y) / self.lattice.spacing
        distances = self.scales.cost * np.linalg.norm(offsets, axis=2)
        for price in _MISS_PRICES:
            if far.any():
                paths[far], controls[far] = self._greedy(x[far], price * distances[:, far])
                misses = system.difference(y, paths[:, -1])
                far = ~(np.abs(misses / self.lattice.spacing).max(axis=1) <= _NEAR)
        finite = [np.isfinite(each).all() for each in paths]
        paths[:, -1] = np.where(system.periodic, paths[:, -1] + misses, y)
        for path, u, usable in zip(paths, controls, finite, strict=True):
            yield [Candidate(path, u)] if usable else []

    def _free_starts(self, x: Floats) -> Iterator[list[Candidate]]:
        final = self.problem.final_cost(self.lattice.points)
        final = np.where(np.isfinite(final), final, _BARRED * self.scales.cost)
        for path, u in zip(*self._greedy(x, np.tile(final[:, None], len(x))), strict=True):
            yield [Candidate(path, u)] if np.isfinite(path).all() else []

    def _greedy(self, x: Floats, final: Floats) -> tuple[Floats, Floats]:
        """The path and the controls of each pair. The `final` values have a column for each."""
        system, pairs, values = self.problem.system, np.arange(len(x)), [final]
        for costs, weights in self.stages[:0:-1]:
            totals = (weights @ values[-1]).reshape(*costs.shape, len(x))
            totals += costs[:, :, None]
            values.append(totals.min(axis=0))
        states, controls = [x], []
        for k, ahead in enumerate(reversed(values)):
            costs, weights, landings = self._moves(k, system.wrap(states[-1]))
            to_go = (weights @ ahead).reshape(*costs.shape, len(x))[:, pairs, pairs]
            best = (costs + to_go).argmin(axis=0)
            states.append(states[-1] + system.difference(landings[best, pairs], states[-1]))
            controls.append(self.controls[best])
        return np.stack(states, axis=1), np.stack(controls, axis=1)

    def _moves(self, k: int, x: Floats) -> tuple[Floats, sparse.csr_array, Floats]:
        """The costs, the weights and the landings of each control in turn, from all of x."""
        system, u = self.problem.system, self.controls[:, None]
        y, costs = system.step(k, x, u), system.cost(k, x, u)
        barred = system.forbids(k, x, u) | system.forbids_state(k + 1, y)
        barred |= ~(self.lattice.contains(y) & np.isfinite(costs))
        costs = np.where(barred, _BARRED * self.scales.cost, costs)
        return costs, self.lattice.interpolation(y.reshape(-1, y.shape[-1])), y


def _controls(problem: Problem, scales: Scales) -> Floats:
    """A grid of controls that holds rest, and is finest there."""
    half = np.linspace(0, 1, _CONTROL_NODES[len(scales.rest) - 1] // 2 + 1) ** 1.5
    axes = []
    for rest, size, (low, high) in zip(
        scales.rest, scales.controls, problem.system.control_bounds, strict=True
    ):
        below, above = min(size, rest - low), min(size, high - rest)
        axes.append(np.unique(np.append(rest - below * half, rest + above * half)))
    return np.array(list(product(*axes)))
