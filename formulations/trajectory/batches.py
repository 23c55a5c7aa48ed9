"""Many starts of the nonlinear program at once, for those that do not need IPOPT itself."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ddot_model.problem import Problem
from formulations.landscape.scales import Scales
from formulations.trajectory.barrier import Barrier
from formulations.trajectory.curves import Candidate
from formulations.trajectory.interior import local_optima
from formulations.trajectory.nonlinear import TOLERANCES, NonlinearPairs
from formulations.trajectory.restoration import Restoration

#: A factorisation in symbols takes about steps * (2 states + controls)^3 operations. Beyond this
#: many, writing it down takes longer than it is likely to save.
_MOST_OPERATIONS = 1e5


@dataclass(frozen=True, eq=False)
class Batches:
    """Solves the program of `pairs`, to the same tolerances."""

    problem: Problem
    scales: Scales
    pairs: NonlinearPairs

    def solve(
        self, starts: Sequence[Candidate], stopped: Callable[[], bool]
    ) -> list[Candidate | None]:
        """For each start its local optimum, or None if it is left to IPOPT.

        A spare start comes back as it is if the constraints cannot be met near it, nor near where
        its steps stall.
        """
        results: list[Candidate | None] = [None] * len(starts)
        free = [i for i, each in enumerate(starts) if not self.scales.held(each.controls).any()]
        if not (self._suited and free):
            return results
        pairs, program = self.pairs, self.pairs.program
        guesses = np.array([pairs.guess(starts[i]) for i in free])
        ends = np.array([starts[i].states[[0, -1]].ravel() for i in free])
        last, found = local_optima(self._barrier, guesses, ends, stopped)
        rows = program.equations.numel() + program.inequalities.numel()
        points, prices = last[:, : guesses.shape[1]], last[:, -rows:]
        (slopes,) = pairs.slopes(points, ends, prices)
        for row in np.flatnonzero(found):
            i = free[row]
            results[i] = pairs.unpacked(starts[i], points[row], prices[row], slopes[row])

        hopeless = ~found & [starts[i].spare for i in free] & (program.inequalities.numel() == 0)
        for places in (points, guesses):
            if (asked := np.flatnonzero(hopeless)).size:
                hopeless[asked] = self._restoration.infeasible(places[asked], ends[asked], stopped)
        for row in np.flatnonzero(hopeless):
            results[free[row]] = starts[free[row]]
        return results

    @cached_property
    def _suited(self) -> bool:
        """Whether the program is small, has room within its bounds, and can reach its ends."""
        n, m, steps = len(self.problem.states), len(self.problem.controls), self.problem.steps
        roomy = bool((self.pairs.program.lower < self.pairs.program.upper).all())
        steerable = self.problem.target is None or steps * m >= n
        return roomy and steerable and steps * (2 * n + m) ** 3 <= _MOST_OPERATIONS

    @cached_property
    def _barrier(self) -> Barrier:
        return Barrier(self.pairs.program, TOLERANCES)

    @cached_property
    def _restoration(self) -> Restoration:
        return Restoration(self.pairs.program)
