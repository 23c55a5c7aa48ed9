"""From a problem to the document of a problem file."""

import math
from collections.abc import Callable, Mapping
from itertools import chain
from typing import Any

from ddot_model.errors import Unavailable
from ddot_model.files.schema import INTEGRATION_KEYS
from ddot_model.graph_problem import AnyProblem, GraphProblem
from ddot_model.linear_system import LinearProblem
from ddot_model.marginals.base import Marginal
from ddot_model.marginals.density import Density
from ddot_model.marginals.distribution import Distribution, Independent
from ddot_model.marginals.gaussian import Gaussian
from ddot_model.marginals.histogram import Histogram
from ddot_model.marginals.simple import Mixture, Points, Uniform
from ddot_model.symbolic.printing import expression_text


def to_document(problem: AnyProblem, as_written: bool = False) -> dict[str, Any]:
    """The whole problem, data included, as strict JSON values that `from_document` reads back.

    Sums keep the user's order only if `as_written`, so that one problem otherwise has one document.
    """
    document: dict[str, Any] = {"name": problem.name, "steps": problem.steps}
    if isinstance(problem, GraphProblem):
        return document | _graph(problem)
    variables = (*problem.states, *problem.controls, *problem.noise)
    names = (*map(str, variables), *problem.parameters)
    order = problem.term_order if as_written else None

    def text(formula: Any) -> str:
        return expression_text(formula, names, order)

    rest = _ends(problem, lambda marginal: _marginal(marginal, names))
    rest["grid"] = {key: _plain(x) for key, x in vars(problem.grid).items() if x is not None}
    if isinstance(problem, LinearProblem):
        return document | problem.to_document() | _additions(problem, text) | rest
    motion = problem.ode or problem.dynamics
    finite = {u.name: {"values": list(each)} for u, each in problem.control_values.items()}
    additions = {
        "max_density": problem.max_density,
        "noise": {w.name: _marginal(law, names) for w, law in problem.noise.items()},
    }
    return document | {
        "cost": text(problem.cost),
        "forbidden": [*map(text, problem.forbidden)],
        "periodic": [x.name for x in problem.periodic],
        "parameters": {name: _plain(each) for name, each in problem.parameters.items()},
        "states": {x.name: _plain(ends) for x, ends in problem.states.items()},
        "controls": {u.name: _plain(ends) for u, ends in problem.controls.items()} | finite,
        "ode" if problem.ode else "dynamics": {x.name: text(f) for x, f in motion.items()},
        **{key: getattr(problem, key) for key in INTEGRATION_KEYS if problem.ode},
        **_additions(problem, text),
        **{key: each for key, each in additions.items() if each},
        **rest,
    }


def _graph(problem: GraphProblem) -> dict[str, Any]:
    def plain(value: Any) -> Any:
        return dict(value) if isinstance(value, Mapping) else value

    graph: dict[str, Any] = {"arcs": [[*map(plain, arc)] for arc in problem.written_arcs]}
    ends = ((a, b) if isinstance(b, str) else (a, *b) for a, b, _ in problem.arcs)
    if tuple(dict.fromkeys(chain.from_iterable(ends))) != problem.table.names:
        graph["nodes"] = list(problem.table.names)
    waiting = {} if problem.wait is None else {"wait": problem.wait}
    return {
        "graph": {**graph, "default_cost": problem.default_cost, **waiting},
        **_ends(problem, lambda weights: {"weights": dict(weights)}),
        **_additions(problem, plain),
    }


def _ends(problem: AnyProblem, table: Callable[[Any], dict[str, Any]]) -> dict[str, Any]:
    ends = zip(
        ("initial", "target"), (problem.initial, problem.target), problem.matches, strict=True
    )
    return {place: table(x) | match.keys() for place, x, match in ends if x is not None}


def _additions(problem: AnyProblem, written: Callable[[Any], Any]) -> dict[str, Any]:
    """The keys that a problem has only if it uses them. `written` spells a formula."""
    constraints = [each.arguments() for each in problem.constraints]
    for each in constraints:
        each |= {
            key: written(each[key]) for key in each.keys() & {"expected", "at_most", "at_least"}
        }
        each |= {"stages": list(each["stages"])} if "stages" in each else {}
    keys = {"moved": problem.moved, "entropy": problem.entropy, "constraints": constraints}
    cost = problem.terminal_formula if isinstance(problem, LinearProblem) else problem.terminal_cost
    return {key: each for key, each in keys.items() if each} | (
        {} if cost is None else {"terminal_cost": written(cost)}
    )


def _plain(value: Any) -> Any:
    if isinstance(value, tuple):
        return [*map(_plain, value)]
    return str(value) if math.isinf(value) else value


def _marginal(marginal: Marginal, names: tuple[str, ...]) -> dict[str, Any]:
    match marginal:
        case Gaussian(mean=mean, covariance=covariance):
            return {"kind": "gaussian", "mean": mean.tolist(), "covariance": covariance.tolist()}
        case Uniform(lower=lower, upper=upper):
            return {"kind": "uniform", "lower": lower.tolist(), "upper": upper.tolist()}
        case Points(points=points, given_weights=given):
            weights = {} if given is None else {"weights": given.tolist()}
            return {"kind": "points", "points": points.tolist()} | weights
        case Density(expression=expression):
            return {"kind": "density", "expression": expression_text(expression, names)}
        case Mixture(shares_given=shares, components=parts):
            components = [_marginal(part, names) for part in parts]
            return {"kind": "mixture", "weights": shares.tolist(), "components": components}
        case Histogram(edges=edges, given_weights=masses):
            sides = [each.tolist() for each in edges]
            return {"kind": "histogram", "edges": sides, "weights": masses.tolist()}
        case Distribution(name=name, parameters=parameters):
            values = {key: _plain(each) for key, each in parameters.items()}
            return {"kind": "scipy", "name": name, "parameters": values}
        case Independent(components=parts):
            return {"kind": "independent", "components": [_marginal(part, names) for part in parts]}
    raise Unavailable(f"a marginal of type {type(marginal).__name__} cannot be written to a file")
