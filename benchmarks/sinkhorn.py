"""One step between two pictures with an entropy: `sinkhorn` against POT and OTT-JAX.

ddot's time is a whole `solve`, from the problem to both bounds. The peers get their inputs ready
made, and run to the marginal error that ddot ended with. OTT-JAX runs in this interpreter, or in
the one that the variable DDOT_OTT_PYTHON names.
"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np

import ddot
from benchmarks.measure import Row, isolated, peak_bytes
from ddot_model.values import Floats
from formulations.runtime.stopping import Stopped, watched

#: POT is stopped after this many seconds, and is then known to need longer.
_POT_SECONDS = 15.0


def picture(side: int, seed: int) -> Floats:
    """A few seeded blobs on a faint background, with a total of 1."""
    rng, axis = np.random.default_rng(seed), np.linspace(0, 1, side)
    image = np.full((side, side), 0.02)
    for x, y, width in rng.uniform([0.15, 0.15, 0.04], [0.85, 0.85, 0.12], (5, 3)):
        image += np.exp(-((axis[:, None] - x) ** 2 + (axis - y) ** 2) / (2 * width**2))
    return image / image.sum()


def problem(side: int, entropy: float) -> ddot.Problem:
    """Each pixel is the cell of one node of the unit square."""
    axis = np.linspace(0, 1, side)
    edges = [np.concatenate([[0], (axis[1:] + axis[:-1]) / 2, [1]])] * 2
    return ddot.Problem(
        states={"x": (0, 1), "y": (0, 1)},
        controls={"u": ("-inf", "inf"), "v": ("-inf", "inf")},
        dynamics={"x": "x + u", "y": "y + v"},
        cost="u^2 + v^2",
        steps=1,
        entropy=entropy,
        initial=ddot.Histogram(edges, picture(side, 1)),
        target=ddot.Histogram(edges, picture(side, 2)),
        grid=side,
    )


def rows(quick: bool) -> Iterator[Row]:
    side = 32 if quick else 64
    for entropy in (1e-2,) if quick else (1e-2, 1e-3):
        seconds, solution = min((_ours(side, entropy) for _ in range(3)), key=lambda e: e[0])
        error, good = solution.diagnostics["marginal_error"], solution.status == "optimal"
        work = f"{side} x {side} pictures, entropy {entropy:g}, marginal error {error:.0e}"
        ours = f"{seconds:.2f} s ({solution.iterations} iterations)"
        theirs, count = _pot(side, entropy, error)
        ending = "stopped unfinished" if count is None else f"{count} iterations"
        measured = f"{ours}; POT {theirs:.1f} s ({ending})"
        yield Row(work, "10 times POT's log domain", measured, good and theirs >= 10 * seconds)
        if (found := _ott(side, entropy, error)) is None:
            yield Row(work, "ahead of OTT-JAX", "not measured: ott-jax does not run here", False)
        else:
            measured = "{}; OTT-JAX {:.2f} s ({:.0f} iterations, error {:.0e})".format(ours, *found)
            yield Row(work, "ahead of OTT-JAX", measured, good and found[0] > seconds)
    side = 96 if quick else 256
    seconds, status, peak = isolated(_large, side)
    measured = f"{status} in {seconds:.1f} s, {peak / 1e9:.2f} GB"
    work = f"{side} x {side} pictures, entropy 0.01 ({side**4:.1e} pairs)"
    yield Row(work, "under 0.5 GB", measured, status == "optimal" and peak < 5e8)


def _ours(side: int, entropy: float) -> tuple[float, ddot.Solution]:
    fresh = problem(side, entropy)
    start = time.perf_counter()
    solution = ddot.solve(fresh, "sinkhorn")
    return time.perf_counter() - start, solution


def _large(side: int) -> tuple[float, str, int]:
    seconds, solution = _ours(side, 1e-2)
    return seconds, solution.status, peak_bytes()


def _pot(side: int, entropy: float, error: float) -> tuple[float, int | None]:
    """The seconds, and the iterations if it finished. Its error is Euclidean, which favours it."""
    import ot

    a, b, axis = picture(side, 1).ravel(), picture(side, 2).ravel(), np.linspace(0, 1, side)
    costs = ot.dist(np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1).reshape(-1, 2))
    work = partial(ot.bregman.sinkhorn_log, a, b, costs, entropy, 10**6, error, log=True)
    start, count = time.perf_counter(), None
    with suppress(Stopped):
        count = watched(work, lambda: time.perf_counter() > start + _POT_SECONDS, 0.01)[1]["niter"]
    return time.perf_counter() - start, count


def _ott(side: int, entropy: float, error: float) -> list[float] | None:
    """The same for OTT-JAX; None if it is not installed."""
    with tempfile.TemporaryDirectory() as folder:
        path, axis = Path(folder, "pictures.npz"), np.linspace(0, 1, side)
        a, b = picture(side, 1).ravel(), picture(side, 2).ravel()
        np.savez(path, a=a, b=b, axis=axis, entropy=entropy, error=error)
        python = os.environ.get("DDOT_OTT_PYTHON", sys.executable)
        command = [python, "-I", str(Path(__file__).with_name("ott_peer.py")), str(path)]
        done = subprocess.run(command, capture_output=True, text=True, check=False)
    return None if done.returncode else [*map(float, done.stdout.split())]
