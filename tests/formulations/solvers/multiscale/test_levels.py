"""Coarser graphs, and their flows carried to the finer ones."""

from dataclasses import replace

import numpy as np
import pytest

import ddot
from formulations.core.instance import Instance
from formulations.graph.flow import flow_cost, measures
from formulations.graph.layer import Layer
from formulations.graph.priced.network import Network
from formulations.graph.stage import Arcs, ListedStage
from formulations.pipeline import Request
from formulations.solvers.multiscale.coarse import hierarchy
from formulations.solvers.multiscale.generation import rounds
from formulations.solvers.multiscale.lifting import lifted
from formulations.solvers.multiscale.restricted import MASS_UNIT, Restricted
from formulations.solvers.multiscale.solver import solve_multiscale


def load_after(level, junctions, count):
    problem = Restricted(level.graph, junctions, level.masses)
    search = rounds(level.graph, problem, 5, np.zeros(len(level.graph.target)), lambda: False)
    return [next(search) for _ in range(count + 1)][-1].load


@pytest.mark.parametrize("junctions", [[0, 4], [0, 1, 4]])
@pytest.mark.parametrize(("name", "grid"), [("sine-drift", 150), ("swirl", (14, 13))])
def test_a_lifted_flow_meets_the_finer_marginals_to_the_last_unit(case, name, grid, junctions):
    coarse, fine = hierarchy(Instance.of(case(name), grid).graph)
    load = lifted(load_after(coarse, junctions, 12), fine)
    net = np.zeros(load.offsets[-1], np.int64)
    np.add.at(net, load.routes.tails, load.units)
    np.subtract.at(net, load.routes.heads, load.units)
    initial, target = fine.masses
    inner = np.zeros(len(net) - len(initial) - len(target), np.int64)
    assert np.array_equal(net, np.concatenate([initial, inner, -target]))
    cost = flow_cost(fine.graph, load.flow())[0]
    assert load.routes.costs @ load.units * MASS_UNIT == pytest.approx(cost, rel=1e-13)


def test_a_flow_that_left_mass_behind_is_lifted_without_gain_or_loss(case):
    coarse, fine = hierarchy(Instance.of(case("sine-drift"), 150).graph)
    partial = load_after(coarse, [0, 4], 1)
    load = lifted(partial, fine)
    assert 0 < load.units.sum() == partial.units.sum() < fine.masses[0].sum()
    assert (measures(fine.graph, load.flow())[0] <= fine.graph.initial + 1e-16).all()


def test_a_listed_last_stage_keeps_the_coarse_graphs(case):
    """All mass may end anywhere, so each bit of it takes its own cheapest path."""
    graph = Instance.of(case("sine-drift"), 301).graph
    nodes, tolls = np.arange(301), (graph.layers[-1].points[:, 0] - 2) ** 2
    last = ListedStage.of((301, 1), Arcs(nodes, 0 * nodes, tolls), np.empty((301, 0)))
    layers, stages = (*graph.layers, Layer(np.empty((1, 0)), ("end",))), (*graph.stages, last)
    graph = replace(graph, layers=layers, stages=stages, target=np.ones(1), system=None)
    assert [level.graph.layers[1].size for level in hierarchy(graph)] == [76, 151, 301]
    answer = solve_multiscale(graph, Request(tol=1e-9).run("multiscale"))
    assert answer.primal_value == pytest.approx(graph.initial @ graph.cost_to_go[0], rel=1e-12)


def test_stages_side_by_side_are_thinned_each_on_its_own_grid(case):
    problem = case("models/crowd")
    graph = Instance.of(problem, 105).graph
    coarse, fine = (level.graph for level in hierarchy(Network(graph).balanced))
    assert coarse.layers[0].size == 53 * graph.steps + 2
    kept = [each.kept for each in hierarchy(fine)[-1].thinned]
    tails, heads = np.indices(coarse.stages[0].shape)
    for part, whole in zip(coarse.stages[0].parts, fine.stages[0].parts, strict=True):
        own = part.holds(tails, heads)
        assert whole.holds(kept[0][tails[own]], kept[1][heads[own]]).all()
        expected = fine.stages[0].cost(kept[0][tails[own]], kept[1][heads[own]])
        assert np.array_equal(coarse.stages[0].cost(tails[own], heads[own]), expected)
    solution = ddot.solve(problem, "flow-lp", solver="multiscale", grid=105)
    assert solution.status == "optimal"
