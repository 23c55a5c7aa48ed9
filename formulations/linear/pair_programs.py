"""What the programs on the pair cost c(x, y) share."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sparse

from ddot_model.values import Floats, Indices
from formulations.core.formulation import Formulation, Outcome
from formulations.core.instance import Instance
from formulations.core.run import Run
from formulations.graph.flow import flow_from_paths
from formulations.graph.pairs import Pairs, joined_pairs, pair_work
from formulations.graph.soft.pairs import soft_flow, soft_pairs
from formulations.graph.staged import StagedGraph, incidence
from formulations.linear import common
from formulations.solvers import pot_sinkhorn as pot
from formulations.solvers.priced.programs import TermProgram, with_terms
from formulations.solvers.priced.solving import CONIC_SOLVER, certified, is_curved, require_suitable
from formulations.solvers.program import LinearAnswer, LinearProgram

#: Below this many pairs HiGHS finishes before POT is imported.
_NETWORK_SIMPLEX_FROM = 50_000
_COMFORTABLE_WORK, _COMFORTABLE_SOFT_WORK = 2e10, 1.5e8
_MOST_PAIRS_SCALED = 200_000
#: Up to this many pairs, a modelling layer and a general solver take a second or so.
_MOST_PAIRS_ELSEWHERE = 30_000
#: With other ends there is no network simplex, and a general solver takes some seconds on these.
_MOST_PAIRS_WITH_TERMS = 70_000


@dataclass(frozen=True, eq=False)
class PairProgram:
    pairs: Pairs
    program: TermProgram


def end_masses(graph: StagedGraph) -> Floats:
    """The mass of each source, then minus that of each sink."""
    return np.concatenate([graph.initial[graph.sources], -graph.target[graph.sinks]])


def end_rows(graph: StagedGraph) -> tuple[Indices, Indices]:
    """The places of the sources and of the sinks in `end_masses`."""
    count = len(graph.sources)
    return np.arange(count), count + np.arange(len(graph.sinks))


def end_incidence(graph: StagedGraph, rows: Indices, columns: Indices) -> sparse.csc_array:
    """Sources and sinks by pairs: +1 at a pair's source and -1 at its sink."""
    count = len(graph.sources)
    return incidence(rows, count + columns, count + len(graph.sinks))


def pair_index(pairs: Pairs) -> Indices:
    """(i, j) for each pair, as nodes of the first and the last layer."""
    return np.column_stack([pairs.graph.sources[pairs.rows], pairs.graph.sinks[pairs.columns]])


def terminal_values(graph: StagedGraph, potentials: Floats | None) -> Floats | None:
    """psi on the whole last layer, from (phi, psi) on the sources and sinks."""
    if potentials is None:
        return None
    terminal = np.full(len(graph.target), np.inf)
    terminal[graph.sinks] = potentials[end_rows(graph)[1]]
    return terminal


def pair_formulation(
    name: str,
    quantity: str,
    program_of: Callable[[Pairs], LinearProgram],
    in_compare: str,
    value_of: Callable[[StagedGraph, LinearAnswer], float] = lambda graph, answer: answer.value,
) -> Formulation[PairProgram, LinearAnswer]:
    """A formulation that computes c(x, y) and solves one LP on it.

    `in_compare` is its solver in a comparison, unless the program is large.
    """

    def build(instance: Instance, run: Run) -> PairProgram:
        graph = instance.graph
        common.require_paths(graph)
        if run.solver == pot.SOLVER:
            pot.check(graph)
        else:
            require_suitable(graph, run.solver)
        advice = ", or bellman-lp with the solver multiscale"
        common.require_room(float(len(graph.sources)) * len(graph.sinks), run, advice)
        if graph.entropy:
            pairs = soft_pairs(graph, run.should_stop)
            program = with_terms(program_of(pairs), graph, end_rows(graph))
            return PairProgram(pairs, program.with_entropy(graph.entropy, pairs.rows, 0.0))
        if run.solver == "network-simplex":  # all three programs are one computation there
            pairs = run.computations.once(graph, lambda: joined_pairs(graph, run.should_stop))
        else:
            pairs = joined_pairs(graph, run.should_stop)
        return PairProgram(pairs, with_terms(program_of(pairs), graph, end_rows(graph)))

    def read_back(
        instance: Instance, built: PairProgram, answer: LinearAnswer, run: Run
    ) -> Outcome:
        graph, flow = instance.graph, None
        plan, potentials = answer.primal, answer.dual
        if plan is not None and graph.entropy:
            flow = soft_flow(built.pairs, plan)
        elif plan is not None:
            used = np.flatnonzero(plan[: len(built.pairs.costs)] > 0)
            flow = flow_from_paths(built.pairs.paths(used), plan[used])
        terminal = terminal_values(graph, potentials)
        value = value_of(graph, answer)
        outcome = certified(instance, value, terminal, None, flow, answer.iterations, run)
        return common.with_notes(outcome, built.program, answer, run)

    def solve(built: PairProgram, run: Run) -> LinearAnswer:
        if run.solver != pot.SOLVER:
            return common.solved(built.program, run)
        key = (id(built.pairs.graph),)
        return run.computations.solved(run.solver, key, lambda: pot.solve(built.pairs, run))

    def default_solver(instance: Instance) -> str:
        many = _pair_count(instance) > common.COMFORTABLE_CONES
        if pot.suits(instance.graph) and (many or instance.graph.lattice):
            return pot.SOLVER
        if not instance.graph.classical:
            return CONIC_SOLVER if is_curved(instance.graph) else "highs"
        return "network-simplex" if _pair_count(instance) > _NETWORK_SIMPLEX_FROM else "highs"

    def compare_solver(instance: Instance) -> str | None:
        if instance.graph.entropy:
            return CONIC_SOLVER if _pair_count(instance) <= common.COMFORTABLE_CONES else None
        own = in_compare if _pair_count(instance) <= _MOST_PAIRS_ELSEWHERE else "network-simplex"
        unsuited = is_curved(instance.graph) or own == "network-simplex"
        return None if unsuited and not instance.graph.classical else own

    def too_costly(instance: Instance) -> str | None:
        if instance.graph.entropy:
            # On POT all three programs are one computation, so a comparison needs only one.
            scaled = pot.suits(instance.graph) and in_compare == "network-simplex"
            most = _MOST_PAIRS_SCALED if scaled else common.COMFORTABLE_CONES
            if (count := _pair_count(instance)) > most:
                return f"it would take long ({count:,} pairs)"
            return common.too_large(pair_work, _COMFORTABLE_SOFT_WORK, "terms for c(x, y)")(
                instance
            )
        if (
            not instance.graph.classical
            and (count := _pair_count(instance)) > _MOST_PAIRS_WITH_TERMS
        ):
            return f"it would take long ({count:,} pairs)"
        return common.too_large(pair_work, _COMFORTABLE_WORK, "additions for c(x, y)")(instance)

    return Formulation(
        name=name,
        quantity=quantity,
        scope="grid",
        solvers=("linear", "network-simplex", pot.SOLVER),
        check=Instance.check_grid,
        build=build,
        solve=solve,
        certify=read_back,
        default_solver=default_solver,
        compare_solver=compare_solver,
        in_theorem=True,
        too_costly=too_costly,
        supports=common.ON_PAIRS,
        model=lambda built, library: common.native_model(built.program, library),
    )


def _pair_count(instance: Instance) -> int:
    return len(instance.graph.sources) * len(instance.graph.sinks)
