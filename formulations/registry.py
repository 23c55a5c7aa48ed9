"""The formulations by name. Each is imported when first used."""

from importlib import import_module

from ddot_model.errors import Unavailable, unknown
from formulations.core.formulation import Formulation

#: A built-in formulation is the `FORMULATION` of its module. `compare` keeps this order.
_FORMULATIONS: dict[str, str | Formulation] = {
    "monge": "linear.monge",
    "feedback": "linear.feedback",
    "flow-lp": "linear.flow",
    "bellman-lp": "linear.bellman",
    "splitting": "splitting.formulation",
    "sinkhorn": "sinkhorn.formulation",
    "bellman-equation": "linear.bellman_equation",
    "kantorovich": "linear.kantorovich",
    "kantorovich-dual": "linear.kantorovich_dual",
    "path-lp": "linear.paths",
    "gaussian-sdp": "gaussian.sdp",
    "covariance-sdp": "gaussian.covariance",
    "gaussian-closed-form": "gaussian.closed_form",
    "linear-quadratic": "gaussian.linear_quadratic",
    "quantile": "quantile.formulation",
    "grid-bounds": "grid_bounds.formulation",
    "sos": "sos.formulation",
    "trajectory": "trajectory.formulation",
}

#: What solves a staged graph when only its optimum is wanted.
GRID_FORMULATION = "bellman-lp"


def formulation_names() -> tuple[str, ...]:
    """The names of all formulations."""
    return tuple(_FORMULATIONS)


def find_formulation(name: str) -> Formulation:
    """The formulation called `name`."""
    if name not in _FORMULATIONS:
        raise Unavailable(unknown("formulation", str(name), _FORMULATIONS))
    entry = _FORMULATIONS[name]
    return import_module(f"formulations.{entry}").FORMULATION if isinstance(entry, str) else entry


def register_formulation(formulation: Formulation) -> None:
    """Make a formulation known to `solve` and `compare`."""
    if isinstance(_FORMULATIONS.get(formulation.name), str):
        raise Unavailable(f"{formulation.name!r} is built in; give yours another name")
    _FORMULATIONS[formulation.name] = formulation


def registered_formulations() -> tuple[str, ...]:
    """The names of those that the user has registered, which another process does not know."""
    return tuple(name for name, entry in _FORMULATIONS.items() if not isinstance(entry, str))


def known_formulation(name: str) -> Formulation | None:
    """The formulation behind a result. A saved one may come from one that is not registered."""
    return find_formulation(name) if name in _FORMULATIONS else None
