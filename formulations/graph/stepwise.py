"""A solution on moves of several steps or outcomes, told one step and one arc at a time."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse

from ddot_model.values import Floats, read_only
from formulations.graph.flow import Flow, StageFlow
from formulations.graph.layer import Layer
from formulations.graph.pair_stage import PairStage
from formulations.graph.stage import Arcs, ListedStage, Stage
from formulations.graph.staged import StagedGraph


class Stepwise(NamedTuple):
    """A graph with a layer at every step, with values and a flow on it."""

    graph: StagedGraph
    values: tuple[Floats, ...]
    flow: Flow


def stepwise(graph: StagedGraph, values: Sequence[Floats], flow: Flow) -> Stepwise:
    """Within a stage, each arc that carries mass gets a node of its own at each step.

    The value at such a node is the cost of the rest of its arc plus the value of the arc's head.
    Moves with aims become arcs from their tails to their outcomes.
    """
    if any(stage.outcomes is not None for stage in graph.stages):
        arcs_only, flow = zip(*map(_by_outcome, graph.stages, flow), strict=True)
        graph = replace(graph, stages=arcs_only)
    if graph.times[-1] == graph.steps:
        return Stepwise(graph, tuple(values), flow)
    layers, all_values, stages, parts = [graph.layers[0]], [values[0]], list[Stage](), []
    for stage, k, after, part in zip(graph.stages, graph.times, values[1:], flow, strict=False):
        assert isinstance(stage, PairStage)
        controls, arcs = stage.controls(part.tails, part.heads), np.arange(len(part.masses))
        path = stage.moves.path(k, stage.before.points[part.tails], controls)
        costs = stage.moves.step_costs(k, path, controls)
        # The steps must add up to what the arc was charged, so that a replay checks that charge.
        excess = stage.cost(part.tails, part.heads) - costs.sum(axis=1)
        costs[arcs, np.abs(costs).argmax(axis=1)] += excess
        nodes = [part.tails, *[arcs] * (stage.steps - 1), part.heads]
        for step, u in enumerate(np.split(controls, stage.steps, axis=1), 1):
            if step < stage.steps:
                layers.append(Layer(read_only(path[:, step]), stage.after.names))
                all_values.append(costs[:, step:].sum(axis=1) + after[part.heads])
            else:
                layers.append(stage.after)
                all_values.append(after)
            own = Arcs(nodes[step - 1], nodes[step], costs[:, step - 1])
            stages.append(ListedStage.of((layers[-2].size, layers[-1].size), own, u))
            parts.append(StageFlow(own.tails, own.heads, part.masses))
    unrolled = replace(graph, layers=tuple(layers), stages=tuple(stages))
    return Stepwise(unrolled, tuple(all_values), tuple(parts))


def _by_outcome(stage: Stage, part: StageFlow) -> tuple[Stage, StageFlow]:
    """The arcs that carry mass, each with the mean cost and control of the moves that share it."""
    if stage.outcomes is None:
        return stage, part
    width, landings = stage.outcomes.shape[1], stage.landings(part.heads).tocoo()
    keys, arc = np.unique(part.tails[landings.row] * width + landings.col, return_inverse=True)
    shares = sparse.csr_array((landings.data, (arc, landings.row)), (len(keys), len(part.masses)))
    masses = shares @ part.masses
    details = np.column_stack([stage.cost(*part[:2]), stage.controls(*part[:2])])
    means = shares @ (part.masses[:, None] * details) / np.where(masses, masses, 1.0)[:, None]
    arcs = Arcs(keys // width, keys % width, means[:, 0])
    listed = ListedStage.of((stage.shape[0], width), arcs, means[:, 1:])
    return listed, StageFlow(arcs.tails, arcs.heads, masses)
