"""Programs to take away: native Pyomo and CVXPY models, and files for other solvers."""

import os
from pathlib import Path
from typing import Any, Literal

from ddot_model.errors import ProblemError, Unavailable, unknown
from ddot_model.features import features
from ddot_model.graph_problem import AnyProblem
from ddot_model.grid import Counts, Grid
from formulations.core.instance import Instance
from formulations.pipeline import Request, prepare
from formulations.registry import find_formulation
from formulations.runtime.atomic import atomic_write, check_writable
from formulations.solvers.registry import accepts

_LIBRARIES = {".lp": "pyomo", ".mps": "pyomo", ".dat-s": "cvxpy"}


def build(
    problem: AnyProblem,
    formulation: str,
    *,
    library: Literal["pyomo", "cvxpy"] | None = None,
    grid: Grid | Counts | None = None,
    **settings: Any,
) -> Any:
    """The formulation's program as a model that you can print, extend and solve.

    Linear and mixed-integer programs come as a Pyomo `ConcreteModel`, with names such as
    `v[k, i]` and `bellman[k, i, j]`, and semidefinite ones as a CVXPY `Problem`. With
    `library="cvxpy"` a linear program comes in CVXPY too. Its optimal value is the problem's
    optimum in your own units, or for `sos` the lower bound on it. What a solver makes of it is
    not certified.

    Examples
    --------
    >>> model = build(load_example("monge-gap"), "flow-lp")
    >>> len(model.flow)  # one variable for each arc
    4
    """
    if library not in (None, "pyomo", "cvxpy"):
        raise ProblemError(unknown("library", str(library), ("pyomo", "cvxpy")))
    chosen, instance = find_formulation(formulation), Instance.of(problem, grid)
    if chosen.model is None:
        raise Unavailable(f"{formulation} is a method and not one program, so it has no model")
    # Naming the back end makes the formulation write out, and size up, the whole program.
    curved = not features(problem).keys().isdisjoint(("kl", "entropy"))
    solver = "cvxpy:clarabel" if curved else f"{library or 'pyomo'}:highs"
    whole = solver if accepts(chosen, "highs") and accepts(chosen, solver) else None
    instance, run = prepare(instance, chosen, Request(whole, settings=settings))
    if chosen.scope == "grid" and instance.graph.witness is not None:
        raise Unavailable(f"the problem is infeasible: {instance.graph.witness}")
    return chosen.model(chosen.build(instance, run), library)


def export(
    problem: AnyProblem,
    formulation: str,
    path: str | os.PathLike[str],
    *,
    grid: Grid | Counts | None = None,
    **settings: Any,
) -> None:
    """Write the program as CPLEX LP (.lp), free MPS (.mps) or sparse SDPA (.dat-s).

    An .mps or .dat-s file is a minimisation; its first lines say how its optimum gives the
    problem's.

    Examples
    --------
    >>> _ = export(load_example("monge-gap"), "flow-lp", "model.lp")
    """
    from formulations.solvers import model_files

    suffix = Path(path).suffix.lower()
    if suffix not in _LIBRARIES:
        raise ProblemError(f"{Path(path).name}: the name must end in {', '.join(_LIBRARIES)}")
    check_writable(path)
    if suffix != ".dat-s" and find_formulation(formulation).solvers == ("conic",):
        raise Unavailable(f"{formulation} is a semidefinite program; write it as .dat-s")
    if suffix == ".dat-s" and "kl" in features(problem):
        raise Unavailable("no file format here holds a penalty; ddot.build gives it in CVXPY")
    model = build(problem, formulation, library=_LIBRARIES[suffix], grid=grid, **settings)  # type: ignore[arg-type]
    with atomic_write(path) as temporary:
        {
            ".lp": model_files.write_lp,
            ".mps": model_files.write_mps,
            ".dat-s": model_files.write_sdpa,
        }[suffix](model, temporary)
