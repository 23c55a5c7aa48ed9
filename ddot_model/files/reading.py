"""From a problem file, or the document that it holds, to a problem."""

import os
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from ddot_model import limits
from ddot_model.data.data_file import DataFile, check_path
from ddot_model.data.image import Image
from ddot_model.data.mass_table import MassTable
from ddot_model.data.scipy_stats import independent, named
from ddot_model.data.text import read_bytes
from ddot_model.ends import Matched
from ddot_model.errors import ProblemError, located, shown, unknown
from ddot_model.files import schema
from ddot_model.files.misplaced import check_placement
from ddot_model.files.schema import validated
from ddot_model.files.toml_text import read_toml
from ddot_model.graph_problem import AnyProblem, GraphProblem
from ddot_model.grid import Grid
from ddot_model.linear_system import KEY, LinearProblem
from ddot_model.marginals.base import Marginal
from ddot_model.marginals.density import Density
from ddot_model.marginals.gaussian import Gaussian
from ddot_model.marginals.histogram import Histogram
from ddot_model.marginals.simple import Mixture, Points, Uniform
from ddot_model.problem import Problem
from ddot_model.symbolic.parser import SavedText, plain

_FORMULAS = ("cost", "dynamics", "ode", "forbidden", "terminal_cost", "constraints")


def _independent(components: list[Any]) -> Marginal:
    if not all(isinstance(part, Marginal) for part in components):
        raise ProblemError("components: a file, a table or an image cannot be one")
    return independent(components)


def _mass_table(path: Path | None, values: list[Any] | None, **options: Any) -> MassTable:
    if (path is None) == (values is None):
        raise ProblemError("a table needs either the key 'path' or the key 'values'")
    return MassTable(path or values, **options)


_KINDS: dict[str, tuple[type[schema.Table], Callable[..., Any]]] = {
    "gaussian": (schema.GaussianTable, Gaussian),
    "uniform": (schema.UniformTable, Uniform),
    "points": (schema.PointsTable, Points),
    "density": (schema.DensityTable, Density),
    "mixture": (schema.MixtureTable, Mixture),
    "histogram": (schema.HistogramTable, Histogram),
    "scipy": (schema.DistributionTable, named),
    "independent": (schema.IndependentTable, _independent),
    "file": (schema.FileTable, DataFile),
    "image": (schema.ImageTable, Image),
    "table": (schema.MassesTable, _mass_table),
}


def load(path: str | os.PathLike[str]) -> AnyProblem:
    """Read a TOML problem file. Its expressions are parsed, never evaluated.

    Examples
    --------
    >>> with open("road.toml", "w") as file:
    ...     print('steps = 1', 'graph.arcs = [["A", "B", 2]]', sep="\\n", file=file)
    ...     print('initial.weights = { A = 1 }', file=file)
    >>> load("road.toml").nodes
    ('A', 'B')
    """
    check_path(path)
    path = Path(path)
    with located(str(path)):
        document, notes = read_toml(read_bytes(path, limits.PROBLEM_FILE_BYTES))
        notes += check_placement(document)
        problem = from_document({"name": path.stem} | document, path.parent)
    return problem.noting(*notes) if isinstance(problem, Problem) else problem


def from_document(document: Mapping[str, Any], folder: Path | None = None) -> AnyProblem:
    """The problem that a parsed problem file describes.

    Data files are looked for in `folder`. Without one the document is taken to be a saved one,
    which holds all its data: no file is opened, whatever it says.
    """
    if not isinstance(document, Mapping):
        raise ProblemError(f"expected the tables of a problem, got {shown(document)}")
    if "graph" in document:
        return _graph_problem(validated(schema.GraphDocument, document))
    if KEY in document:
        return _linear_problem(validated(schema.LinearDocument, document), folder)
    arguments = dict(validated(schema.SystemDocument, document))
    if folder is None:
        arguments |= {key: _saved(arguments[key]) for key in _FORMULAS}
    arguments |= _ends(arguments, lambda table: _marginal(table, folder, schema.MATCH_KEYS))
    for name, table in (noise := dict(arguments["noise"])).items():
        with located(f"noise.{name}"):
            noise[name] = _marginal(table, folder)
    arguments["noise"] = noise
    with located("grid"):
        grid = dict(validated(schema.GridTable, arguments["grid"]))
    arguments["grid"] = Grid(**grid)
    return Problem(**arguments)


