"""Finite graphs: the flow through the stages, and tables of numbers by node."""

from collections.abc import Sequence

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.ticker import MaxNLocator

from ddot.plots.canvas import (
    BLANK,
    GREY,
    INK,
    PALE,
    VERBATIM,
    Stages,
    axes_for,
    checked,
    chosen_stages,
    colour_bar,
    label,
    required,
    short,
    stage_colour,
)
from ddot_model.errors import Unavailable
from ddot_model.features import is_classical
from ddot_model.graph_problem import GraphProblem
from ddot_model.values import Floats, Indices
from formulations.graph.stage import Stage
from formulations.results.solution import Solution

_MOST_NODES = 30
_MOST_IDLE_ARCS = 400
_MOST_CAPTIONS = 14
_MOST_NUMBERS = 8


def flow(solution: Solution, ax: Axes | None = None, *, stages: Stages = None) -> Axes:
    """The mass on each arc of a finite graph, stage by stage. Unused arcs are thin and grey.

    When few arcs carry mass, each is captioned with its mass times its cost. Of a large graph,
    the 30 nodes that carry most are drawn. Stages other than `stages` are faded.
    """
    problem = checked(solution).problem
    if not isinstance(problem, GraphProblem):
        raise Unavailable(
            "flow draws a finite graph, and this problem has states; try trajectories"
        )
    flows = required(solution.flows, solution, "flow", "flow-lp")
    steps, graph, nodes = problem.steps, solution.instance.graph, busiest(solution)
    chosen, ax = chosen_stages(stages, steps - 1, steps), axes_for(ax)
    moving = [each[nodes][:, nodes].tocoo() for each in flows]
    captions = steps <= 4 and sum(each.nnz for each in moving) <= _MOST_CAPTIONS
    heaviest = max(each.data.max(initial=1e-300) for each in moving)
    unit = 1.0 if is_classical(problem) else problem.mass  # limits are stated in amounts
    widest = min(9.0, 90 / len(nodes))
    for k, (stage, part) in enumerate(zip(graph.stages, moving, strict=True)):
        costs = solution.graph_of_steps.stages[k].cost(*np.meshgrid(nodes, nodes, indexing="ij"))
        tails, heads = np.nonzero(np.isfinite(least_by_pair(stage, stage.arcs.costs, nodes)))
        if len(tails) * steps <= _MOST_IDLE_ARCS:
            ax.add_collection(_arcs(k, tails, heads, colors=PALE, linewidths=0.7))
        colour = stage_colour(k, steps) if k in chosen else GREY
        widths, alpha = 0.4 + widest * part.data / heaviest, 0.7 if k in chosen else 0.3
        arcs = _arcs(k, part.row, part.col, colors=[colour], linewidths=widths, alpha=alpha)
        ax.add_collection(arcs)
        for tail, head, mass in zip(part.row, part.col, part.data, strict=True):
            if captions and k in chosen and mass > 1e-3 * heaviest:
                along = _clearest(tail, head, part.row, part.col)
                box = {"boxstyle": "round,pad=0.2", "fc": "white", "ec": "none", "alpha": 0.9}
                text = f"{mass * unit:.3g} \N{MULTIPLICATION SIGN} {costs[tail, head]:.3g}"
                place = k + along, tail + along * (head - tail)
                ax.text(*place, text, ha="center", va="center", fontsize="small", bbox=box)
    masses = np.array(solution.measures)[:, nodes]
    layer, row = np.indices(masses.shape).reshape(2, -1)
    areas = 5 + min(180, 4_000 / max(masses.shape) ** 1.3) * masses.ravel() / (masses.max() or 1)
    held = masses.ravel() > 0
    ax.plot(layer[~held], row[~held], ".", color=PALE, markersize=4)
    ax.scatter(layer[held], row[held], areas[held], INK, zorder=3)
    stage_axis(ax, _node_label(problem, nodes))
    ax.set_yticks(range(len(nodes)), [short(problem.nodes[i]) for i in nodes], **VERBATIM)
    ax.set(xlim=(-0.06 * steps, 1.06 * steps), ylim=(len(nodes) - 0.6, -0.4))
    ax.tick_params(axis="y", length=0, labelsize="medium" if len(nodes) < 16 else "x-small")
    ax.spines["left"].set_visible(False)
    return ax


