"""The back ends by name, and the choice of one for a formulation."""

from collections.abc import Callable
from importlib import import_module
from typing import TYPE_CHECKING, Any

from ddot_model.errors import Unavailable, unknown
from formulations.core.formulation import Formulation, solver_call
from formulations.core.instance import Instance
from formulations.core.run import Run
from formulations.runtime.stopping import spared

if TYPE_CHECKING:
    from formulations.solvers.program import LinearAnswer, LinearProgram

LinearBackend = Callable[["LinearProgram", Run], "LinearAnswer"]

#: Each module has `solve(program, run)`, and `check(solver)`. A key that
#: ends in a colon takes any name after it.
_ADAPTERS = {
    "highs": "highs",
    "network-simplex": "network_simplex",
    "pyomo:": "pyomo_backend",
    "cvxpy:": "cvxpy_backend",
}
_FAMILIES = {
    "linear": ("highs", "pyomo:", "cvxpy:"),
    "mixed-integer": ("highs", "pyomo:"),
    "conic": ("cvxpy:",),
}
_FIRST_ORDER = ("annealing", "chambolle-pock", "restarted", "cvxpy:scs", "cvxpy:osqp", "cvxpy:pdlp")
_REGISTERED: dict[str, LinearBackend] = {}


def register_solver(name: str, solve: LinearBackend) -> None:
    """Make an LP back end known to every formulation that is a linear program.

    `solve(program, run)` gets a `LinearProgram` in the minimising form, already scaled, and
    returns a `LinearAnswer`.
    """
    if _key(name) in _ADAPTERS or name in ("multiscale", "soft-sweeps", *_FIRST_ORDER):
        raise Unavailable(f"{name!r} is built in; give yours another name")
    _REGISTERED[name.lower()] = solve


def registered_solvers() -> tuple[str, ...]:
    return tuple(_REGISTERED)


def linear_backend(solver: str) -> LinearBackend:
    """The back end. Whatever a user's own raises is its failure, and no bug of ddot's."""
    if solver not in _REGISTERED:
        backend: LinearBackend = _adapter(solver).solve
        return backend
    return spared()(solver_call()(_REGISTERED[solver]))


def registered_backend(solver: str) -> LinearBackend:
    return _REGISTERED[solver]


def takes_inequalities(solver: str) -> bool:
    """Whether the back end takes the maximising form too. A user's own is promised the other."""
    return solver not in _REGISTERED and _key(solver) in _FAMILIES["linear"]


def is_first_order(solver: str) -> bool:
    return solver in _FIRST_ORDER


def accepted_solvers(formulation: Formulation) -> list[str]:
    """The names that a formulation takes, with "pyomo:" and "cvxpy:" for whole families."""
    names = [name for each in formulation.solvers for name in _FAMILIES.get(each, (each,))]
    return list(dict.fromkeys([*names, *(_REGISTERED if "linear" in formulation.solvers else ())]))


def accepts(formulation: Formulation, solver: str) -> bool:
    return not {solver, _key(solver)}.isdisjoint(accepted_solvers(formulation))


def choose_solver(formulation: Formulation, instance: Instance, solver: str | None) -> str:
    """The solver asked for, once it is known to work for this formulation, or the default."""
    accepted = accepted_solvers(formulation)
    if solver is None:
        if formulation.default_solver is not None:
            return formulation.default_solver(instance)
        return "cvxpy:clarabel" if accepted[0] == "cvxpy:" else accepted[0]
    solver = str(solver).strip().lower()
    if not accepts(formulation, solver):
        shown = [f"{name}<name>" if name.endswith(":") else name for name in accepted]
        raise Unavailable(f"{formulation.name}: {unknown('solver', solver, shown)}")
    check_solver(solver)
    return solver


def check_solver(solver: str) -> None:
    """Raise `Unavailable`, with how to get it, if a back end is not installed or not licensed."""
    if _key(solver) in _ADAPTERS:
        _adapter(solver).check(solver)


def _key(solver: str) -> str:
    return "".join(solver.partition(":")[:2])


def _adapter(solver: str) -> Any:
    return import_module(f"formulations.solvers.{_ADAPTERS[_key(solver)]}")
