"""The Bellman dual with soft minima, by Sinkhorn's iteration.

    maximise    <initial, v[0]> - <target, v[steps]>
    subject to  v[k](x) = -e log sum over arcs x -> y of exp(-(cost + v[k + 1](y)) / e)

A backward sweep gives the values, a forward sweep the measure that their policy ends in, and
v[steps] += e log(that measure / target) is one iteration. No pair cost is ever formed.

With an entropy, e is that entropy, and the optimum is the Schrodinger bridge. Without one, e is
lowered until the bounds on the problem as written agree.
"""

import math
from dataclasses import replace

from ddot_model.errors import Unavailable
from ddot_model.features import BASIC_FEATURES, ENDS, SIDE_CONSTRAINTS
from formulations.core.formulation import Formulation, Outcome, agree
from formulations.core.instance import Instance
from formulations.core.run import Run
from formulations.graph.soft.sweeps import SoftGraph
from formulations.graph.staged import StagedGraph
from formulations.results.soft_transport import policy_outcome
from formulations.sinkhorn.annealing import Annealing, Answer, seconds_per_step
from formulations.sinkhorn.dual import Dual
from formulations.solvers.priced.solving import SOFT_SWEEPS, certified

#: The solver for a problem without an entropy. Its default tolerance is a first-order method's.
ANNEALING = "annealing"
#: Unasked, it gets so many modelled seconds on a problem that other formulations solve exactly.
_UNASKED_SECONDS = 1.5
_FEWEST_STEPS, _MOST_ARCS_UNASKED = 40, 500_000


def default_solver(instance: Instance) -> str:
    return SOFT_SWEEPS if instance.problem.entropy else ANNEALING


def too_costly(instance: Instance) -> str | None:
    graph = instance.graph
    if graph.entropy or graph.witness is not None:
        return None
    if graph.sides.kinds or graph.random:
        return "with noise or side constraints, rounding its flow takes a linear program of its own"
    slow = graph.size > _MOST_ARCS_UNASKED and not _has_penalty(graph)
    return f"it would take long ({graph.size:,} arcs)" if slow else None


def build(instance: Instance, run: Run) -> Dual:
    if run.solver != (own := default_solver(instance)):
        has = "with" if instance.problem.entropy else "without"
        raise Unavailable(f"{has} an entropy, sinkhorn takes the solver {own}")
    return Dual(SoftGraph(instance.graph))


def solve(dual: Dual, run: Run) -> Answer:
    graph = dual.graph
    budget = run.budget if _has_penalty(graph) else _UNASKED_SECONDS
    if graph.entropy or run.budget == math.inf:
        budget = math.inf
    if _FEWEST_STEPS * seconds_per_step(dual) > budget:
        raise Unavailable(f"it would take long ({graph.size:,} arcs); name it to run it")
    return run.computations.solved(run.solver, (id(graph),), Annealing(dual, run, budget).solve)


def certify(instance: Instance, dual: Dual, answer: Answer, run: Run) -> Outcome:
    """Its own objective is the dual's with an entropy, and else the cost of the rounded flow."""
    found = certified_answer(instance, answer, bool(instance.graph.entropy), run)
    if not instance.graph.entropy and run.budget < math.inf and not run.should_stop():
        numbers = found.value, found.lower, found.upper
        if not (answer.ran_out or agree(numbers, run.tol, found.allowance)):
            raise Unavailable(f"it does not reach a tolerance of {run.tol:g} here")
    return found


def certified_answer(instance: Instance, answer: Answer, dual: bool, run: Run) -> Outcome:
    """The outcome, with the objective of the answer's values or else of its flow."""
    duals = answer.terminal, answer.prices
    if answer.policy is None:
        found = certified(instance, math.nan, *duals, answer.flow, answer.iterations, run)
    else:
        found = policy_outcome(instance, *duals, answer.policy)
    warnings = list(found.warnings)
    if answer.ran_out:
        warnings.append(f"stopped after {answer.iterations:,} iterations; raise max_iterations")
    if run.solver_options:
        warnings.append(f"solver_options are not used: {run.solver} takes none")
    return replace(
        found,
        value=found.lower if dual or found.upper == math.inf else answer.cost,
        iterations=answer.iterations,
        history=answer.history,
        warnings=tuple(warnings),
    )


def _has_penalty(graph: StagedGraph) -> bool:
    return any(each.kind == "kl" for each in graph.matches)


FORMULATION = Formulation(
    name="sinkhorn",
    quantity="C2",
    scope="grid",
    solvers=(ANNEALING, SOFT_SWEEPS),
    check=Instance.check_grid,
    build=build,
    solve=solve,
    certify=certify,
    default_solver=default_solver,
    too_costly=too_costly,
    supports=(*BASIC_FEATURES, "control-values", *ENDS, *SIDE_CONSTRAINTS, "noise", "entropy"),
    optional=True,
)
