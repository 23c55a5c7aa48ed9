"""What `sos` would cost on a problem, and the degree that it takes unless told."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ddot_model.errors import Unavailable
from ddot_model.problem import Problem
from formulations.sos.effort import Effort
from formulations.sos.program import SosProgram, build_program
from formulations.sos.stages import Stages, is_steady

#: Estimated seconds up to which a solve counts as cheap.
CHEAP = 5.0
#: Degree 2 sees only means and covariances, so degree 4 is worth this much longer a wait.
_WORTH_DEGREE_FOUR = 60.0
#: Unless the user chose the degree, a program that would take longer than this is declined.
_HOPELESS = 3_600.0
_DEFAULT_DEGREES = (4, 6, 8, 10)
#: The sizes up to which Gram matrices may grow to shrink the remainders. A budget may need the
#: smaller ones.
_GROWTH = (45, 21, 10)
#: With more stages than this, sizes are judged by the first alone.
_FEW_STAGES = 12
#: A program is solved ahead of a larger one if it takes at most this share of that one's time.
_AHEAD = 0.4

#: The degree, and the size up to which Gram matrices grow.
Size = tuple[int, int]


@dataclass(frozen=True, eq=False)
class Plan:
    """The programs of one problem. Each is built once, though several steps ask for it."""

    problem: Problem
    effort: Effort
    _samples: dict[Size, tuple[SosProgram, float]] = field(default_factory=dict)

    def check(self) -> None:
        """Raise `Unavailable` if not even the smallest program can be written."""
        self._sample((2, _GROWTH[-1]))

    def at_degree(self, degree: int) -> SosProgram:
        return self._program((degree, _GROWTH[0]))

    def default(self) -> SosProgram:
        """At the highest even degree that is cheap, or hardly dearer than the one before."""
        chosen = (2, _GROWTH[0])
        if (seconds := self._least_seconds(chosen)) > _HOPELESS:
            raise Unavailable(
                f"even degree 2 would take about {seconds / 3600:,.0f} h; give the degree to run it"
            )
        for degree in self._degrees:
            allowed = _WORTH_DEGREE_FOUR if degree == 4 else CHEAP / 2
            allowed = max(allowed, 1.2 * self._least_seconds(chosen))
            if not self._fits((degree, _GROWTH[0]), allowed, self._least_seconds):
                break
            chosen = (degree, _GROWTH[0])
        return self._program(chosen)

    def within_budget(self) -> SosProgram:
        """The highest degree that fits the budget, with quicker programs to be solved first."""
        run, sizes, growths = self.effort.run, [(2, _GROWTH[-1])], list(_GROWTH)
        run.require_budget(self._seconds(sizes[0]))
        allowed = run.budget / (1 + _AHEAD)
        for degree in (2, *self._degrees):
            while growths and not self._fits((degree, growths[0]), allowed, self._seconds):
                del growths[0]
            if not growths:
                break
            sizes.append((degree, growths[0]))
        kept = [sizes.pop()]
        for size in reversed(sizes):
            if self._seconds(size) <= _AHEAD * self._seconds(kept[-1]):
                kept.append(size)
        # Degree 2 settles many convex problems, and most of those that are infeasible.
        if kept[-1][0] > 2 and sum(map(self._seconds, [*kept, sizes[0]])) <= run.budget:
            kept.append(sizes[0])
        last, *earlier = map(self._program, kept)
        return replace(last, quicker=tuple(reversed(earlier)))

    @property
    def _degrees(self) -> tuple[int, ...]:
        return _DEFAULT_DEGREES if self._stages.states.bounded.any() else ()

    @property
    def _sampled(self) -> bool:
        """Whether the samples take all stages to be like the first, though they are not."""
        return self.problem.steps > _FEW_STAGES and not is_steady(self.problem)

    def _fits(self, size: Size, seconds: float, estimate: Callable[[Size], float]) -> bool:
        if estimated_seconds(self._stages.least_blocks(size[0])) > seconds:
            return False
        built = [building for _, building in self._samples.values()]
        # Planning must stay a small part of the whole, and each sample is dearer than the last.
        if size not in self._samples and sum(built) + 3 * max(built) > max(seconds / 3, CHEAP / 2):
            return False
        try:
            return estimate(size) <= seconds
        except Unavailable:
            return False

    def _least_seconds(self, size: Size) -> float:
        return estimated_seconds(self._sample(size)[0].block_sizes)

    def _seconds(self, size: Size) -> float:
        """The time to solve the program, and to build the stages that its sample lacks."""
        program, building = self._sample(size)
        rest = (building + self._stages.seconds) * self.problem.steps * self._sampled
        return self._least_seconds(size) + _coupling_seconds(program) + rest

    def _sample(self, size: Size) -> tuple[SosProgram, float]:
        """The program or a quicker one to build of the same size, and the seconds that went in."""
        if size not in self._samples:
            stages, before = self._stages, self.effort.seconds
            program = build_program(self.problem, stages, *size, self.effort)
            self._samples[size] = program, self.effort.seconds - before
        return self._samples[size]

    def _program(self, size: Size) -> SosProgram:
        sample, _ = self._sample(size)  # refuses what is too large before every stage is built
        if not self._sampled:
            return sample
        return build_program(self.problem, self._all_stages, *size, self.effort)

    @cached_property
    def _stages(self) -> Stages:
        return Stages.of(self.problem, self.effort, first_only=self._sampled)

    @cached_property
    def _all_stages(self) -> Stages:
        return Stages.of(self.problem, self.effort)


def _coupling_seconds(program: SosProgram) -> float:
    """What comes on top where the Gram matrices of one identity fill in each other's rows."""
    total = 0.0
    for each in (inequality for stage in program.stages for inequality in stage):
        triangles = [math.comb(len(block.basis) + 1, 2) for block in each.blocks]
        total += sum(triangles) ** 2 - sum(count**2 for count in triangles)
    return 1.5e-6 * total


def estimated_seconds(blocks: Sequence[int]) -> float:
    """Roughly the CPU time of Clarabel on one core, if the Gram matrices were unrelated."""
    sizes = np.array(blocks, dtype=np.float64)
    triangles = sizes * (sizes + 1) / 2
    return float((5e-3 + 2.2e-6 * triangles**2 + 6e-10 * triangles**3).sum())
