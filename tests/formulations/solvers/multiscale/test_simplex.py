"""The network simplex against HiGHS."""

import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order

from formulations.graph.staged import incidence
from formulations.solvers.multiscale.basis import basis_of
from formulations.solvers.multiscale.pieces import improve_pieces
from formulations.solvers.multiscale.simplex import pivot


def star(seed):
    """A random network with all its supply on the arcs to and from the root, and that supply."""
    rng = np.random.default_rng(seed)
    nodes = rng.integers(2, 80 if seed < 36 else 2000)
    spread = rng.choice([2, 1000])  # 2 makes it very degenerate
    supply = rng.integers(-spread, spread + 1, nodes) * (rng.random(nodes) < 0.6)
    ends = rng.integers(nodes, size=(2, 6 * nodes))
    ends = ends[:, ends[0] != ends[1]]
    each, root = np.arange(nodes), np.full(nodes, nodes)
    tails, heads = np.concatenate([each, root, ends[0]]), np.concatenate([root, each, ends[1]])
    costs = np.concatenate(
        [np.full(2 * nodes, 3 * spread), rng.integers(spread, size=len(ends[0]))]
    )
    flows, basic = np.zeros(len(costs), np.int64), np.zeros(len(costs), bool)
    flows[: 2 * nodes] = np.concatenate([supply, -supply]).clip(min=0)
    basic[: 2 * nodes] = np.concatenate([supply >= 0, supply < 0])
    return (tails, heads, costs, flows, basic), np.append(supply, -supply.sum())


def assert_optimal(network, balance, values):
    tails, heads, costs, flows, _ = network
    rows = incidence(tails, heads, len(balance))
    assert costs @ flows == round(linprog(costs, A_eq=rows, b_eq=balance).fun) == balance @ values
    assert np.array_equal(rows @ flows, balance)
    assert flows.min() >= 0
    assert (values[tails] - values[heads] <= costs).all()


def assert_strongly_feasible(network, balance):
    """The basis is a tree with all the flow, in which every node can send more to the root."""
    tails, heads, _, flows, basic = network
    assert basic.sum() == len(balance) - 1
    assert np.array_equal(incidence(tails, heads, len(balance)) @ (flows * basic), balance)
    assert flows.min() == flows[~basic].max() == 0
    ways = np.hstack([np.array([heads, tails])[:, basic], np.array([tails, heads])[:, flows > 0]])
    backwards = csr_array((np.ones(ways.shape[1]), tuple(ways)), (len(balance),) * 2)
    assert len(breadth_first_order(backwards, len(balance) - 1)[0]) == len(balance)


@pytest.mark.parametrize("seed", range(40))
def test_pivots_in_any_number_of_calls_reach_the_optimum_and_its_values(seed):
    network, balance = star(seed)
    values, most = np.empty(len(balance), np.int64), [3, 10**6][seed % 2]
    while pivot(*network, values, most) == most:
        pass
    assert_optimal(network, balance, values)
    assert_strongly_feasible(network, balance)


@pytest.mark.parametrize("seed", [*range(12), 36])
def test_any_flow_becomes_a_basis_that_pieces_improve_and_the_simplex_finishes(seed):
    (tails, heads, costs, _, _), balance = star(seed)
    root, rng = len(balance) - 1, np.random.default_rng(seed)
    tails[2 * root :], heads[2 * root :] = np.sort([tails[2 * root :], heads[2 * root :]], axis=0)
    flows = rng.integers(1, 4, len(costs)) * (rng.random(len(costs)) < [0.03, 0.4][seed % 2])
    flows[: 2 * root] = 0
    balance = (incidence(tails, heads, root + 1) @ flows).astype(np.int64)
    network = tails, heads, costs, flows, basis_of(tails, heads, costs, flows, root)
    assert_strongly_feasible(network, balance)
    for size in (3, 10, 40):
        before = costs @ flows
        improve_pieces(*network, root + 1, size)
        assert costs @ flows <= before
        assert_strongly_feasible(network, balance)
    values = np.empty(root + 1, np.int64)
    pivot(*network, values, 10**6)
    assert_optimal(network, balance, values)
