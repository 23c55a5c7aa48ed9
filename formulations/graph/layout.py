"""Where the nodes of a staged graph lie, and how its arcs are found."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, product

import numpy as np

from ddot_model import limits
from ddot_model.errors import ProblemError, Unavailable
from ddot_model.features import between_points
from ddot_model.grid import Box, Counts, Grid
from ddot_model.problem import Problem
from ddot_model.structure.actuation import Actuation
from ddot_model.structure.linear_quadratic import has_degree
from ddot_model.structure.moves import Moves
from ddot_model.values import Floats
from formulations.graph.aimed_stage import aiming
from formulations.graph.lattice import Lattice, ListedLattice
from formulations.graph.legs.choosing import find_legs

#: Nodes on each axis of a plain grid, by the number of axes; with more axes, the last entry.
_NODES_FULLY_ACTUATED = (101, 15, 7, 4, 3)
_NODES_OTHERWISE = (101, 31, 13, 7, 5)
_CONTROL_NODES = (41, 11, 5, 3)
#: With noise, controls aim at nodes only if their range covers so many spacings.
_FEWEST_AIMS = 4


@dataclass(frozen=True, eq=False)
class Layout:
    """The steps that each stage takes, and the lattice of each layer.

    The first or last lattice is not used, and may be None, if that marginal is a set of points.
    """

    lengths: tuple[int, ...]
    lattices: tuple[Lattice | None, ...]


def exact_moves(
    problem: Problem, grid: Grid, lengths: Sequence[int] | None = None
) -> tuple[Moves, ...] | None:
    """For each stage, how its nodes are joined exactly; None if controls run over a grid."""
    if actuation := _solved(problem, grid):
        return (actuation,) * problem.steps
    if grid.controls is not None or problem.control_values or problem.noise or problem.entropy:
        return None
    if grid.control_bounds is not None:
        box = control_box(problem, grid).tolist()
        problem = problem.replace(controls=dict(zip(problem.controls, box, strict=True)))
    if not limits_controls(problem):
        return find_legs(problem, lengths)
    # A leg keeps only the cheapest controls between two nodes, so there must be no others.
    system = problem.system
    legs = find_legs(problem, lengths) if has_degree(system.f, system.u, 1) else None
    spare = any(each.steps * len(system.u) > len(system.x) for each in legs or ())
    return None if spare else legs


def limits_controls(problem: Problem) -> bool:
    """Whether, of two controls that lead to one node, a side constraint may prefer the dearer."""
    return any(limit.quantity.has(*problem.controls) for limit in problem.limits)


def _solved(problem: Problem, grid: Grid) -> Actuation | None:
    """The dynamics solved for the controls, if the grid's moves are found so."""
    actuation = problem.actuation
    if actuation is None or not (
        actuation.affine or (grid.controls is None and not limits_controls(problem))
    ):
        return None
    if problem.entropy:  # every control counts, so no two may lead to the same node
        varying = not actuation.always_lands and grid.controls is not None
        if problem.periodic or varying or not actuation.affine:
            return None
    if not problem.noise:
        return actuation
    listed = grid.controls is not None and np.isfinite(control_box(problem, grid)).all()
    return None if listed or _few_aims(problem, grid) else aiming(problem)


def _few_aims(problem: Problem, grid: Grid) -> bool:
    """Whether the controls reach so few nodes that a grid of them, with sharing, is finer."""
    system, box = problem.system, state_box(problem, grid)
    if grid.states is None or not np.isfinite([*box, *system.control_bounds]).all():
        return False
    corners = np.array([*product(*system.control_bounds)])
    ends = system.replace(periodic=np.zeros_like(system.periodic)).step(0, box.mean(1), corners)
    cells = np.array(grid.states) - ~system.periodic
    return bool((np.ptp(ends, axis=0) * cells < _FEWEST_AIMS * np.diff(box).ravel()).any())


def start_times(moves: Sequence[Moves]) -> list[int]:
    """The step at which each stage starts."""
    return [*accumulate((each.steps for each in moves[:-1]), initial=0)]


