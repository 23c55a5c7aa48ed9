"""`multiscale` beside other libraries, each on the kind of problem that it was made for.

OR-Tools and MultiScaleOT come with the extra `peers`. A row whose peer is missing is left out.
"""

import sys
import time
from collections.abc import Callable, Iterable
from importlib.util import find_spec

import numpy as np

import ddot
from benchmarks.measure import Row, isolated
from benchmarks.workloads import one_step, smooth_pictures, timed
from formulations.graph.discretise import MOST_POINTS

#: The seconds of a solve, and its value.
Timed = tuple[float, float]
_NO_LIMIT = 2**31 - 1
_ROAD_STEPS = 20


def rows(quick: bool) -> Iterable[Row]:
    points, side, crossings = (1_500, 32, 30) if quick else (MOST_POINTS, 128, 100)
    ours, work = isolated(_ours, _between_clouds, points), f"two clouds of {points:,} points"
    yield _row(work, "POT's dense solver", ours, isolated(_pot, points, False))
    yield _row(work, "POT's lazy solver", ours, isolated(_pot, points, True))
    if _installed("MultiScaleOT"):
        found = isolated(timed, "pictures", [side, side])
        ours = found["seconds"], found["value"] if found["certified"] else np.nan
        work = f"two smooth random pictures, {side} x {side} nodes"
        yield _row(work, "MultiScaleOT's Sinkhorn", ours, isolated(_sinkhorn, side), 1e-2)
    if _installed("ortools"):
        work = f"roads with {_ROAD_STEPS * len(_roads(crossings)[0]):,} arcs in {_ROAD_STEPS} steps"
        ours = isolated(_ours, _on_roads, crossings)
        yield _row(work, "OR-Tools' minimum-cost flow", ours, isolated(_or_tools, crossings))


def _installed(package: str) -> bool:
    if find_spec(package) is None:
        print(f"{package} is not installed, so its row is left out", file=sys.stderr)
    return find_spec(package) is not None


def _row(work: str, peer: str, ours: Timed, theirs: Timed, tolerance: float = 1e-8) -> Row:
    """These rows say who is faster. They are met if the two values agree."""
    error = abs(theirs[1] / ours[1] - 1)
    return Row(
        work,
        f"the value of {peer}",
        f"{ours[0]:.1f} s against {theirs[0]:.1f} s; the values differ by {error:.0e}",
        error <= tolerance,
    )


def _ours(problem_of: Callable[[int], ddot.Problem | ddot.GraphProblem], size: int) -> Timed:
    """After a small solve that loads the kernels. The value is NaN unless it is certified."""
    for each in (size // 4, size):
        problem, start = problem_of(each), time.perf_counter()
        solution = ddot.solve(problem, "flow-lp", solver="multiscale", tol=1e-8)
    return time.perf_counter() - start, solution.value if solution.status == "optimal" else np.nan


def _clouds(points: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    return rng.beta(2, 5, (points, 2)), rng.beta(4, 2, (points, 2))


def _between_clouds(points: int) -> ddot.Problem:
    return one_step(*map(ddot.Points, _clouds(points)))


def _pot(points: int, lazy: bool) -> Timed:
    import ot

    clouds, weights = _clouds(points), [np.full(points, 1 / points)] * 2
    start = time.perf_counter()
    if lazy:
        value = ot.lp.emd2_lazy(*clouds, *weights, numItermax=_NO_LIMIT, return_matrix=False)
    else:
        value = ot.emd2(*weights, ot.dist(*clouds), numItermax=_NO_LIMIT)
    return time.perf_counter() - start, float(value)


def _sinkhorn(side: int) -> Timed:
    """Sparse Sinkhorn from coarse to fine, down to a blur of a quarter of a squared pixel."""
    import MultiScaleOT as library

    pictures, depth = smooth_pictures(side), side.bit_length() - 1
    for picture in pictures:  # on ddot's grid, the cells at the edges are half as wide
        picture[[0, -1]] /= 2
        picture[:, [0, -1]] /= 2
        picture /= picture.sum()
    start = time.perf_counter()
    grids = [library.TMultiScaleSetupGrid(each, depth) for each in pictures]
    costs = library.THierarchicalCostFunctionProvider_SquaredEuclidean(*grids)
    schedule = library.TEpsScalingHandler()
    schedule.setupGeometricMultiLayerB(depth + 1, 1.0, 4.0, 2, 2)
    solver = library.TSinkhornSolverStandard(schedule, 0, depth, 1e-3, *grids, costs)
    solver.initialize()
    solver.solve()
    return time.perf_counter() - start, solver.getScoreTransportCost() / (side - 1) ** 2


def _roads(side: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A square of crossings that wraps round: its arcs, and whole weights at the start and end.

    A road has a random whole cost, and to wait is free.
    """
    rng, nodes = np.random.default_rng(0), np.arange(side**2).reshape(side, side)
    heads = np.ravel([nodes, *(np.roll(nodes, by, axis) for axis in (0, 1) for by in (-1, 1))])
    tails, initial = np.tile(nodes.ravel(), 5), rng.integers(1, 100, nodes.size)
    costs = rng.integers(1, 1000, len(tails)) * (tails != heads)
    return np.column_stack([tails, heads, costs]), initial, rng.permutation(initial)


def _on_roads(side: int) -> ddot.GraphProblem:
    arcs, *ends = _roads(side)
    initial, target = (dict(enumerate(each.tolist())) for each in ends)
    return ddot.GraphProblem(arcs=arcs.tolist(), steps=_ROAD_STEPS, initial=initial, target=target)


def _or_tools(side: int) -> Timed:
    from ortools.graph.python.min_cost_flow import SimpleMinCostFlow

    arcs, initial, target = _roads(side)
    start, network, nodes = time.perf_counter(), SimpleMinCostFlow(), np.arange(side**2)
    (tails, heads, costs), ample = arcs.T, np.full(len(arcs), initial.sum())
    for k in range(_ROAD_STEPS):
        ends = tails + k * len(nodes), heads + (k + 1) * len(nodes)
        network.add_arcs_with_capacity_and_unit_cost(*ends, ample, costs)
    network.set_nodes_supplies(nodes, initial)
    network.set_nodes_supplies(nodes + _ROAD_STEPS * len(nodes), -target)
    if network.solve() != network.OPTIMAL:
        raise ArithmeticError("OR-Tools found no optimal flow")
    return time.perf_counter() - start, network.optimal_cost() / initial.sum()
