"""Small problems with random mixes of ends, side constraints, noise and entropy."""

import itertools
import math

import ddot
from tests.random_tester.case import UNKNOWN, Case
from tests.random_tester.convex import Convex, End, Mean, Move


def mixed_graph(rng) -> Case:
    return _case(ddot.GraphProblem, *graph_with_oracle(rng))


def mixed_line(rng) -> Case:
    return _case(ddot.Problem, *line_with_oracle(rng))


def _case(make, arguments, oracle) -> Case:
    ends = [end.match if end else "free end" for end in (oracle.initial, oracle.target)]
    moves = [move for stage in oracle.stages for move in stage]
    traits = {
        "other ends": ends != ["exact", "exact"] or oracle.terminal,
        "limits": oracle.means or oracle.rooms or any(m.capacity < math.inf for m in moves),
        "noise": any(len(move.outcomes) > 1 for move in moves),
        "entropy": oracle.entropy,
    }

    def optimum(question):
        return UNKNOWN if question == "continuous" else oracle.optimum(question)

    return Case(make, arguments, optimum, frozenset(key for key in traits if traits[key]))


def _ends(rng, nodes, marginal):
    """The arguments for both ends, and the same for the oracle."""
    arguments, ends = {}, []
    for place, kinds in (("initial", ()), ("target", ("free",) * 2)):
        kind = rng.choice(["exact", "exact", "at-most", "at-most", "kl", *kinds])
        chosen = rng.sample(nodes, rng.randint(1, len(nodes) - 1))
        weights = {x: rng.randint(1, 6) * (2 if kind == "at-most" else 1) for x in sorted(chosen)}
        penalty = rng.choice([0.5, 3, 20]) if kind == "kl" else None
        ends.append(None if kind == "free" else End(weights, kind, penalty))
        if kind != "free":
            arguments[place] = ddot.Matched(marginal(weights), kind, penalty)
    if not any(end and end.match == "exact" for end in ends) and rng.random() < 0.6:
        arguments["moved"] = rng.choice([0.5, 2, 5])
    return arguments, ends


def _stages_of_a_mean(rng, steps, last_too):
    stages = sorted(rng.sample(range(steps + last_too), rng.randint(1, steps)))
    summed = rng.random() < 0.4
    return {"stages": stages, "summed": summed}, [stages] if summed else [[k] for k in stages]


def graph_with_oracle(rng):
    """Up to five nodes, with parallel arcs and negative costs."""
    nodes, steps = list("ABCDE"[: rng.randint(3, 5)]), rng.randint(1, 4)
    limited, noisy, lowest = rng.random() < 0.4, rng.random() < 0.3, rng.choice([0, 1, -4])
    pairs = [*zip(nodes, nodes[1:] + nodes[:1], strict=True)]
    pairs += [pair for pair in itertools.product(nodes, repeat=2) if rng.random() < 0.6]
    moves, arcs = [], []
    for tail, head in pairs:
        chance, other = rng.choice([0.5, 0.25, 0.9]), rng.choice(nodes)
        slips = noisy and other != head and rng.random() < 0.4
        outcomes = {head: chance, other: 1 - chance} if slips else {head: 1}
        cost = rng.randint(lowest, 9)
        capacity = rng.choice([0, 1, 2.5, 4]) if limited and rng.random() < 0.4 else math.inf
        moves.append(Move(tail, outcomes, cost, capacity))
        arcs.append((tail, outcomes if slips else head, cost, capacity))
    arguments, (initial, target) = _ends(rng, nodes, dict)
    arguments |= {"arcs": arcs, "steps": steps}
    if rng.random() < 0.4:
        arguments["wait"] = rng.choice([0, 0.5, 3])
        moves += [Move(x, {x: 1}, arguments["wait"]) for x in nodes]
    oracle = Convex(nodes, [moves] * steps, initial, target, moved=arguments.get("moved"))
    if rng.random() < 0.4:
        oracle.terminal = arguments["terminal_cost"] = {x: rng.randint(-8, 8) for x in nodes[1:]}
    if rng.random() < 0.3:
        inside, share = rng.sample(nodes, 2), rng.choice([0.2, 0.5, 0.8])
        (when, groups), sign = _stages_of_a_mean(rng, steps, True), rng.choice([1, 1, -1])
        side = "at_most" if sign > 0 else "at_least"
        arguments["constraints"] = [{"expected": inside, side: share, **when}]
        oracle.means = [Mean(lambda k, x, u: sign * (x in inside), g, sign * share) for g in groups]
    if rng.random() < 0.15:
        oracle.entropy = arguments["entropy"] = rng.choice([0.05, 0.5, 2])
    return arguments, oracle


