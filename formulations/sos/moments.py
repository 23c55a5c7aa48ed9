"""The moments of a marginal as its problem means it: cut to the state bounds, and renormalised."""

from dataclasses import replace
from functools import reduce
from itertools import product

import numpy as np

from ddot_model.errors import Unavailable
from ddot_model.marginals.base import Marginal
from ddot_model.marginals.density import Density
from ddot_model.marginals.distribution import Distribution, Independent
from ddot_model.marginals.gaussian import Gaussian
from ddot_model.marginals.histogram import Histogram
from ddot_model.marginals.simple import Mixture, Points, Uniform
from ddot_model.system import System
from ddot_model.values import Floats, Indices
from formulations.sos.frame import Frame
from formulations.sos.gaussian_moments import gaussian_integrals
from formulations.sos.integrals import (
    Integrals,
    at_points,
    axis_table,
    majorant,
    nothing,
    on_lattice,
    rounding,
)
from formulations.sos.series import EPS
from formulations.sos.smooth import enclosure

_MOST_TURNS = 100
_CELLS = 2**17
#: What is allowed for the error of SciPy's distribution functions, and for the mass that lies
#: beyond a marginal's `extent`.
_TRUST = 1e-8


def moments(marginal: Marginal, terms: Indices, frame: Frame, system: System) -> Integrals:
    """The mean of each basis function. The first term must be the constant."""
    bounds = system.state_bounds
    if isinstance(marginal, Points):
        z = frame.scaled(system.wrap(marginal.points))
        found = at_points(terms, z, marginal.weights, frame.bounded)
    elif system.periodic.any():
        found = _wrapped(marginal, terms, frame, system)
    else:
        found = integrals(marginal, terms, frame, bounds)
    if not (np.isfinite(found.radius).all() and found.radius[0] < found.middle[0] / 2):
        raise Unavailable(
            f"it needs the moments of {marginal!r} within the state bounds, and cannot bound "
            "them; widen the bounds so that they cut off less"
        )
    return found.normalised()


def _wrapped(marginal: Marginal, terms: Indices, frame: Frame, system: System) -> Integrals:
    """The sum over the copies of the box that lie whole periods away."""
    bounds = system.state_bounds
    if not frame.bounded.all() or not marginal.has_density:
        raise Unavailable(
            "with a periodic state it needs finite bounds on all states, and marginals that are "
            "either points or densities"
        )
    periods = np.diff(bounds)[:, 0] * system.periodic
    turns = (
        np.floor((marginal.extent() - bounds[:, :1]) / np.diff(bounds)) * system.periodic[:, None]
    )
    if np.prod(np.diff(turns) + 1) > _MOST_TURNS:
        raise Unavailable(f"it needs the marginals to wind round at most {_MOST_TURNS} times")
    total = nothing(terms)
    for turn in product(*(np.arange(first, last + 1) for first, last in turns)):
        shift = periods * turn
        moved = replace(frame, centre=frame.centre + shift)
        total += integrals(marginal, terms, moved, bounds + shift[:, None])
    return total.widened(_TRUST)


def integrals(marginal: Marginal, terms: Indices, frame: Frame, box: Floats) -> Integrals:
    """The integrals over `box`, not renormalised."""
    match marginal:
        case Gaussian():
            return gaussian_integrals(marginal, terms, frame, box)
        case Points():
            inside = ((marginal.points >= box[:, 0]) & (marginal.points <= box[:, 1])).all(axis=1)
            z = frame.scaled(marginal.points[inside])
            return at_points(terms, z, marginal.weights[inside], frame.bounded)
        case Mixture():
            parts = zip(marginal.components, marginal.weights, strict=True)
            weighted = [integrals(part, terms, frame, box).times(share) for part, share in parts]
            return reduce(Integrals.__add__, weighted)
        case Uniform():
            sides = np.column_stack([marginal.lower, marginal.upper])
            return _independent([Histogram(side, [1.0]) for side in sides], terms, frame, box)
        case Independent():
            return _independent(list(marginal.components), terms, frame, box)
        case Histogram():
            return _histogram(marginal, terms, frame, box)
        case Distribution():
            return _distribution(marginal, terms, frame, box)
        case Density():
            return _density(marginal, terms, frame, box)
    raise Unavailable(f"it needs moments, and has no rule for a {type(marginal).__name__}")


def _independent(parts: list[Marginal], terms: Indices, frame: Frame, box: Floats) -> Integrals:
    axes = []
    for axis, part in enumerate(parts):
        own = np.arange(terms[:, axis].max() + 1)[:, None]
        axes.append(integrals(part, own, frame.axis(axis), box[[axis]])[terms[:, axis]])
    return reduce(Integrals.__mul__, axes)


