"""The transport problem on the routes found so far, with its values held in a box.

    maximise    <supply, v>
    subject to  v(tail) - v(head) <= cost    for each route,        |v - centre| <= radius

In the primal the box is a pair of arcs between each node and a root, which take the mass that
the routes cannot carry yet. So the problem is always feasible, and needs no huge penalty that
would drown the costs. Once those arcs are empty, the flow is feasible for the whole graph.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ddot_model.values import Floats, Indices
from formulations.graph.flow import Flow, StageFlow, merged
from formulations.graph.staged import StagedGraph
from formulations.runtime.jit import kernel
from formulations.solvers.multiscale.basis import basis_of
from formulations.solvers.multiscale.pieces import improve_pieces
from formulations.solvers.multiscale.pricing import Routes, joined_routes, junction_offsets
from formulations.solvers.multiscale.simplex import PIVOTS_BETWEEN_POLLS, pivot

#: Masses are whole multiples of this.
MASS_UNIT = 2.0**-61
#: The size of the first pieces, and its growth. That is no whole number, so their borders move.
_FIRST_PIECES, _GROWTH = 500, 3.7
#: A flow is far from optimal if it takes more pivots than the nodes divided by this.
_FAR = 16
_ROUTES_PER_NODE = 8


class Load(NamedTuple):
    """Distinct routes between the junctions, and the whole units of mass that each carries."""

    junctions: Sequence[int]
    offsets: Indices
    routes: Routes
    units: Indices

    def spans(self) -> Iterator[tuple[range, Indices, Indices]]:
        """For each pair of neighbouring junctions: its layers, and the paths and units there."""
        tails = self.routes.tails
        for span, (first, last) in enumerate(pairwise(self.junctions)):
            mine = (tails >= self.offsets[span]) & (tails < self.offsets[span + 1])
            yield range(first, last + 1), self.routes.paths[mine].astype(np.int64), self.units[mine]

    def flow(self) -> Flow:
        """The same, arc by arc."""
        return tuple(
            merged(StageFlow(paths[:, k], paths[:, k + 1], units.astype(float) * MASS_UNIT))
            for layers, paths, units in self.spans()
            for k in range(len(layers) - 1)
        )


class Restricted:
    """The routes, the flow on them and the basis, all kept from one solve to the next.

    `masses` are the two marginals in whole units, if those are not to be found by rounding.
    """

    def __init__(
        self,
        graph: StagedGraph,
        junctions: Sequence[int],
        masses: tuple[Indices, Indices] | None = None,
    ) -> None:
        self.junctions, self.offsets = junctions, junction_offsets(graph, junctions)
        self.nodes = nodes = int(self.offsets[-1])
        initial, target = masses or (whole(graph.initial), whole(graph.target))
        self.initial, self.target = initial * MASS_UNIT, target * MASS_UNIT
        inner = np.zeros(nodes - len(initial) - len(target), np.int64)
        self._supply = supply = np.concatenate([initial, inner, -target])
        #: The unit of the costs, in radii: as fine as it can be without overflow along the tree.
        self.resolution = 2.0 ** (nodes.bit_length() - 60)
        nothing, width = np.empty(0, np.int64), max(np.diff(junctions)) + 1
        self.routes = Routes(nothing, nothing, np.empty(0), np.empty((0, width), np.int32))
        # The arcs are: each node to the root, the root to each node, and then the routes.
        self._flows = np.concatenate([supply.clip(min=0), (-supply).clip(min=0)])
        self._basic = np.concatenate([supply >= 0, supply < 0])
        #: Whether the flow was given by `start`, and has no basis yet.
        self.given = False

    def start(self, load: Load) -> None:
        """Begin with this flow. What it leaves unbalanced goes to the root."""
        rest = self._supply.copy()
        np.subtract.at(rest, load.routes.tails, load.units)
        np.add.at(rest, load.routes.heads, load.units)
        self._flows = np.concatenate([rest.clip(min=0), (-rest).clip(min=0), load.units])
        self.routes, self._basic, self.given = load.routes, self._flows > 0, True

    @property
    def unrouted(self) -> float:
        """The mass that passes through the root."""
        return float(self._flows[: self.nodes].sum(dtype=np.float64)) * MASS_UNIT

    def cost(self) -> float:
        """The cost of the flow on the routes."""
        used = np.flatnonzero(self._flows[2 * self.nodes :])
        terms = self._flows[2 * self.nodes + used] * MASS_UNIT * self.routes.costs[used]
        return float(terms.sum())

    def add(self, offered: Sequence[Routes], values: Floats) -> None:
        """Let in new routes, and make room by dropping those of most slack under `values`."""
        old, box = self.routes, 2 * self.nodes
        slack = old.costs - values[old.tails] + values[old.heads]
        slack[self._basic[box:]] = -np.inf
        kept, room = np.arange(len(slack)), _ROUTES_PER_NODE * self.nodes
        if len(slack) > room:
            kept = np.flatnonzero(slack <= np.partition(slack, room)[room])
        routes = joined_routes([old.where(kept), *offered])
        self.routes = routes.where(_distinct(routes.tails, routes.heads, routes.costs, self.nodes))
        fresh = len(self.routes.costs) - len(kept)
        self._flows, self._basic = (
            np.concatenate([each[:box], each[box + kept], np.zeros(fresh, each.dtype)])
            for each in (self._flows, self._basic)
        )

    def solve(self, centre: Floats, radius: float, should_stop: Callable[[], bool]) -> Floats:
        """Pivot to the optimum, and return its values."""
        routes, nodes = self.routes, self.nodes
        # A slack above 2 * radius is never used, so it is cut.
        whole_radius = round(1 / self.resolution)
        slack = (routes.costs - centre[routes.tails] + centre[routes.heads]).clip(0, 3 * radius)
        costs = np.rint(slack / radius * whole_radius).astype(np.int64)
        costs = np.concatenate([np.full(2 * nodes, whole_radius), costs])
        each, root = np.arange(nodes), np.full(nodes, nodes)
        tails = np.concatenate([each, root, routes.tails])
        heads = np.concatenate([root, each, routes.heads])
        if self.given:
            self._basic = basis_of(tails, heads, costs, self._flows, nodes)
        network = tails, heads, costs, self._flows, self._basic
        values, size = np.empty(nodes + 1, np.int64), _FIRST_PIECES
        unfinished = self.given or pivot(*network, values, nodes // _FAR) == nodes // _FAR
        while unfinished and _GROWTH * size < nodes and not should_stop():
            improve_pieces(*network, nodes + 1, size)
            size = int(_GROWTH * size)
        while unfinished:
            count = pivot(*network, values, PIVOTS_BETWEEN_POLLS)
            unfinished = count == PIVOTS_BETWEEN_POLLS and not should_stop()
        self.given = False
        shifts = values[:-1] - int(np.abs(self._supply) * (MASS_UNIT / 2) @ values[:-1])
        return centre + shifts / whole_radius * radius

    def load(self) -> Load:
        """The routes that carry mass."""
        used = np.flatnonzero(self._flows[2 * self.nodes :])
        units = self._flows[2 * self.nodes + used]
        return Load(self.junctions, self.offsets, self.routes.where(used), units)

    def flow(self) -> Flow:
        """The flow on the routes, arc by arc."""
        return self.load().flow()


def whole(masses: Floats) -> Indices:
    """The masses in whole units that add up to exactly 1; the largest takes the rounding."""
    units = np.rint(masses / math.fsum(masses.tolist()) / MASS_UNIT).astype(np.int64)
    units[units.argmax()] += round(1 / MASS_UNIT) - units.sum()
    return units


def _distinct(tails: Indices, heads: Indices, costs: Floats, nodes: int) -> Indices:
    """The cheapest route for each pair of ends, in the order in which the pairs first appear."""
    (first, seen), (link, cheapest) = np.full((2, nodes), -1), np.full((2, len(tails)), -1)
    _mark_cheapest(tails, heads, costs, first, seen, link, cheapest)
    return cheapest[cheapest >= 0]


@kernel()
def _mark_cheapest(
    tails: Indices,
    heads: Indices,
    costs: Floats,
    first: Indices,
    seen: Indices,
    link: Indices,
    cheapest: Indices,
) -> None:
    for route in range(len(tails) - 1, -1, -1):
        link[route], first[tails[route]] = first[tails[route]], route
    for tail in range(len(first)):
        route = first[tail]
        while route >= 0:
            earlier = seen[heads[route]]
            if earlier < 0 or tails[earlier] != tail:
                seen[heads[route]] = cheapest[route] = route
            elif costs[route] < costs[cheapest[earlier]]:
                cheapest[earlier] = route
            route = link[route]
