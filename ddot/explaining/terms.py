"""The Bellman inequality and its objective, with whatever the problem adds to them."""

from collections.abc import Iterator

import sympy as sp

from ddot.explaining.document import Block, Display
from ddot_model.ends import Match
from ddot_model.features import features
from ddot_model.graph_problem import AnyProblem, GraphProblem
from ddot_model.problem import Problem
from ddot_model.symbolic.entries import Entry
from ddot_model.symbolic.typeset import MOST_STATES, Formula, formula, listed, numbers, words

_NOTHING = Formula("", "")
_PLUS, _MINUS = Formula(" + ", "+"), Formula(" - ", "-")
_START = {
    "exact": Formula("<initial, @p>", r"\langle \mu_0, @p \rangle"),
    "at-most": Formula("<initial, min(0, @p)>", r"\langle \mu_0, \min(0, @p) \rangle"),
    "kl": Formula(
        "@e <initial, 1 - exp(-(@p)/@e)>", r"@e\, \langle \mu_0, 1 - e^{-(@p) / @e} \rangle"
    ),
}
_END = {
    "at-most": Formula("<target, min(0, @p)>", r"\langle \mu_S, \min(0, @p) \rangle"),
    "kl": Formula(
        "@e <target, 1 - exp(-(@p)/@e)>", r"@e\, \langle \mu_S, 1 - e^{-(@p) / @e} \rangle"
    ),
}
_WORDS = {
    "at-most": "is only a limit, so mass counts only where using it pays: hence the min(0, ...)",
    "kl": "may be missed for a penalty on the KL divergence, so its term is an exponential",
}
_OPENING = (
    "The basic problem moves one given distribution exactly onto another. Its dual gives each "
    "state a value v[k](x) at each time k, and asks that no move lose more value than it costs: "
    "the Bellman inequality. This problem changes that dual as follows."
)
_MEANINGS = (
    " Its quantity on the nodes is called q{}.",
    " A condition in square brackets is 1 where it holds, and 0 elsewhere.",
)
_VALUES = Formula("v[0]", "v_0"), Formula("v[S]", "v_S")


def dual_lines(problem: AnyProblem, by_arcs: bool = False) -> list[tuple[str, Formula]]:
    """The whole program in the value functions."""
    inequality = bellman_inequality(problem, by_arcs)
    return [("maximise", dual_objective(problem)), ("subject to", inequality), *end_lines(problem)]


def end_lines(problem: AnyProblem, last: Formula = _VALUES[1]) -> list[tuple[str, Formula]]:
    """The dual's constraints on the `last` values and on the prices."""
    kind, paid, lines = problem.matches[1].kind, _paid_at_the_end(problem), []
    if kind == "free":
        lines.append(Formula("@v <= @g", r"@v \le @g").fill(v=last, g=paid or Formula("0", "0")))
    elif kind == "covariance-at-most":
        net = last + Formula(" - (@g)", "- (@g)").fill(g=paid) if paid else last
        lines.append(net + words(" is a convex quadratic"))
    if any(_side_terms(problem)):
        lines.append(words("no price of a side constraint is negative"))
    return [("", line) for line in lines]


def _paid_at_the_end(problem: AnyProblem) -> Formula | None:
    paid = None if problem.terminal_cost is None else Formula("g", "g")
    if any(problem.steps in each.stages for each in problem.limits):
        return (paid or Formula("0", "0")) + _PLUS + words("the charges on arrival")
    return paid


def dual_objective(problem: AnyProblem, values: tuple[Formula, Formula] = _VALUES) -> Formula:
    """What the first and the last `values` maximise."""
    first, last = problem.matches
    (start, end), paid = values, _paid_at_the_end(problem)
    level = Formula(" - t", "- t") if problem.moved else _NOTHING
    rents = [rent for _, _, rent in _side_terms(problem)]
    if problem.constraints and not problem.mass_is_fixed:  # each unit that moves earns its share
        count = sum((e.at_most is not None) + (e.at_least is not None) for e in problem.constraints)
        level = sum((_MINUS + rent for rent in rents[-count:]), level)
        del rents[-count:]
    total = _START[first.kind].fill(p=start + level, e=numbers(first.penalty or 0))
    total += Formula(" + t", "+ t") if problem.moved else _NOTHING
    price = paid + _MINUS + end if paid else Formula("-", "-") + end
    if last.kind in _END:
        total += _PLUS + _END[last.kind].fill(p=price, e=numbers(last.penalty or 0))
    elif last.kind != "free":
        mean = Formula("<target, @p>", r"\langle \mu_S, @p \rangle")
        total += _PLUS + mean.fill(p=price) if paid else _MINUS + mean.fill(p=end)
    return sum((_MINUS + rent for rent in rents), total)


