"""What a solution's duals say, in words: shadow prices, and sensitivities to the parameters."""

import math
from collections.abc import Iterator

import numpy as np

from ddot_model.features import is_classical
from ddot_model.graph_problem import GraphProblem
from formulations.results.digits import number
from formulations.results.solution import Solution

_MOST_SHOWN = 6


def mass_lines(solution: Solution) -> list[str]:
    """The total cost, where amounts matter and the value is only the cost for each unit."""
    if solution.mass == 1 or is_classical(solution.problem) or not math.isfinite(solution.value):
        return []
    total = number(solution.mass * solution.value, 10 if solution.status == "optimal" else 4)
    return [f"That is for each unit; the mass of {solution.mass:.10g} costs {total} in all."]


def dual_lines(solution: Solution) -> list[str]:
    slopes = [
        f"{name} {x:.4g}" if np.ndim(x) == 0 else f"{name} ({_some([f'{each:.3g}' for each in x])})"
        for name, x in solution.sensitivities.items()
        if x is not None and None not in np.ravel(x)
    ]
    return price_lines(solution) + [f"Derivatives by the parameters: {_some(slopes)}."] * bool(
        slopes
    )


def price_lines(solution: Solution) -> list[str]:
    """The dearest limits, if the solution is near enough to the optimum for them to be read."""
    if not solution.prices or solution.status not in ("optimal", "estimate", "bracket"):
        return []
    found = sorted(_named_prices(solution), key=lambda each: -each[1])
    noise = 1e-7 * max(abs(solution.value), found[0][1]) if found else 0.0
    binding = [f"{name} {price:.4g}" for name, price in found if price > noise]
    if not found:
        return []
    return [f"Shadow prices (saving for each unit of a limit): {_some(binding) or 'all are 0'}."]


def _named_prices(solution: Solution) -> Iterator[tuple[str, float]]:
    problem = solution.problem
    for name, prices in solution.prices.items():
        if np.ndim(prices) == 0:
            yield f"{name}:", prices
        elif isinstance(problem, GraphProblem) and name == "capacities":
            for flat in np.argsort(-prices, axis=None)[: _MOST_SHOWN + 1].tolist():
                k, arc = divmod(flat, prices.shape[1])
                tail, head, _ = problem.arcs[arc]
                end = head if isinstance(head, str) else " or ".join(head)
                yield f"{tail} -> {end} at stage {k}:", prices.flat[flat]
        elif isinstance(problem, GraphProblem):
            yield from (
                (f"{name} {node}:", x) for node, x in written_limits(solution, name).items()
            )


def written_limits(solution: Solution, end: str) -> dict[str, float]:
    """The known prices of the nodes for which an at-most end of a graph names a limit."""
    problem = solution.problem
    assert isinstance(problem, GraphProblem)
    written, pairs = getattr(problem, end), zip(problem.nodes, solution.prices[end], strict=True)
    return {node: price for node, price in pairs if node in written and not math.isnan(price)}


def _some(texts: list[str]) -> str:
    return ", ".join(texts[:_MOST_SHOWN]) + ", ..." * (len(texts) > _MOST_SHOWN)
