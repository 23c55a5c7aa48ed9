"""The lifted problem, D1 (Problem 4): a measure on curves.

    minimise    sum over paths of action(path) weight(path)
    subject to  the paths from x weigh initial(x), and those to y weigh target(y)
                weight >= 0

With few paths, all are listed. Otherwise columns are generated: the program is solved on some
paths, and two Bellman sweeps from its multipliers find, through each node, the path that would
lower its value most. A side constraint is a row to which each path adds what its moves do.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ddot_model.errors import Unavailable
from ddot_model.values import Floats, Indices
from formulations.core.computations import Computations
from formulations.core.formulation import DoesNotApply, Formulation, Library, Outcome, SolverFailed
from formulations.core.instance import Instance
from formulations.core.run import Run
from formulations.graph.certificate import LowerBound, lower_bound, upper_bound
from formulations.graph.flow import StageFlow, decompose_moves, merged, path_nodes
from formulations.graph.priced.lower import priced_bound, priced_stages
from formulations.graph.priced.upper import pushed
from formulations.graph.soft.volumes import discounts
from formulations.graph.staged import StagedGraph
from formulations.graph.sweeps import backward, forward
from formulations.linear import common
from formulations.linear.pair_programs import end_incidence, end_masses, end_rows, terminal_values
from formulations.solvers.priced.programs import TermProgram, with_terms
from formulations.solvers.priced.solving import (
    CONIC_SOLVER,
    certified,
    is_curved,
    require_suitable,
    solve_program,
)
from formulations.solvers.priced.witness import any_flow
from formulations.solvers.program import Family, LinearAnswer, LinearProgram

MOST_LISTED = 20_000
_COMFORTABLE_ENDS = 900


@dataclass(frozen=True, eq=False)
class PathProgram:
    """The program on some `paths`, `complete` if there are no others.

    A path is a row: its first node, and then its aim in each stage.
    """

    graph: StagedGraph
    paths: Indices
    complete: bool

    @cached_property
    def program(self) -> TermProgram:
        graph, paths, nodes = self.graph, self.paths, path_nodes(self.graph, self.paths)
        rows = np.searchsorted(graph.sources, paths[:, 0])
        moves = [(k, nodes[:, k], paths[:, k + 1]) for k in range(graph.steps)]
        core = LinearProgram(
            "minimise",
            objective=np.sum([graph.stages[k].cost(x, y) for k, x, y in moves], axis=0),
            rows=end_incidence(graph, rows, np.searchsorted(graph.sinks, nodes[:, -1])),
            limits=end_masses(graph),
            variables=(Family("weight", paths),),
            constraints=(
                Family("initial", graph.sources[:, None]),
                Family("target", graph.sinks[:, None]),
            ),
            multipliers=("phi", "psi"),
            dual_constraints=("path",),
        )
        usage = sum(graph.stage_usage(*each) for each in moves) if graph.sides.kinds else None
        program = with_terms(core, graph, end_rows(graph), usage)
        if not graph.entropy:
            return program
        off = np.sum([discounts(graph, *each) for each in moves], axis=0)
        return program.with_entropy(graph.entropy, rows, off)

    def duals(self, multipliers: Floats | None) -> tuple[Floats | None, Floats | None]:
        """The terminal values and the prices among the program's multipliers."""
        return terminal_values(self.graph, multipliers), self.program.prices(multipliers)


def build(instance: Instance, run: Run) -> PathProgram:
    graph = instance.graph
    common.require_paths(graph)
    require_suitable(graph, run.solver)
    if (paths := _all_paths(graph)) is not None:
        return PathProgram(graph, paths, complete=True)
    if graph.entropy:
        raise DoesNotApply(
            f"with an entropy every path carries mass, and there are more than {MOST_LISTED:,}"
        )
    if graph.classical:
        flow = upper_bound(graph, None, lower_bound(graph, None, tighten=False).values).flow
        return PathProgram(graph, decompose_moves(graph, flow)[0], complete=False)
    found, lower = any_flow(graph, run), priced_bound(graph, None, None)
    if found is None:
        raise SolverFailed("no flow was found to start from")
    cheapest = _improving_paths(graph, np.zeros(len(graph.sources)), lower, np.inf)
    paths = np.concatenate([decompose_moves(graph, pushed(graph, found, lower))[0], cheapest])
    return PathProgram(graph, np.unique(paths, axis=0), complete=False)


