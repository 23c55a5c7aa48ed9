"""Draw the pictures in this folder again: python docs/images/make.py [PART OF A NAME ...]"""

import runpy
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
from matplotlib.figure import Figure

import ddot

FOLDER = Path(__file__).parent
GALLERY = runpy.run_path(str(FOLDER.parent / "site" / "gallery.py"))
LESSONS = sorted((FOLDER.parents[1] / "ddot" / "lessons").glob("[0-9]*.py"))


def hero() -> Figure:
    """The paper's example: the transport, why it is optimal, and who agrees."""
    names = "bellman-lp,splitting,kantorovich,path-lp,quantile,sos,trajectory"
    comparison = ddot.compare(ddot.load_example("sine-drift"), names)
    figure = plt.figure(figsize=(12, 3.6), layout="constrained")
    parts = figure.subfigures(1, 3, wspace=0.03)
    axes = [part.add_subplot() for part in parts]
    titles = "The transport", "Why it is optimal", "What each formulation proves"
    for part, title in zip(parts, titles, strict=True):
        part.suptitle(title, weight="bold", color="#22262e")
    ddot.plots.densities(comparison["quantile"], axes[0])
    ddot.plots.slack(comparison["bellman-lp"], axes[1], stage=2)
    ddot.plots.brackets(comparison, axes[2])
    return figure


def all_plots() -> Figure:
    """One picture from each function of ddot.plots that draws."""
    plots, drift = ddot.plots, ddot.load_example("sine-drift")
    line = ddot.compare(drift, "bellman-lp,splitting,quantile,sos")
    swirl = ddot.solve(ddot.load_example("swirl"), "kantorovich", grid=41)
    cart = ddot.solve(ddot.load_example("cart-free"), "gaussian-sdp")
    graph = ddot.solve(ddot.load_example("merging-paths"), "feedback")
    panels = [
        *((draw, line["quantile"]) for draw in (plots.densities, plots.controllers)),
        *((draw, line["bellman-lp"]) for draw in (plots.value_functions, plots.coupling)),
        *((plots.slack, line["bellman-lp"]), (plots.iterations, line["splitting"])),
        *((plots.densities, swirl), (plots.trajectories, swirl), (plots.ellipses, cart)),
        *((plots.flow, graph), (plots.brackets, line), (plots.refinement, line)),
    ]
    figure = plt.figure(figsize=(12, 12), layout="constrained")
    for part, (draw, source) in zip(figure.subfigures(4, 3).flat, panels, strict=True):
        draw(source, part.add_subplot())
        part.suptitle(draw.__name__, family="monospace", weight="bold")
    return figure


def tutorial() -> Figure:
    solution = ddot.solve(ddot.load_example("sine-drift"), "bellman-lp", grid=101)
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
    ddot.plots.value_functions(solution, axes[0])
    ddot.plots.slack(solution, axes[1], stage=1)
    return figure


def example(name: str) -> Figure:
    """A shipped problem, as the script on its page of the gallery draws it."""
    namespace: dict[str, Any] = {}
    exec(GALLERY["script"](name), namespace)
    return namespace["figure"]


def lesson(path: Path) -> Figure:
    return runpy.run_path(str(path))["figure"]


def main(wanted: list[str]) -> None:
    plt.switch_backend("agg")
    makers: dict[str, Callable[[], Figure]] = {
        "hero": hero,
        "plots": all_plots,
        "tutorial": tutorial,
    }
    makers |= {path.stem: partial(lesson, path) for path in LESSONS}
    makers |= {name: partial(example, name) for name in GALLERY["ENTRIES"]}
    for name, make in makers.items():
        if not wanted or any(part in name for part in wanted):
            make().savefig(FOLDER / f"{name}.png", dpi=130 if name == "hero" else 90)
            plt.close("all")


if __name__ == "__main__":
    main(sys.argv[1:])
