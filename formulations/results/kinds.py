"""The name by which a saved file knows the class of its optimiser."""

from collections.abc import Iterator
from dataclasses import dataclass
from importlib import import_module
from typing import Any, NoReturn

from ddot_model.errors import Unavailable
from formulations.core.instance import Instance
from formulations.core.transport import Arrays, Transport

#: The kinds of `Transport` that a saved solution may name, as "module:class". A key is part of
#: the file format and never changes.
TRANSPORTS = {
    "grid": "formulations.results.grid_transport:GridTransport",
    "soft": "formulations.results.soft_transport:SoftTransport",
    "gaussian": "formulations.gaussian.transport:GaussianTransport",
    "quantile": "formulations.quantile.transport:QuantileTransport",
    "polynomial": "formulations.sos.transport:PolynomialTransport",
    "trajectories": "formulations.results.curve_transport:TrajectoryTransport",
}


@dataclass(frozen=True, eq=False)
class _Unopened(Transport):
    """The arrays of a transport whose class is not at hand. They survive being saved again."""

    kind: str
    arrays: Arrays

    def to_arrays(self) -> Arrays:
        return self.arrays

    @classmethod
    def from_arrays(cls, instance: Instance, arrays: Arrays) -> NoReturn:
        raise TypeError("the kind of an unopened transport is not among its arrays")

    def _refuse(self) -> NoReturn:
        remedy = "import or define that class" if ":" in self.kind else "upgrade ddot"
        raise Unavailable(
            f"the optimiser was saved as {self.kind!r}, which is not known here; {remedy}, "
            "then load the file again"
        )

    nodes = value_functions = measures = coupling = flows = _refuse
    gains = trajectories = controller = policy = _refuse


def kind_of(transport: Transport) -> str:
    if isinstance(transport, _Unopened):
        return transport.kind
    name = _class_name(type(transport))
    return next((kind for kind, home in TRANSPORTS.items() if home == name), name)


def restore_transport(kind: str, instance: Instance, arrays: Arrays) -> Transport:
    if kind in TRANSPORTS:
        module, _, name = TRANSPORTS[kind].partition(":")
        return getattr(import_module(module), name).from_arrays(instance, arrays)
    # A file never causes an import: a user's class must be defined already. The latest counts.
    known = {_class_name(each): each for each in _descendants(Transport)}
    return known[kind].from_arrays(instance, arrays) if kind in known else _Unopened(kind, arrays)


def _class_name(cls: type) -> str:
    return f"{cls.__module__}:{cls.__qualname__}"


def _descendants(cls: type) -> Iterator[Any]:
    child: type
    for child in cls.__subclasses__():
        yield child
        yield from _descendants(child)
