"""The lower bound that value functions prove.

If v[k](x) - v[k + 1](y) <= cost on each arc, the sum along its paths shows that a transport from
the measure m to the measure n, with the terminal cost g, pays at least

    <m, v[0]> + <n, g - v[steps]>.

The bound is the least of that over the measures which the ends allow. An arc with a capacity may
break its inequality: the excess is that capacity's price, and price times capacity is taken off.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction
from typing import NamedTuple

from ddot.grading.amounts import ROUNDING, Number, by, text
from ddot.grading.network import Network
from ddot_model.errors import ProblemError

Values = Sequence[Mapping[int, Number]]


class DualBound(NamedTuple):
    """`bound` holds if there are no `violations`. `rent` and `lowered` have been taken off it."""

    bound: Number
    violations: list[str]
    rent: Fraction
    lowered: Fraction


def dual_bound(network: Network, v: Values, rounded: bool) -> DualBound:
    """If the numbers are `rounded`, each stage's worst small excess lowers the bound instead."""
    _require_values(network, v)
    data, rent, lowered = network.data, Fraction(0), Fraction(0)
    sizes = [abs(each) for layer in v for each in layer.values() if isinstance(each, Fraction)]
    noise = max(sizes, default=0) / Fraction(10**13)
    # Adding a large constant to all values changes nothing, so it must not excuse more either.
    most = (max(abs(arc.cost) for arcs in data.stages for arc in arcs) or 1) / Fraction(10**6)
    broken: list[tuple[Number, str]] = []
    for k, arcs in enumerate(data.stages):
        worst = Fraction(0)
        for tail, head, cost, capacity in arcs:
            here, there = v[k].get(tail, -math.inf), v[k + 1].get(head, math.inf)
            if capacity == 0 or here <= there + cost:
                continue
            excess = here - there - cost
            if isinstance(excess, Fraction) and capacity is not None:
                rent += excess * capacity
            elif (
                isinstance(excess, Fraction)
                and rounded
                and excess <= most
                and excess <= ROUNDING * (math.fabs(here) + math.fabs(there)) + noise
            ):
                worst = max(worst, excess)
            else:
                drop = f"v[{k}]({network.name(k, tail)}) - v[{k + 1}]({network.name(k + 1, head)})"
                fault = f"{drop} = {text(here - there)} exceeds the cost {text(cost)}{by(excess)}"
                broken.append((excess, f"{network.pair(k, tail, head)}: {fault}"))
        lowered += worst
    # A node without a value is on no path, so it may as well be too dear to use.
    starts = [(v[0].get(i, math.inf) - lowered, most) for i, most in enumerate(data.initial)]
    ends = [(data.terminal[j] - v[-1].get(j, -math.inf), b) for j, b in enumerate(data.target)]
    parts = [_least(each, data.whole) for each in (starts, ends)]
    bound = sum(parts, -rent) if all(map(math.isfinite, parts)) else -math.inf
    broken.sort(key=lambda each: -each[0])
    return DualBound(bound, [message for _, message in broken], rent, lowered)


def _least(offers: Iterable[tuple[Number, Fraction]], whole: bool) -> Number:
    """The least that a measure pays, given each node's price and room: the cheapest fill first."""
    total: Number = Fraction(0)
    left = Fraction(1)
    for price, room in sorted(offers):
        if mass := (min(room, left) if whole else room * (price < 0)):
            total, left = total + price * mass, left - mass
    return total


def _require_values(network: Network, v: Values) -> None:
    """Only a node that lies on no path from the initial marginal to the target may be left out."""
    data = network.data
    reached = [{node for node, mass in enumerate(data.initial) if mass}]
    for arcs in data.stages:
        reached.append({arc.head for arc in arcs if arc.tail in reached[-1]})
    useful = {node for node in reached[-1] if data.target[node]}
    for k in range(network.steps, -1, -1):
        if missing := useful - v[k].keys():
            raise ProblemError(
                f"value_functions[{k}]: {network.name(k, min(missing))} has no value, and needs "
                "one since mass can be there"
            )
        if k:
            useful = {arc.tail for arc in data.stages[k - 1] if arc.head in useful} & reached[k - 1]
