"""The formulations on the staged graph that are not a linear program."""

from typing import Any

from ddot.explaining.document import Block, Display, Topic
from ddot.explaining.linear_programs import PAIR_COST, flow_lines
from ddot.explaining.names import counted
from ddot.explaining.terms import dual_lines, dual_objective
from ddot_model.symbolic.typeset import Formula, words
from formulations.core.instance import Instance


def _bellman_equation(instance: Instance, built: Any) -> list[Block]:
    equation = Formula(
        "v[k](x) = min over y of cost[k](x, y) + v[k+1](y)",
        r"v_k(x) = \min_y\; \ell_k(x, y) + v_{k+1}(y)",
    )
    lines = [("maximise", dual_objective(instance.problem)), ("subject to", equation)]
    if not instance.graph.classical:
        tight = words("with equality for the best move from each node")
        lines = [*dual_lines(instance.problem, by_arcs=True), ("", tight)]
    how = (
        "The last values and the prices fix all the others, so it searches among those, and finds "
        "the earlier values of each trial by dynamic programming."
        if isinstance(built, Instance)
        else "Such values do not form a convex set, but the last of them fix the rest. So it takes "
        "the best psi of kantorovich-dual for v[S], and finds the earlier values by dynamic "
        "programming. That cannot make v[0] less than phi, so no other choice is better."
    )
    return [
        "This is bellman-lp with each value as large as its inequalities allow, so that v[k](x) is "
        "the least cost of going on from x.",
        Display(lines),
        how,
    ]


def _splitting(instance: Instance, program: Any) -> list[Block]:
    steps = [
        Formula(
            "v' = v - tau * (outflow - inflow - supply)",
            r"v' = v - \tau\, (\text{outflow} - \text{inflow} - \text{supply})",
        ),
        Formula("w = v' + theta * (v' - v)", r"w = v' + \theta\, (v' - v)"),
        Formula(
            "flow'[k](x -> y) = max(0, flow[k](x -> y) + sigma * (w[k](x) - w[k+1](y) "
            "- cost[k](x, y)))",
            r"\lambda'_k(x, y) = \max\left(0,\; \lambda_k(x, y) + \sigma\, (w_k(x) - w_{k+1}(y)"
            r" - \ell_k(x, y))\right)",
        ),
    ]
    graph = instance.graph
    return [
        "This method (Chambolle and Pock's) solves bellman-lp and flow-lp together. It moves the "
        "values by how far the flow is from balance, and each arc's flow by how far the values "
        "break its inequality. With the step sizes tau and sigma, and the weight theta of the "
        "extrapolation, one iteration is:",
        Display([("", each) for each in steps]),
        f"It updates {graph.offsets[-1]:,} values and {graph.size:,} flows, and solves no "
        "equation.",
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


def _monge(instance: Instance, built: Any) -> list[Block]:
    objective = Formula("sum of initial(x) * c(x, T(x))", r"\sum_x \mu_0(x)\, c(x, T(x))")
    onto = Formula("the atoms sent to y weigh target(y)", r"\sum_{T(x) = y} \mu_0(x) = \mu_S(y)")
    return [
        "All the mass that starts at a node x, an atom, goes to one place T(x).",
        Display([("minimise", objective), ("subject to", onto), ("where", PAIR_COST)]),
        f"The map T has {counted(len(built.costs), 'binary variable')}, one for each pair that it "
        "may join. With fractions allowed it would be kantorovich, so it costs at least as much. "
        "An integer program has no dual of the same value.",
    ]


def _feedback(instance: Instance, built: Any) -> list[Block]:
    one = Formula(
        "one arc out of each node carries flow", r"\lambda_k(x, y) > 0 \text{ for at most one } y"
    )
    return [
        "All the mass at a node gets the same control, wherever it came from.",
        Display([*flow_lines(instance.problem), ("", one)]),
        f"The law has {counted(len(built.costs), 'binary variable')}, one for each arc that it may "
        "choose. With fractions allowed it would be flow-lp, so it costs at least as much. An "
        "integer program has no dual of the same value.",
    ]


TOPICS = {
    "monge": Topic("one destination for each start", _monge),
    "feedback": Topic("one control for each node", _feedback, whole=True),
    "splitting": Topic("values and flow by small steps", _splitting),
    "sinkhorn": Topic("the Bellman equation with a soft minimum", _sinkhorn),
    "bellman-equation": Topic("values that solve the Bellman equation", _bellman_equation, True),
}
