"""The states that finitely many controls and outcomes can lead to from finitely many points.

With those as its layers, the staged graph is the problem itself and needs no box.
"""

from collections.abc import Iterator
from weakref import WeakKeyDictionary

import numpy as np

from ddot_model.grid import Grid
from ddot_model.marginals.simple import Points
from ddot_model.problem import Problem
from ddot_model.symbolic.meant import simplest
from ddot_model.system import System
from ddot_model.values import Floats, read_only
from formulations.graph.landing import SAME_STATE, admissible, on_nodes
from formulations.graph.layout import control_lattice
from formulations.graph.quadrature import is_discrete, quadrature
from formulations.graph.shared_stage import mean_costs, tried_moves
from formulations.graph.staged import StagedGraph

#: The outcomes of all moves of the distinct stages. Lowering it would orphan saved results.
_MOST_OUTCOMES = 10_000_000
_known: WeakKeyDictionary[Problem, tuple[Floats, ...] | None] = WeakKeyDictionary()


def reachable_states(problem: Problem, grid: Grid) -> tuple[Floats, ...] | None:
    """The states at each step, if they are few and no counts ask for a grid.

    Where they repeat from step to step, so does the array.
    """
    if grid.states is not None or grid.controls is not None or not is_finite(problem):
        return None
    if problem not in _known:
        _known[problem] = _few_states(problem)
    return _known[problem]


def is_finite(problem: Problem) -> bool:
    """Whether it has finitely many starts, controls and outcomes, and no density to keep to."""
    return (
        len(problem.control_values) == len(problem.controls)
        and all(isinstance(each, Points) for each in problem.marginals)
        and all(map(is_discrete, problem.noise.values()))
        and problem.max_density is None
    )


def holds_all_states(problem: Problem, graph: StagedGraph) -> bool:
    """Whether a grid has each reachable state as a node, so that nothing is rounded or shared."""
    if not is_finite(problem):
        return False
    last = graph.layers[-1].lattice
    if isinstance(problem.target, Points) and last and not on_nodes(last, problem.target.points):
        return False
    lattice = graph.lattice
    for layer, points in zip(graph.layers, _states(problem), strict=True):
        if layer.lattice and not on_nodes(layer.lattice, points):
            return False
        if layer is graph.layers[-1] and graph.stages[-1].outcomes is None and not layer.lattice:
            # Rounded moves count as reaching a point of the target from half a spacing away.
            return bool(lattice and on_nodes(lattice, np.vstack([points, layer.points])))
    return True


def _few_states(problem: Problem) -> tuple[Floats, ...] | None:
    each = control_lattice(problem, Grid()).size * len(quadrature(problem).weights)
    found: list[Floats] = []
    work = 0
    for points in _states(problem):
        repeated = bool(found) and points is found[-1] and problem.system.time_invariant
        found.append(points)
        work += 0 if repeated or len(found) > problem.steps else len(points) * each
        if work > _MOST_OUTCOMES:
            return None
        if len(found) == problem.steps and problem.target is not None:
            break
    return tuple(found)


def _states(problem: Problem) -> Iterator[Floats]:
    """The reachable states, step by step. If none is left, one that is not reached stands in."""
    assert isinstance(problem.initial, Points)
    system, noise = problem.system, quadrature(problem)
    controls = control_lattice(problem, Grid()).points
    points, settled = np.unique(system.wrap(problem.initial.points), axis=0), False
    yield points
    for k in range(problem.steps):
        if not settled:
            sizes, parts = np.abs(points).max(axis=0), [np.empty((0, len(system.x)))]
            for tails, which, y in tried_moves(problem, k, points, controls, noise):
                finite = np.abs(y[np.isfinite(y).all(axis=-1)])
                slack = SAME_STATE * np.maximum(sizes, finite.max(axis=0, initial=0))
                allowed = admissible(system, k + 1, y, slack)
                x, u = points[tails[allowed]], controls[which[allowed]]
                ends = y[allowed][mean_costs(problem.disturbed, k, x, u, noise) < np.inf]
                parts.append(ends.reshape(-1, len(sizes)))
            after = np.concatenate(parts)
            after = _merged(system, after, sizes) if len(after) else points[:1]
            same = np.array_equal(after, points)
            points, settled = points if same else read_only(after), same and system.time_invariant
        yield points


def _merged(system: System, y: Floats, sizes: Floats) -> Floats:
    """Each state once, in order. `sizes` says how large the states were that they come from."""
    columns = []
    for values, size, wraps, (lower, upper) in zip(
        y.T, sizes, system.periodic, system.state_bounds, strict=True
    ):
        if wraps:
            values = np.where(upper - values <= SAME_STATE * (upper - lower), lower, values)
        distinct, place = np.unique(values.clip(lower, upper), return_inverse=True)
        errors = SAME_STATE / 16 * np.maximum(np.abs(distinct), size)
        fresh = np.diff(distinct, prepend=-np.inf) > errors
        # The simplest number within rounding keeps errors from piling up and crossing a jump.
        columns.append(simplest(distinct[fresh], errors[fresh])[np.cumsum(fresh)[place] - 1])
    return np.unique(np.column_stack(columns), axis=0)
