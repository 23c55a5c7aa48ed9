"""The grid optimum tied to the continuous one, through an error estimated by refinement."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ddot.checks.continuum import SHARP, margin
from ddot.checks.findings import Check, Refinement, Verdict
from ddot.checks.relations import below, slack
from ddot.checks.roles import estimates_optimum, splits_mass
from ddot_model.errors import DdotError
from ddot_model.problem import Problem
from formulations.answer.by_grid import hemmed_in, is_solved
from formulations.answer.grid_method import solve_graph
from formulations.core.instance import Instance
from formulations.fitting.effort import seconds_for_terms
from formulations.graph.lattice import Lattice
from formulations.graph.shared_stage import SharedStage
from formulations.pipeline import Request
from formulations.results.digits import bound
from formulations.results.solution import Solution

_CLAIM = "grid -> continuum"
#: Spacings are divided by these. Values can stand still on grids that share nodes, as when a
#: bound on the control rounds to the same move on each, so a second round uses unrelated ones.
_ROUNDS = ((0.25, 0.5, 1, 2, 3), (1.37, 2.29, 5.3, 8.7))
_GRIDS = 4
#: A grid for refinement has at most so many arcs, and its terms add at most so many seconds.
_MOST_ARCS, _MOST_SECONDS = 2e7, 3.0
#: If the error falls at least like sqrt(spacing), the finest grid's is within this many spreads.
_SAFETY = 2.0
#: Grids that end further from the continuous value than this, relative, do not confirm it.
_NEAR = 0.01


def tie_to_continuum(
    instance: Instance, best: Mapping[str, Solution], request: Request
) -> tuple[Check | None, Refinement | None]:
    """Whether the grid optimum approaches the continuous one, if both are at hand."""
    solved = [
        s
        for s in best.values()
        if (s.status == "optimal" or estimates_optimum(s)) and splits_mass(s)
    ]
    on_grid = min((s for s in solved if s.scope == "grid"), key=lambda s: s.tol, default=None)
    exact = min((s for s in solved if s.scope == "continuous"), key=margin, default=None)
    if on_grid is None:
        return None, None
    if instance.finite:
        return None, None
    if exact is None:
        return _outside_bounds(on_grid, best), None
    sides = f"{on_grid.value:.8g} on the grid and {exact.value:.8g} by {exact.formulation}"
    if instance.graph.moves is None and not instance.graph.is_exact:
        landing = on_grid.diagnostics.get("landing_error", 0.0)
        detail = f"controls run over a grid, and moves miss their nodes by {landing:.2g} spacings"
        if isinstance(instance.graph.stages[0], SharedStage):
            detail = "controls run over a grid, and the end of a move is shared among nodes"
        return Check(_CLAIM, "not-applicable", f"{detail}: {sides}"), None

    lattice = instance.graph.lattice
    close = margin(exact) + slack(on_grid)
    sharp = close <= SHARP * abs(exact.value) + exact.allowance + on_grid.allowance
    if lattice is None or instance.graph.is_exact:
        distance, detail = abs(on_grid.value - exact.value), f"nothing is discretised: {sides}"
        verdict: Verdict = "holds" if distance <= close else "inconclusive"
        return Check(_CLAIM, verdict, detail, distance, sharp), None

    if instance.graph.fitted:
        return _by_the_fine_grid(on_grid, exact, close, sharp, request)

    values, refinement = {lattice.shape: on_grid.value}, None
    for factors in _ROUNDS:
        for shape in _shapes(lattice, factors, instance.graph.steps, instance.continuous):
            if shape not in values and (value := _optimum(instance, shape, request)) is not None:
                values[shape] = value
        if len(values) < 3:
            continue
        nodes, numbers = zip(*sorted(values.items()), strict=True)
        refinement = Refinement(nodes, numbers, _SAFETY * float(np.ptp(numbers[-3:])))
        distance = abs(numbers[-1] - exact.value)
        detail = (
            f"the finest grid is {distance:.2g} from {exact.formulation}'s {exact.value:.8g}; its "
            f"error, estimated by refinement, is at most about {refinement.error:.2g}"
        )
        if _approach(nodes, numbers, exact.value, close):
            return Check(_CLAIM, "holds", detail, distance, sharp), refinement
        if hemmed_in(on_grid):
            detail = "grid.bounds cuts off mass or hems in its paths, which refining cannot mend"
            return Check(_CLAIM, "not-applicable", f"{detail}: {sides}"), refinement
    if refinement is None:
        return Check(
            _CLAIM, "not-applicable", f"too few other grids could be solved: {sides}"
        ), None
    if distance <= refinement.error + close:
        detail = f"the grids differ too much among themselves to confirm or refute it: {detail}"
        return Check(_CLAIM, "not-applicable", detail, distance), refinement
    return Check(_CLAIM, "inconclusive", detail, distance), refinement


def _by_the_fine_grid(
    small: Solution, exact: Solution, close: float, sharp: bool, request: Request
) -> tuple[Check, Refinement | None]:
    """A small fitted grid has the one that `bellman-lp` would get by itself set beside it."""
    room, solutions = close + _NEAR * abs(exact.value), [small]
    if abs(small.value - exact.value) > room:
        fine = _solved(Instance(small.problem, small.grid), "the finer default grid", request)
        solutions += [fine] if fine else []
    nodes = tuple((max(layer.size for layer in each.instance.graph.layers),) for each in solutions)
    values = tuple(each.value for each in solutions)
    distance = abs(values[-1] - exact.value)
    grids = " and ".join(f"{x:.6g} with {n:,}" for x, (n,) in zip(values, nodes, strict=True))
    detail = (
        f"the default grids give {grids} nodes in a layer, which is {distance:.2g} from "
        f"{exact.formulation}'s {exact.value:.8g}"
    )
    refinement = Refinement(nodes, values, abs(values[0] - values[-1])) if len(values) > 1 else None
    verdict: Verdict = "holds" if distance <= room else "not-applicable"
    if refinement is not None and distance > room + _SAFETY * refinement.error:
        verdict = "inconclusive"
    return Check(_CLAIM, verdict, detail, distance, sharp and verdict == "holds"), refinement


def _approach(
    nodes: tuple[tuple[int, ...], ...], values: tuple[float, ...], limit: float, close: float
) -> bool:
    """Whether the finest grid is at the limit, or near it and nearer than the two before.

    Its distance must have fallen like the square root of the spacing, at least.
    """
    *earlier, last = (abs(each - limit) for each in values[-3:])
    spacings = [1 / math.prod(shape) ** (1 / len(shape)) for shape in nodes[-3:]]
    expected = min(d * math.sqrt(spacings[-1] / h) for d, h in zip(earlier, spacings, strict=False))
    return last <= close + min(expected, _NEAR * abs(limit))


def _outside_bounds(on_grid: Solution, best: Mapping[str, Solution]) -> Check | None:
    """With only bounds on the continuous optimum, say so if they show the grid to be off."""
    for each in best.values():
        if each.scope == "continuous" and each.status in ("bound", "bracket"):
            low = below(on_grid, each)
            if low or below(each, on_grid):
                limit = (
                    f"at least {bound(each.lower, False)}"
                    if low
                    else f"at most {bound(each.upper, True)}"
                )
                detail = (
                    f"this grid gives {on_grid.value:.8g}, but {each.formulation} proves that the "
                    f"continuous optimum is {limit}"
                )
                return Check(_CLAIM, "not-applicable", detail)
    return None


def _shapes(
    lattice: Lattice, factors: tuple[float, ...], steps: int, problem: Problem
) -> list[tuple[int, ...]]:
    """The finest few of these grids that are affordable."""
    ends = ~lattice.periodic
    cells = np.array(lattice.shape) - ends
    shapes = [tuple(np.maximum(2, np.ceil(cells * f).astype(int) + ends).tolist()) for f in factors]
    nodes = np.prod(shapes, axis=1, dtype=np.float64)
    arcs = steps * nodes**2
    cheap = (arcs <= _MOST_ARCS) & (
        seconds_for_terms(problem, steps * nodes, arcs) <= _MOST_SECONDS
    )
    return [s for s, ok in zip(shapes, cheap, strict=True) if ok or s <= lattice.shape][-_GRIDS:]


def _optimum(instance: Instance, shape: tuple[int, ...], request: Request) -> float | None:
    """The optimum on another plain grid, if it is found."""
    other = Instance(instance.problem, replace(instance.grid, states=shape))
    solution = _solved(other, f"{' x '.join(map(str, shape))} nodes", request)
    return None if solution is None else solution.value


def _solved(instance: Instance, name: str, request: Request) -> Solution | None:
    if request.interrupted.is_set():
        return None
    if request.progress is not None:
        request.progress(f"refining: {name}")
    plain = Request(time_limit=request.time_limit, interrupted=request.interrupted)
    try:
        solution = solve_graph(instance, plain)
    except DdotError:  # say, a cost that is undefined at a node of that grid only
        return None
    return solution if is_solved(solution) else None
