"""The keys of a problem file. Their values are checked by the objects that they go into."""

from collections.abc import Iterable, Mapping
from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError

from ddot_model.errors import ProblemError, shown, unknown


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, defer_build=True)


class GaussianTable(Table):
    mean: Any
    covariance: Any = None
    variance: Any = None
    std: Any = None


class UniformTable(Table):
    lower: Any
    upper: Any


class PointsTable(Table):
    points: Any
    weights: Any = None


class MixtureTable(Table):
    weights: Any = None
    components: list[dict[str, Any]]


class DensityTable(Table):
    expression: Any


class HistogramTable(Table):
    edges: Any
    weights: Any


class DistributionTable(Table):
    name: str
    parameters: dict[str, Any] = {}


class IndependentTable(Table):
    components: list[dict[str, Any]]


class FileTable(Table):
    path: str
    columns: Any = None
    delimiter: Any = None
    decimal: Any = None
    encoding: Any = None
    sheet: Any = None
    skip: Any = ()


class ImageTable(Table):
    path: str
    mass: Any = None
    bounds: Any = None


class MassesTable(Table):
    path: str | None = None
    values: list[Any] | None = None
    bounds: Any = None
    spread: Any = False
    delimiter: Any = None
    decimal: Any = None
    encoding: Any = None
    skip: Any = ()


class GridTable(Table):
    states: Any = None
    controls: Any = None
    bounds: Any = None
    control_bounds: Any = None
    stranded_mass: Any = None


class GraphTable(Table):
    arcs: list[Any] = []
    nodes: list[Any] | None = None
    default_cost: Any = None
    wait: Any = None


class WeightsTable(Table):
    weights: dict[str, Any]


class _Document(Table):
    name: str = ""
    steps: Any
    initial: dict[str, Any]
    target: dict[str, Any] | None = None
    terminal_cost: Any = None
    moved: Any = None
    constraints: Any = ()
    entropy: Any = None


class SystemDocument(_Document):
    cost: Any
    states: dict[str, Any]
    controls: dict[str, Any]
    dynamics: dict[str, Any] | None = None
    ode: dict[str, Any] | None = None
    time_step: Any = None
    substeps: Any = None
    integrator: Any = None
    parameters: dict[str, Any] = {}
    forbidden: Any = ()
    periodic: Any = ()
    max_density: Any = None
    noise: dict[str, dict[str, Any]] = {}
    grid: dict[str, Any] = {}


class MatricesTable(Table):
    A: Any
    B: Any = None
    Q: Any = None
    R: Any = None
    N: Any = None
    drift: Any = None
    Qf: Any = None
    noise: Any = None


class LinearDocument(_Document):
    linear_quadratic: dict[str, Any]
    time_step: Any = None
    grid: dict[str, Any] = {}


class GraphDocument(_Document):
    graph: dict[str, Any]


INTEGRATION_KEYS = ("time_step", "substeps", "integrator")
#: TOML puts a key into the last table that was opened, which is easily overlooked.
TOP_KEYS = (
    *("steps", "cost", "forbidden", "periodic", "terminal_cost", "moved", "max_density"),
    *("entropy", "constraints", *INTEGRATION_KEYS),
)
#: What [initial] and [target] may say besides their marginal.
MATCH_KEYS = ("match", "penalty", "mass")
_WANTED = {
    "string_type": "text in quotes",
    "dict_type": "a table of key = value",
    "list_type": "a list",
}

T = TypeVar("T", bound=Table)


def validated(schema: type[T], table: Mapping[str, Any], others: Iterable[str] = ()) -> T:
    """`table` as `schema`, or an error about its first fault. Unknown keys are named first.

    `others` are further keys of the table, which have been taken out of it already.
    """
    for key in table:
        if key not in schema.model_fields:
            raise ProblemError(unknown_key(str(key), schema, others))
    try:
        return schema.model_validate(dict(table))
    except ValidationError as error:
        fault = error.errors()[0]
        place = ".".join(map(str, fault["loc"]))
        if fault["type"] == "missing":
            for name, inner in table.items():
                if place in TOP_KEYS and isinstance(inner, dict) and place in inner:
                    raise ProblemError(f"{name}: {unknown_key(place, Table)}") from None
            raise ProblemError(f"the key {place!r} is missing") from None
        wanted = _WANTED.get(fault["type"], "another type")
        raise ProblemError(f"{place}: expected {wanted}, got {shown(fault['input'])}") from None


def unknown_key(key: str, schema: type[Table], others: Iterable[str] = ()) -> str:
    """Say that `schema` has no such key, and what may be meant."""
    if issubclass(schema, _Document):
        if key == "noise" and schema is LinearDocument:
            return "the key 'noise' belongs in the table [linear_quadratic], as a matrix"
        if key in SystemDocument.model_fields:
            table = "linear_quadratic" if schema is LinearDocument else "graph"
            return f"the key {key!r} does not go with [{table}]"
    elif key in TOP_KEYS:
        return f"the key {key!r} belongs at the top of the file, above the first [table]"
    return unknown("key", key, [*schema.model_fields, *others])
