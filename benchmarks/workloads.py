"""One timed solve of a large grid: python -m benchmarks.workloads NAME NODES...

It uses only the public interface, so that it can time an earlier revision too.
"""

import json
import sys
import time
from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter

import ddot
from benchmarks.measure import peak_bytes

FREE = (-np.inf, np.inf)
_CASES = Path(__file__).parents[1] / "tests" / "cases"


def smooth_pictures(side: int) -> list[np.ndarray]:
    """Two random densities on a square of pixels."""
    rng = np.random.default_rng(0)
    fields = [gaussian_filter(rng.normal(size=(side, side)), side / 10) for _ in range(2)]
    return [np.exp(each / each.std()) for each in fields]


def one_step(initial: object, target: object) -> ddot.Problem:
    """The squared Wasserstein distance in the unit square."""
    return ddot.Problem(
        states={"x": (0, 1), "y": (0, 1)},
        controls={"u": FREE, "w": FREE},
        dynamics={"x": "x + u", "y": "y + w"},
        cost="u^2 + w^2",
        steps=1,
        initial=initial,
        target=target,
    )


def _three_states() -> ddot.Problem:
    """A steered flow in a cube, in which each state drives the next."""
    return ddot.Problem(
        states=dict.fromkeys("xyz", (-2, 2)),
        controls=dict.fromkeys("uvw", FREE),
        dynamics={"x": "x + 0.2*sin(y) + u", "y": "y + 0.2*sin(z) + v", "z": "z - 0.2*x + w"},
        cost="u^2 + v^2 + w^2",
        steps=4,
        initial=ddot.Gaussian([-0.8, -0.3, 0], covariance=0.08 * np.eye(3)),
        target=ddot.Gaussian([0.8, 0.4, 0.3], covariance=0.06 * np.eye(3)),
    )


def _problem(name: str, side: int) -> ddot.Problem:
    if name == "pictures":  # with a pixel for each node
        edges = [np.linspace(-0.5, side - 0.5, side + 1) / (side - 1)] * 2
        return one_step(*(ddot.Histogram(edges, each) for each in smooth_pictures(side)))
    return _three_states() if name == "three-states" else ddot.load(_CASES / f"{name}.toml")


def timed(name: str, grid: list[int]) -> dict[str, float]:
    """From a loaded problem to its certified solution, after a small solve that loads kernels."""
    small = [round(2_000 ** (1 / len(grid)))] * len(grid)
    for nodes in (small, grid):
        problem, start = _problem(name, nodes[0]), time.perf_counter()
        solution = ddot.solve(problem, "bellman-lp", solver="multiscale", grid=nodes, tol=1e-8)
    seconds, certified = time.perf_counter() - start, solution.status == "optimal"
    return {
        "seconds": seconds,
        "certified": certified,
        "value": solution.value,
        "peak": peak_bytes(),
    }


if __name__ == "__main__":
    print(json.dumps(timed(sys.argv[1], [*map(int, sys.argv[2:])])))
