"""The dual, derived from the primal: multiply, add, collect and compare."""

from ddot.explaining.board import Board
from ddot.explaining.document import Block, Display, equations
from ddot_model.symbolic.typeset import Formula

_OPENING = "The dual is the best lower bound that the primal's constraints imply."
_CLOSING = (
    "These conditions are the dual's constraints, and it makes the total as large as they allow. "
    "By the duality theorem of linear programming, the largest total is the least cost."
)
_ON_ARCS = (
    [
        Formula(
            "v[k](x) * (outflow[k](x) - inflow[k](x)) = v[k](x) * supply[k](x)",
            r"v_k(x)\, (\text{outflow}_k(x) - \text{inflow}_k(x)) = v_k(x)\, \text{supply}_k(x)",
        )
    ],
    Formula(
        "total = <initial, v[0]> - <target, v[S]>",
        r"\text{total} = \langle \mu_0, v_0 \rangle - \langle \mu_S, v_S \rangle",
    ),
    Formula(
        "total = sum over arcs of (v[k](x) - v[k+1](y)) * flow[k](x -> y)",
        r"\text{total} = \sum_{k,x,y} (v_k(x) - v_{k+1}(y))\, \lambda_k(x, y)",
    ),
    Formula("v[k](x) - v[k+1](y) <= cost[k](x, y)", r"v_k(x) - v_{k+1}(y) \le \ell_k(x, y)"),
)
_BETWEEN_ENDS = (
    [
        Formula(
            "phi(x) * (the mass that starts at x) = phi(x) * initial(x)",
            r"\phi(x) \cdot (\text{the mass that starts at } x) = \phi(x)\, \mu_0(x)",
        ),
        Formula(
            "-psi(y) * (the mass that ends at y) = -psi(y) * target(y)",
            r"-\psi(y) \cdot (\text{the mass that ends at } y) = -\psi(y)\, \mu_S(y)",
        ),
    ],
    Formula(
        "total = <initial, phi> - <target, psi>",
        r"\text{total} = \langle \mu_0, \phi \rangle - \langle \mu_S, \psi \rangle",
    ),
)
#: By the primal's variable: the formulas of the four steps.
_IN_SYMBOLS = {
    "flow": _ON_ARCS,
    "plan": (
        *_BETWEEN_ENDS,
        Formula(
            "total = sum over pairs of (phi(x) - psi(y)) * plan(x -> y)",
            r"\text{total} = \sum_{x,y} (\phi(x) - \psi(y))\, \pi(x, y)",
        ),
        Formula("phi(x) - psi(y) <= c(x, y)", r"\phi(x) - \psi(y) \le c(x, y)"),
    ),
    "weight": (
        *_BETWEEN_ENDS,
        Formula(
            "total = sum over paths of (phi(its start) - psi(its end)) * weight(path)",
            r"\text{total} = \sum_\gamma (\phi(\gamma_0) - \psi(\gamma_S))\, \eta(\gamma)",
        ),
        Formula(
            "phi(its start) - psi(its end) <= cost(path)",
            r"\phi(\gamma_0) - \psi(\gamma_S) \le \ell(\gamma)",
        ),
    ),
}


def step_by_step(board: Board) -> list[Block]:
    """The derivation with every row and number of a small program."""
    height, width = board.rows.shape
    if not width:
        return []
    multiplied = [
        [
            f"{'-' * (board.sign(row) < 0)}{board.multiplier(row)} *",
            *_bracketed(board.left_side(row)),
            f"{'>=' if board.loose[row] else '='} {board.weighted_limit(row)}",
        ]
        for row in range(height)
    ]
    relation = "<=" if board.loose.any() else "="
    collected = []
    for column in range(width):
        first, *rest = _bracketed(board.coefficient(column))
        start = "+" if column else f"total {relation}"
        collected.append([f"{start} {first}", *rest, f"* {board.variable(column)}"])
    signs = (
        " That of an equation may have either sign, so a minus before it is only a convention."
        + " That of an inequality is not negative, and a minus before it turns <= into >=."
        * bool(board.loose.any())
    )
    return [
        f"{_OPENING} It is found in four steps.",
        f"1. Multiply each constraint by a variable of its own, its multiplier.{signs}",
        equations(multiplied),
        "2. Add them all. The sum of the right sides depends only on the multipliers:",
        equations([["total =", *board.bound()]]),
        f"3. Collect the sum of the left sides by the primal's variables. It is "
        f"{'at least' if board.loose.any() else 'equal to'} the total:",
        equations(collected),
        "4. Compare this with the cost. No variable is negative, so the total is at most the cost "
        "if the factor of each variable is at most its cost. For the first, that is",
        equations([board.dual_constraint(0)]),
        _CLOSING,
    ]


def in_symbols(board: Board) -> list[Block]:
    """The derivation for a program of any size, with two exact ends."""
    variable = board.program.variables[0].name
    multiplied, added, collected, compared = _IN_SYMBOLS[variable]
    opening = f"{_OPENING} It is found in four steps."
    if not board.names.instance.graph.classical:
        opening += (
            " They are shown for the basic problem, with two exact ends and sure moves. The "
            "section on what this problem adds has the further terms."
        )
    supply = (
        " The supply is the initial mass at k = 0, minus the target at k = S, and 0 between."
        * (variable == "flow")
    )
    return [
        opening,
        f"1. Multiply each constraint by a variable of its own, its multiplier.{supply}",
        Display([("", each) for each in multiplied]),
        "2. Add them all. The sum of the right sides depends only on the multipliers:",
        Display([("", added)]),
        "3. Collect the sum of the left sides. Each variable occurs in two constraints, that of "
        "its start and that of its end:",
        Display([("", collected)]),
        "4. Compare this with the cost. No variable is negative, so the total is at most the "
        "cost if, for each of them,",
        Display([("", compared)]),
        _CLOSING,
    ]


def _bracketed(terms: list[str]) -> list[str]:
    if len(terms) == 1 and not terms[0].startswith("-"):
        return terms
    opened = [f"({terms[0]}", *terms[1:]]
    return [*opened[:-1], f"{opened[-1]})"]
