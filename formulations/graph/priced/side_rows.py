"""The rows that capacities, a greatest density and bounds on means add to a staged graph.

Masses count in units of the problem's `mass`. If that is not fixed, a mean is at most c when the
total of (quantity - c) over all mass is at most 0, and its row is written so.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial

import numpy as np
import scipy.sparse as sparse
import sympy as sp

from ddot_model.constraints import Limit
from ddot_model.graph_problem import AnyProblem, GraphProblem
from ddot_model.problem import Problem
from ddot_model.symbolic.numeric import vectorise
from ddot_model.values import Floats, Indices
from formulations.graph.lattice import Lattice
from formulations.graph.pair_stage import PairStage, undefined
from formulations.graph.sides import MoveUsage, Rows, one_in_each
from formulations.graph.staged import StagedGraph

#: A row whose entries are within this factor of 1 is left in the user's units.
_NEAR_ONE = 64.0
_SAMPLED_MOVES = 2_000
#: (step, states, controls) -> the quantity.
_Quantity = Callable[[int, Floats, Floats], Floats]


def capacity_rows(problem: GraphProblem, aims: int) -> Rows | None:
    """A row for each stage and each arc with a capacity. The n-th arc has the aim n."""
    if not problem.capacities:
        return None
    arcs, count = np.array(list(problem.capacities)), len(problem.capacities)
    place = np.full(aims, -1)
    place[arcs] = np.arange(count)
    height = count * problem.steps

    def usage(k: int, tails: Indices, chosen: Indices) -> sparse.csc_array:
        return one_in_each(np.where(place[chosen] < 0, -1, place[chosen] + k * count), height)

    return Rows(
        "capacity",
        np.column_stack([np.repeat(range(problem.steps), count), np.tile(arcs, problem.steps)]),
        np.tile(list(problem.capacities.values()), problem.steps) / problem.mass,
        {},
        {k: partial(usage, k) for k in range(problem.steps)},
        np.ones(height),
    )


def density_rows(problem: Problem, graph: StagedGraph, cells: Callable[[], Lattice]) -> Rows | None:
    """A row for each inner step and each cell. Within an arc of several steps they are `cells`."""
    if problem.max_density is None:
        return None
    own = {time: layer.lattice for time, layer in zip(graph.times, graph.layers, strict=True)}
    lattices = {time: own.get(time) or cells() for time in range(1, problem.steps)}
    sizes = [each.size for each in lattices.values()]
    first, height = dict(zip(lattices, np.cumsum([0, *sizes]).tolist(), strict=False)), sum(sizes)

    def within(k: int, tails: Indices, heads: Indices) -> sparse.csc_array:
        states = _steps(graph, k, tails, heads)[1:]
        rows = (lattices[time].nearest(x) + first[time] for time, x, _ in states)
        return sparse.csc_array(sum(one_in_each(each, height) for each in rows))

    return Rows(
        "density",
        np.vstack([np.column_stack([[t] * e.size, range(e.size)]) for t, e in lattices.items()]),
        np.concatenate([each.volumes for each in lattices.values()])
        * (problem.max_density / problem.mass),
        {
            k: one_in_each(first[time] + np.arange(lattices[time].size), height)
            for k, time in enumerate(graph.times)
            if time in lattices
        },
        {k: partial(within, k) for k, stage in enumerate(graph.stages) if stage.steps > 1},
        np.ones(height),
    )


def graph_limit_rows(problem: GraphProblem, quantities: Sequence[Floats]) -> Rows | None:
    """A row for each limit, given its quantity on the nodes."""
    entries = [dict.fromkeys(e.stages, q) for e, q in zip(problem.limits, quantities, strict=True)]
    sizes = [float(np.abs(each).max()) for each in quantities]
    return _limit_rows(problem, entries, {}, sizes, len(problem.nodes))


def limit_rows(problem: Problem, graph: StagedGraph) -> Rows | None:
    """A row for each limit. What depends only on the state at a layer is kept on its nodes."""
    layer_at = {time: k for k, time in enumerate(graph.times)}
    quantity_of = cache(partial(_quantity, problem))
    entries: list[dict[int, Floats]] = []
    moving: dict[int, list[tuple[int, int, _Quantity]]] = {}
    for row, limit in enumerate(problem.limits):
        quantity = quantity_of(limit.quantity, limit.constraint)
        entries.append({})
        for time in limit.stages:
            if time in layer_at and not limit.quantity.has(*problem.controls):
                x = graph.layers[layer_at[time]].points
                entries[-1][layer_at[time]] = quantity(
                    time, x, np.zeros((len(x), len(problem.controls)))
                )
            else:
                k = int(np.searchsorted(graph.times, time, side="right")) - 1
                moving.setdefault(k, []).append((row, time, quantity))

    def on_moves(k: int, tails: Indices, heads: Indices) -> sparse.csc_array:
        steps = {time: (x, u) for time, x, u in _steps(graph, k, tails, heads)}
        values = [quantity(time, *steps[time]) for _, time, quantity in moving[k]]
        rows = np.repeat([row for row, _, _ in moving[k]], len(tails))
        places = rows, np.tile(np.arange(len(tails)), len(values))
        return sparse.csc_array((np.concatenate(values), places), (len(entries), len(tails)))

    sizes = np.array([max((np.abs(q).max() for q in e.values()), default=0.0) for e in entries])
    for k in moving:
        tails, heads, _ = next(graph.stages[k].blocks())
        some = slice(None, None, 1 + len(tails) // _SAMPLED_MOVES)
        if len(tails):
            sizes = np.maximum(
                sizes, abs(on_moves(k, tails[some], heads[some])).max(axis=1).toarray().ravel()
            )
    usage: dict[int, MoveUsage] = {k: partial(on_moves, k) for k in moving}
    return _limit_rows(problem, entries, usage, sizes.tolist(), graph.layers[0].size)


def _limit_rows(
    problem: AnyProblem,
    entries: list[dict[int, Floats]],
    on_moves: dict[int, MoveUsage],
    sizes: Sequence[float],
    starts: int,
) -> Rows | None:
    """`entries` has each row's quantity on some layers, and `sizes` how large it gets."""
    limits = problem.limits
    if not limits:
        return None
    units = np.array([*map(_unit, limits, sizes)])
    factors = np.array([each.sign for each in limits]) / units
    bounds = factors * [each.bound for each in limits]
    if not problem.mass_is_fixed:
        for own, limit in zip(entries, limits, strict=True):
            own[0] = own.get(0, np.zeros(starts)) - limit.bound
        bounds = np.zeros(len(limits))
    on_nodes = {}
    for k in {k for own in entries for k in own}:
        rows = [row for row, own in enumerate(entries) if k in own]
        table = sparse.csc_array(np.array([entries[row][k] * factors[row] for row in rows]))
        on_nodes[k] = sparse.csc_array(one_in_each(np.array(rows), len(limits)) @ table)

    def scaled(usage: MoveUsage, tails: Indices, heads: Indices) -> sparse.csc_array:
        return sparse.csc_array(sparse.diags_array(factors) @ usage(tails, heads))

    moves: dict[int, MoveUsage] = {k: partial(scaled, each) for k, each in on_moves.items()}
    return Rows("limit", np.arange(len(limits))[:, None], bounds, on_nodes, moves, units)


