"""The linear programs on the staged graph, in words and symbols."""

from typing import Any

from ddot.explaining.document import Block, Display, Topic
from ddot.explaining.terms import dual_lines, dual_objective, end_lines
from ddot_model.features import features
from ddot_model.graph_problem import AnyProblem, GraphProblem
from ddot_model.symbolic.typeset import Formula, numbers, words
from formulations.core.instance import Instance

PAIR_COST = Formula(
    "c(x, y) = the least cost of a path from x to y",
    r"c(x, y) = \min_{x_0 = x,\; x_S = y} \sum_k \ell_k(x_k, x_{k+1})",
)
_MARGINALS = Formula("initial", r"\mu_0"), Formula("target", r"\mu_S")
_MEASURES = words("sent"), words("ended")


def _moving(
    problem: AnyProblem, cost: Formula, rows: list[Formula], variable: Formula
) -> list[tuple[str, Formula]]:
    """A program that moves mass, with the problem's own ends and side constraints.

    In `rows`, @a and @b stand for the mass on the first and on the last layer.
    """
    ends, limits = [], []
    for match, marginal, measure in zip(problem.matches, _MARGINALS, _MEASURES, strict=True):
        ends.append(marginal if match.exact else measure)
        if match.kind == "at-most":
            limits.append(Formula("@m <= @b", r"@m \le @b").fill(m=measure, b=marginal))
        elif match.kind == "kl":
            penalty = Formula(" + @e KL(@m | @b)", r"+ @e\, \mathrm{KL}(@m \mid @b)")
            cost += penalty.fill(e=numbers(match.penalty), m=measure, b=marginal)
    if problem.terminal_cost is not None:
        cost += Formula(" + <@m, g>", r"+ \langle @m, g \rangle").fill(m=ends[1])
    if problem.moved:
        limits.append(Formula("sum of sent = 1", r"\sum_x \text{sent}(x) = 1"))
    if isinstance(problem, GraphProblem) and problem.capacities:
        limits.append(words("no arc carries more than its capacity"))
    if not isinstance(problem, GraphProblem) and problem.max_density is not None:
        limits.append(words("no cell is denser than allowed between the ends"))
    if problem.constraints:
        limits.append(words("the mean in each constraint keeps its bound"))
    sign = variable + Formula(" >= 0", r"\ge 0")
    first, *rest = *(row.fill(a=ends[0], b=ends[1]) for row in rows), *limits, sign
    return [("minimise", cost), ("subject to", first), *(("", row) for row in rest)]


def _measures(problem: AnyProblem) -> str:
    meanings = " The mass that starts at x is sent(x).", " The mass that ends at y is ended(y)."
    return "".join(a for a, match in zip(meanings, problem.matches, strict=True) if not match.exact)


def flow_lines(problem: AnyProblem) -> list[tuple[str, Formula]]:
    """The least-cost flow."""
    cost = Formula("sum over arcs of cost * flow", r"\sum_{k,x,y} \ell_k(x, y)\, \lambda_k(x, y)")
    if problem.entropy:
        cost += Formula(" - ", "-") + numbers(problem.entropy) + words(" times the entropy")
    rows = [
        Formula("outflow[0](x) = @a(x)", r"\text{outflow}_0(x) = @a (x)"),
        Formula(
            "outflow[k](x) = inflow[k](x)  for 0 < k < S",
            r"\text{outflow}_k(x) = \text{inflow}_k(x), \quad 0 < k < S",
        ),
        Formula("inflow[S](y) = @b(y)", r"\text{inflow}_S(y) = @b (y)"),
    ]
    rows = rows if problem.steps > 1 else rows[::2]
    return _moving(problem, cost, rows, Formula("flow", r"\lambda"))


def _flow(instance: Instance, program: Any) -> list[Block]:
    problem = instance.problem
    text = (
        "The variable flow[k](x -> y) is the mass on an arc of stage k. Mass may split at a node, "
        "but none is lost or made there."
    )
    if "noise" in features(problem):
        text += " The outcomes of a move share its flow by their probabilities."
    return [text + _measures(problem), Display(flow_lines(problem))]


def _bellman(instance: Instance, program: Any) -> list[Block]:
    problem = instance.problem
    return [
        "The variable v[k](x) is the value of being at x at time k. No move may lose more value "
        "than it costs, which is the Bellman inequality. So no transport costs less than the value "
        "that it loses from start to end, and this program makes that bound as large as it can.",
        Display(dual_lines(problem, by_arcs=instance.graph.steps < problem.steps)),
    ]


def _kantorovich(instance: Instance, built: Any) -> list[Block]:
    cost = Formula("sum over pairs of c(x, y) * plan(x -> y)", r"\sum_{x,y} c(x, y)\, \pi(x, y)")
    rows = [
        Formula("sum over y of plan(x -> y) = @a(x)", r"\sum_y \pi(x, y) = @a (x)"),
        Formula("sum over x of plan(x -> y) = @b(y)", r"\sum_x \pi(x, y) = @b (y)"),
    ]
    lines = _moving(instance.problem, cost, rows, Formula("plan", r"\pi"))
    return [
        "The variable plan(x -> y) is the mass that starts at x and ends at y. Dynamic programming "
        "gives the cost of each such pair first, so time drops out." + _measures(instance.problem),
        Display([*lines, ("where", PAIR_COST)]),
    ]


def _kantorovich_dual(instance: Instance, built: Any) -> list[Block]:
    problem, prices = instance.problem, (Formula("phi", r"\phi"), Formula("psi", r"\psi"))
    row = Formula("phi(x) - psi(y) <= c(x, y)", r"\phi(x) - \psi(y) \le c(x, y)")
    lines = [("maximise", dual_objective(problem, prices)), ("subject to", row)]
    return [
        "A carrier is paid phi(x) for each unit that it takes from x, and pays psi(y) for each "
        "that it leaves at y. It earns as much as it can without charging more than a route costs.",
        Display([*lines, *end_lines(problem, prices[1]), ("where", PAIR_COST)]),
    ]


def _paths(instance: Instance, built: Any) -> list[Block]:
    cost = Formula(
        "sum over paths of cost(path) * weight(path)", r"\sum_\gamma \ell(\gamma)\, \eta(\gamma)"
    )
    rows = [
        Formula("the paths from x weigh @a(x)", r"\sum_{\gamma_0 = x} \eta(\gamma) = @a (x)"),
        Formula("the paths to y weigh @b(y)", r"\sum_{\gamma_S = y} \eta(\gamma) = @b (y)"),
    ]
    how = (
        ""
        if built.complete
        else " There are too many paths to list, so it starts from the few in the program below, "
        "and adds those whose dual constraint is broken, which dynamic programming finds."
    )
    return [
        "The variable weight(path) is the mass that follows one whole path, whose cost is the sum "
        f"over its arcs.{_measures(instance.problem)}{how}",
        Display(_moving(instance.problem, cost, rows, Formula("weight", r"\eta"))),
    ]


TOPICS = {
    "flow-lp": Topic("the cheapest flow through the layers", _flow, whole=True),
    "bellman-lp": Topic("values that keep the Bellman inequality", _bellman, whole=True),
    "kantorovich": Topic("the cheapest plan from starts to ends", _kantorovich, whole=True),
    "kantorovich-dual": Topic("prices at the starts and the ends", _kantorovich_dual, whole=True),
    "path-lp": Topic("a weight for each path", _paths, whole=True),
}
#: For each program, the one that is its dual.
DUALS = {"flow-lp": "bellman-lp", "kantorovich": "kantorovich-dual"}
DUALS |= {dual: primal for primal, dual in DUALS.items()}
