"""A noisy problem with a free end, against QuantEcon's backward induction.

Both get the same inventory model, and both compute the value and the best order of every state at
every stage. QuantEcon gets its fastest form, sparse state-action pairs, built by NumPy. ddot starts
from the formulas. Its certificate pushes the policy forward, which QuantEcon does not do.
"""

import time
import warnings
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sparse

import ddot
from benchmarks.measure import Row

_ORDERS = np.arange(0, 40, 4)
_DEMANDS, _CHANCES = np.array([0, 7, 15, 22, 38]), np.array([1, 3, 4, 3, 1]) / 12
_STEPS, _START = 50, 20


def inventory(states: int) -> ddot.Problem:
    """Stock is ordered before the demand is known, and unmet demand is lost."""
    return ddot.Problem(
        states={"x": (0, states - 1)},
        controls={"u": set(_ORDERS.tolist())},
        dynamics={"x": f"min({states - 1}, max(0, x + u - w))"},
        cost="0.5*u + 0.1*x + 4*max(0, w - x - u)",
        terminal_cost="0.2*x",
        noise={"w": ddot.Points(_DEMANDS, _CHANCES)},
        steps=_STEPS,
        initial=ddot.Points([_START]),
        grid=states,
    )


def _by_quantecon(states: int) -> tuple[float, float, np.ndarray]:
    """The seconds of the solve and of all, and the values of all states at stage 1."""
    from quantecon.markov import DiscreteDP, backward_induction

    start = time.perf_counter()
    x, action = np.indices((states, len(_ORDERS))).reshape(2, -1)
    left = (x + _ORDERS[action])[:, None] - _DEMANDS
    costs = 0.5 * _ORDERS[action] + 0.1 * x + 4 * np.maximum(0, -left) @ _CHANCES
    starts = np.arange(0, left.size + 1, len(_DEMANDS))
    entries = np.tile(_CHANCES, len(x)), left.clip(0, states - 1).ravel(), starts
    model = DiscreteDP(-costs, sparse.csr_matrix(entries, (len(x), states)), 1.0, x, action)
    built = time.perf_counter()
    values, _ = backward_induction(model, _STEPS, -0.2 * np.arange(states))
    end = time.perf_counter()
    return end - built, end - start, -values[1]


def _by_ddot(states: int) -> tuple[float, float, np.ndarray]:
    start = time.perf_counter()
    solution = ddot.solve(inventory(states), "bellman-lp", solver="multiscale")
    whole = time.perf_counter() - start
    if solution.status != "optimal" or solution.value_functions is None:
        raise ArithmeticError(f"the inventory model ended as {solution.status}")
    return solution.seconds["solve"], whole, solution.value_functions[1]


def rows(quick: bool) -> Iterator[Row]:
    """The best of a few runs of each, after one that compiles the kernels."""
    states, best, values = 20_000 if quick else 100_000, [], []
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "infinite horizon solution methods are disabled")
        for method in (_by_ddot, _by_quantecon):
            method(100)
            runs = [method(states) for _ in range(1 if quick else 3)]
            best.append(np.min([run[:2] for run in runs], axis=0))
            values.append(runs[0][2])
    (solve, whole), (their_solve, their_whole) = best
    agree = np.allclose(*values, rtol=1e-9)
    yield Row(
        f"Inventory with noise: {states:,} states, {len(_ORDERS)} orders, {_STEPS} steps",
        "the solve as fast as QuantEcon's `backward_induction`",
        f"{solve:.2g} s against {their_solve:.2g} s; with building and certifying, {whole:.2g} s "
        f"against {their_whole:.2g} s{'' if agree else '; the values differ'}",
        bool(agree and solve <= their_solve),
    )
