"""A semidefinite program in CVXPY: its matrices, the call to the solver, and what comes back."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ddot_model.values import Floats
from formulations.core.run import Run

#: The absolute accuracy to expect of a solver on the well-scaled program, for each stage.
SOLVER_NOISE = 1e-8
#: Clarabel's own regularisation is too weak for the redundant equations of pinned directions,
#: and an answer on which it stalled is still worth certifying.
_PREFERRED = {"cvxpy:clarabel": {"static_regularization_constant": 3e-7, "accept_unknown": True}}


@dataclass(frozen=True, eq=False)
class Model:
    """A `cvxpy.Problem`, and how to get the P[k], the Z[k] and the prices once it is solved."""

    problem: Any
    potentials: Callable[[], list[Floats]]
    moments: Callable[[], list[Floats]]
    prices: Callable[[], Floats]

    def answer(self) -> tuple[list[Floats], list[Floats]]:
        """The P[k] and the Z[k]; both are empty if the solver gave none."""
        if not answered(self.problem):
            return [], []
        P, Z = self.potentials(), self.moments()
        return (P, Z) if all(np.isfinite(x).all() for x in (*P, *Z, self.prices())) else ([], [])


def call_solver(problem: Any, run: Run) -> tuple[str, int | None]:
    """How the solver ended, and its iterations."""
    from formulations.solvers.cvxpy_backend import solve_conic

    return solve_conic(problem, run, **_PREFERRED.get(run.solver, {}))


def answered(problem: Any) -> bool:
    values = [each.value for each in problem.variables()]
    return all(each is not None and np.isfinite(each).all() for each in values)


def second_moments(sides: list[int], states: list[int], entropy: float) -> tuple[list[Any], Any]:
    """The Z[k], whose first `states`[k] rows are not controls, and the weighted entropy."""
    import cvxpy as cp

    Z: list[Any] = [cp.Variable((n, n), PSD=True, name=f"Z[{k}]") for k, n in enumerate(sides)]
    bonus: Any = 0.0
    for k, (side, d) in enumerate(zip(sides, states, strict=True)) if entropy else ():
        V, controls = cp.Variable((side - d,) * 2, symmetric=True, name=f"V[{k}]"), np.eye(side)[d:]
        Z[k] = Z[k] + controls.T @ V @ controls
        bonus += entropy / 2 * (cp.log_det(V) + (side - d) * math.log(2 * math.pi * math.e))
    return Z, bonus
