"""A comparison or a solution as tables that a student can read."""

import html
import math
from collections import Counter, defaultdict
from collections.abc import Sequence

from ddot.checks.findings import Findings
from ddot.checks.roles import splits_mass
from ddot.display.duals import dual_lines, mass_lines, price_lines
from ddot.display.fitting import WIDTH, Number, wrapped
from ddot.display.glossary import symbol_words
from ddot.display.tables import Table, csv_text, latex_text, markdown_text
from ddot.display.verdict import check_word, headline, optimum_lines
from formulations.answer.combining import DEFAULT_ANSWER
from formulations.results.digits import bound, number
from formulations.results.solution import Solution

_SCOPES = {"continuous": "In the continuum", "grid": "On the grid"}
_MOST_ACROSS = 2
_GRID_FIGURES = {
    "landing_error": "landing error: moves end {:.2g} spacings from their nodes on average",
    "initial_cut_off": "the grid's box holds all but {:.2g} of the initial marginal",
    "target_cut_off": "the grid's box holds all but {:.2g} of the target",
}


def scope_title(solution: Solution) -> str:
    """What the solution is the optimum of."""
    if solution.scope == "continuous":
        return _SCOPES["continuous"]
    if solution.status == "failed" and not solution.diagnostics:
        return _SCOPES["grid"]  # it may have been stopped before the graph was built
    graph = solution.instance.graph
    lattice = graph.lattice
    if lattice is None:
        return "On the graph" if graph.layers[0].named else "On the points"
    if graph.fitted:
        return f"{_SCOPES['grid']}, fitted with up to {lattice.size:,} nodes in a layer"
    return f"{_SCOPES['grid']} of {' x '.join(map(str, lattice.shape))} nodes"


def value_cell(value: float | None, after: str = "") -> Number:
    return Number(lambda digits: number(value, digits) + after)


def bound_cell(value: float, upwards: bool, after: str = "") -> Number:
    """A bound that is rounded outwards, however many digits a table leaves it."""
    return Number(lambda digits: bound(value, upwards, digits) + after)


def result_table(results: Sequence[Solution]) -> Table:
    """Results of one scope. Bounds are rounded outwards; a * marks one that rests on a search."""
    repeats = len({each.formulation for each in results}) < len(results)
    header = ["formulation", "paper", "value", "lower", "upper", "status", "solver", "seconds"]
    rows = []
    for each in results:
        error = f" +- {each.error:.1g}" if each.error is not None else ""
        star = "*" * (each.rests_on_search and each.lower < math.inf)
        rows.append(
            [
                *(each.formulation, each.quantity, value_cell(each.value)),
                *(bound_cell(each.lower, False, star), bound_cell(each.upper, True)),
                *(each.status + error, each.solver, f"{sum(each.seconds.values()):.2f}"),
            ]
        )
    title = scope_title(results[0])
    if not repeats:
        return Table(title, header, rows, right=(2, 3, 4, 7), aside=(1, 6, 7))
    for row in (header, *rows):  # the solver is then part of a row's name
        row.insert(1, row.pop(6))
    return Table(title, header, rows, right=(3, 4, 5, 7), naming=2, aside=(2, 7))


def solver_matrix(comparison: Findings) -> Table | None:
    """The formulations that ran on several solvers: the status, and the seconds of each run.

    They are set against the solvers if that leaves no gap and fits a terminal, and else listed.
    """
    runs = Counter(each.formulation for each in comparison.results)
    results = [each for each in comparison.results if runs[each.formulation] > 1]
    if not results:
        return None
    solvers = list(dict.fromkeys(each.solver for each in results))
    cells: dict[str, dict[str, str]] = defaultdict(dict)
    listed = []
    for each in results:
        times = f"{each.seconds['build']:.2f} + {each.seconds['solve']:.2f}"
        cells[each.formulation][each.solver] = f"{each.status} {times}"
        listed.append([each.formulation, each.solver, each.status, times])
    title = "By solver (seconds to build + to solve)"
    if len(solvers) > _MOST_ACROSS or any(len(row) < len(solvers) for row in cells.values()):
        return Table(title, ["formulation", "solver", "status", "seconds"], listed, right=(3,))
    rows = [[name, *map(row.__getitem__, solvers)] for name, row in cells.items()]
    return Table(title, ["formulation", *solvers], rows)


def notes(comparison: Findings) -> list[str]:
    """Each warning once, with the formulations that gave it unless all of a scope did."""
    givers = defaultdict(list)
    for each in comparison.results:
        own = (
            [f"infeasible: {each.witness}"]
            if each.witness not in (None, comparison.witness)
            and (each.scope != "grid" or not splits_mass(each))
            else []
        )
        for warning in [*each.warnings, *own]:
            givers[warning].append(each)
    counts = Counter(each.scope for each in comparison.results)
    lines = []
    for warning, results in givers.items():
        names = ", ".join(dict.fromkeys(each.formulation for each in results))
        general = len(results) >= max(2, counts[results[0].scope])
        lines.append(warning if general else f"{names}: {warning}")
    lines += [
        each
        for each in comparison.optimum.warnings
        if each not in givers and comparison.optimum.sources.get("value")
    ]
    priced = [each for each in (comparison.optimum, *comparison.results) if each.prices]
    lines += price_lines(priced[0]) if priced else []
    lines += _shared_computations(comparison.results)
    for key, text in _GRID_FIGURES.items():
        figures = [s.diagnostics.get(key, 0.0) for s in comparison.results if s.scope == "grid"]
        if (largest := max(figures, default=0.0)) > 1e-9:
            lines.append(text.format(largest))
    return lines


