"""Finding the plan: by a table on the line, between points, or between quantised densities."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ddot_model.marginals.simple import Points
from ddot_model.problem import Problem
from ddot_model.values import Floats
from formulations.core.run import Run
from formulations.landscape.jumps import has_jumps, jumps_at_a_seam, special_at_rest
from formulations.landscape.scales import Scales, likely_ends
from formulations.landscape.smoothness import kink_on_a_path
from formulations.landscape.wells import find_wells
from formulations.trajectory import line_graph
from formulations.trajectory.clouds import Cloud
from formulations.trajectory.exact_guide import ExactGuide
from formulations.trajectory.lattice_guide import LatticeGuide
from formulations.trajectory.line_plan import line_plan
from formulations.trajectory.matching import too_little
from formulations.trajectory.plan import Plan
from formulations.trajectory.planning import FEW_PAIRS, Planner
from formulations.trajectory.program import TrajectoryProgram, ends_of
from formulations.trajectory.quantising import quantise
from formulations.trajectory.search import Guide, PairByPair, Search
from formulations.trajectory.starts import Starts, Wells
from formulations.trajectory.tails import tails
from formulations.trajectory.verification import forbidden_mass
from formulations.trajectory.workers import PairProblem, Workers

_COARSER, _CLOUD, _UNSEEN = 4, 2**16, 1e-3
#: As a guide, the graph on the line is built anew for each pair, so it is kept small.
_GUIDE_NODES = 96


class Answer(NamedTuple):
    """The plan and the points that it joins.

    Attributes
    ----------
    error
        What quantising may have changed.
    blind
        Whether the search may miss jumps.
    unrouted
        The mass of a density, far from all its points, for which no trajectory was found.
    offset
        The terminal cost of a target that is a density, less that of its points.
    prices
        For each side constraint, what a unit more of its bound saves each unit of mass.
    """

    plan: Plan
    sources: Points
    targets: Points
    search: Search
    error: float = 0.0
    blind: bool = False
    unrouted: float = 0.0
    offset: float = 0.0
    prices: Floats | None = None


def solve(program: TrajectoryProgram, run: Run) -> Answer | str:
    """The plan, or why there can be none."""
    problem, rng = program.problem, np.random.default_rng(program.seed)
    ends = ends_of(program, rng, _CLOUD)
    if witness := too_little(problem) or forbidden_mass(problem, ends):
        return witness
    answer = _answer(program, ends, rng, run)
    if problem.terminal_cost is None or isinstance(ends[1], Points):
        return answer
    costs, of_points = (
        problem.final_cost(problem.system.wrap(each.points)) for each in (ends[1], answer.targets)
    )
    # A heavy tail costs about as much beyond the cloud as in its dearest points.
    tail = np.sort(np.abs(costs - np.median(costs)))[-4:].sum() / len(costs)
    error = answer.error or answer.plan.doubt
    return answer._replace(
        offset=float(costs.mean() - answer.targets.weights @ of_points),
        error=error + float(3 * ends[1].noise * costs.std() + tail),
    )


def _answer(
    program: TrajectoryProgram,
    ends: tuple[Points | Cloud, Points | Cloud],
    rng: np.random.Generator,
    run: Run,
) -> Answer:
    problem = program.problem
    x, y = (each.points[rng.permutation(len(each.points))[:1000]] for each in ends)
    reached = likely_ends(problem, x[:100]) if problem.target is None else y
    scales = Scales.of(
        problem, np.concatenate([np.resize(each, (1000, each.shape[1])) for each in (x, reached)])
    )
    if not program.convex:
        scales = replace(scales, special=special_at_rest(problem, scales))
    sizes = np.concatenate([np.maximum(each.std(axis=0), 1e-3 * scales.states) for each in (x, y)])
    many = program.quantised or program.sources * program.targets > FEW_PAIRS
    pairs = PairProblem(problem, scales, run.solver, dict(run.solver_options), many)
    with Workers(pairs, run) as workers:
        search = Search(workers, Starts(problem, scales, rng), sizes, program.convex)
        if problem.limits:
            found = _limited(program, ends, search, run)
            return found._replace(blind=jumps_at_a_seam(problem, scales))
        if not program.convex:
            wells = Wells(problem, scales, find_wells(problem, scales))
            if line_graph.applies(problem) and kink_on_a_path(problem):
                line = line_graph.Line(problem, scales, wells, line_graph.usual_nodes(problem))
                first, last = (each if isinstance(each, Points) else None for each in ends)
                return Answer(*line_plan(line, (first, last), search, run), search)
            search.guides = _guides(problem, scales, wells)
        search.survey(x, y)
        sources, targets = ends
        if isinstance(sources, Points) and isinstance(targets, Points):
            answer = Answer(Planner(search, sources, targets, run).plan(), sources, targets, search)
        else:
            answer = _estimate(program, ends, search, run)
            if answer.plan.routed:
                far = tails(ends, (answer.sources, answer.targets), answer.plan, search)
                answer = answer._replace(error=answer.error + far.error, unrouted=far.unrouted)
        if scales.special.any():
            curves = search.with_best_patterns(answer.plan.curves)
            answer = answer._replace(plan=answer.plan._replace(curves=curves))
        return answer._replace(blind=not program.convex and has_jumps(problem, scales))


def _limited(
    program: TrajectoryProgram,
    ends: tuple[Points | Cloud, Points | Cloud],
    search: Search,
    run: Run,
) -> Answer:
    """Under side constraints. A density is solved for twice, as in `_estimate`."""
    from formulations.trajectory.limits import limited_plan

    answers = []
    for count in (program.samples // _COARSER, program.samples)[not program.quantised :]:
        sources, targets, error = ends[0], ends[1], 0.0
        if not (isinstance(sources, Points) and isinstance(targets, Points)):
            sources, targets, error = quantise(program.problem, ends, search.model(), count)
        plan, prices = limited_plan(search, sources, targets, dict(run.solver_options))
        answers.append(Answer(plan, sources, targets, search, error + plan.doubt, prices=prices))
    first, last = answers[0], answers[-1]
    if first.plan.routed and not last.plan.routed and run.should_stop():
        return first._replace(error=first.error + abs(first.plan.cost) / 3)
    change = abs(last.plan.cost - first.plan.cost) / (1 if first.plan.routed else 3)
    return last._replace(error=last.error + change)


def _guides(problem: Problem, scales: Scales, wells: Wells) -> list[Guide]:
    if line_graph.applies(problem):
        line = line_graph.Line(problem, scales, wells, _GUIDE_NODES)
        return [PairByPair(wells.starts), PairByPair(line.starts)]
    # Exact paths matter where a region can block the way; elsewhere they only cost time.
    exact = ExactGuide.of(problem, scales) if problem.forbidden else None
    guides: list[Guide] = [PairByPair(each.starts) for each in (wells, exact) if each is not None]
    lattice = LatticeGuide.of(problem, scales)
    return guides if lattice is None else [*guides, lattice]


def _estimate(
    program: TrajectoryProgram,
    ends: tuple[Points | Cloud, Points | Cloud],
    search: Search,
    run: Run,
) -> Answer:
    """Solve with a quarter of the points and then with all; the change is part of the error."""
    problem, answers = program.problem, []
    coarse = ends_of(program, search.starts.rng, _CLOUD // _COARSER)
    for each, count in ((coarse, program.samples // _COARSER), (ends, program.samples)):
        model = search.model()
        sources, targets, error = quantise(problem, each, model, count)
        enough = max(error / 2, 2e-5 * abs(model.level)) + 1e-9 * search.starts.scales.cost
        plan = Planner(search, sources, targets, run, enough).plan()
        # Where there are several basins, a small part of the mass may have one that no start found.
        error += plan.doubt + _UNSEEN * search.rugged * float(
            plan.masses @ np.abs([c.cost for c in plan.curves])
        )
        answers.append(Answer(plan, sources, targets, search, error))
        if run.should_stop() or not search.curves:
            break
    routed = [each for each in answers if each.plan.routed]
    if len(routed) == 2:
        # The bias falls like count^(-2/states), and no faster than 1/count for a kinked c.
        ratio = _COARSER ** min(1, 2 / len(problem.states)) - 1
        change = abs(routed[1].plan.cost - routed[0].plan.cost)
        return routed[1]._replace(error=routed[1].error + change / min(ratio, 2))
    if routed and (routed[0] is answers[-1] or run.should_stop()):
        return routed[0]._replace(error=3 * routed[0].error)
    return answers[-1]
