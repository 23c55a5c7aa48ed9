"""The paper's symbols and the checks' claims, in words for a reader who has not read it."""

import re
from collections.abc import Iterable

from ddot.checks.findings import Check
from ddot.checks.roles import FLOW

#: Each quantity of Theorem 1 is the optimum of one way to pose the problem.
SYMBOLS = {
    "M": "cheapest map from starts to ends",
    "D2": "cheapest feedback law",
    FLOW: "cheapest flow that may split",
    "C2": "best bound from Bellman's inequality",
    "C1": "best bound from Bellman's equation",
    "K": "cheapest pairing of starts with ends",
    "KR": "best bound from prices on starts and ends",
    "D1": "cheapest mix of whole paths",
}
_CLAIMS = {
    "item 2: ends of v solve KR": (
        "The first and last value functions are the best prices on starts and ends."
    ),
    "item 2: swept psi solves C2": (
        "Dynamic programming from the best prices on the ends gives the best value functions."
    ),
    "item 3: map gives a plan": "The cheapest map is also a cheapest pairing of starts and ends.",
    "item 3: map gives a feedback": "A feedback law can follow the paths of the cheapest map.",
    "item 4: curves minimise": "Each path in use is a cheapest one between its own two ends.",
    "item 5: mass follows argmin": (
        "Mass takes only moves that minimise the step's cost plus the next state's value."
    ),
    "Assumption H1": "Some path joins every start to every end.",
    "moves replayed": "The moves obey the problem as it was written.",
    "grid -> continuum": "On finer grids the optimum nears that of the problem itself.",
    "continuum: lower <= upper": "Without a grid, no lower bound is above an upper bound.",
    "continuum: M = D2 = K": "Without a grid, the best map, law and pairing cost the same.",
}


def claim_words(check: Check) -> str:
    """The claim as a sentence; empty if it has no symbol to explain."""
    parts = re.fullmatch(r"(continuum: )?(.+?) (=|>=) (.+)", check.claim)
    if check.claim in _CLAIMS or not parts or not SYMBOLS.keys() & {parts[2], parts[4]}:
        return _CLAIMS.get(check.claim, "")
    left, right = (f"the {SYMBOLS.get(side, f'value of {side}')}" for side in (parts[2], parts[4]))
    sentence = f"{left} {'equals' if parts[3] == '=' else 'is at least'} {right}."
    return f"Without a grid, {sentence}" if parts[1] else f"T{sentence[1:]}"


def symbol_words(symbols: Iterable[str]) -> str:
    """What those of the paper's symbols that are among these mean."""
    used = set(symbols)
    return "; ".join(f"{key} is the {words}" for key, words in SYMBOLS.items() if key in used)
