"""Who goes where: trajectories, and the coupling of their ends."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patches import Polygon

from ddot.plots import networks
from ddot.plots.canvas import (
    BLUE,
    INK,
    PALE,
    axes_for,
    checked,
    dots,
    label,
    required,
    stage_colour,
)
from ddot.plots.captions import say
from ddot.plots.clouds import Cloud
from ddot.plots.measures import ellipse
from ddot.plots.view import FORBIDDEN, States, View
from ddot_model.errors import ProblemError
from ddot_model.graph_problem import GraphProblem
from ddot_model.marginals.gaussian import Gaussian
from ddot_model.marginals.simple import Points
from ddot_model.values import Floats, whole_number
from formulations.results.simulation import Simulation
from formulations.results.solution import Solution


def trajectories(
    solution: Solution,
    ax: Axes | None = None,
    *,
    states: States = None,
    count: int = 40,
    simulation: Simulation | None = None,
) -> Axes:
    """At most `count` optimal trajectories, picked by their mass. Lay it over `densities`.

    One state is drawn against the stage, and two against each other. With `simulation`, the
    result of `solution.simulate`, its runs on the true dynamics are drawn instead. Straight lines
    join the stages, the short way round for a periodic state. A finite graph gets its `flow`.
    """
    if isinstance(checked(solution).problem, GraphProblem):
        return networks.flow(solution, ax)
    view = View.of(solution, states)
    system, steps = view.problem.system, view.problem.steps
    curves = _picked(solution, simulation, whole_number(count, "count", 1, 10**5))
    starts = system.wrap(curves[:, :-1])
    moves = np.stack([starts, starts + system.difference(curves[:, 1:], starts)], axis=2)
    ax, own = axes_for(ax), list(view.axes)
    lines = np.concatenate(list(view.copies(moves[..., own])))
    places = np.concatenate(list(view.copies(system.wrap(curves)[..., own])))
    if view.plane:
        view.frame(ax, range(steps + 1))
    else:
        times = np.arange(steps)[:, None, None] + np.array([[0], [1]])
        lines = np.concatenate([np.broadcast_to(times, lines.shape), lines], axis=-1)
        times = np.broadcast_to(np.arange(steps + 1)[:, None], places.shape)
        places = np.concatenate([times, places], axis=-1)
        networks.stage_axis(ax, view.names[0])
        view.scale(ax.yaxis, 0)
        ax.set_xlim(-0.03 * steps, 1.03 * steps)
        _bar_forbidden(ax, view)
    alpha = float(np.clip(3 / np.sqrt(len(curves)), 0.1, 0.9))
    segments = list(lines.reshape(-1, 2, 2))
    ax.add_collection(LineCollection(segments, colors=INK, linewidths=0.6, alpha=alpha), False)
    for k in range(steps + 1) if steps <= 15 else (0, steps):
        size = 3.5 if k in (0, steps) else 2
        ax.plot(*places[:, k].T, "o", color=stage_colour(k, steps), markersize=size, mew=0)
    kind = "a path of the mass" if simulation is None else "a simulated run"
    say(ax, f"Each line is {kind}{', from blue to orange' * view.plane}.")
    return ax


def coupling(solution: Solution, ax: Axes | None = None, *, state: object = None) -> Axes:
    """The joint law of the first and the last value of one state; by default, of the first.

    The area of a disc is its mass. A Monge map shows as a curve.
    """
    advice = "kantorovich, quantile or gaussian-sdp"
    plan = required(checked(solution).coupling, solution, "coupling", advice)
    if isinstance(solution.problem, GraphProblem):
        graph = solution.instance.graph
        rows, columns = (networks.busiest(solution, each) for each in (graph.sources, graph.sinks))
        first, last = (networks.node_names(solution, each) for each in (rows, columns))
        ax = networks.table(axes_for(ax), plan[rows][:, columns].toarray(), first, last, "mass")
        label(ax, "last node", "first node")
        return ax
    view, ax = View.of(solution, state, most=1), axes_for(ax)
    pair = [view.axes[0], view.axes[0] + len(view.problem.states)]
    if isinstance(plan, Gaussian):
        for deviations in (3, 2, 1):
            outline = ellipse(plan.mean[pair], plan.covariance[np.ix_(pair, pair)], deviations)
            ax.add_patch(Polygon(outline, color=BLUE, alpha=0.3, linewidth=5 - deviations))
        ax.plot(*plan.mean[pair], ".", color=BLUE)
        say(ax, "Shades: 1, 2 and 3 standard deviations round the mean.")
    else:
        if isinstance(plan, Points):
            cloud = Cloud(plan.points, plan.weights)
        else:
            plan, nodes = plan.tocoo(), solution.nodes or ()
            cloud = Cloud(np.hstack([nodes[0][plan.row], nodes[-1][plan.col]]), plan.data)
        places, masses = cloud.atoms(pair)
        dots(ax, places[:, 0], places[:, 1], masses, color=BLUE, alpha=0.8, clip_on=False)
        say(ax, "A dot's area is the mass that goes from that start to that end.")
    label(ax, *(f"{view.names[0]} at stage {k}" for k in (0, view.problem.steps)))
    if view.problem.system.periodic[pair[0]]:
        view.scale(ax.xaxis, 0)
        view.scale(ax.yaxis, 0)
    ax.autoscale_view()
    return ax


def _picked(solution: Solution, simulation: Simulation | None, count: int) -> Floats:
    """Shape (curves, steps + 1, states)."""
    problem = solution.instance.continuous
    if simulation is not None:
        shape = (problem.steps + 1, len(problem.states))
        if not isinstance(simulation, Simulation) or simulation.states.shape[1:] != shape:
            raise ProblemError("simulation: expected the result of this solution's simulate()")
        return simulation.states[:count]
    if (curves := solution.trajectories) is None:
        required(solution.controller, solution, "trajectories", "path-lp or trajectory")
        return solution.simulate(max(2, count)).states[:count]
    if len(curves.weights) <= count:
        return curves.states
    order = np.lexsort(curves.states[:, 0].T)
    levels = np.cumsum(curves.weights[order]) / curves.weights.sum()
    chosen = np.searchsorted(levels, (np.arange(count) + 0.5) / count)
    return curves.states[order[np.unique(chosen)]]


def _bar_forbidden(ax: Axes, view: View) -> None:
    """At each stage, a bar over the values that the state may not take."""
    for k in range(view.problem.steps + 1):
        lines, barred = view.forbidden([k])
        if not barred.size:
            return
        ax.fill_betweenx(lines[0], k - 0.1, k + 0.1, where=barred.tolist(), color=PALE, lw=0)
        say(ax, FORBIDDEN * bool(barred.any()))
