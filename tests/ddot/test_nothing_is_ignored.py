"""Every pair of a feature and a formulation: it is skipped with a reason, or it gets the optimum.

All problems are two steps of x + u at the cost u^2, so that the pair cost is (y - x)^2 / 2. Each
feature moves the optimum far from that of the same problem without it.
"""

import math
from typing import get_args

import pytest

import ddot
from ddot import Gaussian, Matched, Points
from ddot_model.features import BASIC_FEATURES, Feature, features
from formulations.registry import find_formulation, formulation_names

FREE = (-math.inf, math.inf)


def line(**changes):
    system = {"controls": {"u": FREE}, "dynamics": {"x": "x + u"}, "cost": "u^2", "steps": 2}
    return ddot.Problem(**{"states": {"x": FREE}, **system, **changes})


def points(**changes):
    """From 0 to 4 costs 8."""
    ends = {"initial": Points([0]), "target": Points([4]), "grid": ddot.Grid(21, bounds=[(-1, 9)])}
    return line(**ends | changes)


def gaussians(**changes):
    """From N(0, 1) to N(2, 4) costs (4 + 1) / 2."""
    ends = {"initial": Gaussian(0, std=1), "target": Gaussian(2, std=2)}
    return line(**ends | {"grid": ddot.Grid(61, bounds=[(-7, 11)])} | changes)


def graph(**changes):
    arcs = [("A", "B", 1), ("A", "B", 3), ("B", "B", 0)]
    ends = {"initial": {"A": 2}, "target": {"B": 2}}
    return ddot.GraphProblem(**{"arcs": arcs, "steps": 2, **ends, **changes})


TWO = Points([2, 6], [1, 1])
GUST = {"dynamics": {"x": "x + u + w"}, "target": None, "terminal_cost": "(x - 3)^2"}
#: The feature, a problem, its optimum, and the optimum if the feature were ignored.
CASES = [
    ("terminal-cost", lambda: points(terminal_cost="x"), 12, 8),
    ("terminal-cost", lambda: gaussians(terminal_cost="x^2"), 10.5, 2.5),
    ("terminal-cost", lambda: graph(terminal_cost={"B": 4}), 5, 1),
    ("free-end", lambda: points(target=None, terminal_cost="(x - 3)^2"), 3, 0),
    ("free-end", lambda: gaussians(target=None, terminal_cost="(x - 3)^2"), 10 / 3, 0),
    ("at-most", lambda: points(target=Matched(TWO, "at-most")), 2, 10),
    ("at-most", lambda: points(initial=Matched(TWO, "at-most"), target=Points([0])), 2, 10),
    (
        "at-most",
        lambda: points(
            initial=Matched(Points([0]), "at-most"), target=Matched(TWO, "at-most"), moved=0.5
        ),
        2,
        10,
    ),
    # The least of 2 m + 18 (1 - m) + KL is 1 - log(exp(-2) + exp(-18)).
    ("kl", lambda: points(target=Matched(TWO, "kl", 1)), 3, 10),
    (
        "covariance-at-most",
        lambda: gaussians(target=Matched(Gaussian(2, std=3), "covariance-at-most")),
        2,
        4,
    ),
    ("capacities", lambda: graph(arcs=[("A", "B", 1, 1), ("A", "B", 3), ("B", "B", 0)]), 2, 1),
    # The cells are 1/2 wide, and five of them round 2 hold the mass: 8 + 2 * variance.
    ("max-density", lambda: points(max_density=0.4), 9, 8),
    (
        "constraints",
        lambda: points(constraints={"expected": "u", "at_most": 1, "stages": [0]}),
        10,
        8,
    ),
    # The mean of x[1] is held at 0, so the means cost 4, and the spread 1/2.
    (
        "constraints",
        lambda: gaussians(constraints={"expected": "x", "at_most": 0, "stages": [1]}),
        4.5,
        2.5,
    ),
    ("control-values", lambda: points(controls={"u": {1, 3}}), 10, 8),
    # The Riccati equation has P = 1, 1/2, 1/3, and each step's noise costs the next P.
    ("noise", lambda: points(noise={"w": Points([-1, 1])}, **GUST), 4.5, 3),
    ("noise", lambda: gaussians(noise={"w": Gaussian(0, std=1)}, **GUST), 10 / 3 + 1.5, 10 / 3),
    (
        "noise",
        lambda: graph(arcs=[("A", {"A": 0.5, "B": 0.5}, 1), ("A", "B", 5), ("B", "B", 0)]),
        3.5,
        1,
    ),
    ("entropy", lambda: graph(entropy=2), -2 * math.log(math.exp(-0.5) + math.exp(-1.5)), 1),
]
#: Where mass may not split, all of it has to take the arc without a capacity.
UNSPLIT = {"capacities": 3}


def test_each_feature_has_a_case():
    assert {feature for feature, *_ in CASES} == set(get_args(Feature)) - set(BASIC_FEATURES)
    assert all(feature in features(make()) for feature, make, *_ in CASES)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("feature", "make", "optimum", "ignored"), CASES, ids=[c[0] for c in CASES]
)
def test_a_formulation_is_skipped_or_takes_the_feature_into_account(
    feature, make, optimum, ignored
):
    problem, answered = make(), 0
    for name in formulation_names():
        formulation = find_formulation(name)
        try:
            solution = ddot.solve(problem, name, tol=1e-3)
        except ddot.Unavailable as reason:
            assert len(str(reason).split()) > 3
            continue
        assert features(problem).keys() <= set(formulation.supports)
        if solution.status == "infeasible" and not formulation.splits_mass:
            continue
        found = solution.value if math.isfinite(solution.value) else solution.lower
        if formulation.relaxed and ignored > optimum:  # a lower bound may be weak, but not high
            assert found <= optimum + 1e-6, (name, solution)
        else:
            wanted = optimum if formulation.splits_mass else UNSPLIT.get(feature, optimum)
            assert abs(found - wanted) < abs(optimum - ignored) / 5, (name, solution)
        answered += 1
    assert answered >= 2


def test_a_formulation_of_ones_own_is_skipped_on_every_new_feature():
    from ddot import extend

    own = extend.Formulation("own", "K", "grid", ("highs",), *[lambda *_: None] * 4)
    for _, make, *_ in CASES:
        with pytest.raises(ddot.Unavailable):
            own.require(extend.Instance.of(make()))