def _linear_problem(document: schema.LinearDocument, folder: Path | None) -> Problem:
    with located(KEY):
        given = dict(validated(schema.MatricesTable, document.linear_quadratic))
    with located("grid"):
        grid = dict(validated(schema.GridTable, document.grid))
    ends = _ends(dict(document), lambda table: _marginal(table, folder, schema.MATCH_KEYS))
    settings = dict(document) | ends | {"grid": Grid(**grid)}
    if folder is None:
        settings |= {key: _saved(settings[key]) for key in _FORMULAS if key in settings}
    return LinearProblem(given, settings)


def _graph_problem(document: schema.GraphDocument) -> GraphProblem:
    arguments = dict(document)
    with located("graph"):
        arguments |= dict(validated(schema.GraphTable, arguments.pop("graph")))
    arguments |= _ends(
        arguments, lambda table: validated(schema.WeightsTable, table, schema.MATCH_KEYS).weights
    )
    return GraphProblem(**arguments)


def _ends(document: Mapping[str, Any], read: Callable[[dict[str, Any]], Any]) -> dict[str, Any]:
    """The arguments `initial` and `target`. `read` turns a table into its marginal."""
    ends: dict[str, Any] = {"target": None}
    for place in ("initial", "target"):
        if document[place] is not None:
            table = dict(document[place])
            # In an image, `mass` as text says whether dark or light pixels have it.
            shade = _is_image(table) and isinstance(table.get("mass"), str)
            keys = [
                key for key in schema.MATCH_KEYS if key in table and (key, shade) != ("mass", True)
            ]
            match = {key: table.pop(key) for key in keys}
            with located(place):
                ends[place] = Matched(read(table), **match) if match else read(table)
    return ends


def _is_image(table: Mapping[str, Any]) -> bool:
    return isinstance(kind := table.get("kind"), str) and plain(kind).strip().lower() == "image"


def _saved(value: Any) -> Any:
    """An expression, or a list or table of them, marked as written by `to_document`."""

    if isinstance(value, dict):
        return {key: _saved(each) for key, each in value.items()}
    if isinstance(value, list):
        return [*map(_saved, value)]
    return SavedText(value) if isinstance(value, str) else value


def _beside(folder: Path | None, written: str) -> Path:
    """The data file that a problem file in `folder` names, perhaps in the manner of Windows."""
    if folder is None:
        raise ProblemError("a saved problem holds its own data, and cannot refer to a file")
    path = folder / os.path.expanduser(written) if "\0" not in written else Path(written)
    return path if os.path.exists(path) else folder / written.replace("\\", "/")


def _marginal(
    table: Mapping[str, Any], folder: Path | None, others: Iterable[str] = (), depth: int = 0
) -> Any:
    if depth > limits.DOCUMENT_NESTING:
        raise ProblemError(f"nested more than {limits.DOCUMENT_NESTING} levels deep")
    rest = dict(table)
    if "kind" not in rest:
        raise ProblemError(f"the key 'kind' is missing; choose from {', '.join(_KINDS)}")
    kind = rest.pop("kind")
    kind = plain(kind).strip().lower() if isinstance(kind, str) else shown(kind)
    if kind not in _KINDS:
        raise ProblemError(unknown("kind", kind, _KINDS))
    keys, build = _KINDS[kind]
    arguments = dict(validated(keys, rest, others))
    if arguments.get("path") is not None:
        arguments["path"] = _beside(folder, arguments["path"])
    if "expression" in arguments and folder is None:
        arguments["expression"] = _saved(arguments["expression"])
    if "components" in arguments:
        arguments["components"] = list(arguments["components"])
        for index, component in enumerate(arguments["components"]):
            with located(f"components[{index}]"):
                arguments["components"][index] = _marginal(component, folder, depth=depth + 1)
    return build(**arguments)
