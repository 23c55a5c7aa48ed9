"""Sizes and likely states of a problem that has no target."""

import numpy as np
import pytest

import ddot
from formulations.landscape.scales import likely_ends, states_on_the_way


def test_a_free_end_is_sought_where_the_terminal_cost_pulls():
    problem = ddot.Problem(
        states={"x": (-np.inf, np.inf)},
        controls={"u": (-np.inf, np.inf)},
        dynamics={"x": "x + u"},
        cost="u^2",
        terminal_cost="100*(x - 4)^2",
        steps=5,
        initial=ddot.Points([1.0]),
    )
    assert likely_ends(problem, np.array([[1.0]]))[0, 0] == pytest.approx(4, abs=0.7)
    assert np.ptp(states_on_the_way(problem, 100)) > 2
