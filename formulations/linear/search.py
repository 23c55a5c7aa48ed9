"""The search for a choice that splits no mass, and how far its verdict can be believed.

A choice is verified by following it. A bound or an `infeasible` is the solver's word, which counts
only where its tolerances resolve the masses and costs, no option has loosened them, and a second
search with other settings finds no choice that contradicts it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ddot_model.values import Floats
from formulations.core.formulation import SolverFailed
from formulations.core.run import Run
from formulations.graph.flow import Flow, measures
from formulations.graph.priced.upper import side_loads, total_cost
from formulations.graph.staged import StagedGraph
from formulations.runtime import clock
from formulations.solvers.dialects import HIGHS, dialect_of, doubtful_options
from formulations.solvers.priced.programs import TermProgram

#: Sums of masses count as equal up to this, relative.
MASS_TOLERANCE = 1e-11
_MOST_REJECTIONS = 20
#: Costs are capped, which can only lower the bound, where the lightest atom would pay this many
#: units, and at the latest at `_CAP` units.
_DEAR, _CAP = 100.0, 1e6
#: What one unit of cost comes to in the solver's objective.
_OBJECTIVE = 100.0
#: The lightest atom has to weigh this many times what the solver may overlook.
_MARGIN = 100.0
#: The second search: HiGHS by another route than the first. It may take twice as long, or 2 s.
_OTHER_SETTINGS = {"presolve": "off", "mip_feasibility_tolerance": 1e-6}


@dataclass(frozen=True, eq=False)
class UnsplitProgram:
    """A Pyomo model with the binary variables `choose`, and how to read a choice.

    Attributes
    ----------
    write
        The model, given the cost of each entry of `choose` per unit of mass.
    follow
        The flow of the initial mass, given which entries of `choose` are 1.
    relaxation
        The linear program in which mass may split.
    terminal
        The values on the last layer, given the relaxation's multipliers.
    needed
        Of the chosen entries, those that the flow passes through.
    """

    graph: StagedGraph
    costs: Floats
    write: Callable[[Floats], Any]
    follow: Callable[[np.ndarray], Flow]
    relaxation: TermProgram
    terminal: Callable[[Floats], Floats | None]
    needed: Callable[[np.ndarray], np.ndarray] = lambda chosen: chosen


@dataclass(frozen=True)
class Search:
    """A valid choice's flow and cost, if one was found, and what the solver says of the rest.

    Attributes
    ----------
    bound
        The solver's lower bound, from which `slack` has been taken for its tolerances.
    doubt
        Why the solver's word was not taken.
    """

    value: float = math.nan
    flow: Flow | None = None
    bound: float = -math.inf
    slack: float = 0.0
    infeasible: bool = False
    doubt: str | None = None


def search(program: UnsplitProgram, relaxed: float, run: Run) -> Search:
    """The best choice and bound. `relaxed` is the optimum if mass may split, or NaN."""
    sizes, started = np.abs(program.costs), clock.now()
    least = float(sizes[sizes > 0].min()) if sizes.any() else 1.0
    unit = max(abs(relaxed), least * 1e-3) if math.isfinite(relaxed) else least
    found = _search_in(program, unit, run)
    if found.flow is None and not found.infeasible and not run.should_stop():
        found = _with_finer_choice(found, program, unit, run)
    for _ in range(3):
        if found.flow is None or run.should_stop():
            break
        size = total_cost(program.graph, found.flow)[1]
        if size <= 10 * unit or program.costs.max() <= _cap(program.graph) * unit:
            break
        # The choice may have paid a capped cost, so the search is repeated in its unit.
        again = _search_in(program, unit := size / 10, run)
        best = again if again.value <= found.value else found
        found = replace(again, value=best.value, flow=best.flow, infeasible=False)
    if (doubt := _doubt(program.graph, run)) is not None:
        return Search(found.value, found.flow, doubt=doubt)
    if found.infeasible or found.bound > relaxed + run.tol * abs(relaxed) or math.isnan(relaxed):
        return _challenged(found, program, unit, run, clock.now() - started)
    return found


def _with_finer_choice(found: Search, program: UnsplitProgram, unit: float, run: Run) -> Search:
    """Where many choices nearly fit, a finer tolerance tells them apart. Its bound is not used."""
    if dialect_of(run.solver) is not HIGHS or run.solver_options:
        return found
    finer = replace(run, solver_options={"mip_feasibility_tolerance": 1e-9})
    choice = _search_in(program, unit, finer)
    return replace(found, value=choice.value, flow=choice.flow)


def _challenged(
    found: Search, program: UnsplitProgram, unit: float, run: Run, seconds: float
) -> Search:
    """What is left of a verdict once a second search has tried to contradict it."""
    other = replace(run, solver="highs", solver_options=_OTHER_SETTINGS)
    # GLPK and CBC also say "infeasible" when they give up, so that needs more than no objection.
    to_confirm = found.infeasible and dialect_of(run.solver) is not HIGHS
    if not to_confirm and (allowed := max(2.0, 2 * seconds)) < run.seconds_left:
        other = replace(other, started=clock.now(), time_limit=allowed)
    second = Search() if run.should_stop() else _search_in(program, unit, other)
    if second.flow is not None and (found.infeasible or second.value < found.bound):
        doubt = "a second search, on HiGHS, found a choice that contradicts it"
        return Search(second.value, second.flow, doubt=doubt)
    return replace(found, infeasible=second.infeasible) if to_confirm else found


def _search_in(program: UnsplitProgram, unit: float, run: Run) -> Search:
    scale = _OBJECTIVE / unit
    costs = np.minimum(program.costs, _cap(program.graph) * unit) * scale
    flow, bound, infeasible = _choose(program, costs, run)
    value = math.nan if flow is None else total_cost(program.graph, flow)[0]
    if not math.isfinite(bound):
        return Search(value, flow, infeasible=infeasible)
    # Solvers scale large costs down to about 1,000, and apply their tolerances after that.
    size = abs(bound) + max(_OBJECTIVE, float(np.abs(costs).max()) / 1e3)
    slack = dialect_of(run.solver).resolution * size / scale
    return Search(value, flow, bound / scale - slack, slack)


def _lightest(graph: StagedGraph) -> float:
    return float(min(graph.initial[graph.sources].min(), graph.target[graph.sinks].min()))


def _cap(graph: StagedGraph) -> float:
    return min(_CAP, _DEAR / _lightest(graph))


def _doubt(graph: StagedGraph, run: Run) -> str | None:
    """Why the search proves nothing, if it does not."""
    if options := doubtful_options(run):
        return f"the option {options[0]!r} may change what the solver takes as proved"
    if (lightest := _lightest(graph)) < _MARGIN * dialect_of(run.solver).feasibility:
        return f"an atom of mass {lightest:.3g} is too light for the solver's tolerances"
    return None


def _choose(program: UnsplitProgram, costs: Floats, run: Run) -> tuple[Flow | None, float, bool]:
    """A valid choice's flow, the solver's bound, and whether it says that there is no choice."""
    import pyomo.environ as pyo

    from formulations.solvers import pyomo_solving

    model, bound = program.write(costs), -math.inf
    model.rejected = pyo.ConstraintList()
    choices = list(model.choose.values())
    is_choice = [each.parent_component() is model.choose for each in pyomo_solving.variables(model)]
    for _ in range(_MOST_REJECTIONS):
        answer, latest = pyomo_solving.solve_model(model, run, integer=True)
        if answer.status == "infeasible":
            return None, -math.inf, True
        if answer.status == "unbounded":
            raise SolverFailed("it calls the program unbounded")
        bound = max(bound, latest)
        if answer.primal is None:
            break
        chosen = answer.primal[is_choice] > 0.5
        flow = program.follow(chosen)
        if _is_valid(program.graph, flow):
            return flow, bound, False
        if answer.status != "optimal" or run.should_stop():
            break
        # It meets the target only within the solver's tolerance: rule it out, and search on. If no
        # mass was left without an arc, choosing further arcs as well could not mend it.
        complete = _same(flow[-1].masses.sum(), program.graph.initial.sum())
        chosen = program.needed(chosen) if complete else chosen
        changes = (
            1 - each if yes else each
            for each, yes in zip(choices, chosen, strict=True)
            if yes or not complete
        )
        model.rejected.add(pyo.quicksum(changes) >= 1)
    return None, bound, False


def _is_valid(graph: StagedGraph, flow: Flow) -> bool:
    """Whether all the initial mass arrives, within the target and the side constraints."""
    first, *_, last = measures(graph, flow)
    loads, sizes = side_loads(graph, flow)
    return (
        _same(first, graph.initial)
        and _same(last.sum(), first.sum())
        and bool((graph.ends[1].misses(last) <= MASS_TOLERANCE * graph.target).all())
        and bool((loads <= graph.sides.bounds + MASS_TOLERANCE * sizes).all())
    )


def _same(got: Any, wanted: Any) -> bool:
    return bool(np.allclose(got, wanted, rtol=MASS_TOLERANCE, atol=0))
