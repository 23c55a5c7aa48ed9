"""The staged graph: layers of nodes, with arcs between neighbouring layers."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate

import numpy as np
import scipy.sparse as sparse

from ddot_model.ends import Match
from ddot_model.structure.actuation import Actuation
from ddot_model.structure.moves import Moves
from ddot_model.system import System
from ddot_model.values import Floats, Indices
from formulations.graph.end_term import EndTerm
from formulations.graph.lattice import Lattice
from formulations.graph.layer import Layer
from formulations.graph.pair_stage import PairStage
from formulations.graph.sides import Sides, one_in_each
from formulations.graph.stage import Arcs, Stage
from formulations.graph.sweeps import backward, forward, only
from formulations.graph.written import Written

_SAMPLED_NODES, _BATCH = 24, 5_000
_NUDGE = 1e-13


@dataclass(frozen=True, eq=False)
class StagedGraph:
    """A finite transport problem.

    Where one vector runs over all nodes, it goes layer by layer; one over all arcs goes stage
    by stage, in the order of `Stage.arcs`.

    Attributes
    ----------
    initial, target
        The mass on the first and on the last layer. In a `classical` graph each sums to 1, and
        unless there is a `witness` of infeasibility, some flow takes the one to the other.
    system
        What the graph discretises; None if the problem was a graph to begin with.
    written
        The part of `initial` and of `target` that is weights of points or of named nodes.
    matches, whole
        How the end measures match `initial` and `target`, and whether their total has to be 1.
        At a free end, `target` is 1 at each node where a path may end.
    mass
        The user's amount that a mass of 1 stands for.
    terminal, sides, entropy
        The terminal cost of each node, the side constraints, and the weight of the entropy.
    exactness
        Finds out `is_exact` for a problem with states, which may take as long as building it.
    """

    layers: tuple[Layer, ...]
    stages: tuple[Stage, ...]
    initial: Floats
    target: Floats
    witness: str | None = None
    warnings: tuple[str, ...] = ()
    diagnostics: Mapping[str, float] = field(default_factory=dict)
    system: System | None = None
    written: tuple[Written, ...] = ()
    matches: tuple[Match, Match] = (Match(), Match())
    whole: bool = True
    mass: float = 1.0
    terminal: Floats | None = None
    sides: Sides = field(default_factory=Sides)
    entropy: float = 0.0
    exactness: Callable[[], bool] | None = None

    @property
    def is_exact(self) -> bool:
        """Whether it is the problem itself: a graph, or all the states that can be reached."""
        return self.system is None or (self.exactness is not None and self.exactness())

    @property
    def classical(self) -> bool:
        """Whether it is the problem of Theorem 1: arcs between two exact marginals."""
        exact = all(each.exact for each in self.matches) and self.terminal is None
        return exact and self.has_pair_costs and not self.entropy

    @property
    def has_pair_costs(self) -> bool:
        """Whether each bit of mass simply takes a cheapest path from its start to its end."""
        return not self.sides.kinds and all(stage.outcomes is None for stage in self.stages)

    @property
    def random(self) -> bool:
        """Whether some move has several outcomes."""
        return any(stage.random for stage in self.stages)

    @cached_property
    def ends(self) -> tuple[EndTerm, EndTerm]:
        """The convex terms of the first and the last layer."""
        first, last = (
            EndTerm(match.kind, masses, match.penalty or 0.0, self.whole)
            for match, masses in zip(self.matches, (self.initial, self.target), strict=True)
        )
        return first, last

    @property
    def final_costs(self) -> Floats:
        """The terminal cost, with zeros if there is none."""
        return np.zeros(len(self.target)) if self.terminal is None else self.terminal

    @property
    def steps(self) -> int:
        """The number of stages, each of which may take several steps of the problem."""
        return len(self.stages)

    @cached_property
    def times(self) -> tuple[int, ...]:
        """For each layer, the number of the problem's steps that come before it."""
        return tuple(accumulate((stage.steps for stage in self.stages), initial=0))

    @property
    def horizon(self) -> str:
        """The problem's steps, counted in words."""
        return f"{self.times[-1]} step{'s' * (self.times[-1] > 1)}"

    @property
    def size(self) -> int:
        """The number of arcs; for arcs that are not stored, an upper bound on it."""
        return sum(stage.size for stage in self.stages)

    @property
    def lattice(self) -> Lattice | None:
        """The largest grid of any layer; None if every layer is points or named nodes."""
        lattices = (layer.lattice for layer in self.layers if layer.lattice)
        return max(lattices, key=lambda each: each.size, default=None)

    @property
    def fitted(self) -> bool:
        """Whether each layer has a grid of its own, which covers only a part of its box."""
        return self.lattice is not None and self.lattice.kept is not None

    @property
    def moves(self) -> tuple[Moves, ...] | None:
        """How each stage joins its nodes exactly; None if its arcs are rounded or were listed."""
        return tuple(each.moves for each in self.stages if isinstance(each, PairStage)) or None

    @property
    def qualifier(self) -> str:
        """The words that start a statement which holds for the graph, and maybe not the problem."""
        solved = self.moves is not None and isinstance(self.moves[0], Actuation)
        return "" if self.is_exact or (solved and not self.lattice) else "on this grid, "

    @cached_property
    def offsets(self) -> Indices:
        """Where each layer starts in a vector over all nodes; last, the number of nodes."""
        return np.cumsum([0, *(layer.size for layer in self.layers)])

    @cached_property
    def sources(self) -> Indices:
        """The nodes of the first layer that have mass."""
        return np.flatnonzero(self.initial)

    @cached_property
    def sinks(self) -> Indices:
        """The nodes of the last layer that have mass."""
        return np.flatnonzero(self.target)

    @cached_property
    def cost_to_go(self) -> tuple[Floats, ...]:
        """For each layer, the least cost of a path from each node to any sink."""
        return backward(self.stages, only(self.target > 0)).values

    @cached_property
    def cost_to_come(self) -> tuple[Floats, ...]:
        """For each layer, the least cost of a path to each node from any source."""
        return forward(self.stages, only(self.initial > 0)).values

    def supply(self) -> Floats:
        """Over all nodes: the initial mass, zeros, and minus the target mass."""
        inner = self.offsets[-2] - self.offsets[1]
        return np.concatenate([self.initial, np.zeros(inner), -self.target])

    def arc_costs(self) -> Floats:
        return np.concatenate([stage.arcs.costs for stage in self.stages])

    def incidence(self, moves: Sequence[Arcs] | None = None) -> sparse.csc_array:
        """Nodes by arcs, or by some `moves` of each stage: +1 at a tail and -1 at a head.

        The outcomes of a move share the -1 by their probabilities.
        """
        moves = [stage.arcs for stage in self.stages] if moves is None else moves
        nodes = int(self.offsets[-1])
        tails = np.concatenate([each.tails + self.offsets[k] for k, each in enumerate(moves)])
        if not self.random:
            ends = zip(self.stages, moves, self.offsets[1:], strict=False)
            heads = [stage.heads(each.heads) + offset for stage, each, offset in ends]
            return incidence(tails, np.concatenate(heads), nodes)
        landings = [
            stage.landings(each.heads).T for stage, each in zip(self.stages, moves, strict=True)
        ]
        none = sparse.csc_array((self.layers[0].size, 0))
        return sparse.csc_array(
            one_in_each(tails, nodes) - sparse.block_diag([none, *landings], "csc")
        )

    def usage(self, moves: Sequence[Arcs] | None = None) -> sparse.csc_array:
        """Side constraints by arcs, or by some `moves`: what a unit of mass on each adds."""
        moves = [stage.arcs for stage in self.stages] if moves is None else moves
        return sparse.csc_array(
            sparse.hstack([self.stage_usage(k, *each[:2]) for k, each in enumerate(moves)], "csc")
        )

    def stage_usage(self, k: int, tails: Indices, aims: Indices) -> sparse.csc_array:
        """`usage` in one stage. A move answers for its tail, and a last one for its end too."""
        sides = self.sides
        used = sides.at_moves(k, tails, aims) + sides.at_nodes(k, self.layers[k].size)[:, tails]
        if k == self.steps - 1:
            used += sides.at_nodes(k + 1, self.layers[-1].size) @ self.stages[k].landings(aims).T
        return sparse.csc_array(used)

    def by_layer(self, vector: Floats) -> list[Floats]:
        """A vector over all nodes, split into its layers."""
        return np.split(vector, self.offsets[1:-1])

    def node_index(self) -> Indices:
        """(k, i) for each node."""
        layer = np.repeat(np.arange(self.steps + 1), np.diff(self.offsets))
        return np.column_stack([layer, np.arange(len(layer)) - self.offsets[layer]])

    def arc_index(self) -> Indices:
        """(k, i, j) for each arc."""
        arcs = [stage.arcs for stage in self.stages]
        rows = [[np.full_like(a.tails, k), a.tails, a.heads] for k, a in enumerate(arcs)]
        return np.concatenate(rows, axis=1).T

    @cached_property
    def least_cost(self) -> float:
        """The smallest size of an arc's cost that is not zero: the unit for an optimum near 0.

        On a grid it is read from the arcs out of a few nodes, less those whose cost is rounding
        error: no larger than what a nudge of the state and the control does to it.
        """
        least = np.inf
        for stage, k in {stage: k for k, stage in enumerate(self.stages)}.items():
            if self.system is None or stage.outcomes is not None:
                costs = next(stage.blocks()).costs
            else:
                rows = np.unique(np.linspace(0, stage.shape[0] - 1, _SAMPLED_NODES, dtype=np.int64))
                tails, heads = (each.ravel() for each in np.meshgrid(rows, range(stage.shape[1])))
                costs = stage.cost(tails, heads)
                costs = self._cheapest_real(k, Arcs(tails, heads, costs).where(np.isfinite(costs)))
            least = min(least, np.abs(costs[costs != 0]).min(initial=np.inf))
        return float(least) if np.isfinite(least) else 0.0

    def _cheapest_real(self, k: int, arcs: Arcs) -> Floats:
        """Some costs that are not rounding error, with the smallest such among them."""
        stage, points, sizes = self.stages[k], self.layers[k].points, np.abs(arcs.costs)
        tails, heads, _ = arcs.where(np.arange(0, len(sizes), 1 + len(sizes) // _BATCH))
        spread = points[tails], stage.controls(tails, heads)
        dx, du = (_NUDGE * np.abs(each).max(axis=0, initial=0) for each in spread)
        count = _BATCH
        while True:
            limit = np.partition(sizes, count)[count] if count < len(sizes) else np.inf
            tails, heads, costs = arcs.where((sizes <= limit) & (sizes > 0))
            x, u = points[tails], stage.controls(tails, heads)
            nudged = [self._cost(k, x + dx, u), self._cost(k, x, u + du)]
            costs = costs[~(np.abs(nudged - costs) >= np.abs(costs)).any(axis=0)]
            if len(costs) or limit == np.inf:
                return costs
            count *= 16

    def _cost(self, k: int, x: Floats, controls: Floats) -> Floats:
        assert self.system is not None
        total = np.zeros(len(x))
        for time, u in enumerate(np.split(controls, self.stages[k].steps, axis=1), self.times[k]):
            total, x = total + self.system.cost(time, x, u), self.system.step(time, x, u)
        return total


def incidence(tails: Indices, heads: Indices, nodes: int) -> sparse.csc_array:
    """The node-arc incidence matrix of these arcs."""
    rows = np.column_stack([tails, heads]).ravel()
    entries = (np.tile([1.0, -1.0], len(tails)), rows, np.arange(0, len(rows) + 1, 2))
    return sparse.csc_array(entries, shape=(nodes, len(tails)))
