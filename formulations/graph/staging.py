"""The stages between given layers: which kind serves, and which of them can be shared."""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np

from ddot_model.errors import Unavailable
from ddot_model.grid import Grid
from ddot_model.problem import Problem
from ddot_model.structure.actuation import Actuation, full_actuation
from ddot_model.structure.linear_quadratic import has_degree
from ddot_model.structure.moves import Moves
from formulations.graph.aimed_stage import aimed_stage
from formulations.graph.control_stage import control_stage
from formulations.graph.lattice import Lattice
from formulations.graph.layer import Layer
from formulations.graph.layout import control_lattice, limits_controls, start_times, state_lattice
from formulations.graph.pair_stage import PairStage, undefined
from formulations.graph.quadrature import Quadrature, quadrature
from formulations.graph.reachable import reachable_states
from formulations.graph.shared_stage import shared_stage
from formulations.graph.stage import Arcs, ListedStage, Stage
from formulations.runtime.memory import require_memory


def stages_between(
    problem: Problem,
    grid: Grid,
    layers: Sequence[Layer],
    moves: Sequence[Moves] | None,
    warn: Callable[[str], None],
) -> list[Stage]:
    """The stages with exact `moves`, or else with a grid of controls."""
    system, controls = problem.system, None if moves else control_lattice(problem, grid)
    noise = noise_between(problem, layers, controls.size if controls else 1)
    if noise.gap > 1.01:
        warn(
            f"the outcomes that stand for the noise lie up to {noise.gap:.2g} spacings apart, as "
            "more would take too long; features of the problem that are narrower may be missed"
        )
    if controls is not None:
        return _listed_stages(problem, grid, layers, controls, noise)
    assert moves is not None
    if grid.controls is not None:
        warn("grid.controls is not used: the dynamics are solved for the controls")
    if problem.actuation is None and not has_degree(system.f, system.u, 1):
        warn(
            "the controls enter nonlinearly and are found by a local search, which may miss "
            "the cheapest ones for an arc"
        )
    if problem.noise:
        _require_room(problem, layers, 1, noise)
    return _exact_stages(problem, layers, moves, noise)


def noise_between(problem: Problem, layers: Sequence[Layer], controls: int) -> Quadrature:
    """The outcomes of the noise for stages between these layers, with so many controls."""
    lattices = [layer.lattice for layer in layers[1:] if layer.lattice]
    finest = min(lattices, key=lambda each: each.spacing.prod(), default=None)
    return quadrature(problem, finest, controls * max(layer.size for layer in layers))


def _exact_stages(
    problem: Problem, layers: Sequence[Layer], moves: Sequence[Moves], noise: Quadrature
) -> list[Stage]:
    winds = problem.periodic and isinstance(moves[0], Actuation) and not moves[0].fines
    wider = full_actuation(moves[0].system, extra_turns=1) if winds else None

    @cache
    def stage(own: Moves, k: int, before: Layer, after: Layer) -> Stage:
        _check_drift(problem, k, before)
        if wider is not None:
            _check_windings(own, wider, k, before, after)
        if blur := max(before.blur, after.blur):
            own = own.changed(blur=blur)
        if problem.noise:
            return aimed_stage(problem, own, k, before, after, noise)
        return PairStage(own, k, before, after)

    times = [0] * len(moves) if problem.disturbed.time_invariant else start_times(moves)
    return [*map(stage, moves, times, layers, layers[1:])]


def _listed_stages(
    problem: Problem, grid: Grid, layers: Sequence[Layer], controls: Lattice, noise: Quadrature
) -> list[Stage]:
    _require_room(problem, layers, controls.size, noise)
    keep_all = limits_controls(problem)
    rounds = not (problem.noise or problem.entropy or reachable_states(problem, grid))
    lattice = state_lattice(problem, grid) if rounds else None

    @cache
    def stage(k: int, before: Layer, after: Layer) -> Stage:
        if lattice is not None:
            return control_stage(problem.system, k, before, after, controls, lattice, keep_all)
        shared = shared_stage(problem, k, before, after, controls, noise)
        if problem.noise or problem.entropy or keep_all:
            return shared
        tails, aims, costs = shared.arcs
        arcs = Arcs(tails, shared.heads(aims), costs)
        return ListedStage.of((before.size, after.size), arcs, shared.arc_controls)

    times = [0] * problem.steps if problem.disturbed.time_invariant else range(problem.steps)
    return [*map(stage, times, layers, layers[1:])]


def _require_room(
    problem: Problem, layers: Sequence[Layer], controls: int, noise: Quadrature
) -> None:
    starts = layers[:-1]
    moves = controls * max(layer.size for layer in starts)
    stored = sum(e.size for e in (set(starts) if problem.disturbed.time_invariant else starts))
    each = 50.0 * (3 + len(problem.states))
    if problem.noise or problem.entropy:  # neighbouring outcomes share most of their corners
        each += 24.0 * (len(noise.weights) + 2 ** len(problem.states))
    require_memory(
        each * controls * stored,
        f"a grid with {moves:,} moves in each stage",
        "use fewer nodes for the states or the controls",
    )


def _check_drift(problem: Problem, k: int, layer: Layer) -> None:
    """Undefined dynamics would otherwise pass for a node that no control can leave."""
    system = problem.system
    trials = np.array([np.clip(u, *system.control_bounds.T) for u in (0.0, 0.7, -0.7)])
    bad = ~np.isfinite(system.step(k, layer.points[:, None], trials))
    bad = bad.all(axis=1) & ~system.forbids_state(k, layer.points)[:, None]
    if bad.any():
        row, axis = np.argwhere(bad)[0]
        raise undefined(f"dynamics.{system.x[axis]}", system.describe(layer.points[row]), k)


def _check_windings(tried: Moves, wider: Moves, k: int, before: Layer, after: Layer) -> None:
    """Only a few windings are tried. On a sample of moves, the next must be no cheaper."""
    x, y = (layer.points[:: 1 + layer.size // 50] for layer in (before, after))
    costs, more = (each.move(k, x[:, None], y)[0] for each in (tried, wider))
    if (more < costs).any():
        raise Unavailable(
            "the cheapest moves wind round a periodic state several times; bound the controls to "
            "at most five turns a step, or shift them so that 0 is near their best value"
        )
