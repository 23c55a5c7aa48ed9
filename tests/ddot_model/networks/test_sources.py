"""Graphs from the objects of NetworkX, NumPy, SciPy and pandas."""

import math
import pickle

import numpy as np
import pytest
import scipy.sparse as sparse

import ddot
from ddot_model.files.reading import from_document
from ddot_model.files.writing import to_document

ROWS = [[0, 1, 2.5, 4], [1, 2, 0, math.inf], [0, 2, 7, 1]]
ARCS = {("0", "1", 2.5), ("1", "2", 0.0), ("0", "2", 7.0)}


def graph(**changes):
    return ddot.GraphProblem(**{"steps": 2, "initial": {0: 1}, "target": {2: 1}} | changes)


def capacities(problem):
    return {problem.arcs[n][:2]: most for n, most in problem.capacities.items()}


def frame(columns):
    return pytest.importorskip("pandas").DataFrame(ROWS, columns=columns)


def digraph():
    made = pytest.importorskip("networkx").DiGraph()
    made.add_edges_from((a, b, {"weight": c, "capacity": most}) for a, b, c, most in ROWS)
    return made


@pytest.mark.parametrize(
    "arcs",
    [
        lambda: ROWS,
        lambda: np.array(ROWS),
        lambda: frame(None),
        lambda: frame(["Source", "Target", "weight", "capacity"]).iloc[:, ::-1],
        lambda: frame(["a", "b", "km", "capacity"]).replace(math.inf, math.nan),
        digraph,
    ],
)
@pytest.mark.slow
def test_every_form_gives_the_same_arcs_and_capacities(arcs):
    problem = graph(arcs=arcs())
    assert set(problem.arcs) == ARCS
    assert capacities(problem) == {("0", "1"): 4, ("0", "2"): 1}


def test_a_stored_zero_and_a_finite_entry_are_arcs():
    stored = sparse.coo_array(([2.5, 0, 7], ([0, 1, 0], [1, 2, 2])), shape=(3, 3))
    dense = np.where([[0, 1, 1], [0, 0, 1], [0, 0, 0]], stored.toarray(), math.inf)
    for given in ({"arcs": stored}, {"costs": dense}, {"costs": np.ma.masked_invalid(dense)}):
        assert set(graph(**given, initial=[1, 0, 0]).arcs) == ARCS


@pytest.mark.slow
def test_an_undirected_multigraph_has_each_edge_both_ways_and_keeps_its_nodes():
    roads = pytest.importorskip("networkx").MultiGraph()
    roads.add_nodes_from([1, "1", (0, 1)])
    roads.add_weighted_edges_from([(1, "1", 2), (1, "1", 3), (1, 1, 5)])
    problem = graph(arcs=roads, initial={1: 1}, target={"1": 1})
    one, text, _ = problem.nodes
    assert problem.labels == (1, "1", (0, 1))
    pairs = [(a, b, cost) for a, b in ((one, text), (text, one)) for cost in (2, 3)]
    assert sorted(problem.arcs) == sorted([*pairs, (one, one, 5)])
    for copy in (problem.replace(steps=1), from_document(to_document(problem))):
        assert (copy.nodes, copy.initial, copy.target) == (problem.nodes, {one: 1}, {text: 1})


@pytest.mark.slow
def test_tuples_key_the_weights_and_are_found_again_in_a_saved_result(tmp_path):
    lattice = pytest.importorskip("networkx").grid_2d_graph(3, 3)
    problem = graph(arcs=lattice, steps=5, wait=0, initial={(0, 0): 1}, target={(2, 2): 1})
    ddot.solve(problem, "flow-lp", solver="highs").save(tmp_path / "a.npz")
    solution = ddot.load_result(tmp_path / "a.npz")
    assert solution.value == pytest.approx(4)
    assert dict(zip(solution.problem.labels, solution.measures[-1], strict=True))[2, 2] == 1
    assert solution.problem.replace(target={(1, 1): 1}).target == {"(1, 1)": 1}


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(3, 3), (5, 4)])
def test_a_matrix_and_two_vectors_have_the_value_that_pot_finds(shape):
    import ot

    rng = np.random.default_rng(0)
    a, b, M = *(rng.dirichlet(np.ones(n)) for n in shape), rng.random(shape)
    M[0, 0] = math.inf
    problem = ddot.GraphProblem(costs=M, initial=a, target=b)
    assert ddot.solve(problem).value == pytest.approx(ot.emd2(a, b, M.clip(max=1e3)), rel=1e-8)


