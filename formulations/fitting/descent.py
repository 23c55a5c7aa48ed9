"""The order of the coarse solves: from the whole box to ever finer regions."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ddot_model.features import has_additions
from ddot_model.problem import Problem
from ddot_model.structure.linear_quadratic import has_degree
from ddot_model.values import Floats
from formulations.fitting.boxes import growing_boxes
from formulations.fitting.survey import (
    Plan,
    Survey,
    open_layers,
)
from formulations.fitting.trials import Level
from formulations.graph.flow import measures
from formulations.graph.layout import Layout
from formulations.graph.resolution import unresolved

#: Nodes in a layer of the first solve: for one state, and for more.
_FIRST = (500, 800)
#: Each solve has this many times the nodes of the one before, and at least the second.
GROWTH, _NEARLY = 2.0, 1.3
_MOST_REPEATS = 5
#: Wider boxes in a row that may bring no gain: for one state, and for more.
_PATIENCE = (4, 2)
#: Two values that differ by less than this, relative, are as good as each other.
_CLOSE = 5e-3
#: A wider box is used if more than this share of the mass leaves the narrower one.
_BEYOND = 1e-5


@dataclass(frozen=True, eq=False)
class Descent:
    """The coarse solves so far, the plan that they lead to, and the count of the last.

    `searched` is the widest box that was tried.
    """

    plan: Plan
    searched: Floats
    levels: tuple[Level, ...] = ()
    count: float = 0.0

    @property
    def converged(self) -> bool:
        """Whether the value stands still. If the mass is hemmed in, it must after a widening."""
        return len(self.levels) > 1 and self.plan.widenings != 1 and close(*self.levels[-2:])


def descents(survey: Survey, last: float) -> Iterator[Descent]:
    """Ever finer solves, up to `last` nodes in a layer. The first to be yielded may have none."""
    count, repeats = min(_FIRST[len(survey.space.walls) > 1], last), 0
    descent = _on_whole_boxes(survey, count)
    yield descent
    while not survey.run.should_stop():
        finest = count * _NEARLY > last
        # The solve on the whole box is never the last, nor one that was hemmed in twice running.
        only_whole = finest and not repeats and len(descent.levels) == 1 and survey.open_layers
        hemmed = descent.plan.widenings >= (2 if finest else 1)
        if (hemmed or only_whole) and repeats < _MOST_REPEATS:
            repeats += 1
        elif finest:
            return
        else:
            count = min(count * GROWTH, last)
        survey.run.progress(f"fitting the grid: {count:,.0f} nodes in each layer")
        if (level := survey.level(survey.layout(descent.plan, count))) is not None:
            earlier = [each for each in descent.levels if differ(each.layout, level.layout)]
            plan = survey.next_plan(descent.plan, level)
            descent = Descent(plan, descent.searched, (*earlier, level), count)
            yield descent


def _on_whole_boxes(survey: Survey, count: float) -> Descent:
    """The best solve on any of the growing boxes.

    A cheaper way may lie further out even if the mass has room, unless all is quadratic. So
    they grow until that has brought no gain a few times, and finite walls are always tried.
    """
    boxes = [*growing_boxes(survey.problem, survey.space, survey.ends)]
    patience = 1 if is_plain_quadratic(survey.problem) else _PATIENCE[len(survey.space.walls) > 1]
    best: tuple[Plan, Level] | None = None
    in_vain, widest = 0, boxes[0]
    for box in boxes if survey.open_layers else boxes[:1]:
        if survey.run.should_stop() or (in_vain >= patience and (box != survey.space.walls).any()):
            continue
        survey.run.progress("fitting the grid: the whole box")
        plan, widest = survey.whole_plan(box), box
        level = survey.level(survey.layout(plan, count))
        if level is not None and (best is None or _gains(level, best[1], survey)):
            best, in_vain = (plan, level), 0
        elif best is not None or survey.problem.max_density is None:  # a crowd needs room
            in_vain += 1
    if best is None:
        return Descent(survey.whole_plan(boxes[:2][-1]), widest)
    return Descent(survey.next_plan(*best), widest, (best[1],), count)


def is_plain_quadratic(problem: Problem) -> bool:
    """Whether the dynamics are linear and the cost quadratic, with nothing in the way."""
    in_the_way = problem.forbidden or problem.periodic or problem.limits
    quadratic = problem.matrices is not None and has_degree([problem.terminal], problem.system.x, 2)
    return quadratic and not in_the_way


def _gains(level: Level, before: Level, survey: Survey) -> bool:
    """Cells that swallow both marginals make any transport look cheap, and do not count."""
    blurred = survey.space.round_numbers and any(unresolved(level.graph, None))
    if blurred or level.value >= before.value or close(level, before):
        return False
    return not has_additions(survey.problem) or _goes_beyond(level, before)


def _goes_beyond(level: Level, before: Level) -> bool:
    """Whether its mass uses the wider box. Wider cells alone can ease a limit, which is no gain."""
    masses = measures(level.graph, level.flow)
    for k in open_layers(level.graph):
        old, new = before.graph.layers[k].lattice, level.graph.layers[k].lattice
        assert old is not None and new is not None
        distances = np.abs(new.points - np.clip(new.points, *old.box.T))
        if masses[k][(distances > new.spacing / 2).any(axis=1)].sum() > _BEYOND * masses[k].sum():
            return True
    return False


def differ(first: Layout, second: Layout) -> bool:
    """Whether their spacings differ. Round ones may not, and equal values then show nothing."""
    pairs = zip(first.lattices, second.lattices, strict=True)
    return any(a and b and not np.allclose(a.spacing, b.spacing, 0.02, 0) for a, b in pairs)


def close(first: Level, second: Level) -> bool:
    """A limit on a probability errs in proportion to the spacing, so it must agree better."""
    limited = any(rows.name == "limit" for rows in second.graph.sides.kinds)
    return abs(first.value - second.value) <= _CLOSE / (4 if limited else 1) * abs(second.value)
