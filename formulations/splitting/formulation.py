"""The saddle point of the Bellman LP, by operator splitting (Section IV).

    max over v, min over flows m >= 0 of

        <initial, v[0]> - <target, v[steps]> + sum over arcs of m (cost - v[k](x) + v[k + 1](y))

No iterate is feasible. The bounds come from sweeping its values and repairing its flow. Other ends,
side constraints and noise add terms to it, which `saddle.py` has.
"""

from dataclasses import dataclass, replace

from ddot_model.errors import ProblemError, Unavailable
from ddot_model.features import BASIC_FEATURES, ENDS, SIDE_CONSTRAINTS
from formulations.core.formulation import Formulation, Outcome
from formulations.core.instance import Instance
from formulations.core.run import Run
from formulations.graph.certificate import lower_bound, upper_bound
from formulations.graph.priced.lower import best_priced_bound
from formulations.graph.priced.upper import pushed_bound
from formulations.graph.staged import StagedGraph
from formulations.results.grid_outcome import outcome
from formulations.runtime.memory import require_memory
from formulations.solvers.priced.columns import is_a_sweep
from formulations.splitting.chambolle_pock import ChambollePock
from formulations.splitting.iteration import Answer, ClassicalJudge, Method, iterate
from formulations.splitting.priced_judge import PricedJudge
from formulations.splitting.proximal import Proximal
from formulations.splitting.restarted import Restarted
from formulations.splitting.scale import value_scale
from formulations.splitting.steps import SETTINGS, chosen_steps

#: The solvers, the default first, and the iterations after which each gives up.
_MOST_ITERATIONS = {"restarted": 50_000, "chambolle-pock": 1_000_000}
#: A default `compare` leaves it out above this many arcs, with each node counted as many arcs.
_COMFORTABLE_ARCS, _ARCS_PER_NODE = 30_000_000, 150
#: The general iteration is this much slower, and so again is a sweep that must list the moves.
_WITH_TERMS = 6
#: A node counts 4 times as much there, and this many times if noise works against a target.
_AGAINST_NOISE = 120


@dataclass(frozen=True, eq=False)
class Program:
    """A method at its starting point."""

    graph: StagedGraph
    method: Method


def too_costly(instance: Instance) -> str | None:
    graph = instance.graph
    arcs, nodes = graph.size, int(graph.offsets[-1])
    per_arc, per_node = 1, _ARCS_PER_NODE
    if not graph.classical:
        listed = graph.random or any(rows.on_moves for rows in graph.sides.kinds)
        per_arc = _WITH_TERMS * (_WITH_TERMS if listed else 1)
        per_node *= _WITH_TERMS * (_AGAINST_NOISE if graph.random and not is_a_sweep(graph) else 4)
    if per_arc * arcs + per_node * nodes <= _COMFORTABLE_ARCS:
        return None
    return f"it would take long ({arcs:,} arcs, {nodes:,} nodes)"


def build(instance: Instance, run: Run) -> Program:
    graph, restarted = instance.graph, run.solver == "restarted"
    if restarted and run.settings:
        raise ProblemError(
            f"{', '.join(run.settings)}: restarted chooses its own steps; "
            "to set them, use the solver chambolle-pock"
        )
    if not graph.classical:
        if not restarted:
            raise Unavailable(
                "chambolle-pock is the paper's algorithm, for two exact marginals and nothing "
                "besides; use the solver restarted"
            )
        return Program(graph, Proximal(graph))
    _require_room(graph, restarted)
    scale = value_scale(graph)
    if restarted:
        return Program(graph, Restarted(graph, scale))
    return Program(graph, ChambollePock(graph, chosen_steps(graph, run.settings, scale.size)))


def solve(program: Program, run: Run) -> Answer:
    limit = run.max_iterations or _MOST_ITERATIONS[run.solver]
    if isinstance(program.method, Proximal):
        return iterate(PricedJudge(program.graph, run), program.method, run, limit)
    return iterate(ClassicalJudge(program.graph, run.tol), program.method, run, limit)


def certify(instance: Instance, program: Program, answer: Answer, run: Run) -> Outcome:
    graph = instance.graph
    if graph.classical:
        lower = lower_bound(graph, answer.terminal)
        upper = upper_bound(graph, answer.flow, lower.values)
    else:
        lower = best_priced_bound(graph, answer.terminal, answer.prices)
        upper = pushed_bound(graph, answer.flow, lower)
    found = outcome(instance, upper.cost, lower, upper, answer.iterations)
    warnings = list(found.warnings)
    if answer.ran_out:
        warnings.append(f"stopped after {answer.iterations:,} iterations; raise max_iterations")
    if run.solver_options:
        warnings.append(f"solver_options are not used: {run.solver} takes none")
    return replace(found, history=answer.history, warnings=tuple(warnings))


def _require_room(graph: StagedGraph, restarted: bool) -> None:
    stored = sum(stage.size for stage in dict.fromkeys(graph.stages))
    # Only the paper's algorithm has a multiplier for every arc, and early on most are positive.
    needed = 64.0 * stored + (2.0 if restarted else 48.0) * graph.size + 2e3 * graph.offsets[-1]
    require_memory(
        needed,
        f"splitting on {graph.size:,} arcs",
        "use a smaller grid, or bellman-lp on the solver multiscale",
    )


FORMULATION = Formulation(
    name="splitting",
    quantity="C2",
    scope="grid",
    solvers=tuple(_MOST_ITERATIONS),
    check=Instance.check_grid,
    build=build,
    solve=solve,
    certify=certify,
    too_costly=too_costly,
    settings=SETTINGS,
    settings_solver="chambolle-pock",
    supports=(*BASIC_FEATURES, "control-values", *ENDS, *SIDE_CONSTRAINTS, "noise"),
)
