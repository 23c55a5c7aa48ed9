"""Optimal transport through discrete-time dynamics, with certified bounds.

After Dongjun Wu and Anders Rantzer, "Duality-based Dynamical Optimal Transport of Discrete Time
Systems". Write a `Problem` once, then `solve` one formulation of it or `compare` them all.

The names in `__all__` are the public interface. Each is imported when first used.
"""

import sys
from importlib import import_module
from types import FunctionType
from typing import TYPE_CHECKING, Any

from ddot import shadowing

if TYPE_CHECKING:
    from ddot.checks.findings import Check as Check
    from ddot.comparisons.loading import load_result as load_result
    from ddot.comparisons.result import Comparison as Comparison
    from ddot.comparisons.running import compare as compare
    from ddot.exact.derivation import derive as derive
    from ddot.exact.proof import prove as prove
    from ddot.explaining.explanation import explain as explain
    from ddot.exporting import build as build
    from ddot.exporting import export as export
    from ddot.grading.checking import check as check
    from ddot.grading.grade import Grade as Grade
    from ddot.shipped import load_example as load_example
    from ddot.solving import solve as solve
    from ddot.studies import Study as Study
    from ddot.studies import study as study
    from ddot_model.data.data_file import DataFile as DataFile
    from ddot_model.data.image import Image as Image
    from ddot_model.data.mass_table import MassTable as MassTable
    from ddot_model.ends import Matched as Matched
    from ddot_model.errors import DdotError as DdotError
    from ddot_model.errors import ProblemError as ProblemError
    from ddot_model.errors import Unavailable as Unavailable
    from ddot_model.files.reading import load as load
    from ddot_model.graph_problem import GraphProblem as GraphProblem
    from ddot_model.grid import Grid as Grid
    from ddot_model.linear_system import linear_quadratic as linear_quadratic
    from ddot_model.marginals.density import Density as Density
    from ddot_model.marginals.gaussian import Gaussian as Gaussian
    from ddot_model.marginals.histogram import Histogram as Histogram
    from ddot_model.marginals.simple import Mixture as Mixture
    from ddot_model.marginals.simple import Points as Points
    from ddot_model.marginals.simple import Uniform as Uniform
    from ddot_model.problem import Problem as Problem
    from formulations.results.simulation import Simulation as Simulation
    from formulations.results.solution import Solution as Solution

_HOMES = {
    "compare": "ddot.comparisons.running",
    "Check": "ddot.checks.findings",
    "Comparison": "ddot.comparisons.result",
    "derive": "ddot.exact.derivation",
    "prove": "ddot.exact.proof",
    "explain": "ddot.explaining.explanation",
    "build": "ddot.exporting",
    "export": "ddot.exporting",
    "check": "ddot.grading.checking",
    "Grade": "ddot.grading.grade",
    "load_result": "ddot.comparisons.loading",
    "load_example": "ddot.shipped",
    "solve": "ddot.solving",
    "Study": "ddot.studies",
    "study": "ddot.studies",
    "DataFile": "ddot_model.data.data_file",
    "Image": "ddot_model.data.image",
    "MassTable": "ddot_model.data.mass_table",
    "Histogram": "ddot_model.marginals.histogram",
    "DdotError": "ddot_model.errors",
    "ProblemError": "ddot_model.errors",
    "Unavailable": "ddot_model.errors",
    "load": "ddot_model.files.reading",
    "GraphProblem": "ddot_model.graph_problem",
    "Grid": "ddot_model.grid",
    "linear_quadratic": "ddot_model.linear_system",
    "Density": "ddot_model.marginals.density",
    "Gaussian": "ddot_model.marginals.gaussian",
    "Matched": "ddot_model.ends",
    "Mixture": "ddot_model.marginals.simple",
    "Points": "ddot_model.marginals.simple",
    "Uniform": "ddot_model.marginals.simple",
    "Problem": "ddot_model.problem",
    "Simulation": "formulations.results.simulation",
    "Solution": "formulations.results.solution",
}
_SUBMODULES = ("extend", "plots")
__all__ = [*_HOMES]


def __getattr__(name: str) -> Any:
    if name not in _HOMES and name not in _SUBMODULES:
        raise AttributeError(f"module 'ddot' has no attribute {name!r}")
    home = _HOMES.get(name, f"ddot.{name}")
    if home not in sys.modules:
        in_model = home.startswith("ddot_model.")
        shadowing.check_not_shadowed(("ddot_model",) if in_model else shadowing.PACKAGES)
    module = import_module(home)
    found = module if name in _SUBMODULES else getattr(module, name)
    if isinstance(found, FunctionType):
        found = import_module("ddot_model.calls").suggesting(found)
        # Pickle finds a function by its module and name, and must find this very one.
        found.__module__ = __name__
        found = globals().setdefault(name, found)
    return found


def __dir__() -> list[str]:
    return sorted([*_HOMES, *_SUBMODULES])
