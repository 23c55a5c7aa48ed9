"""The numbers of a problem that a command or a study can change by name."""

from collections.abc import Mapping
from typing import Any

from ddot_model.graph_problem import AnyProblem, GraphProblem


def settable_keys(problem: AnyProblem) -> list[str]:
    """The keys that hold one value and that this problem can take. A parameter's name wins."""
    if isinstance(problem, GraphProblem):
        return ["moved", "entropy", "wait"]
    integration = ("time_step", "substeps", "integrator") if problem.time_step else ()
    keys = ("moved", "entropy", "max_density", *integration)
    return [key for key in keys if key not in problem.parameters]


def varied(problem: AnyProblem, values: Mapping[str, Any], **changes: Any) -> AnyProblem:
    """The problem with these values of its parameters and `settable_keys`, and other `changes`."""
    keys = settable_keys(problem)
    changes |= {key: each for key, each in values.items() if key in keys}
    parameters = {name: each for name, each in values.items() if name not in keys}
    return problem.replace(parameters=parameters, **changes) if values or changes else problem