def _histogram(histogram: Histogram, terms: Indices, frame: Frame, box: Floats) -> Integrals:
    """Gauss-Legendre quadrature in each bin, which is exact for polynomials."""
    degree = int(terms.max())
    nodes, weights = np.polynomial.legendre.leggauss(degree // 2 + 1)
    masses, tables, reach = histogram.weights, [], []
    for axis, edges in enumerate(histogram.edges):
        cut = np.clip(edges, *box[axis])
        shares = np.diff(cut) / np.diff(edges)
        masses = np.moveaxis(np.moveaxis(masses, axis, -1) * shares, -1, axis)
        ends = frame.axis(axis).scaled(cut)
        z = ends[:-1, None] + np.diff(ends)[:, None] * (nodes + 1) / 2
        table = axis_table(z, degree, bool(frame.bounded[axis]))
        tables.append(np.tensordot(table, weights / 2, axes=(1, 0)))
        reach.append(np.abs(ends).max())
    return on_lattice(terms, masses, tables, np.array(reach))


def _distribution(marginal: Distribution, terms: Indices, frame: Frame, box: Floats) -> Integrals:
    """The mass of each small cell at its middle, give or take the change over the cell."""
    ends = np.clip(marginal.frozen.support(), *box[0])
    if not np.isfinite(ends).all():
        raise Unavailable(f"it needs finite bounds on the state that has the law {marginal!r}")
    low, high = np.clip(marginal.extent()[0], *ends)
    edges = np.union1d(ends, np.linspace(low, high, _CELLS + 1))
    if len(edges) < 2:
        return nothing(terms)
    masses, z = marginal.cell_masses([edges]), frame.scaled(edges)
    found = at_points(terms, (z[:-1] + z[1:])[:, None] / 2, masses, frame.bounded)
    degrees, largest = terms[:, 0], majorant(terms, np.abs(z).max(keepdims=True))
    # Bernstein's and Markov's inequalities for the slope of T_n; a power has less.
    farthest = np.maximum(np.abs(z[:-1]), np.abs(z[1:])) * frame.bounded[0]
    steepness = 1 / np.sqrt(np.maximum(1 - farthest**2, EPS))
    slopes = [n * np.minimum(n, steepness) @ (masses * np.diff(z) / 2) for n in degrees]
    return found.widened(largest * (np.array(slopes) + _TRUST * (degrees + 1)))


def _density(density: Density, terms: Indices, frame: Frame, box: Floats) -> Integrals:
    """Exact integrals of a polynomial that encloses the density; an estimate if there is none."""
    if (np.abs(box - density.box) > np.diff(density.box) / 2)[frame.bounded].any():
        return nothing(terms)  # another turn of a periodic state
    own = Frame.of(density.symbols, density.box, density.box)
    try:
        series = enclosure(own)(density.formula)
    except Unavailable:
        return _estimated(density, terms, frame)
    degree, ends = int(terms.max()), frame.scaled(density.box.T).T
    nodes, weights = np.polynomial.legendre.leggauss((degree + int(series.terms.max())) // 2 + 1)
    products = np.ones((len(series.terms), len(terms)))
    for axis, (low, high) in enumerate(ends):
        ours = axis_table(low + (high - low) * (nodes + 1) / 2, degree, bool(frame.bounded[axis]))
        theirs = axis_table(nodes, int(series.terms.max()), True) * weights[:, None] / 2
        products *= (theirs.T @ ours)[np.ix_(series.terms[:, axis], terms[:, axis])]
    slack = rounding(series.terms, len(nodes) + len(series.terms)) @ series.sizes
    slack += rounding(terms, 0) * series.sizes.sum() + series.remainder
    found = Integrals(series.middle @ products, slack * majorant(terms, np.abs(ends).max(axis=1)))
    if found.radius[0] > 1e-4 * found.middle[0]:
        return _estimated(density, terms, frame)
    return found.normalised()


def _estimated(density: Density, terms: Indices, frame: Frame) -> Integrals:
    """The midpoint rule on two lattices. Their difference is a guess at the error."""
    found = []
    for cells in max(2, int(_CELLS ** (1 / density.dimension)) // 2) * np.array([1, 2]):
        edges = [np.linspace(low, high, cells + 1) for low, high in density.box]
        z = frame.scaled(np.array(edges).T)
        tables = [
            axis_table(middles, int(terms.max()), bool(bounded))
            for middles, bounded in zip((z[:-1] + z[1:]).T / 2, frame.bounded, strict=True)
        ]
        found.append(on_lattice(terms, density.cell_masses(edges), tables, np.abs(z).max(axis=0)))
    return Integrals(
        found[1].middle, found[1].radius + abs(found[1].middle - found[0].middle), False
    )