def bellman_inequality(problem: AnyProblem, by_arcs: bool = False) -> Formula:
    """v[k](x) <= L + v[k+1](f), with the problem's own L and f unless it is asked `by_arcs`."""
    charges = sum((_PLUS + charge for _, charge, _ in _side_terms(problem) if charge), _NOTHING)
    random = "noise" in features(problem)
    x, cost = Formula("x", "x"), Formula("cost[k](x, y)", r"\ell_k(x, y)")
    after = Formula("v[k+1](y)", "v_{k+1}(y)")
    if isinstance(problem, Problem) and not by_arcs:
        x, cost, after = _in_formulas(problem)
    elif not (random or problem.entropy):
        row = Formula("v[k](x) - v[k+1](y) <= @c  for each arc", r"v_k(x) - v_{k+1}(y) \le @c")
        return row.fill(c=cost + charges)
    onward = cost + charges + _PLUS + after
    if random:
        onward = Formula("E[@r]", r"\mathbb{E}\left[@r\right]").fill(r=onward)
    if problem.entropy:
        if isinstance(problem, GraphProblem):
            over = Formula("sum over the arcs from x of", r"\sum_{x \to y}")
        elif len(problem.control_values) == len(problem.controls):
            over = Formula("sum over u of", r"\sum_u")
        else:
            over = Formula("integral over u of", r"\int_u")
        soft = Formula("-@e log(@o exp(-(@r)/@e))", r"-@e \log @o \exp\left(-\frac{@r}{@e}\right)")
        onward = soft.fill(e=numbers(problem.entropy), o=over, r=onward)
    return Formula("v[k](@x) <= @r", r"v_k(@x) \le @r").fill(x=x, r=onward)


def _in_formulas(problem: Problem) -> tuple[Formula, Formula, Formula]:
    """The state, the cost of a step, and the next value. Formulas that are too long get letters."""
    if problem.ode or len(problem.states) > MOST_STATES:
        cost = Formula("L(x, u, k)", "L_k(x, u)")
        return Formula("x", "x"), cost, Formula("v[k+1](f(x, u, k))", "v_{k+1}(f_k(x, u))")
    written = [problem.cost, *problem.dynamics.values()]
    if not any(each.has(Entry) for each in written):
        written = [problem.disturbed.L, *problem.disturbed.f]
    cost, *f = map(formula, written)
    after = Formula("v[k+1](@f)", r"v_{k+1}\left(@f\right)").fill(f=listed(f))
    return listed([*map(formula, problem.states)]), cost, after


