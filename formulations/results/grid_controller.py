"""Control laws from a grid solution, for any state in the box.

    u[k](x) = argmin over u of L(x, u, k) + v[k + 1](f(x, u, k))        (Theorem 1, item 5)

With exact arcs the minimum is over the controls that land on a node. Interpolating v does worse
there: its slopes are those of the graph, and are off by the order of a spacing. Within an arc of
several steps, the controller finds the node that the state is on its way to. With rounded arcs no
control lands exactly, so v is interpolated, and the best control of the grid is refined by a
compass search on the true dynamics. With noise, v[k + 1] stands for its mean over the outcomes.
"""

from bisect import bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ddot_model.structure.moves import Moves
from ddot_model.system import System
from ddot_model.values import Floats, Indices
from formulations.core.instance import Instance
from formulations.graph.flow import Flow
from formulations.graph.kernels.tape import evaluate
from formulations.graph.kernels.tracing import move_tape
from formulations.graph.lattice import Lattice
from formulations.graph.layer import Layer
from formulations.graph.layout import control_lattice, state_lattice
from formulations.graph.pair_stage import BLOCK, PairStage
from formulations.graph.reachable import reachable_states
from formulations.graph.shared_stage import SharedStage
from formulations.graph.stepwise import Stepwise, stepwise
from formulations.results.argmin import refined
from formulations.results.shared_controller import SharedLaw, at_nodes, extended
from formulations.results.within_leg import onward

#: The control is refined to this share of the spacing of its grid.
_FINEST = 1e-3
#: Scores candidates, shape (samples, candidates, dimension), and gives their controls.
_Score = Callable[[Floats], tuple[Floats, Floats]]