def plain_layout(problem: Problem, grid: Grid, moves: Sequence[Moves] | None) -> Layout:
    """One lattice for all layers. A single exact stage between two sets of points needs none."""
    lengths = (1,) * problem.steps if moves is None else tuple(each.steps for each in moves)
    try:
        lattice = state_lattice(problem, grid)
    except Unavailable:
        if not (moves and len(moves) == 1 and between_points(problem)):
            raise
        lattice = None
    return Layout(lengths, (lattice,) * (len(lengths) + 1))


def state_lattice(problem: Problem, grid: Grid) -> Lattice:
    """The plain grid of the states."""
    system, solved = problem.system, _solved(problem, grid)
    box = _finite(state_box(problem, grid), system.x, "bounds")
    shape = _shape(
        grid.states, len(box), _NODES_FULLY_ACTUATED if solved else _NODES_OTHERWISE, "states"
    )
    return Lattice(box, shape, system.periodic)


def state_box(problem: Problem, grid: Grid) -> Floats:
    """Where nodes may lie: within the state bounds and the user's box. It may be infinite."""
    system = problem.system
    box = _cut(system.state_bounds, grid.bounds, system.x, "bounds")
    box[system.periodic] = system.state_bounds[system.periodic]
    if (flat := box[:, 0] == box[:, 1]).any():
        raise ProblemError(f"grid.bounds: the box of {system.x[flat.argmax()]} has no width")
    return box


def control_lattice(problem: Problem, grid: Grid) -> Lattice:
    """The grid of the controls, for dynamics that are not solved for them."""
    box = _finite(control_box(problem, grid), problem.system.u, "control_bounds")
    shape = _shape(grid.controls, len(box), _CONTROL_NODES, "controls")
    lattice = Lattice(box, shape, np.zeros(len(box), dtype=bool))
    if not problem.control_values:
        return lattice
    listed = [problem.control_values.get(u) for u in problem.controls]
    return ListedLattice.of(lattice, [None if each is None else np.array(each) for each in listed])


def control_counts(problem: Problem, grid: Grid) -> tuple[int, ...]:
    """The `grid.controls` that gives the same grid of controls whatever the defaults are."""
    return tuple(max(2, count) for count in control_lattice(problem, grid).shape)


def control_box(problem: Problem, grid: Grid) -> Floats:
    system = problem.system
    return _cut(system.control_bounds, grid.control_bounds, system.u, "control_bounds")


def _cut(bounds: Floats, given: Box | None, names: tuple[object, ...], key: str) -> Floats:
    box = np.array(bounds if given is None else given, dtype=np.float64)
    box = np.column_stack(
        [np.maximum(box[:, 0], bounds[:, 0]), np.minimum(box[:, 1], bounds[:, 1])]
    )
    if (empty := box[:, 0] > box[:, 1]).any():
        raise ProblemError(
            f"grid.{key}: the box of {names[empty.argmax()]} lies outside its bounds"
        )
    return box


def without_a_box(box: Floats, names: Sequence[object], advice: str) -> Unavailable | None:
    """The reason to decline a grid on this box, if it is not finite."""
    if not (unbounded := np.isinf(box).any(axis=1)).any():
        return None
    name = names[int(unbounded.argmax())]
    return Unavailable(f"it needs a grid, and {name} is unbounded; {advice}")


def _finite(box: Floats, names: tuple[object, ...], key: str) -> Floats:
    if (reason := without_a_box(box, names, f"give grid.{key}")) is not None:
        raise reason
    return box


def _shape(
    counts: Counts | None, axes: int, defaults: tuple[int, ...], key: str
) -> tuple[int, ...]:
    chosen = defaults[min(axes, len(defaults)) - 1] if counts is None else counts
    shape = (chosen,) * axes if isinstance(chosen, int) else tuple(chosen)
    if math.prod(shape) > limits.GRID_NODES:
        raise (Unavailable if counts is None else ProblemError)(
            f"grid.{key}: {math.prod(shape):,} nodes in all are above the limit of "
            f"{limits.GRID_NODES:,}; use fewer, or the formulations sos and trajectory"
        )
    return shape
