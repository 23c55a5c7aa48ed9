"""Draw the pictures in this folder again: python docs/images/make.py [PART OF A NAME ...]"""

import runpy
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
from matplotlib.figure import Figure

import ddot

FOLDER = Path(__file__).parent
LESSONS = sorted((FOLDER.parents[1] / "ddot" / "lessons").glob("[0-9]*.py"))
#: For each example of a feature: its formulation, its grid, and its two plots.
FEATURES = {
    "stiff-spring": ("trajectory", None, "trajectories", "controllers"),
    "two-wells": ("bellman-lp", 1201, "trajectories", "value_functions"),
    "warehouses": ("bellman-lp", None, "flow", "prices"),
    "partial": ("bellman-lp", 241, "densities", "prices"),
    "unbalanced": ("flow-lp", 121, "densities", "coupling"),
    "rush-hour": ("bellman-lp", None, "flow", "prices"),
    "crowd": ("bellman-lp", 241, "densities", "prices"),
    "ford": ("bellman-lp", 241, "trajectories", "prices"),
    "pallets": ("bellman-lp", None, "trajectories", "value_functions"),
    "gusts": ("gaussian-sdp", None, "densities", "trajectories"),
    "bridge": ("sinkhorn", 241, "densities", "trajectories"),
}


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


def gallery() -> Figure:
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


def feature(name: str) -> Figure:
    """A shipped problem that shows one feature: its transport, and what its duals say."""
    plots, problem = ddot.plots, ddot.load_example(name)
    formulation, grid, *draws = FEATURES[name]
    solution = ddot.solve(problem, formulation, grid=grid)
    figure = plt.figure(figsize=(9, 3), layout="constrained")
    for part, draw in zip(figure.subfigures(1, 2, wspace=0.04), draws, strict=True):
        getattr(plots, draw)(solution, part.add_subplot())
    return figure


def lesson(path: Path) -> Figure:
    return runpy.run_path(str(path))["figure"]


def main(wanted: list[str]) -> None:
    plt.switch_backend("agg")
    makers: dict[str, Callable[[], Figure]] = {"hero": hero, "plots": gallery}
    makers |= {path.stem: partial(lesson, path) for path in LESSONS}
    makers |= {name: partial(feature, name) for name in FEATURES}
    for name, make in makers.items():
        if not wanted or any(part in name for part in wanted):
            make().savefig(FOLDER / f"{name}.png", dpi=130 if name == "hero" else 90)
            plt.close("all")


if __name__ == "__main__":
    main(sys.argv[1:])
