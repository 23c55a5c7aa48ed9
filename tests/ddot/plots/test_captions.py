"""A figure explains its marks, and none of its words is overprinted or cut off."""

from itertools import combinations

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.stats import norm

import ddot
from ddot import plots
from ddot.plots.captions import caption
from ddot.plots.clouds import without_ripple


def words_of(ax):
    """The box of each label, title, legend and caption of the axes and of their colour bar."""
    parts = [ax.title, ax.get_legend(), *ax.texts]
    for each in (ax, *ax.child_axes):
        parts += [each.xaxis.label, each.yaxis.label]
    shown = [each for each in parts if each and getattr(each, "get_text", lambda: "x")().strip()]
    return [each.get_window_extent() for each in shown]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("example", "grid", "plot", "explained"),
    [
        ("partial", 31, "prices", "one more unit of the initial limit"),
        ("partial", 31, "densities", "Shaded"),
        ("sine-drift", 21, "slack", "Red dots"),
        ("sine-drift", 21, "controllers", "faint"),
        ("merging-paths", None, "flow", "mass × cost"),
        ("warehouses", None, "value_functions", "Light grey"),
        ("warehouses", None, "flow", "Thin grey arcs"),
    ],
)
def test_a_small_titled_figure_explains_itself_legibly(example, grid, plot, explained):
    solution = ddot.solve(ddot.load_example(example), "bellman-lp", grid=grid)
    figure = Figure((4, 3), layout="constrained")
    ax = getattr(plots, plot)(solution, figure.add_subplot())
    ax.set_title("A title as wide as the axes")
    figure.draw_without_rendering()
    boxes = words_of(ax)
    assert explained in caption(ax)
    assert not [pair for pair in combinations(boxes, 2) if pair[0].overlaps(pair[1])]
    assert all(figure.bbox.contains(*corner) for box in boxes for corner in box.corners())


@pytest.mark.slow
def test_a_coarse_grid_draws_no_spike_that_the_transport_lacks(case):
    ax = plots.densities(ddot.solve(case("sine-drift"), "kantorovich", grid=61))
    # The measure only widens, from a variance of 0.03 to one of 0.05.
    assert max(line.get_ydata().max() for line in ax.lines) < 1.02 * norm(0, 0.03**0.5).pdf(0)
    assert "evened out" in caption(ax)


def test_evening_out_ripple_keeps_the_mass_a_step_and_a_true_atom():
    step = np.r_[np.zeros(5), np.ones(30), np.zeros(5)]
    merged, atom = (step + height * (np.arange(40) == 20) for height in (1, 9))
    assert without_ripple(step) == pytest.approx(step)
    assert without_ripple(atom) == pytest.approx(atom)
    even = without_ripple(merged)
    assert even.sum() == pytest.approx(31) and even.max() < 1.25 and not even[step == 0].any()