def solve(built: PathProgram, run: Run) -> tuple[PathProgram, LinearAnswer]:
    graph, rounds, best = built.graph, 0, (-math.inf, None)
    # The programs on some of the paths are this formulation's own, and need not be remembered.
    own = replace(run, max_iterations=None, computations=Computations())
    each_solve = run if built.complete else own
    answer = common.solved(built.program, each_solve)
    if built.complete:
        return built, answer
    while answer.dual is not None:
        rounds += 1
        lower = priced_bound(graph, *built.duals(answer.dual))
        best = max(best, (lower.bound, answer.dual), key=lambda each: each[0])  # type: ignore[assignment]
        run.progress(
            f"round {rounds}, {len(built.paths):,} paths, gap {answer.value - best[0]:.2g}"
        )
        if answer.value - best[0] <= 0.01 * run.tol * abs(answer.value):
            break
        terminal = terminal_values(graph, answer.dual)
        assert terminal is not None
        exact = replace(lower, values=(*lower.values[:-1], terminal))
        found = _improving_paths(graph, answer.dual[: len(graph.sources)], exact, 0.0)
        wider = np.unique(np.concatenate([built.paths, found]), axis=0)
        if len(wider) == len(built.paths):
            break
        larger = replace(built, paths=wider)
        stop = run.should_stop() or rounds == run.max_iterations
        if stop or (better := solve_program(larger.program, each_solve)).status != "optimal":
            answer = replace(answer, status="stopped")
            break
        built, answer = larger, better
    return built, replace(answer, dual=best[1], iterations=rounds)


def read_back(
    instance: Instance, _: PathProgram, solved: tuple[PathProgram, LinearAnswer], run: Run
) -> Outcome:
    (built, answer), flow = solved, None
    if answer.primal is not None:
        paths, nodes = built.paths, path_nodes(built.graph, built.paths)
        weights = answer.primal[: len(paths)].clip(min=0)
        stages = range(built.graph.steps)
        flow = tuple(merged(StageFlow(nodes[:, k], paths[:, k + 1], weights)) for k in stages)
    outcome = certified(
        instance, answer.value, *built.duals(answer.dual), flow, answer.iterations, run
    )
    return common.with_notes(outcome, built.program, answer, run)


def _all_paths(graph: StagedGraph) -> Indices | None:
    """Every path from a source to a sink, or None if there are too many."""
    if graph.size > common.COMFORTABLE_COLUMNS:
        return None
    paths, ends = graph.sources[:, None], graph.sources
    for k, stage in enumerate(graph.stages):
        useful = np.isfinite(stage.expected(graph.cost_to_go[k + 1]))
        arcs = stage.arcs.where(useful[stage.arcs.heads])
        first = np.searchsorted(arcs.tails, ends)
        counts = np.searchsorted(arcs.tails, ends, side="right") - first
        if counts.sum() > MOST_LISTED:
            return None
        chosen = np.arange(counts.sum()) + np.repeat(first - np.cumsum(counts) + counts, counts)
        paths = np.column_stack([np.repeat(paths, counts, axis=0), arcs.heads[chosen]])
        ends = stage.heads(paths[:, -1])
    return paths


def _improving_paths(graph: StagedGraph, phi: Floats, duals: LowerBound, below: float) -> Indices:
    """Through each node, the path with the least priced action - phi + psi, where that is `below`.

    psi is the last of the values of `duals`.
    """
    start, stages = np.full(len(graph.initial), np.inf), priced_stages(graph, duals.prices)
    start[graph.sources] = -phi
    to_come, previous = forward(stages, start)
    to_go, following = backward(stages, duals.values[-1])
    found = []
    # On a long horizon a few layers give as many new paths as the program can use.
    arcs_only = all(stage.outcomes is None for stage in stages)
    for layer in np.unique(np.linspace(0, graph.steps, 5 if arcs_only else 1, dtype=np.int64)):
        nodes = np.flatnonzero(to_come[layer] + to_go[layer] < below)
        paths = np.empty((len(nodes), graph.steps + 1), dtype=np.int64)
        paths[:, layer] = nodes
        for k in range(layer, graph.steps):
            paths[:, k + 1] = following[k][nodes]
            nodes = stages[k].heads(paths[:, k + 1])
        for k in reversed(range(layer)):
            paths[:, k] = previous[k][paths[:, k + 1]]
        found.append(paths)
    return np.concatenate(found)


def _model(built: PathProgram, library: Library | None) -> Any:
    if not built.complete:
        raise Unavailable(
            f"path-lp has more than {MOST_LISTED:,} paths here, too many to write out"
        )
    return common.native_model(built.program, library)


FORMULATION = Formulation(
    name="path-lp",
    quantity="D1",
    scope="grid",
    solvers=("linear",),
    check=Instance.check_grid,
    build=build,
    solve=solve,
    certify=read_back,
    too_costly=common.too_large(
        lambda graph: len(graph.sources) + len(graph.sinks), _COMFORTABLE_ENDS, "rows in each round"
    ),
    default_solver=lambda each: CONIC_SOLVER if is_curved(each.graph) else "highs",
    model=_model,
    supports=common.ON_PATHS,
    in_theorem=True,
)
