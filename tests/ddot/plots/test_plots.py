"""What is drawn is read back from the axes and set against a closed form."""

import math
import subprocess
import sys

import numpy as np
import pytest
from matplotlib.collections import LineCollection, QuadMesh
from matplotlib.contour import ContourSet
from matplotlib.figure import Figure
from PIL import Image
from scipy.stats import norm

import ddot
from ddot import plots

FREE = (-math.inf, math.inf)
#: N(-1, 0.2^2) to N(1, 0.4^2) in two free steps: the map is y = 2x + 3, halfway is N(0, 0.3^2).
SHIFT = ddot.Problem(
    states={"depth": FREE},
    controls={"push": FREE},
    dynamics={"depth": "depth + push"},
    cost="push^2",
    steps=2,
    initial=ddot.Gaussian(-1, std=0.2),
    target=ddot.Gaussian(1, std=0.4),
    grid=ddot.Grid(states=101, bounds=[(-2, 3)]),
)
SQUARE = ddot.Problem(
    states={"x": (0, 4), "y": (0, 2)},
    controls={"u": FREE, "v": FREE},
    dynamics={"x": "x + u", "y": "y + v"},
    cost="u^2 + v^2",
    steps=2,
    initial=ddot.Uniform([0.25, 0.25], [0.75, 0.75]),
    target=ddot.Uniform([2.25, 1.25], [2.75, 1.75]),
    grid=(9, 5),
)
RING = ddot.Problem(
    states={"angle": (-math.pi, math.pi)},
    controls={"u": (-1, 1)},
    dynamics={"angle": "angle + u"},
    cost="u^2",
    periodic=["angle"],
    steps=1,
    initial=ddot.Points([3.0]),
    target=ddot.Points([-3.0]),
)


@pytest.fixture(scope="module")
def shift():
    return ddot.compare(SHIFT, "kantorovich,gaussian-sdp,quantile,sos", degree=2)


@pytest.fixture(scope="module")
def square():
    return ddot.solve(SQUARE, "kantorovich")


def curve(ax, name):
    (line,) = [each for each in ax.lines if name in (each.get_label(), each.get_gid())]
    points = line.get_xydata()
    return points[np.isfinite(points).all(axis=1)].T


def of_type(ax, kind):
    return [each for each in ax.collections if isinstance(each, kind)]


@pytest.mark.parametrize("name", ["kantorovich", "gaussian-sdp", "quantile"])
def test_densities_are_those_of_the_displacement_interpolation(shift, name):
    ax = plots.densities(shift[name])
    for stage, law in ((0, norm(-1, 0.2)), (2, norm(1, 0.4))):
        x, density = curve(ax, f"stage {stage}")
        assert density == pytest.approx(law.pdf(x), abs=0.02 * law.pdf(law.mean()))
    x, density = curve(ax, "stage 1")
    assert np.trapezoid(density, x) == pytest.approx(1, abs=2e-3)
    assert np.trapezoid(x**2 * density, x) == pytest.approx(0.3**2, rel=0.05)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("depth", "density")


@pytest.mark.parametrize("name", ["kantorovich", "gaussian-sdp", "quantile", "sos"])
def test_the_first_controller_goes_half_the_way(shift, name):
    ax = plots.controllers(shift[name], stages=0)
    x, u = curve(ax, "stage 0")
    assert u == pytest.approx((x + 3) / 2, abs=0.05 + 1e-12)  # one spacing of the grid
    assert ax.get_ylabel() == "control push"


@pytest.mark.parametrize("name", ["kantorovich", "gaussian-sdp", "sos"])
def test_the_first_value_function_has_the_slope_of_the_marginal_cost(shift, name):
    x, v = curve(plots.value_functions(shift[name]), "stage 0")
    expected = -((x + 3) ** 2) / 2  # its slope is -2u
    assert v - v.mean() == pytest.approx(expected - expected.mean(), abs=0.02)


@pytest.mark.parametrize("name", ["kantorovich", "quantile"])
def test_the_coupling_lies_on_the_monge_map(shift, name):
    x, y = plots.coupling(shift[name]).collections[0].get_offsets().data.T
    assert y == pytest.approx(2 * x + 3, abs=0.11)