def _side_terms(problem: AnyProblem) -> Iterator[tuple[str, Formula | None, Formula]]:
    """For each side constraint: its price in words, its charge on a move, and the price's cost."""
    if isinstance(problem, GraphProblem) and problem.capacities:
        toll = Formula("toll[k](x -> y)", r"\tau_k(x, y)")
        yield (
            "Each arc with a capacity has a toll at each stage.",
            toll,
            Formula("sum of toll * capacity", r"\sum \tau \cdot \text{capacity}"),
        )
    if isinstance(problem, Problem) and problem.max_density is not None:
        rent = Formula("@d * sum over k of the integral of rent[k]", r"@d \sum_k \int \rho_k")
        yield (
            "Between the ends, each place has a rent for being there, because of max_density.",
            Formula("rent[k](x)", r"\rho_k(x)"),
            rent.fill(d=numbers(problem.max_density / problem.mass)),
        )
    for index, each in enumerate(problem.constraints):
        quantity = Formula(f"q{index}(x)", f"q_{index}(x)")
        if isinstance(problem, Problem):
            brackets = (
                ("(@q)", r"\left(@q\right)")
                if isinstance(each.expected, sp.Expr)
                else ("[@q]", r"\left[@q\right]")
            )
            quantity = Formula(*brackets).fill(q=formula(each.expected))
        name = repr(each.name) if each.name else f"constraints[{index}]"
        meaning = (
            "" if isinstance(each.expected, sp.Expr) else _MEANINGS[isinstance(problem, Problem)]
        )
        meaning = meaning.format(index)
        stages = {k for limit in problem.limits if limit.constraint == index for k in limit.stages}
        if problem.steps in stages:
            meaning += " At the last stage it is paid on arrival, as a part of the terminal cost."
        sides = [("p", "most", each.at_most, _NOTHING), ("r", "least", each.at_least, _MINUS)]
        for letter, side, bound, sign in sides:
            if bound is None:
                continue
            stage = ("", "") if each.summed else ("[k]", ",k")
            price = Formula(f"{letter}{index}{stage[0]}", f"{letter}_{{{index}{stage[1]}}}")
            price = Formula("(-@p)", r"\left(-@p\right)").fill(p=price) if sign.text else price
            total = _NOTHING if each.summed else Formula("sum over k of ", r"\sum_k")
            limit = formula(bound) if isinstance(bound, sp.Basic) else numbers(bound)
            times = Formula("@p * @q", r"@p \cdot @q")
            count = "one price for its sum" if each.summed else "a price at each of its stages"
            yield (
                f"The at_{side} of {name} has {count}, {letter}{index}.{meaning}",
                _at_stages(times.fill(p=price, q=quantity), stages, problem.steps),
                total + times.fill(p=price, q=Formula("(@b)", r"\left(@b\right)").fill(b=limit)),
            )


def _at_stages(charge: Formula, stages: set[int], steps: int) -> Formula | None:
    """A charge that only the moves of these stages pay; None if no move does."""
    own = sorted(stages - {steps})
    if len(own) in (0, steps):
        return charge if own else None
    run = len(own) > 2 and own[-1] - own[0] == len(own) - 1
    which = f"{own[0]} to {own[-1]}" if run else ", ".join(map(str, own))
    return charge + words(f" (only at k = {which})")


def term_blocks(problem: AnyProblem) -> list[Block]:
    """How each addition changes the Bellman inequality or its objective."""
    texts = [_OPENING, *_end_words(problem)]
    sides = [text for text, _, _ in _side_terms(problem)]
    if sides:
        texts.append(
            " ".join(
                [
                    "A side constraint gets a price that is not negative. A move pays it for what "
                    "it uses, and the price times the limit is taken off the objective. The best "
                    "prices are the shadow prices, in solution.prices.",
                    *sides,
                ]
            )
        )
    if problem.constraints and not problem.mass_is_fixed:
        texts.append(
            "A mean is over the mass that moves, so each unit gets its bound back as it starts."
        )
    if "noise" in features(problem):
        texts.append("With noise the inequality holds in the mean over the outcomes of each move.")
    if problem.entropy:
        texts.append(
            "With an entropy, the least over all controls becomes a soft minimum, and so does the "
            "least over all paths in the cost of a pair. A program over flows, plans or paths "
            "subtracts the entropy of its choices from its objective."
        )
    return [*texts, Display(dual_lines(problem))]


def _end_words(problem: AnyProblem) -> Iterator[str]:
    if problem.mass != 1:
        yield f"All amounts are divided by {problem.mass:g}, so the optimum is the cost of a unit."
    if problem.terminal_cost is not None:
        yield "Below, g is the terminal cost. To end at a node costs g and earns v[S]."
    ends: list[tuple[str, Match]] = [
        *zip(("initial marginal", "target"), problem.matches, strict=True)
    ]
    for name, match in ends:
        if match.kind in _WORDS:
            yield f"The {name} {_WORDS[match.kind]}."
        elif match.kind == "free":
            yield "The end is free, so it has no term, and v[S] is at most what it costs to end."
        elif match.kind == "covariance-at-most":
            yield "The last covariance may be below the target's, so v[S] must not reward that."
    if problem.moved:
        yield "The total that moves is fixed, and t is the multiplier of that equation."
