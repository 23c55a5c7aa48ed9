"""`multiscale` on the largest grids, if wanted beside an earlier revision."""

import json
import math
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from benchmarks.measure import Row

ROOT = Path(__file__).parents[1]
MOST_BYTES, MOST_FOR_TEN_TIMES_THE_NODES = 3e9, 20


class Work(NamedTuple):
    """A problem, its nodes along each state, those in quick mode, and the gain aimed at."""

    name: str
    label: str
    full: tuple[int, ...]
    quick: tuple[int, ...]
    gain: int | None = None


class Timed(NamedTuple):
    seconds: float
    certified: bool
    value: float
    peak: int


WORK = (
    Work("sine-drift", "`sine-drift`", (100_001,), (10_001,), 8),
    Work("swirl", "`swirl`", (256, 256), (64, 64), 5),
    Work("pictures", "two smooth random pictures", (256, 256), (64, 64), 5),
    Work("field/double-gyre", "`double-gyre`, 20 stages that differ", (201, 101), (61, 31), 5),
    Work("pictures", "two smooth random pictures", (512, 512), (96, 96)),
    Work("speed-limit", "`speed-limit`, a bound that binds", (50_001,), (5_001,)),
    Work("three-states", "three states, 4 steps", (32, 32, 32), (16, 16, 16)),
    Work("field/bounded-cart", "`bounded-cart`, exact arcs of two steps", (121, 121), (51, 51)),
)


def rows(quick: bool, beside: str | None = None) -> Iterable[Row]:
    """The work that has a gain to reach is timed on the revision `beside` too."""
    with tempfile.TemporaryDirectory() as folder:
        earlier = _checked_out(beside, Path(folder)) if beside else None
        for work in WORK:
            grid = work.quick if quick else work.full
            ours = _timed(ROOT, work.name, grid)
            label = f"{work.label}, {' x '.join(f'{count:,}' for count in grid)} nodes"
            measured = f"{ours.seconds:.1f} s, {ours.peak / 1e9:.2f} GB"
            if earlier is None or work.gain is None:
                met = ours.certified and ours.peak < MOST_BYTES
                yield Row(label, "certified, under 3 GB", measured, met)
                continue
            theirs, wanted = _timed(earlier, work.name, grid), 1 if quick else work.gain
            gain, same = (
                theirs.seconds / ours.seconds,
                math.isclose(ours.value, theirs.value, rel_tol=1e-8),
            )
            yield Row(
                label,
                f"{'' if quick else f'{wanted} times '}faster than {beside}",
                f"{gain:.1f} times: {measured}, against {theirs.seconds:.1f} s"
                + ("" if same else f"; the values differ, {ours.value!r} and {theirs.value!r}"),
                ours.certified and same and gain >= wanted,
            )
    cells = 2_000 if quick else 20_000
    few, many = (_timed(ROOT, "sine-drift", (each + 1,)) for each in (cells, 10 * cells))
    ratio = many.seconds / few.seconds
    yield Row(
        f"ten times the nodes, from {cells + 1:,}",
        f"at most {MOST_FOR_TEN_TIMES_THE_NODES} times the time",
        f"{ratio:.1f} times: {few.seconds:.2f} s, then {many.seconds:.1f} s",
        few.certified and many.certified and ratio <= MOST_FOR_TEN_TIMES_THE_NODES,
    )


def _checked_out(revision: str, folder: Path) -> Path:
    """The packages of that revision, with today's benchmarks and problem files."""
    archive, packages = folder / "revision.tar", ("ddot", "ddot_model", "formulations")
    subprocess.run(["git", "archive", "-o", archive, revision, *packages], cwd=ROOT, check=True)
    shutil.unpack_archive(archive, folder)
    for each in ("benchmarks", "tests/cases"):
        shutil.copytree(ROOT / each, folder / each)
    return folder


def _timed(root: Path, name: str, grid: tuple[int, ...]) -> Timed:
    """In a fresh process, which imports the packages under `root`."""
    done = subprocess.run(
        [sys.executable, "-m", "benchmarks.workloads", name, *map(str, grid)],
        cwd=root,
        env=os.environ | {"PYTHONPATH": str(root)},
        stdout=subprocess.PIPE,
        check=True,
    )
    return Timed(**json.loads(done.stdout))
