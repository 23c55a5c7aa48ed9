"""What a problem makes use of. A formulation is skipped unless it supports all of it."""

import math
from collections.abc import Mapping
from typing import Literal

from ddot_model.definition import Definition, GraphDefinition
from ddot_model.marginals.simple import Points

Feature = Literal[
    "graph",
    "dynamics",
    "state-bounds",
    "control-bounds",
    "forbidden",
    "periodic",
    "terminal-cost",
    "free-end",
    "at-most",
    "kl",
    "covariance-at-most",
    "capacities",
    "max-density",
    "constraints",
    "control-values",
    "noise",
    "entropy",
]

#: What a formulation that names no features is taken to support. This set never grows, so a
#: formulation is never handed a feature that is younger than it is.
BASIC_FEATURES: tuple[Feature, ...] = (
    "graph",
    "dynamics",
    "state-bounds",
    "control-bounds",
    "forbidden",
    "periodic",
)


#: The features that change only what is asked of the first and the last measure on a grid.
ENDS: tuple[Feature, ...] = ("terminal-cost", "free-end", "at-most", "kl")
#: Those that tie the paths of different bits of mass to each other.
SIDE_CONSTRAINTS: tuple[Feature, ...] = ("capacities", "max-density", "constraints")

_TIED = "ties the paths to each other, so that a pair of points has no cost of its own"
_MATCHES: dict[str, tuple[Feature, str]] = {
    "free": ("free-end", "it needs a target, and this problem has a free end"),
    "at-most": ("at-most", "it needs exact marginals, and one here is a limit (at-most)"),
    "kl": ("kl", "it needs exact marginals, and one here may be missed for a penalty (kl)"),
    "covariance-at-most": (
        "covariance-at-most",
        "it cannot bound a covariance, as the semidefinite programs can (covariance-at-most)",
    ),
}
_NOISE = "with noise no control decides where a path ends, so a pair of points has no cost c(x, y)"


def features(problem: Definition | GraphDefinition) -> Mapping[Feature, str]:
    """Each feature of the problem, with the reason for which a formulation would decline it."""
    found = _of_graph(problem) if isinstance(problem, GraphDefinition) else _of_system(problem)
    if problem.entropy:
        found["entropy"] = "it does not take an entropy into account"
    if problem.constraints:
        found["constraints"] = f"a side constraint {_TIED}"
    found |= dict(_MATCHES[each.kind] for each in problem.matches if each.kind != "exact")
    if problem.has_terminal_cost:
        found["terminal-cost"] = "it does not take a terminal cost into account"
    return found


def is_classical(problem: Definition | GraphDefinition) -> bool:
    """Whether it is the problem of Theorem 1: two exact marginals, and nothing besides."""
    return features(problem).keys() <= {*BASIC_FEATURES, "control-values"}


def has_additions(problem: Definition | GraphDefinition) -> bool:
    """Whether it has a feature beyond the basic ones, which the paper's problem has."""
    return not features(problem).keys() <= {*BASIC_FEATURES}


def _of_graph(problem: GraphDefinition) -> dict[Feature, str]:
    found: dict[Feature, str] = {
        "graph": "it needs states and dynamics, and this problem is a finite graph"
    }
    if problem.table.outcomes:
        found["noise"] = _NOISE
    if problem.capacities:
        found["capacities"] = f"a capacity {_TIED}"
    return found


def _of_system(problem: Definition) -> dict[Feature, str]:
    found: dict[Feature, str] = {"dynamics": "it needs a finite graph, and this problem has states"}
    if problem.noise:
        found["noise"] = _NOISE
    if problem.control_values:
        found["control-values"] = (
            f"it needs controls that vary freely, and {next(iter(problem.control_values))} takes "
            "only listed values"
        )
    if problem.periodic:
        found["periodic"] = (
            f"it needs states on a line, and {problem.periodic[0]} runs round a circle"
        )
    if name := _first_bounded(problem.states):
        found["state-bounds"] = f"it needs unbounded states, and {name} has bounds"
    if name := _first_bounded(problem.controls):
        found["control-bounds"] = f"it needs unbounded controls, and {name} has bounds"
    if problem.forbidden:
        found["forbidden"] = "it needs a problem with no forbidden region"
    if problem.max_density is not None:
        found["max-density"] = f"max_density {_TIED}"
    return found


def between_points(problem: Definition) -> bool:
    """Whether both marginals are weighted points."""
    return all(isinstance(each, Points) for each in (problem.initial, problem.target))


def flows_are_transports(problem: Definition) -> bool:
    """Whether mass that moves in lumps along true trajectories can solve the problem as written."""
    spreads = problem.noise or problem.entropy or problem.max_density is not None
    return not spreads and all(isinstance(each, Points) for each in problem.marginals)


def _first_bounded(variables: Mapping[object, tuple[float, float]]) -> str | None:
    bounded = (str(name) for name, ends in variables.items() if any(map(math.isfinite, ends)))
    return next(bounded, None)
