"""What `explain` says about noise and entropy."""

import ddot


def text_of(problem, formulation):
    return " ".join(str(ddot.explain(problem, formulation)).split())


def test_soft_inequalities_are_not_listed_as_linear_ones():
    arcs = [("A", "C", 1), ("A", "D", 4), ("B", "C", 4), ("B", "D", 3)]
    ends = {"initial": {"A": 1, "B": 1}, "target": {"C": 1, "D": 1}}
    problem = ddot.GraphProblem(arcs=arcs, steps=1, entropy=1.0, **ends)
    assert "Dual (" not in (text := text_of(problem, "bellman-lp"))
    assert "an exponential cone for each of 4 terms" in text
    assert "linear part" in text_of(problem, "flow-lp")


def test_a_noisy_regulator_is_explained_by_riccati_and_not_by_pair_costs():
    text = text_of(ddot.load_example("gusts"), ["gaussian-closed-form", "gaussian-sdp"])
    assert "Riccati" in text
    assert "pair cost" not in text
    assert "The objective gains tr(P[k+1] D[k])" in text
