"""`ddot check`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from ddot.cli import options, terminal
from ddot_model.errors import located


def check(
    file: Annotated[
        Path, typer.Argument(metavar="PROBLEM", help="A TOML problem file.", show_default=False)
    ],
    answer: Annotated[
        Path,
        typer.Argument(
            metavar="ANSWER",
            help="A TOML file with your flow, coupling or value_functions.",
            show_default=False,
        ),
    ],
    grid: options.GridNodes = None,
    assignments: options.Assignments = None,
    json: options.Json = False,
) -> None:
    """Grade your own flow, coupling or value functions."""
    from ddot.grading import checking
    from ddot.grading.answer_file import read_answer
    from ddot.grading.network import Network
    from formulations.core.instance import Instance

    problem, nodes = options.load_problem(file, assignments), options.grid_nodes(grid)
    parts, notes = read_answer(answer)
    for note in notes:
        print(f"ddot: {note}", file=sys.stderr)
    with terminal.working():
        with located(str(file)):
            network = Network.of(Instance.of(problem, nodes))
        with located(str(answer)):
            grade = checking.check_on(network, **parts)
    terminal.print_result(grade.to_dict() if json else str(grade), None, False)
    raise typer.Exit(1 if grade.violations else 0)
