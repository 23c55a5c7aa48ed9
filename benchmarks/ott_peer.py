"""OTT-JAX's Sinkhorn between two pictures, as a script, so that any interpreter can run it.

It gets the geometry for grids, which separates the axes as ddot does, double precision, and a
first run to compile in. It prints the seconds, the iterations and the marginal error.
"""

import sys
import time
from importlib import import_module

import numpy as np


def main(path: str) -> None:
    jax = import_module("jax")
    jax.config.update("jax_enable_x64", True)
    grid, linear = import_module("ott.geometry.grid"), import_module("ott.solvers.linear")
    given = np.load(path)
    geometry = grid.Grid(x=[jax.numpy.array(given["axis"])] * 2, epsilon=float(given["entropy"]))
    options = {"threshold": float(given["error"]), "max_iterations": 20_000}
    solve = jax.jit(lambda a, b: linear.solve(geometry, a, b, **options))
    seconds = []
    for _ in range(3):
        start = time.perf_counter()
        found = jax.block_until_ready(solve(given["a"], given["b"]))
        seconds.append(time.perf_counter() - start)
    error = sum(np.abs(found.marginal(1 - side) - given["ab"[side]]).sum() for side in (0, 1))
    print(min(seconds), int(found.n_iters), float(error))


if __name__ == "__main__":
    main(sys.argv[1])
