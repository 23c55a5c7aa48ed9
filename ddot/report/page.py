"""One HTML file that needs no network, and no script but for its slider."""

import math
import os
from collections import Counter
from dataclasses import dataclass

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from ddot.checks.findings import Check, Findings
from ddot.display import summary
from ddot.display.glossary import SYMBOLS, claim_words
from ddot.display.tables import Table
from ddot.display.verdict import check_word, grid_words, needs_caution, optimum_lines, verdict_words
from ddot.explaining.explanation import explain
from ddot.report.figures import gallery
from ddot.report.recipe import recipe
from ddot.report.theorem import COUNTEREXAMPLE, chains, counterexample, optima
from ddot_model.graph_problem import GraphProblem
from ddot_model.statement import problem_html
from formulations.registry import formulation_names
from formulations.runtime.atomic import atomic_write, check_writable

#: Explaining a formulation builds its program again, which is left out if it took longer.
_LONGEST_BUILD = 2.0
_MEANINGS = {
    "holds": "The problem was posed and solved in several ways, and the results "
    "agree as the theory says they must, within the stated tolerances.",
    "violated": "Certified bounds contradict a relation that should hold.",
    "inconclusive": "Nothing is contradicted, but not every relation could be confirmed.",
    "infeasible": "The initial measure cannot be steered to the target.",
}


@dataclass(frozen=True)
class _Programs:
    """How the problem becomes each formulation, and the formulations that are left out."""

    html: Markup
    left_out: list[str]


def write_report(comparison: Findings, path: str | os.PathLike[str]) -> None:
    """Write the report to `path`, whole or not at all."""
    check_writable(path)
    page = report_html(comparison)
    with atomic_write(path) as draft:
        draft.write_text(page, "utf-8", errors="replace")


def report_html(comparison: Findings) -> str:
    """The report's text. Only what is marked as Markup here escapes being escaped."""
    templates = Environment(
        loader=PackageLoader("ddot.report", "templates"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    results, checks = comparison.results, comparison.checks
    scopes = [[each for each in results if each.scope == scope] for scope in ("continuous", "grid")]
    refuted = counterexample(comparison)

    def word(check: Check) -> str:
        return COUNTEREXAMPLE if check is refuted else check_word(check)

    templates.filters["filled"] = _filled
    return templates.get_template("page.html.j2").render(
        comparison=comparison,
        title=comparison.problem.name or "Transport problem",
        meaning=_MEANINGS[comparison.verdict],
        answer=optimum_lines(comparison.optimum),
        verdict_words=verdict_words(comparison),
        grid_words=grid_words(comparison),
        caution=needs_caution(comparison),
        check_word=word,
        claim_words=claim_words,
        symbols=SYMBOLS,
        refuted=refuted,
        tally=Counter(sorted(map(word, checks))),
        troubles=[each for each in checks if each.verdict in ("violated", "inconclusive")],
        optima=optima(comparison),
        problem=Markup(problem_html(comparison.problem)),
        chains=chains(comparison),
        results=[summary.result_table(group) for group in scopes if group],
        searched=any(each.rests_on_search and each.lower < math.inf for each in results),
        matrix=summary.solver_matrix(comparison),
        notes=summary.notes(comparison),
        gallery=gallery(comparison),
        programs=_programs(comparison),
        recipe=recipe(comparison),
    )


def _filled(table: Table) -> Table:
    """The table with nothing in place of a dash, and without the columns that are then empty."""
    kept = [i for i in range(len(table.header)) if any(row[i] != "-" for row in table.rows)]
    rows = [["" if row[i] == "-" else row[i] for i in kept] for row in table.rows]
    right = [place for place, i in enumerate(kept) if i in table.right]
    return Table(table.title, [table.header[i] for i in kept], rows, right)


def _programs(comparison: Findings) -> _Programs:
    quick = [
        each
        for each in comparison.results
        if each.status not in ("failed", "infeasible")
        and each.seconds["build"] < _LONGEST_BUILD
        and each.formulation in formulation_names()
    ]
    names = list(dict.fromkeys(each.formulation for each in quick))
    settings = {key: x for each in quick for key, x in each.settings.items() if key == "degree"}
    grid = None if isinstance(comparison.problem, GraphProblem) else comparison.grid
    try:
        html = names and explain(comparison.problem, names, grid=grid, **settings)._repr_html_()
    except Exception as error:  # say, too large to write out; the numbers must still be saved
        html, names = Markup("<p>They could not be written out: {}</p>").format(error), []
    ran = dict.fromkeys(each.formulation for each in comparison.results)
    return _Programs(Markup(html or ""), [name for name in ran if name not in names])
