"""Point clouds that are limits, and terminal costs on them."""

import numpy as np
import pytest
from scipy.optimize import linprog

import ddot


def clouds(matches, totals, **changes):
    rng = np.random.default_rng(1)
    ends = [
        ddot.Points(rng.normal(size=(count, 2)), total * rng.dirichlet(np.ones(count)))
        for count, total in zip((4, 5), totals, strict=True)
    ]
    initial, target = map(ddot.Matched, ends, matches)
    return ddot.linear_quadratic(
        np.eye(2), steps=2, initial=initial, target=target, **changes
    ), ends


@pytest.mark.parametrize(
    ("matches", "totals", "moved"),
    [
        (("exact", "exact"), (2, 2), None),
        (("exact", "at-most"), (2, 5), None),
        (("at-most", "exact"), (7, 2), None),
        (("at-most", "at-most"), (3, 4), 2),
    ],
)
def test_the_optimum_is_that_of_the_lp_with_inequalities(matches, totals, moved):
    problem, (a, b) = clouds(matches, totals, moved=moved, terminal_cost="sin(x1) - 9")
    costs = ((a.points[:, None] - b.points) ** 2).sum(axis=2) / 2 + np.sin(b.points[:, 0]) - 9
    sums = np.vstack([np.kron(np.eye(4), np.ones(5)), np.kron(np.ones(4), np.eye(5))])
    lp = linprog(
        costs.ravel(), sums, np.r_[a.given_weights, b.given_weights], np.ones((1, 20)), [2]
    )
    solution = ddot.solve(problem, "linear-quadratic")
    assert (solution.status, solution.value) == ("optimal", pytest.approx(lp.fun / 2, rel=1e-9))
    curves = solution.trajectories
    assert curves.weights @ curves.costs == pytest.approx(lp.fun / 2)


def test_too_little_room_is_a_witness():
    solution = ddot.solve(clouds(("exact", "at-most"), (2, 1.5))[0], "linear-quadratic")
    assert solution.witness.endswith("the target marginal allows at most 1.5")