def _shared_computations(results: Sequence[Solution]) -> list[str]:
    groups = defaultdict(list)
    for each in results:
        if each.inputs:
            groups[each.solver, each.inputs].append(each.formulation)
    return [
        f"{', '.join(names)}: one computation on {solver}, which was run once"
        for (solver, _), names in groups.items()
        if len(names) > 1
    ]


def continuous_bracket(comparison: Findings) -> tuple[float, float]:
    """The best certified lower and upper bound on the continuous optimum."""
    results = [each for each in comparison.results if each.scope == "continuous"]
    return (
        max((each.lower for each in results), default=-math.inf),
        min((each.upper for each in results), default=math.inf),
    )


def tables(comparison: Findings) -> list[Table]:
    """Everything below the headline, in reading order."""
    results = comparison.results
    groups = ([each for each in results if each.scope == scope] for scope in _SCOPES)
    found = [result_table(group) for group in groups if group]
    if (matrix := solver_matrix(comparison)) is not None:
        found.append(matrix)
    if (refinement := comparison.refinement) is not None:
        grids = [" x ".join(map(str, nodes)) for nodes in refinement.nodes]
        row = ["value", *map(value_cell, refinement.values)]
        found.append(Table("Under refinement", ["nodes", *grids], [row], range(1, len(row))))
    if comparison.checks:
        rows = [(check.claim, check_word(check), check.detail) for check in comparison.checks]
        found.append(Table("Checks", ("claim", "verdict", "detail"), rows))
    if comparison.skipped:
        by_reason = defaultdict(list)
        for each in comparison.skipped:
            by_reason[each.reason].append(each.formulation)
        lines = [
            (name, "the same" if index else reason)
            for reason, names in by_reason.items()
            for index, name in enumerate(names)
        ]
        found.append(Table("Skipped", ("formulation", "reason"), lines))
    return found


def comparison_text(comparison: Findings, width: int = WIDTH) -> str:
    parts = [table.text(width) for table in tables(comparison)]
    lines = notes(comparison)
    linked = [side for each in comparison.checks for side in each.link or ()]
    if symbols := symbol_words([*linked, *(each.quantity for each in comparison.results)]):
        lines.append(f"in the paper's symbols, {symbols}")
    if lines:
        parts.append("\n".join(["Notes", *(wrapped(line, width, "  - ") for line in lines)]))
    name = [wrapped(comparison.problem.name, width, "")] if comparison.problem.name else []
    return "\n\n".join(
        [
            *name,
            _optimum_text(comparison.optimum, width),
            *parts,
            wrapped(headline(comparison), width, ""),
        ]
    )


def comparison_markdown(comparison: Findings) -> str:
    parts = [f"**{markdown_text(_titled(comparison))}**", markdown_text(headline(comparison))]
    parts += [table.markdown() for table in tables(comparison)]
    parts.append("\n".join(f"- {markdown_text(line)}" for line in notes(comparison)))
    return "\n\n".join(parts).strip() + "\n"


def comparison_latex(comparison: Findings) -> str:
    parts = [rf"\noindent\textbf{{{latex_text(_titled(comparison))}}}\par\medskip"]
    parts.append(rf"\noindent {latex_text(headline(comparison))}\par\medskip")
    parts += [table.latex() for table in tables(comparison)]
    parts += [rf"\noindent Note: {latex_text(line)}\par" for line in notes(comparison)]
    return "\n\n".join(parts) + "\n"


def comparison_html(comparison: Findings) -> str:
    body = "".join(table.html() for table in tables(comparison))
    items = "".join(f"<li>{html.escape(line)}</li>" for line in notes(comparison))
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p><strong>{html.escape(_titled(comparison))}'
        f"</strong></p><p>{html.escape(headline(comparison))}</p>{body}<ul>{items}</ul></div>"
    )


def comparison_csv(comparison: Findings) -> str:
    keys = ("formulation", "quantity", "solver", "scope", "status", "value", "lower", "upper")
    keys += ("error", "rests_on_search", "iterations")  # type: ignore[assignment]
    phases = ("build", "solve", "certify")
    rows = [
        [
            comparison.problem.name,
            *(getattr(each, key) for key in keys),
            *map(each.seconds.get, phases),
        ]
        for each in comparison.results
    ]
    return csv_text(["problem", *keys, *(f"{phase}_seconds" for phase in phases)], rows)


def solution_text(solution: Solution, width: int = WIDTH) -> str:
    if solution.formulation == DEFAULT_ANSWER:
        status = f"  Status: {solution.status}, in {sum(solution.seconds.values()):.1f} s."
        notes = (wrapped(f"Note: {warning}", width, "") for warning in solution.warnings)
        readings = (wrapped(line, width, "  ") for line in dual_lines(solution))
        return "\n".join([_optimum_text(solution, width), status, *readings, *notes])
    lines = [result_table([solution]).text(width)]
    if solution.witness is not None:
        lines.append(wrapped(f"Infeasible: {solution.witness}", width, ""))
    lines += [wrapped(line, width, "") for line in (*mass_lines(solution), *dual_lines(solution))]
    if solution.diagnostics:
        figures = (
            f"{key.replace('_', ' ')} {value:.3g}" for key, value in solution.diagnostics.items()
        )
        lines.append(wrapped(f"Diagnostics: {', '.join(figures)}", width, ""))
    lines += [wrapped(f"Note: {warning}", width, "") for warning in solution.warnings]
    return "\n".join(lines)


def _optimum_text(answer: Solution, width: int) -> str:
    first, *others = optimum_lines(answer)
    return "\n".join([wrapped(first, width, ""), *(wrapped(each, width, "  ") for each in others)])


def _titled(comparison: Findings) -> str:
    """The problem's name, and its optimum."""
    first, *others = optimum_lines(comparison.optimum)
    name = comparison.problem.name
    return " ".join([*[f"{name}."] * bool(name), f"{first}.", *others])
