"""The staged graph, and the formulations on it."""

from collections.abc import Callable
from typing import Any

import numpy as np
import sympy as sp

from ddot.display.tables import Table
from ddot.explaining.document import Block, Display
from ddot.explaining.listing import TINY, listing
from ddot.explaining.terms import bellman_inequality, dual_objective
from ddot_model.graph_problem import GraphProblem
from ddot_model.structure.actuation import Actuation
from ddot_model.symbolic.entries import Entry
from ddot_model.symbolic.typeset import Formula, formula
from formulations.core.instance import Instance
from formulations.graph.layout import control_lattice
from formulations.solvers.priced.programs import TermProgram

_PAIR_COST = Formula(
    "c(x, y) = the least cost of a path from x to y",
    r"c(x, y) = \min_{x_0 = x,\; x_S = y} \sum_k \ell_k(x_k, x_{k+1})",
)
_FLOW = [
    ("minimise", Formula("sum of cost * flow", r"\sum_{k,x,y} \ell_k(x, y)\, \lambda_k(x, y)")),
    (
        "subject to",
        Formula(
            "outflow - inflow = initial at k = 0, -target at k = S, 0 between;  flow >= 0",
            r"\sum_y \lambda_k(x, y) - \sum_z \lambda_{k-1}(z, x) = \delta_{k0}\, \mu_0(x)"
            r" - \delta_{kS}\, \mu_S(x), \quad \lambda \ge 0",
        ),
    ),
]


def graph_blocks(instance: Instance) -> list[Block]:
    """How the problem is made finite."""
    problem, graph = instance.problem, instance.graph
    sizes = sorted({layer.size for layer in graph.layers})
    counts = [f"{size:,}" for size in sizes]
    nodes = " or ".join(counts) if len(counts) <= 3 else f"{counts[0]} to {counts[-1]}"
    blocks: list[Block] = [
        f"With S = {graph.steps} there are {graph.steps + 1} layers of {nodes} nodes, joined by "
        f"{'' if graph.size < 1e6 else 'up to '}{graph.size:,} arcs. The index [k,i] means node i "
        "of layer k, and [k,i,j] the arc from it to node j of the next layer."
    ]
    if isinstance(problem, GraphProblem) and graph.stages[0].outcomes is not None:
        blocks.append(
            "Here two arcs may join the same nodes, or have several outcomes, so j is the number "
            "of the arc in the problem's list. The arcs for waiting follow those."
        )
    if not isinstance(problem, GraphProblem):
        blocks += _arcs_of_system(instance)
        if problem.entropy and len(problem.control_values) < len(problem.controls):
            blocks.append(
                "Each move stands for a small volume of controls. For a differential entropy, its "
                "cost in the programs is lowered by the entropy's weight times the logarithm of "
                "that volume."
            )
    if graph.fitted:
        blocks.append(
            "No counts were given, so each layer has a box and spacings of its own, and keeps only "
            "the nodes near to where coarser solves sent the mass."
        )
    layers = {id(layer): layer for layer in graph.layers}.values()
    if sum(layer.size for layer in layers) <= TINY:
        rows = [
            (_layers_text(graph.layers, layer), str(i), layer.describe(np.array([i])))
            for layer in layers
            for i in range(layer.size)
        ]
        blocks.append(Table("", ("layer", "i", "node"), rows))
    witness = [f"The problem is infeasible: {graph.witness}."] if graph.witness else []
    notes = (*instance.notes, *graph.warnings)
    return [*blocks, *(f"Note: {note}." for note in notes), *witness]


def _layers_text(layers: tuple[Any, ...], layer: Any) -> str:
    own = [k for k, each in enumerate(layers) if each is layer]
    return str(own[0]) if len(own) == 1 else f"{own[0]} to {own[-1]}"


def _arcs_of_system(instance: Instance) -> list[Block]:
    problem = instance.continuous
    system, moves = problem.system, instance.graph.moves
    if problem.noise or (moves is None and problem.entropy):
        return [
            "A move is a node and a control. Its outcomes lie where the dynamics lead, and one "
            "that falls between nodes is shared among the corners of its cell. Its cost is the "
            "mean stage cost. In the programs, the last index of a move is its aim."
        ]
    if moves is None:
        count = control_lattice(problem, instance.grid).size
        return [
            f"The controls run over {count:,} values. Each gives an arc to the node nearest to "
            "where the dynamics lead, at the stage cost; moves that leave the box are dropped."
        ]
    if not isinstance(actuation := moves[0], Actuation):
        return _legs(instance)
    text = (
        "The dynamics can be solved for the controls, so each pair of nodes has an arc, unless "
        "its control breaks a bound or is forbidden."
    )
    if (
        problem.ode
        or problem.cost.has(Entry)
        or any(f.has(Entry) for f in problem.dynamics.values())
    ):
        return [text]
    if len(actuation.branches) > 1:
        return [f"{text} Where several controls join a pair, the cheapest is used."]
    ends = {y: sp.Symbol(f"{x.name}_next") for x, y in zip(system.x, actuation.y, strict=True)}
    controls = {
        u: each.xreplace(ends) for u, each in zip(system.u, actuation.branches[0], strict=True)
    }
    equation = Formula("@a = @b", "@a = @b")
    lines = [
        ("control", equation.fill(a=formula(u), b=formula(each))) for u, each in controls.items()
    ]
    cost = equation.fill(a=Formula("cost[k]", r"\ell_k"), b=formula(system.L.xreplace(controls)))
    return [text, Display([*lines, ("its cost", cost)])]


