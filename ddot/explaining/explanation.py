"""`ddot.explain`."""

from collections.abc import Sequence
from typing import Any

from ddot.display.tables import Table
from ddot.explaining import in_the_continuum, on_the_graph
from ddot.explaining.document import Block, Display, Explanation, Section
from ddot.explaining.proofs import Proofs
from ddot.explaining.terms import term_blocks
from ddot.selection import check_settings, chosen_formulations, own_settings
from ddot_model.errors import Unavailable
from ddot_model.features import is_classical
from ddot_model.graph_problem import AnyProblem, GraphProblem
from ddot_model.grid import Counts, Grid
from ddot_model.statement import graph_lines, problem_lines
from formulations.core.formulation import Formulation
from formulations.core.instance import Instance
from formulations.fitting.default_grid import with_default_grid, with_plain_grid
from formulations.pipeline import Request, prepare
from formulations.solvers.priced.solving import CONIC_SOLVER, is_curved
from formulations.solvers.registry import accepts

_TOPICS = on_the_graph.TOPICS | in_the_continuum.TOPICS
_MOST_ARCS = 5_000_000
#: The formulations whose formulas are shown without the terms that a problem may add.
_SHOWN_PLAIN = _TOPICS.keys() - {"bellman-lp"}
_ADDITIONS = (
    "The formulas below are for two exact marginals and nothing besides. The program that is "
    "solved also has the terms of the section on what this problem adds to Theorem 1."
)


def explain(
    problem: AnyProblem,
    formulations: Sequence[str] | str | None = None,
    *,
    grid: Grid | Counts | None = None,
    exact: bool = False,
    **settings: Any,
) -> Explanation:
    """Show how the problem becomes each formulation that applies, or each of those named.

    The result prints as text, renders in a notebook, and has `to_latex` and `to_markdown`.
    With `exact` it ends with what `prove` and `derive` find.
    """
    instance, (chosen, named) = Instance.of(problem, grid), chosen_formulations(formulations)
    check_settings(chosen, settings)
    proofs = Proofs.of(instance).sections() if exact else ()
    sections, left_out = [_problem_section(instance.problem)], []
    if not is_classical(instance.problem):
        sections.append(Section("What it adds to Theorem 1", term_blocks(instance.problem)))
    gridded = None
    for formulation in chosen:
        try:
            formulation.require(instance)
            if formulation.scope == "grid" and gridded is None:
                # The exact proofs are about the plain grid, and so must the programs be.
                gridded = (with_plain_grid if exact else _with_small_grid)(instance)
                sections.append(Section("The staged graph", on_the_graph.graph_blocks(gridded)))
            own = gridded if gridded and formulation.scope == "grid" else instance
            blocks = _blocks(own, formulation, own_settings(formulation, settings))
        except Unavailable as error:
            if named:
                raise Unavailable(f"{formulation.name}: {error}") from None
            left_out.append((formulation.name, str(error)))
        else:
            riccati = formulation.name == "gaussian-closed-form" and instance.problem.target is None
            plain = formulation.name in _SHOWN_PLAIN and not riccati
            if plain and not is_classical(instance.problem):
                blocks.insert(0, _ADDITIONS)
            sections.append(Section(f"{formulation.name}: {formulation.quantity}", blocks))
    if left_out:
        sections.append(Section("Left out", [Table("", ("formulation", "reason"), left_out)]))
    return Explanation((*sections, *proofs))


def _with_small_grid(instance: Instance) -> Instance:
    return with_default_grid(instance, Request().run("multiscale"))


def _problem_section(problem: AnyProblem) -> Section:
    blocks: list[Block] = [Display(problem_lines(problem))]
    if isinstance(problem, GraphProblem):
        blocks += [f"{label.capitalize()}: {text}." for label, text in graph_lines(problem)]
    return Section(f"The problem: {problem.name}" if problem.name else "The problem", blocks)


def _blocks(instance: Instance, formulation: Formulation, settings: dict[str, Any]) -> list[Block]:
    if formulation.name not in _TOPICS:
        return [f"It was added from outside ddot, and computes {formulation.quantity}."]
    topic = _TOPICS[formulation.name]
    if formulation.scope == "grid" and formulation.model is None:
        return topic(instance, None)  # a method on the graph has no program to show
    if formulation.scope == "grid" and instance.graph.witness is not None:
        raise Unavailable("the problem is infeasible, so its program is not built")
    if formulation.scope == "grid" and instance.graph.size > _MOST_ARCS:
        raise Unavailable("its program is too large to write out; use a smaller grid")
    solver = None
    if accepts(formulation, "highs"):  # naming a general solver has the program written out
        solver = CONIC_SOLVER if is_curved(instance.graph) else "highs"
        solver = solver if instance.graph.has_pair_costs or formulation.quantity != "C1" else None
    instance, run = prepare(instance, formulation, Request(solver, settings=settings))
    return topic(instance, formulation.build(instance, run))
