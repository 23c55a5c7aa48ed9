"""First guesses: the optimal flow of a plain grid, which sees all paths, and straight lines."""

from dataclasses import replace

import numpy as np

from ddot_model.errors import ProblemError, Unavailable
from ddot_model.problem import Problem
from ddot_model.system import System
from ddot_model.values import Floats
from formulations.core.instance import Instance
from formulations.core.run import Run
from formulations.grid_bounds.ends import Sites
from formulations.grid_bounds.search.model import Model
from formulations.grid_bounds.search.steering import Paths
from formulations.grid_bounds.stages import searched_system
from formulations.results.grid_transport import GridTransport
from formulations.solvers.multiscale.solver import solve_multiscale

_CONTROL_NODES = {1: 21, 2: 7}
_BULK = 1e-3


def grid_paths(problem: Problem, ends: tuple[Sites, Sites], nodes: int, run: Run) -> Paths | None:
    """The paths of the optimal flow with so many nodes on each axis; None if there is none."""
    system = problem.system
    low, high = _hull(ends, 0.0)
    width = np.where(high > low, high - low, 1.0)
    box = np.clip([low - width, high + width], *system.state_bounds.T).T
    box = np.where(np.isfinite(system.state_bounds), system.state_bounds, box)
    controls = None if problem.actuation else _CONTROL_NODES.get(len(system.u), 3)
    grid = replace(problem.grid, states=nodes, controls=controls, bounds=box.tolist())
    instance = Instance(problem, grid)
    try:
        if instance.graph.witness is not None:
            return None
        answer = solve_multiscale(instance.graph, replace(run, tol=0.1, max_iterations=30))
    except (Unavailable, ProblemError):  # a formula may be undefined at a node of this grid only
        return None
    curves = GridTransport(instance, (), answer.flow).trajectories()
    assert curves is not None
    stay = [(0, 0), (0, int(problem.target is None)), (0, 0)]
    if not len(curves.weights):
        return None
    return Paths.guessed(*(np.pad(each, stay, "edge") for each in (curves.states, curves.controls)))


def at_rest(system: System) -> Floats:
    """The allowed control that is nearest to 0."""
    return np.clip(0.0, *system.control_bounds.T)


def lines(system: System, steps: int, starts: Floats, goals: Floats) -> Paths:
    shares = np.linspace(0, 1, steps + 1)[:, None]
    states = starts[:, None] + shares * system.difference(goals, starts)[:, None]
    return Paths.guessed(system.wrap(states), np.tile(at_rest(system), (len(starts), steps, 1)))


def shaken(model: Model, paths: Paths, rng: np.random.Generator) -> Paths:
    """The paths with a few random waves added, to find other ways round."""
    count, steps, m = paths.controls.shape
    waves = np.sin(np.pi * np.arange(1, 4)[:, None] * np.linspace(0, 1, steps + 1))
    heights = rng.normal(0, 0.3, (count, len(model.scale), len(waves))) * model.scale[:, None]
    change, system = (heights @ waves).swapaxes(1, 2), model.system
    states = np.clip(system.wrap(paths.states + change[..., :-m]), *system.state_bounds.T)
    return Paths.guessed(
        states, np.clip(paths.controls + change[:, 1:, -m:], *system.control_bounds.T)
    )


def scaled_model(problem: Problem, ends: tuple[Sites, Sites]) -> Model:
    """The model, with scales from the marginals and from what it takes to cross between them."""
    system, free, (low, high) = searched_system(problem), problem.target is None, _hull(ends, _BULK)
    steps = problem.steps + free
    room, spans = np.diff(system.state_bounds).ravel(), high - low
    otherwise = np.minimum(room, spans.max() or np.abs(high).max() or 1.0)
    states = np.where(spans > 1e-3 * otherwise, spans, otherwise)
    rough = Model(system, steps, states, np.ones(len(system.u)), 1.0)
    starts, goals = (each.points[_quantiles(each.mass, np.linspace(0.1, 0.9, 7))] for each in ends)
    line = lines(system, steps, starts, goals)
    x, u = line.states[:, :-1], line.controls
    with np.errstate(all="ignore"):
        jacobian = rough.derivatives(x, u, np.zeros(x.shape))[1][:, len(states) :]
        reach = (np.abs(jacobian).mean(axis=(2, 3)) / states[:, None]).max(axis=0) * steps
        controls = np.minimum(
            np.where(reach > 0, 1 / reach, 1.0), np.diff(system.control_bounds).T[0]
        )
        controls = np.where(controls > 0, controls, 1.0)
        trials = np.clip([u - controls, u, u + controls], *system.control_bounds.T)
        costs = np.array([rough.values(x, each)[0] for each in trials])
    costs = costs[np.isfinite(costs)]
    spread = float(np.abs(costs - np.median(costs)).mean()) if len(costs) else 0.0
    return Model(
        system,
        steps,
        states,
        controls,
        steps * (spread or np.abs(costs).max(initial=0) or 1.0),
        free,
    )


def _quantiles(mass: Floats, levels: Floats) -> np.ndarray:
    return np.searchsorted(np.cumsum(mass), levels * mass.sum()).clip(0, len(mass) - 1)


def _hull(ends: tuple[Sites, Sites], tail: float) -> tuple[Floats, Floats]:
    """The box round both marginals, less so much of each tail."""
    points, mass = np.vstack([e.points for e in ends]), np.concatenate([e.mass for e in ends])
    levels, orders = np.array([tail, 1 - tail]), np.argsort(points, axis=0).T
    low, high = np.transpose(
        [
            x[order[_quantiles(mass[order], levels)]]
            for x, order in zip(points.T, orders, strict=True)
        ]
    )
    return low, high
