"""The mass of cells against SciPy and closed forms; distributions and images."""

import math

import numpy as np
import pytest
from PIL import Image as Pillow
from scipy import stats

import ddot
from ddot_model import limits
from ddot_model.data.image import Image
from ddot_model.marginals.distribution import Independent
from ddot_model.marginals.histogram import Histogram
from ddot_model.marginals.within import wrapped_masses

EDGES = np.array([-2.0, -0.7, 0.0, 0.4, 1.5])


def by_scipy(mean, covariance, cell):
    law = stats.multivariate_normal(mean, covariance, allow_singular=True, abseps=1e-7, seed=0)
    return law.cdf(EDGES[np.add(cell, 1)], lower_limit=EDGES[list(cell)])


@pytest.mark.parametrize(
    "covariance",
    [
        [[1, 0.6], [0.6, 0.5]],
        [[1, -0.999], [-0.999, 1]],
        [[1, 0.5, -0.3], [0.5, 2, 0.4], [-0.3, 0.4, 0.7]],
        [[1, 0.995, 0.2], [0.995, 1, 0.2], [0.2, 0.2, 1]],
        [[1, 0, 0.8], [0, 2, 0], [0.8, 0, 1]],
    ],
)
def test_correlated_gaussian_cells_agree_with_scipy(covariance):
    mean = [0.0, -0.1, 0.2][: len(covariance)]
    masses = ddot.Gaussian(mean, covariance).cell_masses([EDGES] * len(mean))
    for cell in [(0, 0, 0), (1, 1, 2), (2, 1, 3), (3, 3, 1), (3, 0, 2)]:
        cell = cell[: len(mean)]
        assert masses[cell] == pytest.approx(by_scipy(mean, covariance, cell), abs=2e-6)


@pytest.mark.parametrize("direction", [[1, 2], [1, -0.3], [0, 1], [1, 0.3, -2], [0.7, 0, 0.1]])
def test_a_gaussian_on_a_line_gives_each_cell_the_interval_that_crosses_it(direction):
    mean = np.full(len(direction), 0.1)
    masses = ddot.Gaussian(mean, np.outer(direction, direction)).cell_masses([EDGES] * len(mean))
    levels = stats.norm.ppf((np.arange(200_000) + 0.5) / 200_000)
    counts = np.histogramdd(mean + np.outer(levels, direction), [EDGES] * len(mean))[0]
    assert masses == pytest.approx(counts / 200_000, abs=1e-5)


def test_a_gaussian_on_a_plane_has_the_mass_of_a_triangle():
    # For z = x + y the cell x > 0, y > 0, z < 1 is a quarter of a square with side sqrt(2).
    gaussian = ddot.Gaussian([0, 0, 0], [[1, 0, 1], [0, 1, 1], [1, 1, 2]])
    mass = gaussian.cell_masses([np.array([0, 3.0]), np.array([0, 3.0]), np.array([-1, 1.0])])
    assert mass.item() == pytest.approx(math.erf(0.5) ** 2 / 4, abs=1e-6)


@pytest.mark.parametrize("law", [ddot.Gaussian(0, std=1), stats.expon()])
def test_far_tails_keep_their_digits(make, law):
    mass = make(initial=law).initial.cell_masses([np.array([30.0, 31.0])])
    exact = stats.norm.sf(30) if isinstance(law, ddot.Gaussian) else math.exp(-30) - math.exp(-31)
    assert mass == pytest.approx([exact], rel=1e-9, abs=0)


def test_a_density_is_integrated_and_follows_its_parameters(make):
    problem = make("x y", (0, 1), initial=ddot.Density("x^a * y"), parameters={"a": 1})
    halves = [np.array([0, 0.5, 1])] * 2
    assert problem.initial.cell_masses(halves) == pytest.approx(np.outer([1, 3], [1, 3]) / 16)
    changed = problem.replace(parameters={"a": 2}).initial
    assert changed.cell_masses(halves) == pytest.approx(np.outer([1, 7], [1, 3]) / 32)
    with pytest.raises(ddot.ProblemError, match=r"initial: expression: the density is -.* at x ="):
        make(bounds=(0, 1), initial=ddot.Density("x - 0.5"))


def test_mass_wraps_round_a_periodic_state(make):
    system = make(bounds=(0, 2 * np.pi), periodic="x").system
    edges = np.linspace(-np.pi / 4, 7 * np.pi / 4, 5)
    n = np.arange(1, 30)[:, None]  # the Fourier series of the wrapped normal distribution
    cdf = edges / 2 / np.pi + (np.exp(-2 * n**2) * np.sin(n * (edges - 6)) / n).sum(0) / np.pi
    assert wrapped_masses(ddot.Gaussian(6, std=2), [edges], system) == pytest.approx(np.diff(cdf))
    on_the_seam = ddot.Points([edges[-1], 2000 * np.pi + 3])
    masses = wrapped_masses(on_the_seam, [edges], system)
    assert (masses.sum(), masses[2]) == (1, 0.5)