@dataclass(frozen=True, eq=False)
class GridLaws:
    """The controller of these value functions, and the randomised policy of this flow."""

    instance: Instance
    values: Sequence[Floats]
    flow: Flow

    def controller(self, k: int, x: Floats) -> Floats:
        """The argmin.

        If the flow never splits, it is a feedback law itself, and decides at the nodes that it
        occupies: there the argmin has ties, and `feedback` has only the relaxation's values.
        Under a side constraint the values do not tell all, so it takes the flow's heaviest move.
        """
        graph, system = self.instance.graph, self._system
        x, stage = system.wrap(x), bisect_right(graph.times, k) - 1
        if not len(x):
            return np.empty((0, len(system.u)))
        if k > graph.times[stage]:
            return self._followed(k, x, onward(graph, stage, k, x, self.values, self._steps))
        if graph.sides.kinds and len(self.flow[stage].tails):
            return self._along(stage, x, None)
        if graph.moves:
            u = self._aimed(stage, x)
        elif shared := self._shared[stage]:
            u = shared(x)
        else:
            rows = max(1, BLOCK // self._controls.size)
            u = np.vstack([self._tried(k, x[i : i + rows]) for i in range(0, len(x), rows)])
        is_law = all(len(np.unique(part.tails)) == len(part.tails) > 0 for part in self.flow)
        return self._followed(k, x, u) if is_law else u

    def policy(self, k: int, x: Floats, rng: np.random.Generator) -> Floats:
        """From the nearest occupied node, draw an arc in the proportions of the flow."""
        graph = self.instance.graph
        stage = bisect_right(graph.times, k) - 1
        if not len(self.flow[stage].tails) or k > graph.times[stage] or not len(x):
            return self.controller(k, x)
        return self._along(stage, x, rng)

    def _along(self, k: int, x: Floats, rng: np.random.Generator | None) -> Floats:
        """The control for a move of the flow in stage k: one that is drawn, or the heaviest."""
        graph, stage = self.instance.graph, self.instance.graph.stages[k]
        tails, heads, masses = self.flow[k]  # sorted by tail
        occupied, firsts, counts = np.unique(tails, return_index=True, return_counts=True)
        node = np.searchsorted(occupied, graph.layers[k].nearest(x, occupied))
        if rng is None:
            arc = np.lexsort((-masses, tails))[firsts[node]]
        else:
            ladder = np.cumsum(masses / np.repeat(np.add.reduceat(masses, firsts), counts))
            arc = np.searchsorted(ladder, node + rng.random(len(x)))
            arc = arc.clip(firsts[node], (firsts + counts - 1)[node])
        u = stage.controls(tails[arc], heads[arc])
        if not isinstance(stage, PairStage):
            return shared.mended(x, u) if (shared := self._shared[k]) else u
        ends = stage.after.points[heads[arc]]
        costs, exact = stage.moves.move(graph.times[k], x, ends, clean=True)
        return np.where(np.isfinite(costs)[:, None], exact, u)[:, : len(self._system.u)]

    @cached_property
    def _steps(self) -> Stepwise:
        """The solution with a layer at every step. Moves of one step keep their aims."""
        graph = self.instance.graph
        if graph.times[-1] == graph.steps:
            return Stepwise(graph, tuple(self.values), self.flow)
        return stepwise(graph, self.values, self.flow)

    @cached_property
    def _shared(self) -> list[SharedLaw | None]:
        """The law of each stage whose listed moves are not rounded."""
        graph = self.instance.graph
        reachable = reachable_states(self.instance.continuous, self.instance.grid)
        unrounded = reachable or isinstance(graph.stages[0], SharedStage)
        return [
            SharedLaw(self.instance, k, after) if unrounded else None
            for k, after in enumerate(self.values[1:])
        ]

    @property
    def _system(self) -> System:
        return self.instance.continuous.system

    @cached_property
    def _controls(self) -> Lattice:
        return control_lattice(self.instance.continuous, self.instance.grid)

    def _followed(self, k: int, x: Floats, u: Floats) -> Floats:
        """u, except at the nodes that the flow occupies, where it is the flow's own control."""
        (tails, heads, _), layer = self._steps.flow[k], self._steps.graph.layers[k]
        if not len(tails):
            return u
        arc = np.searchsorted(tails, layer.nearest(x, tails))
        on_node = at_nodes(self._system, layer, x, tails[arc])
        own = self._steps.graph.stages[k].controls(tails[arc], heads[arc])
        return np.where(on_node[:, None], own, u)

    def _aimed(self, stage: int, x: Floats) -> Floats:
        """Search over where to go; the control follows from that."""
        own = self.instance.graph.stages[stage]
        assert isinstance(own, PairStage)
        moves, k, after = own.moves, self.instance.graph.times[stage], own.after
        v = own.expected(self.values[stage + 1])
        useful = np.isfinite(v)
        goals, v = Layer(after.points[useful], after.names), v[useful]
        # After one stage the states lie on nodes, and one search serves for all that share one.
        unit = 1e-12 * np.abs(x).max(axis=0) + 1e-300
        _, distinct, place = np.unique(
            np.rint(x / unit), return_index=True, return_inverse=True, axis=0
        )
        heads = _best_heads(moves, k, x[distinct], goals, v)[place.ravel()]
        # With no admissible move, take the one that breaks the control bounds least, and clip it.
        if (stuck := heads < 0).any():
            fine = 1e3 * (np.ptp(v) + np.abs(v).max() or 1.0)
            spans = np.nan_to_num(np.diff(self._system.control_bounds).ravel(), posinf=1.0)
            fined = moves.changed(fines=tuple(fine / spans.clip(1e-12)))
            heads[stuck] = _best_heads(fined, k, x[stuck], goals, v)
        if (lost := heads < 0).any():
            drift = self._system.step(k, x[lost], np.clip(0.0, *self._system.control_bounds.T))
            heads[lost] = goals.nearest(drift, np.arange(goals.size))
        u = moves.move(k, x, goals.points[heads], clean=True)[1]
        return np.nan_to_num(u[:, : len(self._system.u)], posinf=0, neginf=0)

    def _tried(self, k: int, x: Floats) -> Floats:
        system, lattice, after = self._system, self._controls, self.instance.graph.layers[k + 1]
        spacing = state_lattice(self.instance.continuous, self.instance.grid).spacing

        def score(u: Floats) -> tuple[Floats, Floats]:
            u = np.broadcast_to(np.clip(u, *lattice.box.T), (len(x), *u.shape[1:]))
            y = system.step(k, x[:, None], u)
            total = system.cost(k, x[:, None], u) + extended(
                system, after, self.values[k + 1], y, spacing
            )
            barred = system.forbids(k, x[:, None], u) | system.forbids_state(k + 1, y)
            return np.where(barred, np.inf, total), u

        def objective(u: Floats) -> tuple[Floats, Floats]:
            scores = score(u)[0]
            return np.zeros(scores.shape), scores

        u = _best(score, lattice.points[None])[1]
        return refined(objective, u, lattice.spacing / 2, lattice.box, _FINEST)


def _best_heads(moves: Moves, k: int, x: Floats, goals: Layer, values: Floats) -> Indices:
    """For each state the goal of least cost plus value; -1 if it can reach none."""
    tape, heads = move_tape(moves, k, x, goals.points), np.empty(len(x), np.int64)
    every, rows = np.arange(goals.size), max(1, BLOCK // goals.size)
    for first in range(0, len(x), rows):
        tails = np.arange(first, min(first + rows, len(x)))
        costs = evaluate(tape, np.repeat(tails, goals.size), np.tile(every, len(tails)))
        totals = np.where(np.isnan(costs), np.inf, costs).reshape(len(tails), -1) + values
        heads[tails] = np.where(np.isinf(totals.min(axis=1)), -1, totals.argmin(axis=1))
    return heads


def _best(score: _Score, candidates: Floats) -> tuple[Floats, Floats]:
    """For each sample the least score, and the control that has it."""
    scores, controls = score(candidates)
    scores = np.where(np.isnan(scores), np.inf, scores)
    chosen = np.arange(len(scores)), scores.argmin(axis=1)
    return scores[chosen], controls[chosen]