def test_a_gaussian_coupling_and_trajectories_follow_the_monge_map(shift):
    x, y = plots.coupling(shift["gaussian-sdp"]).patches[0].get_xy().T
    assert y == pytest.approx(2 * x + 3, abs=1e-3)
    ax = plots.trajectories(shift["gaussian-sdp"], count=5)
    moves = np.array(of_type(ax, LineCollection)[0].get_segments()).reshape(5, 2, 2, 2)
    assert moves[:, 1, 1, 1] == pytest.approx(2 * moves[:, 0, 0, 1] + 3, abs=1e-3)


def test_the_mass_is_drawn_on_the_zero_set_of_the_slack(shift):
    mesh, dots = plots.slack(shift["kantorovich"], stage=1).collections
    slack = mesh.get_array()
    columns, rows = np.rint((dots.get_offsets().data.T + 2) / 0.05).astype(int)
    assert slack[rows, columns].max() < 1e-9
    assert slack.max() > 1


def test_a_gaussian_slack_is_the_square_of_the_control_error_times_its_curvature(shift):
    ax = plots.slack(shift["gaussian-sdp"], stage=0)
    corners = ax.collections[0].get_coordinates().data
    x, u = np.moveaxis((corners[1:, 1:] + corners[:-1, :-1]) / 2, -1, 0)
    # v[1] has the slope -2u = -2 (x / 3 + 1), so u^2 + v[1] has the curvature 1 - 1/3.
    expected = 2 / 3 * (u - (x + 3) / 2) ** 2
    assert ax.collections[0].get_array().data == pytest.approx(expected, abs=0.01)


def test_in_the_plane_only_the_optimal_midpoint_has_no_slack(square):
    slack = of_type(plots.slack(square, stage=1), QuadMesh)[0].get_array()
    y, x = np.mgrid[0:2:5j, 0:4:9j]
    assert slack.data == pytest.approx(2 * ((x - 1.5) ** 2 + (y - 1) ** 2), abs=1e-9)


def test_states_choose_and_order_the_axes(square):
    ax = plots.densities(square, stages=1, states=("y", "x"))
    opacity = of_type(ax, QuadMesh)[-1].get_array()[..., 3]
    assert np.argwhere(opacity).tolist() == [[3, 2]]  # x = 1.5 is a row, y = 1 a column
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("y", "x")
    y, density = curve(plots.densities(square, states="y"), "stage 2")
    assert (y[density.argmax()], density.max()) == pytest.approx((1.5, 2))


def test_a_forbidden_disc_is_drawn_round():
    ax = plots.densities(SQUARE.replace(forbidden=["(x - 2)^2 + (y - 0.6)^2 < 0.25"]))
    x, y = of_type(ax, ContourSet)[-1].get_paths()[0].vertices.T
    assert np.hypot(x - 2, y - 0.6) == pytest.approx(0.5, abs=0.01)
    assert ax.get_aspect() == 1


def test_a_move_across_the_seam_takes_the_short_way_and_shows_at_both_ends():
    ax = plots.trajectories(ddot.solve(RING, "kantorovich"))
    moves = np.array(of_type(ax, LineCollection)[0].get_segments())[..., 1]
    assert np.diff(moves).ravel() == pytest.approx(2 * math.pi - 6)
    assert np.isclose(moves[:, 0], 3).any() and np.isclose(moves[:, 1], -3).any()
    assert [each.get_text() for each in ax.get_yticklabels()] == ["−π", "−π/2", "0", "π/2", "π"]


def test_a_controller_is_bold_only_on_mass_that_lies_across_the_seam():
    ring = RING.replace(initial=ddot.Uniform(2.9, 3.4), target=ddot.Uniform(3.1, 3.6), grid=60)
    angle, _ = curve(plots.controllers(ddot.solve(ring, "kantorovich")), "stage 0")
    assert np.abs(angle).min() > 2.8 and angle.min() < 0 < angle.max()


def test_an_ellipse_lies_two_deviations_from_the_mean(case):
    ax = plots.ellipses(ddot.solve(case("covariance-steering"), "gaussian-closed-form"))
    points = ax.patches[-1].get_xy()
    precision = np.linalg.inv([[0.2, -0.05], [-0.05, 0.1]])
    assert ((points @ precision) * points).sum(axis=1) == pytest.approx(4)