def test_an_atom_of_one_state_counts_once_on_the_seam():
    initial = Independent([ddot.Points([0.5, 1.0]), ddot.Uniform(0, 1)])
    states, dynamics = {"x": (0, 1), "y": (0, 1)}, {"x": "x + u", "y": "y"}
    system = ddot.Problem(
        states=states,
        controls=["u"],
        dynamics=dynamics,
        cost="u^2",
        periodic="x",
        steps=1,
        initial=initial,
    ).system
    masses = wrapped_masses(initial, [np.array([0, 0.25, 0.75, 1]), np.array([0, 1])], system)
    assert masses.ravel().tolist() == [0.5, 0.5, 0]


def test_a_histogram_shares_its_bins_by_area():
    histogram = Histogram([[0, 1, 3], [0, 2]], [[1], [3]])
    masses = histogram.cell_masses([np.array([-1, 0.5, 2, 9]), np.array([0, 0.5, 2])])
    assert masses == pytest.approx(np.outer([0.125, 0.5, 0.375], [0.25, 0.75]))
    assert histogram.pdf(np.array([[0.5, 1], [2, 1], [4, 1]])) == pytest.approx([1 / 8, 3 / 16, 0])
    draws = histogram.sample(np.random.default_rng(0), 20_000)
    assert draws.mean(axis=0) == pytest.approx([1.625, 1], abs=0.02)


class Ramp(stats.rv_continuous):
    def _cdf(self, x):
        return x**2

    def _ppf(self, q):
        return np.sqrt(q)


@pytest.mark.parametrize(
    "law", [stats.beta(2, 1), stats.triang(c=1), stats.powerlaw(2, 0, 1), Ramp(a=0, b=1)()]
)
def test_distributions_with_the_density_2x_have_its_cells(make, law):
    masses = make(initial=law).initial.cell_masses([np.array([-1, 0.3, 0.5, 2])])
    assert masses == pytest.approx([0.09, 0.16, 0.75], abs=1e-6)


def test_normal_distributions_become_gaussians(make):
    laws = [
        stats.multivariate_normal([1, 2], [4, 9]),
        [stats.norm(1, 2), stats.norm(scale=3, loc=2)],
        [stats.Normal(mu=1, sigma=2), ddot.Gaussian(2, std=3)],
        stats.norm([1, 2], [2, 3]),
    ]
    for law in laws:
        gaussian = make("x y", initial=law).initial
        assert (gaussian.mean.tolist(), gaussian.covariance.tolist()) == ([1, 2], [[4, 0], [0, 9]])


def test_a_discrete_distribution_is_its_atoms_within_the_bounds(make):
    problem = make(bounds=(0, 2), initial=stats.poisson(2))
    assert problem.initial.points.ravel().tolist() == [0, 1, 2]
    assert problem.initial.weights == pytest.approx([0.2, 0.4, 0.4])
    assert f"cut off {1 - 5 * math.exp(-2):.3g}" in problem.warnings[0]
    listed = make(initial=stats.rv_discrete(values=([0.5, 4], [0.25, 0.75]))).initial
    assert listed.weights @ listed.points == pytest.approx([3.125])
    wide = make(initial=stats.skellam(900, 200)).initial
    assert wide.weights @ wide.points == pytest.approx([700])
    far = make(initial=stats.binom(10**8, 0.5)).initial
    assert far.weights @ far.points == pytest.approx([5e7])


def test_independent_states_may_mix_continuous_and_discrete(make):
    law = make("x y", initial=[stats.expon(), stats.bernoulli(0.25)]).initial
    masses = law.cell_masses([np.array([0, 1, 99.0]), np.array([-1, 0.5, 2])])
    assert masses == pytest.approx(np.outer([1 - 1 / math.e, 1 / math.e], [0.75, 0.25]))
    assert not law.has_density


def test_von_mises_counts_one_turn(make):
    problem = make(bounds=(0, 2 * np.pi), periodic="x", initial=stats.vonmises(2, loc=np.pi / 2))
    masses = wrapped_masses(problem.initial, [np.pi * np.array([-0.5, 0.5, 1.5])], problem.system)
    assert masses == pytest.approx([0.5, 0.5])


@pytest.mark.parametrize(
    ("law", "message"),
    [
        (stats.beta, "give the distribution its parameters"),
        (stats.norm(0, -1), "norm is not defined for"),
        (stats.dirichlet([1, 2]), "pass samples"),
        (ddot.Gaussian([0, 0], std=1), "2 dimension.*1 state"),
        (np.ma.masked_invalid([1, np.nan]), r"points\[1\] is nan"),
        ([1, None], r"points\[1\]: expected a number"),
        ([1j], "expected real numbers"),
        (object(), "expected a marginal"),
    ],
)
def test_what_is_no_marginal_is_refused(make, law, message):
    with pytest.raises(ddot.ProblemError, match=f"initial: .*{message}"):
        make(initial=law)


