"""The optimiser on a staged graph: value functions and a flow."""

from dataclasses import dataclass, field
from functools import cached_property, reduce
from typing import Any

import numpy as np
import scipy.sparse as sparse

from ddot_model.features import features
from ddot_model.values import Floats, read_only
from formulations.core.instance import Instance
from formulations.core.trajectories import Trajectories
from formulations.core.transport import Arrays, Controller, Policy, Transport
from formulations.graph.flow import Flow, StageFlow, decompose_moves, measures, path_nodes
from formulations.graph.stepwise import Stepwise, stepwise
from formulations.results.curve_controller import CurveLaw
from formulations.results.grid_controller import GridLaws
from formulations.results.shadow_prices import shadow_prices, weight_slopes
from formulations.results.smoothing import smoothed


@dataclass(frozen=True, eq=False)
class GridTransport(Transport):
    """The two certificates of a grid solution: `values` prove its lower bound, `flow` its upper.

    `side_prices` are the multipliers of the side constraints, which the values include.
    """

    instance: Instance
    values: tuple[Floats, ...]
    flow: Flow
    side_prices: Floats = field(default_factory=lambda: np.empty(0))

    def to_arrays(self) -> Arrays:
        tails, heads, masses = map(np.concatenate, zip(*self.flow, strict=True))
        return {
            "values": np.concatenate(self.values),
            "layer_sizes": np.array([len(each) for each in self.values]),
            "tails": tails,
            "heads": heads,
            "masses": masses,
            "stage_sizes": np.array([len(part.masses) for part in self.flow]),
        } | ({"prices": self.side_prices} if len(self.side_prices) else {})

    @classmethod
    def from_arrays(cls, instance: Instance, arrays: Arrays) -> "GridTransport":
        values = np.split(arrays["values"], np.cumsum(arrays["layer_sizes"])[:-1])
        cuts = np.cumsum(arrays["stage_sizes"])[:-1]
        columns = [np.split(arrays[key], cuts) for key in StageFlow._fields]
        prices = arrays.get("prices", np.empty(0))
        return cls(instance, tuple(values), tuple(map(StageFlow, *columns)), prices)

    @cached_property
    def steps(self) -> Stepwise:
        """The same with a layer at every step of the problem."""
        return stepwise(self.instance.graph, self.values, self.flow)

    def __getstate__(self) -> dict[str, object]:
        return {key: each for key, each in vars(self).items() if key != "steps"}

    def nodes(self) -> tuple[Floats | tuple[str, ...], ...]:
        return tuple(each.names if each.named else each.points for each in self.steps.graph.layers)

    def value_functions(self) -> tuple[Floats, ...]:
        return tuple(map(read_only, self.steps.values))

    def measures(self) -> tuple[Floats, ...]:
        return tuple(map(read_only, measures(self.steps.graph, self.steps.flow)))

    def flows(self) -> tuple[sparse.csr_array, ...]:
        return tuple(
            sparse.csr_array((part.masses, (part.tails, part.heads)), shape=stage.shape)
            for part, stage in zip(self.steps.flow, self.steps.graph.stages, strict=True)
        )

    def coupling(self) -> sparse.csr_array:
        graph = self.instance.graph
        if graph.random or graph.entropy:  # where mass goes next depends only on where it is
            first, *others = self.flows()
            shares = (
                each / np.where(sent := each.sum(axis=1), sent, 1.0)[:, None] for each in others
            )
            return sparse.csr_array(reduce(lambda joint, step: joint @ step.tocsr(), shares, first))
        paths, masses = decompose_moves(graph, self.flow)
        nodes, shape = path_nodes(graph, paths), (len(self.values[0]), len(self.values[-1]))
        return sparse.csr_array((masses, (nodes[:, 0], nodes[:, -1])), shape=shape)

    def trajectories(self) -> Trajectories | None:
        """None with noise or an entropy, where the curves are too many to list."""
        graph, flow = self.instance.graph, self.flow
        if graph.random or graph.entropy:
            return None
        if graph.times[-1] > graph.steps:
            graph, _, flow = self.steps
        paths, masses = decompose_moves(graph, flow)
        nodes = path_nodes(graph, paths)
        states = [np.asarray(layer)[nodes[:, k]] for k, layer in enumerate(self.nodes())]
        moves = [(stage, nodes[:, k], paths[:, k + 1]) for k, stage in enumerate(graph.stages)]
        costs = np.sum([stage.cost(x, y) for stage, x, y in moves], axis=0)
        return Trajectories(
            states=np.stack(states, axis=1),
            controls=np.stack([stage.controls(x, y) for stage, x, y in moves], axis=1),
            weights=masses,
            costs=costs + graph.final_costs[nodes[:, -1]],
        )

    def prices(self) -> dict[str, Any]:
        instance, moved = self.instance, float(self.flow[0].masses.sum())
        return shadow_prices(instance.problem, instance.graph, self.values, self.side_prices, moved)

    def weight_sensitivities(self) -> tuple[Floats, Floats | None]:
        return weight_slopes(self.instance.graph, self.values, self.side_prices)

    def needs_policy(self) -> bool:
        """Whether the argmin alone does not say how much goes where.

        So it is under a side constraint or an entropy, and where limits, noise or a finite set of
        controls make the mass of a node split in order to fit the target.
        """
        graph, used = self.instance.graph, features(self.instance.problem).keys()
        last = graph.matches[1].kind
        split = used & {"at-most", "kl", "noise", "control-values"}
        return bool(graph.sides.kinds or graph.entropy or (split and last != "free"))

    def controller(self) -> Controller | None:
        """The argmin. On a fitted grid, a density is steered between the nodes instead.

        The argmin sends all the mass of a node one way. Over many stages that adds up to a miss
        of several spacings, which a law that is fitted to the flow's paths does not have.
        """
        if (laws := self._laws()) is None:
            return None
        problem = self.instance.continuous
        spread = problem.initial.has_density and not problem.system.has_edges
        sure = not (problem.noise or problem.control_values)
        smooth = self.instance.graph.fitted and spread and sure and len(self.flow[0].masses)
        if smooth and (curves := self.trajectories()) is not None:
            curves = smoothed(problem.system, curves)
            return CurveLaw(problem.system, curves, fitted=True, free=problem.target is None)
        return laws.controller

    def policy(self) -> Policy | None:
        laws = self._laws()
        return None if laws is None else laws.policy

    def _laws(self) -> GridLaws | None:
        if self.instance.graph.layers[0].named:
            return None
        return GridLaws(self.instance, self.values, self.flow)
