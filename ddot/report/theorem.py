"""What the report leads with: the optimum of each scope, and Theorem 1's chain with its numbers."""

import math
from dataclasses import dataclass

from ddot.checks.findings import Check, Findings, Link
from ddot.checks.relations import below, best_of_each
from ddot.checks.roles import FLOW, by_quantity, estimates_optimum, splits_mass
from ddot.display.glossary import SYMBOLS
from ddot.display.summary import scope_title
from formulations.results.digits import bound, number
from formulations.results.solution import Solution

#: The chain from left to right: the relation to the term before, and the symbol.
_TERMS = (("", "M"), ("≥", "D2"), ("≥", "C2"), ("≥", "C1"), ("≥", "K"), ("=", "KR"), ("=", "D1"))
#: What the report calls a link of the paper's chain that this problem proves false.
COUNTEREXAMPLE = "counterexample"


@dataclass(frozen=True)
class Side:
    """A number as it is printed, and the formulation that gave it."""

    number: str
    source: str


@dataclass(frozen=True)
class Optimum:
    """The best bounds on the optimum of one scope, and the estimates, which are not bounds."""

    title: str
    lower: Side | None
    upper: Side | None
    gap: str
    estimates: list[Side]
    on_grid: bool


@dataclass(frozen=True)
class Term:
    """One quantity of the chain. `verdict` is that of the link from the term before."""

    relation: str
    verdict: str
    symbol: str
    meaning: str
    value: str
    source: str


@dataclass(frozen=True)
class Chain:
    title: str
    terms: list[Term]


def optima(comparison: Findings) -> list[Optimum]:
    """For each scope of which something is known. Maps and feedback laws bound another optimum."""
    found = []
    for scope in ("continuous", "grid"):
        results = [
            each
            for each in comparison.results
            if each.scope == scope
            and splits_mass(each)
            and each.status not in ("failed", "infeasible")
        ]
        if not results:
            continue
        low, high = max(results, key=lambda s: s.lower), min(results, key=lambda s: s.upper)
        estimates = [
            Side(_estimate(each), each.formulation) for each in results if estimates_optimum(each)
        ]
        gap = ""
        if 0 < low.lower < high.upper < math.inf:
            gap = f"relative gap of {high.upper / low.lower - 1:.1e}"
        lower, upper = _side(low.lower, False, low), _side(high.upper, True, high)
        on_grid = scope == "grid" and not results[0].instance.finite
        found.append(Optimum(scope_title(results[0]), lower, upper, gap, estimates, on_grid))
    return found


def counterexample(comparison: Findings) -> Check | None:
    """The check of M >= D2, if the bounds prove M < D2 for the reason that is known."""
    own = by_quantity(best_of_each(comparison.results).values())
    if not (own.keys() >= {"M", "D2"} and below(own["M"], own["D2"])):
        return None
    excused = (each for each in comparison.checks if each.verdict == "not-applicable")
    return next((each for each in excused if each.link == Link("grid", "M", ">=", "D2")), None)


def chains(comparison: Findings) -> list[Chain]:
    """The chain in the continuum, if two of its terms are known there, and on the grid."""
    best = best_of_each(comparison.results).values()
    continuous, on_grid = (
        [s for s in best if s.scope == scope] for scope in ("continuous", "grid")
    )
    if on_grid and len({each.quantity for each in continuous}) < 2:
        continuous = []
    return [_chain(comparison, results) for results in (continuous, on_grid) if results]


def _chain(comparison: Findings, results: list[Solution]) -> Chain:
    results.sort(key=lambda each: (each.status not in ("optimal", "infeasible"), each.tol))
    refuted = counterexample(comparison)
    links: list[tuple[Link, str]] = [
        (check.link, COUNTEREXAMPLE if check is refuted else check.verdict)
        for check in comparison.checks
        if check.link and check.link.scope == results[0].scope
    ]
    terms: list[Term] = []
    before: list[str] = []  # the last term computed, and those shown to equal it
    for relation, symbol in _TERMS:
        meaning = SYMBOLS[symbol]
        result = next((each for each in results if each.quantity == symbol), None)
        if result is None and symbol == "D2":
            result = next((each for each in results if each.quantity == FLOW), None)
            meaning = meaning if result is None else SYMBOLS[FLOW]
        # A term that was not computed is bridged, as it is in the checks.
        sign, verdict = _link_to(symbol, before, links) if result else ("", "")
        value, source = _shown(result) if result else ("", "not computed")
        terms.append(
            Term(
                "<" if verdict == COUNTEREXAMPLE else relation,
                verdict,
                symbol,
                meaning,
                value,
                source,
            )
        )
        if result is not None:
            before = [symbol, *before] if verdict == "holds" and sign == "=" else [symbol]
    return Chain(scope_title(results[0]), terms)


def _link_to(symbol: str, before: list[str], links: list[tuple[Link, str]]) -> tuple[str, str]:
    """The relation that was checked between this term and an earlier one, and its verdict."""
    for earlier in before:
        for link, verdict in links:
            sides = (link.left, link.right)
            if sides == (earlier, symbol) or (link.relation == "=" and sides == (symbol, earlier)):
                return link.relation, verdict
    return "", ""


def _side(value: float, upwards: bool, source: Solution) -> Side | None:
    return Side(bound(value, upwards), source.formulation) if math.isfinite(value) else None


def _estimate(solution: Solution) -> str:
    error = "" if solution.error is None else f" ± {solution.error:.1g}"
    return f"{number(solution.value, 8)}{error}"


def _shown(solution: Solution) -> tuple[str, str]:
    """The value, written so that only an optimal one reads as the quantity itself."""
    name, status = solution.formulation, solution.status
    if status == "optimal":
        # A solver's -3e-12 must not stand beside a proved 0.
        return number(min(max(solution.value, solution.lower), solution.upper), 7), name
    lower, upper = bound(solution.lower, False, 5), bound(solution.upper, True, 5)
    texts = {"infeasible": "∞", "failed": "?", "estimate": f"≈ {number(solution.value, 6)}"}
    sides = [f"≥ {lower}"] * (lower != "-") + [f"≤ {upper}"] * (upper != "-")
    return texts.get(status, "\n".join(sides) or "?"), f"{name}: {status}"