@pytest.mark.parametrize(
    ("covariance", "message"),
    [
        ([[1, 2], [2, 1]], "eigenvalue -1"),
        ([[1e-20, 2], [2, 1e20]], "not positive semidefinite"),
        ([[1, 0.5], [0, 1]], "not symmetric"),
        ([[1, 0], [0, math.nan]], r"covariance\[1\]\[1\] is nan"),
        ([1, 1], "2 x 2"),
    ],
)
def test_a_bad_covariance_is_named(covariance, message):
    with pytest.raises(ddot.ProblemError, match=message):
        ddot.Gaussian([0, 0], covariance)


def test_a_flat_list_is_points_of_one_state_or_one_point_of_many(make):
    assert make(initial=ddot.Points([1, 2])).initial.points.tolist() == [[1], [2]]
    for flat in (ddot.Points([1, 2]), ddot.Points([1, 2], [5]), [1, 2]):
        assert make("x y", initial=flat).initial.points.tolist() == [[1, 2]]
    both = ddot.Mixture(None, [ddot.Points([1, 2]), ddot.Points([[3, 4]])])
    assert make("x y", initial=both).initial.points.tolist() == [[1, 2], [3, 4]]


@pytest.mark.parametrize("suffix", ["png", "tif", "bmp", "pgm"])
def test_ink_at_the_top_right_of_an_image_is_mass_at_high_values(make, tmp_path, suffix):
    path = tmp_path / f"a.{suffix}"
    Pillow.fromarray(np.uint8([[255, 255, 0], [204, 255, 255]])).save(path)
    problem = make("x y", (0, 6), initial=path)
    assert [each.tolist() for each in problem.initial.edges] == [[0, 2, 4, 6], [0, 3, 6]]
    assert problem.initial.weights == pytest.approx(np.array([[1, 0], [0, 0], [0, 5]]) / 6)
    assert problem.warnings == ()


def test_light_depth_and_transparency_of_an_image(make, tmp_path):
    path, box = tmp_path / "a.png", [[0, 2], [0, 1]]
    Pillow.fromarray(np.uint16([[1000, 3000]])).save(path)
    light = make("x y", initial=Image(path, mass="light", bounds=box)).initial
    assert light.weights.ravel().tolist() == [0.25, 0.75]
    assert "the background is dark" in make("x y", (0, 1), initial=path).warnings[0]
    Pillow.fromarray(np.uint8([[[0, 0, 0, 0], [0, 0, 0, 255]]])).save(path)
    assert make("x y", (0, 1), initial=path).initial.weights.ravel().tolist() == [0, 1]


def test_a_photograph_is_turned_as_its_camera_says(make, tmp_path):
    exif = Pillow.Exif()
    exif[0x0112] = 3  # upside down
    Pillow.fromarray(np.uint8([[0, 255], [255, 255]])).save(tmp_path / "a.png", exif=exif)
    assert make("x y", (0, 1), initial=tmp_path / "a.png").initial.weights[1, 0] == 1


def test_an_image_needs_two_bounded_states_and_a_modest_size(make, tmp_path, monkeypatch):
    Pillow.new("L", (3000, 2)).save(path := tmp_path / "a.png")
    halves = [np.array([0, 0.5, 1]), np.array([0, 1.0])]
    assert make("x y", (0, 1), initial=path).initial.cell_masses(halves) == pytest.approx(0.5)
    with pytest.raises(ddot.ProblemError, match="two states"):
        make(initial=path)
    with pytest.raises(ddot.ProblemError, match="finite box"):
        make("x y", initial=path)
    monkeypatch.setattr(limits, "IMAGE_PIXELS", 5000)
    with pytest.raises(ddot.ProblemError, match="more pixels than the limit"):
        make("x y", (0, 1), initial=path)


@pytest.mark.parametrize(("loc", "scale"), [(3, 1), (-20, 1), (0, 4), (180, 0.25)])
@pytest.mark.parametrize("name", ["vonmises", "vonmises_line", "wrapcauchy"])
def test_a_circular_distribution_lies_where_loc_and_scale_put_it(make, name, loc, scale):
    turn = np.linspace(0, 2 * np.pi, 8001) - (0 if name == "wrapcauchy" else np.pi)
    angles = (turn[1:] + turn[:-1]) / 2
    shape = 1 / (1.25 - np.cos(angles)) if name == "wrapcauchy" else np.exp(0.5 * np.cos(angles))
    shape /= shape.sum()
    masses, edges = shape.reshape(8, -1).sum(axis=1), loc + scale * turn[::1000]

    law = make(initial=getattr(stats, name)(0.5, loc=loc, scale=scale)).initial
    assert law.extent()[0] == pytest.approx(edges[[0, -1]])
    assert law.cell_masses([np.r_[edges[0] - 9, edges, edges[-1] + 9]]) == pytest.approx(
        [0, *masses, 0], abs=1e-6
    )
    density = law.pdf(loc + scale * angles[:, None])
    assert density * scale * (turn[1] - turn[0]) == pytest.approx(shape)
    counts = np.histogram(law.sample(np.random.default_rng(0), 10_000), edges)[0]
    assert counts / 10_000 == pytest.approx(masses, abs=0.02)
