"""A problem's ends and side constraints, put on its staged graph."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ddot_model.errors import ProblemError, Unavailable
from ddot_model.graph_problem import AnyProblem
from ddot_model.values import Floats
from formulations.graph.sides import Rows, Sides
from formulations.graph.staged import StagedGraph


def with_terms(
    graph: StagedGraph, problem: AnyProblem, terminal: Floats | None, rows: Sequence[Rows | None]
) -> StagedGraph:
    """The graph, whose marginals come with the mass 1, in the problem's own amounts and terms.

    A terminal cost of inf bars the node.
    """
    ends = []
    for match, masses in zip(problem.matches, (graph.initial, graph.target), strict=True):
        if match.kind == "covariance-at-most":
            raise Unavailable("a grid cannot bound a covariance, as gaussian-sdp can")
        if match.kind == "free":
            masses = np.ones(len(masses))
        ends.append(
            masses if match.kind in ("exact", "free") else masses * (match.total / problem.mass)
        )
    if terminal is not None:
        barred = (terminal == np.inf) & (ends[1] > 0)
        if barred.any() and problem.matches[1].kind in ("exact", "kl"):
            place = graph.layers[-1].describe(np.flatnonzero(barred)[:1])
            raise ProblemError(
                f"terminal_cost: it is infinite at {place}, where the target has mass"
            )
        ends[1] = np.where(barred, 0.0, ends[1])
        terminal = np.where(ends[1] > 0, terminal, 0.0)
    return replace(
        graph,
        initial=ends[0],
        target=ends[1],
        matches=problem.matches,
        whole=problem.mass_is_fixed,
        mass=problem.mass,
        terminal=terminal,
        sides=Sides([each for each in rows if each is not None]),
        entropy=problem.entropy,
    )