def test_a_graph_survives_documents_pickles_and_replace():
    problem = ddot.GraphProblem(
        arcs=[("a", {"b": 0.25, 3: 0.75}, 1, 2), ((0, 1), "a", -1)],
        nodes=["alone", 3, "b", "a", (0, 1)],
        steps=2,
        wait=0.5,
        default_cost=9,
        initial=ddot.Matched({"a": 2, (7, 7): 1}, "at-most"),
        target=ddot.Matched({3: 4}, "kl", penalty=2),
        moved=1.5,
        entropy=0.1,
        terminal_cost={(7, 7): 1},
        constraints=[{"expected": (0, 1), "at_least": 0.1, "stages": [1, 2], "summed": True}],
    )
    assert problem.nodes == ("alone", "3", "b", "a", "(0, 1)", "(7, 7)")
    assert problem.constraints[0].expected == {"(0, 1)": 1}
    assert problem.replace(steps=3).labels == problem.labels
    copies = from_document(to_document(problem)), pickle.loads(pickle.dumps(problem))
    for copy in (*copies, problem.replace()):
        for key in ("nodes", "arcs", "capacities", "matches", "initial", "target", "constraints"):
            assert getattr(copy, key) == getattr(problem, key)
        assert (copy.wait, copy.moved, copy.entropy) == (0.5, 1.5, 0.1)
        assert copy.terminal_cost == {"(7, 7)": 1}


@pytest.mark.slow
def test_data_that_is_left_unused_is_pointed_out():
    roads = digraph()
    roads.add_edge(2, 0, length=3)
    assert "1 edges have no weight, and cost 1; length is not used" in graph(arcs=roads).warnings[0]
    assert "not used: km" in graph(arcs=frame(["from", "to", "cost", "km"])).warnings[0]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"arcs": np.full((3, 3), 0.5)}, "as costs="),
        ({"arcs": np.ones((2, 5))}, "as costs="),
        ({"arcs": np.eye(3), "initial": [1, 0, 0], "target": [0, 1, 0]}, "as costs="),
        ({"arcs": ROWS, "costs": np.eye(3)}, "costs: it takes the place of arcs"),
        ({"costs": [[0, math.nan]]}, r"costs: the entry \[0, 1\] is nan"),
        ({"costs": np.eye(3), "initial": [1, 1]}, "initial.weights: expected a list of 3"),
        ({"costs": [[1, 2], [3]]}, "costs: expected a matrix"),
        ({"arcs": [[0, 2, 1], [0, 2.5, 1]]}, r"arcs\[1\]: a node's name"),
        ({"arcs": [[0, 2, 1], [1, True, 1]]}, r"arcs\[1\]: a node's name"),
        ({"arcs": [[0, 2, 1], [0, 2, math.inf]]}, r"arcs\[1\]: a cost must be finite"),
        ({"arcs": [[0, 2, 1, -1]]}, r"arcs\[0\]: capacity"),
        ({"arcs": [[0, {1: 0.5, 2: 0.4}, 1]]}, r"arcs\[0\]: .*add up to 0.9"),
        ({"arcs": [[0, {1: 1.5, 2: -0.5}, 1]]}, r"arcs\[0\]: 2: the probability"),
        ({"arcs": ROWS, "nodes": [0, 1]}, r"arcs\[1\]: unknown node '2'"),
        ({"arcs": ROWS, "nodes": [0, 1, 2, "1"]}, "graph.nodes: .* twice"),
        ({"arcs": ROWS, "wait": "long"}, "graph.wait"),
        ({"arcs": ROWS, "steps": None}, "steps"),
        ({"arcs": ROWS, "terminal_cost": {5: 1}}, "terminal_cost: unknown node '5'"),
        ({"arcs": ROWS, "constraints": {"expected": [5], "at_most": 1}}, "expected: unknown node"),
    ],
)
def test_a_fault_in_a_graph_names_its_key(changes, message):
    with pytest.raises(ddot.ProblemError, match=message):
        graph(**changes)


@pytest.mark.parametrize("vector", [np.array([0.0, 1.0, 2.0]), [0, 1, 0]])
def test_a_vector_of_quantities_is_not_taken_for_a_list_of_nodes(vector):
    bound = {"expected": vector, "at_most": 0.5}
    with pytest.raises(ddot.ProblemError, match=r"constraints\[0\]: expected: a list names nodes"):
        ddot.GraphProblem(costs=np.ones((3, 3)), initial=[1, 1, 1], constraints=[bound])