def test_an_estimate_is_never_drawn_as_a_bound(shift):
    estimate = plots.brackets([shift["quantile"]])
    assert [each.get_gid() for each in estimate.lines] == ["estimate"]
    ax = plots.brackets([shift["sos"]])
    assert curve(ax, "bounds")[0].tolist() == [shift["sos"].lower]
    assert "lower bound" in [each.get_text() for each in ax.texts]


def test_refinement_shows_the_grid_values_above_the_closed_form(shift):
    ax = plots.refinement(shift)
    assert curve(ax, "continuous optimum")[1] == pytest.approx((2**2 + 0.2**2) / 2)
    values = curve(ax, "grid optimum")[1]
    assert (np.diff(values) < 0).all() and values[-1] > 2.02


def test_the_band_of_the_iterations_always_holds_the_optimum(case):
    solution = ddot.solve(case("sine-drift"), "splitting", max_iterations=40)
    ax = plots.iterations(solution)
    assert curve(ax, "lower bound")[1].max() < 0.16865574 < curve(ax, "upper bound")[1].min()


def test_a_flow_is_captioned_with_mass_times_cost(case):
    ax = plots.flow(ddot.solve(case("split-atom"), "flow-lp"))
    assert sorted(each.get_text() for each in ax.texts) == ["0.5 × 1", "0.5 × 3"]


@pytest.mark.parametrize("plot", ["flow", "densities", "value_functions", "coupling", "slack"])
def test_a_name_that_is_bad_mathtext_is_drawn_as_it_is(plot):
    name = r"$\nope{$"
    problem = ddot.GraphProblem(arcs=[(name, "B", 1)], steps=1, initial={name: 1}, target={"B": 1})
    ax = Figure().add_subplot()
    assert getattr(plots, plot)(ddot.solve(problem, "flow-lp"), ax) is ax
    ax.figure.draw_without_rendering()
    assert ax.get_yticklabels()[0].get_text() == name


def test_an_animation_has_a_frame_for_each_stage(square, tmp_path):
    plots.animation(square).save(tmp_path / "transport.gif", writer="pillow", dpi=30)
    with Image.open(tmp_path / "transport.gif") as movie:
        assert movie.n_frames == 3


@pytest.mark.parametrize(
    ("plot", "name", "keywords", "error", "words"),
    [
        ("densities", "sos", {}, ddot.Unavailable, "has no measures; try"),
        ("value_functions", "quantile", {}, ddot.Unavailable, "has no value functions"),
        ("iterations", "kantorovich", {}, ddot.Unavailable, "try splitting"),
        ("flow", "kantorovich", {}, ddot.Unavailable, "try trajectories"),
        ("densities", "kantorovich", {"states": "dept"}, ddot.ProblemError, "mean 'depth'"),
        ("controllers", "kantorovich", {"stages": 2}, ddot.ProblemError, "stages"),
        ("slack", None, {}, ddot.ProblemError, "pick one from a comparison"),
    ],
)
def test_what_cannot_be_drawn_is_refused_in_words(shift, plot, name, keywords, error, words):
    with pytest.raises(error, match=words):
        getattr(plots, plot)(shift[name] if name else shift, **keywords)


def test_importing_ddot_does_not_import_matplotlib():
    code = "import sys, ddot; ddot.compare, ddot.solve; print('matplotlib' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\n"


def test_a_solution_in_a_notebook_keeps_estimates_apart_from_bounds(shift):
    estimate, bound = shift["quantile"]._repr_html_(), shift["sos"]._repr_html_()
    assert "not a bound" in estimate and "≤" not in estimate
    assert "≤ optimum<" in bound


def test_a_witness_in_a_notebook_stays_text():
    arcs = [("<b>", "B", 1), ("B", "C", 1)]
    problem = ddot.GraphProblem(arcs=arcs, steps=1, initial={"<b>": 1}, target={"C": 1})
    page = ddot.solve(problem, "flow-lp")._repr_html_()
    assert "&lt;b&gt;" in page and "<b>" not in page


def test_a_solution_without_a_grid_fills_the_picture_however_wide_the_bounds():
    ends = {"initial": ddot.Points([0]), "target": ddot.Points([1])}
    problem = ddot.Problem(
        states={"x": (-100, 100)}, controls=["u"], dynamics=["x + u"], cost="u^2", steps=2, **ends
    )
    low, high = ddot.plots.trajectories(ddot.solve(problem, "linear-quadratic")).get_ylim()
    assert -0.5 < low < 0 and 1 < high < 1.5