def _legs(instance: Instance) -> list[Block]:
    problem, graph = instance.continuous, instance.graph
    lengths = sorted({stage.steps for stage in graph.stages})
    spare = lengths[-1] * len(problem.controls) > len(problem.states)
    text = (
        "Newton's method finds the controls that take one node exactly to another, so each arc is "
        "a true trajectory. A pair has no arc if a bound is broken or a forbidden region entered "
        "at any step, or if the method fails."
        + " Controls that are to spare are chosen to lower the cost."
        * spare
    )
    if lengths == [1]:
        return [text]
    times = [*map(str, graph.times)]
    times = times if len(times) <= 8 else [*times[:5], "...", times[-1]]
    return [
        f"One step cannot reach every node, so each arc takes {' or '.join(map(str, lengths))} of "
        f"the problem's {problem.steps} steps, at the sum of their costs. The layers stand at the "
        f"steps {', '.join(times)}, and below k counts layers.",
        text,
    ]


def _listing(program: TermProgram) -> list[Block]:
    if program.entropy is not None and program.dual:
        soft = (
            f"It has {len(program.minimum.limits):,} variables. The entropy joins the linear "
            "constraints that share a start into one soft inequality, with an exponential cone "
            f"for each of {len(program.entropy.groups):,} terms."
        )
        return [soft]
    if program.penalties or program.entropy is not None:
        curved = "The minimising form's linear part follows. The rest is exponential cones."
        return [curved, *listing(program.minimum)]
    return listing(program.written)


def _bellman(instance: Instance, program: Any) -> list[Block]:
    problem = instance.problem
    inequality = bellman_inequality(problem, by_arcs=instance.graph.steps < problem.steps)
    lines = [("maximise", dual_objective(problem)), ("subject to", inequality)]
    return [
        "Problem 6: the best subsolution of the Bellman equation. It has a variable for each "
        "node and a constraint for each arc.",
        Display(lines),
        *_listing(program),
    ]


def _flow(instance: Instance, program: Any) -> list[Block]:
    text = "Problem 5, with mass free to split at a node. It is the LP dual of bellman-lp."
    return [text, Display(_FLOW), *_listing(program)]


def _splitting(instance: Instance, program: Any) -> list[Block]:
    steps = [
        Formula(
            "v' = v - tau * (outflow - inflow - supply)",
            r"v' = v - \tau\, (\text{outflow} - \text{inflow} - \text{supply})",
        ),
        Formula("w = v' + theta * (v' - v)", r"w = v' + \theta\, (v' - v)"),
        Formula(
            "flow'[k](x, y) = max(0, flow[k](x, y) + sigma * (w[k](x) - w[k+1](y) - cost[k](x, "
            "y)))",
            r"\lambda'_k(x, y) = \max\left(0,\; \lambda_k(x, y) + \sigma\, (w_k(x) - w_{k+1}(y)"
            r" - \ell_k(x, y))\right)",
        ),
    ]
    graph = instance.graph
    return [
        "Algorithm 2 seeks the saddle point of the Lagrangian of bellman-lp, in which the flow on "
        "each arc is the multiplier of that arc's Bellman inequality. One iteration is:",
        Display([("", each) for each in steps]),
        f"It updates {graph.offsets[-1]:,} values and {graph.size:,} flows, and solves no "
        "equation.",
    ]


def _bellman_equation(instance: Instance, built: Any) -> list[Block]:
    equation = Formula(
        "v[k](x) = min over y of cost[k](x, y) + v[k+1](y)",
        r"v_k(x) = \min_y\; \ell_k(x, y) + v_{k+1}(y)",
    )
    lines = Display([("maximise", dual_objective(instance.problem)), ("subject to", equation)])
    if isinstance(built, Instance):
        return [
            "Problem 6 over exact solutions of the Bellman equation. The last values and the "
            "prices fix all the others, so it searches among those, and sweeps each trial back.",
            lines,
        ]
    return [
        "Problem 6 over exact solutions of the Bellman equation. They do not form a convex set, "
        "but the last of them fixes the rest, and by item 2 of Theorem 1 the psi of "
        "kantorovich-dual is a best choice for it.",
        lines,
        f"So it solves a program with {len(built.program.written.objective):,} variables and "
        f"{len(built.program.written.limits):,} constraints, and sweeps its psi backwards.",
    ]