def least_by_pair(stage: Stage, numbers: Floats, nodes: Indices) -> Floats:
    """For each two of these nodes, the least number of a move that may join them."""
    tails, aims, _ = stage.arcs
    place, table = np.full(stage.shape[0], -1), np.full((len(nodes) + 1,) * 2, np.inf)
    place[nodes] = np.arange(len(nodes))
    landings = stage.landings(aims).tocoo()
    np.minimum.at(table, (place[tails[landings.row]], place[landings.col]), numbers[landings.row])
    return table[:-1, :-1]


def stage_axis(ax: Axes, height: str) -> None:
    """Label a plot whose horizontal axis counts the stages."""
    label(ax, "stage", height)
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True))


def busiest(solution: Solution, among: Indices | None = None) -> Indices:
    """The nodes to draw, in the problem's order: all, or those through which most mass goes."""
    traffic = np.sum(solution.measures or (), axis=0)
    nodes = np.arange(len(traffic)) if among is None else among
    return np.sort(nodes[np.argsort(-traffic[nodes], kind="stable")[:_MOST_NODES]])


def by_stage(
    solution: Solution, ax: Axes | None, columns: Sequence[Floats], stages: Stages, what: str
) -> Axes:
    """A table with a row for each node and a column for each stage."""
    chosen, nodes = chosen_stages(stages, len(columns) - 1, 16), busiest(solution)
    numbers = np.column_stack([columns[k][nodes] for k in chosen])
    ax = table(axes_for(ax), numbers, node_names(solution, nodes), [*map(str, chosen)], what)
    assert isinstance(solution.problem, GraphProblem)
    label(ax, "stage", _node_label(solution.problem, nodes))
    return ax


def node_names(solution: Solution, nodes: Indices) -> list[str]:
    return [short(solution.instance.graph.layers[0].names[node]) for node in nodes]


def table(
    ax: Axes, numbers: Floats, rows: Sequence[str], columns: Sequence[str], what: str
) -> Axes:
    """Numbers as coloured cells, written out if there is room. Infinite ones are left blank."""
    finite = np.isfinite(numbers)
    size = np.abs(numbers[finite]).max(initial=0.0)
    numbers = np.where(np.abs(numbers) < 1e-12 * size, 0.0, numbers)
    low, high = numbers[finite].min(initial=0.0), numbers[finite].max(initial=0.0)
    colours = mpl.colormaps["Blues"].with_extremes(bad=BLANK)
    cells = np.ma.masked_invalid(numbers)
    image = ax.imshow(cells, colours, vmin=low, vmax=high if high > low else low + 1, aspect="auto")
    if numbers.shape[1] <= _MOST_NUMBERS and len(numbers) <= 2 * _MOST_NUMBERS:
        for (row, column), number in np.ndenumerate(numbers):
            dark = finite[row, column] and number - low > 0.6 * (high - low)
            text = f"{number:.3g}" if finite[row, column] else "∞"
            style = {"ha": "center", "va": "center", "fontsize": "small"}
            ax.text(column, row, text, style, color="white" if dark else INK)
    slant = 90 if sum(map(len, columns)) > 36 else 0
    ax.set_xticks(range(len(columns)), columns, rotation=slant, **VERBATIM)
    ax.set_yticks(range(len(rows)), rows, **VERBATIM)
    ax.tick_params(length=0, labelsize="medium" if max(numbers.shape) < 16 else "x-small")
    ax.spines[:].set_visible(False)
    colour_bar(ax, image, what)
    return ax


def _clearest(tail: int, head: int, tails: Indices, heads: Indices) -> float:
    """How far along an arc its caption is furthest from the other arcs that carry mass."""
    along, others = np.array([0.5, 0.3, 0.7])[:, None], (tails != tail) | (heads != head)
    apart = np.abs((1 - along) * (tails[others] - tail) + along * (heads[others] - head))
    return float(along[apart.min(axis=1, initial=1.0).argmax(), 0])


def _node_label(problem: GraphProblem, nodes: Indices) -> str:
    total = len(problem.nodes)
    return "node" if len(nodes) == total else f"node (the {len(nodes)} busiest of {total:,})"


def _arcs(k: int, tails: Indices, heads: Indices, **style: object) -> LineCollection:
    lines = [[(k, tail), (k + 1, head)] for tail, head in zip(tails, heads, strict=True)]
    return LineCollection(lines, capstyle="round", **style)  # type: ignore[arg-type]