def line_with_oracle(rng):
    """Whole numbers from 0 up, on which all moves land."""
    top, steps, reach = rng.randint(4, 7), rng.randint(1, 4), rng.randint(2, 4)
    nodes, finite = list(range(top + 1)), rng.random() < 0.5
    noise = {0: 0.75, 1: 0.25} if finite and rng.random() < 0.4 else {0: 1}
    controls = [u for u in range(-reach, reach + 1) if not finite or abs(u) < 2 or u % 2]
    pull, drifts = rng.choice([0, 0.5, -0.25]), [rng.randint(0, 1) for _ in range(steps)]
    arguments, (initial, target) = _ends(rng, nodes, lambda w: ddot.Points([*w], [*w.values()]))
    arguments |= {
        "states": {"x": (0, top)},
        "controls": {"u": set(controls) if finite else (-reach, reach)},
        "dynamics": {"x": "x + u - d[k]" + " + w" * (len(noise) > 1)},
        "cost": "u^2 + pull*x*(k + 1)" + " + 2*w*x" * (len(noise) > 1),
        "parameters": {"d": drifts, "pull": pull},
        "noise": {"w": ddot.Points([*noise], [*noise.values()])} if len(noise) > 1 else None,
        "steps": steps,
        "grid": top + 1,
    }

    def moves(k):
        for x, u in itertools.product(nodes, controls):
            outcomes = {x + u - drifts[k] + w: chance for w, chance in noise.items()}
            if outcomes.keys() <= set(nodes):
                extra = sum(2 * w * x * chance for w, chance in noise.items())
                yield Move(x, outcomes, u**2 + pull * x * (k + 1) + extra, control=u)

    stages = [list(moves(k)) for k in range(steps)]
    oracle = Convex(nodes, stages, initial, target, moved=arguments.get("moved"))
    if rng.random() < 0.4:
        arguments["terminal_cost"] = "(x - 2)^2 - 6"
        oracle.terminal = {x: (x - 2) ** 2 - 6 for x in nodes}
    if steps > 1 and rng.random() < 0.35:
        density = arguments["max_density"] = rng.choice([1.5, 3, 5])
        oracle.rooms = {x: density * (0.5 if x in (0, top) else 1) for x in nodes}
    if rng.random() < 0.4:
        text, quantity, bound = rng.choice(_MEANS)
        when, groups = _stages_of_a_mean(rng, steps, "u" not in text)
        arguments["constraints"] = [{"expected": text, "at_most": bound, **when}]
        oracle.means = [Mean(quantity, group, bound) for group in groups]
    if finite and rng.random() < 0.2:
        oracle.entropy = arguments["entropy"] = rng.choice([0.1, 1])
    return arguments, oracle


_MEANS = [
    ("abs(x - 2) < 1.5", lambda k, x, u: abs(x - 2) < 1.5, 0.5),
    ("1000*(x + k)", lambda k, x, u: 1000 * (x + k), 5500),
    ("abs(u)", lambda k, x, u: abs(u), 1.2),
    ("u > 0.5 and x > 1", lambda k, x, u: u > 0.5 and x > 1, 0.25),
]