def _unit(limit: Limit, size: float) -> float:
    """A power of two. The bound says best how large the quantity is where the mass goes."""
    typical = min(max(abs(limit.bound), size * 1e-6), size) if limit.bound else size
    if not typical or 1 / _NEAR_ONE <= typical <= _NEAR_ONE or 1 / _NEAR_ONE <= size <= 1:
        return 1.0
    return math.ldexp(0.5, math.frexp(typical)[1])


def _quantity(problem: Problem, formula: sp.Basic, index: int) -> _Quantity:
    system = problem.system
    evaluate = vectorise([formula], system.x, system.u, [system.k])

    def quantity(time: int, x: Floats, u: Floats) -> Floats:
        values = np.asarray(evaluate(x, u, [time])[0], dtype=np.float64)
        if (bad := ~np.isfinite(values)).any():
            if (met := bad & ~system.forbids_state(time, x)).any():
                row = met.argmax()
                where = system.describe(x[row], u[row] if formula.has(*system.u) else None)
                raise undefined(f"constraints[{index}]: expected", where, time)
            values = np.where(bad, 0.0, values)
        return values

    return quantity


def _steps(
    graph: StagedGraph, k: int, tails: Indices, heads: Indices
) -> list[tuple[int, Floats, Floats]]:
    """The time, the states and the controls of each step of these moves."""
    stage, time, x = graph.stages[k], graph.times[k], graph.layers[k].points[tails]
    controls = stage.controls(tails, heads)
    if stage.steps == 1:
        return [(time, x, controls)]
    assert isinstance(stage, PairStage)
    path = stage.moves.path(time, x, controls)
    parts = enumerate(np.split(controls, stage.steps, axis=1))
    return [(time + step, path[:, step], u) for step, u in parts]