def _sinkhorn(instance: Instance, program: Any) -> list[Block]:
    soft = Formula(
        "v[k](x) = -e log(sum over y of exp(-(cost[k](x, y) + v[k+1](y))/e))",
        r"v_k(x) = -e \log \sum_y \exp\left(-\frac{\ell_k(x, y) + v_{k+1}(y)}{e}\right)",
    )
    purpose = (
        "Here e is the problem's entropy, so the result is the Schrodinger bridge."
        if instance.problem.entropy
        else "The problem has no entropy, so e is lowered step by step, and the flow is rounded."
    )
    return [
        "Sinkhorn's method replaces the minimum in the Bellman equation by a soft one:",
        Display([("", soft)]),
        "One iteration sweeps this back from the last values, pushes the mass forward under the "
        "weights of that sum, and corrects the last values by the logarithm of the miss. It never "
        f"forms the costs of pairs. {purpose}",
    ]


def _kantorovich(instance: Instance, built: Any) -> list[Block]:
    marginals = Formula(
        "rows of plan sum to initial, columns to target;  plan >= 0",
        r"\sum_y \pi(x, y) = \mu_0(x), \quad \sum_x \pi(x, y) = \mu_S(y), \quad \pi \ge 0",
    )
    objective = Formula("sum of c(x, y) * plan(x, y)", r"\sum_{x,y} c(x, y)\, \pi(x, y)")
    return [
        "Problem 2. Dynamic programming gives the cost of each pair first; time then drops out.",
        Display([("minimise", objective), ("subject to", marginals), ("where", _PAIR_COST)]),
        *_listing(built.program),
    ]


def _kantorovich_dual(instance: Instance, built: Any) -> list[Block]:
    objective = Formula(
        "<initial, phi> - <target, psi>",
        r"\langle \mu_0, \phi \rangle - \langle \mu_S, \psi \rangle",
    )
    row = Formula("phi(x) - psi(y) <= c(x, y)", r"\phi(x) - \psi(y) \le c(x, y)")
    return [
        "Problem 3: prices for taking mass away and for delivering it, which no route undercuts.",
        Display([("maximise", objective), ("subject to", row), ("where", _PAIR_COST)]),
        *_listing(built.program),
    ]


def _paths(instance: Instance, built: Any) -> list[Block]:
    objective = Formula(
        "sum of action(path) * weight(path)", r"\sum_\gamma \mathcal{A}(\gamma)\, \eta(\gamma)"
    )
    ends = Formula(
        "the paths start as initial and end as target;  weight >= 0",
        r"\sum_{\gamma_0 = x} \eta(\gamma) = \mu_0(x), \quad"
        r" \sum_{\gamma_S = y} \eta(\gamma) = \mu_S(y), \quad \eta \ge 0",
    )
    how = (
        "All paths are listed."
        if built.complete
        else (
            "There are too many paths to list, so it starts from the program below, and adds the "
            "paths that Bellman sweeps from its multipliers find."
        )
    )
    return [
        f"Problem 4: a weight for each path, indexed by the path's nodes. {how}",
        Display([("minimise", objective), ("subject to", ends)]),
        *_listing(built.program),
    ]


def _monge(instance: Instance, built: Any) -> list[Block]:
    objective = Formula("sum of initial(x) * c(x, T(x))", r"\sum_x \mu_0(x)\, c(x, T(x))")
    onto = Formula("the atoms sent to y weigh target(y)", r"\sum_{T(x) = y} \mu_0(x) = \mu_S(y)")
    return [
        "Problem 1: each atom goes whole to one place.",
        Display([("minimise", objective), ("subject to", onto)]),
        f"The map T is {len(built.costs):,} binary variables choose[i,j]. Without their "
        "integrality it is kantorovich; with it there are no multipliers.",
    ]


def _feedback(instance: Instance, built: Any) -> list[Block]:
    one = Formula(
        "one arc out of each node carries flow", r"\lambda_k(x, y) > 0 \text{ for at most one } y"
    )
    return [
        "Problem 5: all mass at a node gets the same control.",
        Display([*_FLOW, ("", one)]),
        f"The law is {len(built.costs):,} binary variables choose[k,i,j]. Without their "
        "integrality it is flow-lp; with it there are no multipliers.",
    ]


#: For each formulation, its blocks, given the instance and its built program.
TOPICS: dict[str, Callable[[Instance, Any], list[Block]]] = {
    "monge": _monge,
    "feedback": _feedback,
    "flow-lp": _flow,
    "bellman-lp": _bellman,
    "splitting": _splitting,
    "sinkhorn": _sinkhorn,
    "bellman-equation": _bellman_equation,
    "kantorovich": _kantorovich,
    "kantorovich-dual": _kantorovich_dual,
    "path-lp": _paths,
}
