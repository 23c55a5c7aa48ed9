"""A regular grid on a box, or a part of one."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import product

import numpy as np
import scipy.sparse as sparse

from ddot_model.symbolic.algebra import rational
from ddot_model.symbolic.rounded import ROUNDING
from ddot_model.values import Floats, Indices, Mask, read_only


@dataclass(frozen=True, eq=False)
class Lattice:
    """Evenly spaced nodes, numbered with the last axis running fastest.

    An ordinary axis has a node at each end. A periodic one has none at its upper end, which is
    its lower end again. If `kept` lists some of those numbers, in order, only these are nodes, and
    they are numbered anew.
    """

    box: Floats
    shape: tuple[int, ...]
    periodic: Mask
    kept: Indices | None = None

    @property
    def size(self) -> int:
        return math.prod(self.shape) if self.kept is None else len(self.kept)

    @cached_property
    def places(self) -> Indices:
        """For each node, its number along each axis."""
        flat = np.arange(self.size) if self.kept is None else self.kept
        return np.column_stack(np.unravel_index(flat, self.shape))

    def filled(self, values: Floats, elsewhere: float) -> Floats:
        """Values on the nodes as an array with one axis for each state."""
        whole = np.full(self.shape, elsewhere)
        whole[tuple(self.places.T)] = values
        return whole

    @cached_property
    def axes(self) -> tuple[Floats, ...]:
        sides = zip(self.box.tolist(), self.shape, self.periodic, strict=True)
        return tuple(_nodes(a, b, count - (not wraps))[:count] for (a, b), count, wraps in sides)

    @cached_property
    def slack(self) -> Floats:
        """On each axis, the distance that is put down to rounding."""
        return 1e-9 * self.spacing + ROUNDING * np.abs(self.box).max(axis=1)

    @cached_property
    def spacing(self) -> Floats:
        return np.diff(self.box).ravel() / (np.array(self.shape) - ~self.periodic)

    @cached_property
    def points(self) -> Floats:
        columns = [nodes[place] for nodes, place in zip(self.axes, self.places.T, strict=True)]
        return read_only(np.column_stack(columns))

    @cached_property
    def plain_points(self) -> Floats:
        """The points as `linspace` has them, a rounding error from the exact ones."""
        sides = zip(self.box, self.shape, self.periodic, strict=True)
        axes = [np.linspace(s[0], s[1], count, endpoint=not wraps) for s, count, wraps in sides]
        return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(self.points.shape)

    def edges(self) -> list[Floats]:
        """On each axis, the ends of the cells that hold the points nearest to each node."""
        edges = []
        for axis, nodes in enumerate(self.axes):
            half = self.spacing[axis] / 2 if self.periodic[axis] else 0.0
            lower, upper = self.box[axis] - half
            edges.append(np.concatenate([[lower], (nodes[:-1] + nodes[1:]) / 2, [upper]]))
        return edges

    @cached_property
    def volumes(self) -> Floats:
        """The volume of each node's cell."""
        cells = reduce(np.multiply.outer, map(np.diff, self.edges())).ravel()
        return cells if self.kept is None else cells[self.kept]

    def contains(self, x: Floats) -> Mask:
        """Whether each point is in the box, up to rounding."""
        inside = (x >= self.box[:, 0] - self.slack) & (x <= self.box[:, 1] + self.slack)
        return np.asarray((inside | (self.periodic & np.isfinite(x))).all(axis=-1))

    def nearest(self, x: Floats) -> Indices:
        """The node nearest to each point; -1 if that one is not kept."""
        return self._flat(np.rint(self._position(x)).astype(np.int64))

    def interpolate(self, values: Floats, x: Floats) -> Floats:
        """Multilinear interpolation: inf outside the box, and in a cell with an infinite corner."""
        total, values = np.zeros(x.shape[:-1]), np.append(values, np.inf)
        for nodes, weight in self._corners(x):
            value = values[nodes]
            total += weight * np.where(np.isfinite(value) | (weight > 1e-9), value, 0.0)
        return np.where(self.contains(x), total, np.inf)

    def interpolation(self, x: Floats) -> sparse.csr_array:
        """The matrix that interpolates values at the rows of x, each moved into the box."""
        nodes, weights = (np.column_stack(each) for each in zip(*self._corners(x), strict=True))
        starts = np.arange(0, nodes.size + 1, nodes.shape[1])
        return sparse.csr_array((weights.ravel(), nodes.ravel(), starts), (len(x), self.size))

    def shares(self, x: Floats) -> tuple[Indices, Floats]:
        """Along a new last axis, the nodes that interpolate each point and their weights.

        A point is first moved into the box, and onto a node that it misses only by rounding.
        """
        position = self._position(x)
        nearest = np.rint(position)
        position = np.where(
            np.abs(position - nearest) <= self.slack / self.spacing, nearest, position
        )
        corner = np.floor(position).astype(np.int64)
        share = position - corner
        between = [bool(each.any()) for each in np.moveaxis(share, -1, 0)]
        offsets = [*product(*((0, 1) if each else (0,) for each in between))]
        nodes = [self._flat(corner + offset) for offset in offsets]
        weights = [np.where(offset, share, 1 - share).prod(axis=-1) for offset in offsets]
        return np.stack(nodes, axis=-1), np.stack(weights, axis=-1)

    def _corners(self, x: Floats) -> Iterator[tuple[Indices, Floats]]:
        """Each corner of the cells that hold the points, with its weights."""
        position = self._position(x)
        corner = np.floor(position).astype(np.int64)
        share = position - corner
        for offset in product((0, 1), repeat=len(self.shape)):
            yield self._flat(corner + offset), np.where(offset, share, 1 - share).prod(axis=-1)

    def _position(self, x: Floats) -> Floats:
        position = np.nan_to_num((x - self.box[:, 0]) / self.spacing, posinf=0, neginf=0)
        shape = np.array(self.shape)
        return np.where(self.periodic, position % shape, position.clip(0, shape - 1))

    def _flat(self, index: Indices) -> Indices:
        shape = np.array(self.shape)
        index = np.where(self.periodic, index % shape, index.clip(0, shape - 1))
        flat = index @ (math.prod(self.shape) // np.cumprod(shape))
        if self.kept is None:
            return flat
        found = np.searchsorted(self.kept, flat).clip(max=len(self.kept) - 1)
        return np.where(self.kept[found] == flat, found, -1)


class ListedLattice(Lattice):
    """A grid of controls in which some axes have listed values. Along those the spacing is 0."""

    @classmethod
    def of(cls, even: Lattice, listed: Sequence[Floats | None]) -> "ListedLattice":
        axes = tuple(
            own if each is None else each for own, each in zip(even.axes, listed, strict=True)
        )
        lattice = cls(
            np.array([each[[0, -1]] for each in axes]), tuple(map(len, axes)), even.periodic
        )
        spacing = np.where([each is None for each in listed], even.spacing, 0.0)
        vars(lattice).update(axes=axes, spacing=spacing)
        return lattice

    @property
    def plain_points(self) -> Floats:
        return self.points


def _nodes(lower: float, upper: float, cells: int) -> Floats:
    """The floats nearest to the exact nodes: 0.3, where `linspace` has 0.30000000000000004."""
    low, high = rational(lower), rational(upper)
    unit = math.lcm(low.denominator, high.denominator)
    first, step, divisor = int(low * unit) * cells, int((high - low) * unit), unit * cells
    nodes = np.fromiter(((first + i * step) / divisor for i in range(cells + 1)), np.float64)
    # Ends such as -pi/3 and pi are rounded themselves, and would leave a trace in place of 0.
    inner = nodes[1:-1]
    inner[np.abs(inner) < ROUNDING * min(-lower, upper)] = 0.0
    return nodes
