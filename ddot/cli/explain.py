"""`ddot explain`."""

from pathlib import Path
from typing import Annotated

import typer

from ddot.cli import options, terminal
from ddot_model.errors import ProblemError, located

_FORMATS = {".txt": "to_text", ".tex": "to_latex", ".md": "to_markdown"}
_FILE_WIDTH = 80


def explain(
    file: options.File,
    formulations: Annotated[
        str | None,
        typer.Option("--formulations", "--formulation", metavar="A,B", help="Only these."),
    ] = None,
    exact: options.Exact = False,
    latex: Annotated[bool, typer.Option("--latex", help="Print a LaTeX document.")] = False,
    output: Annotated[
        Path | None, typer.Option(metavar="OUT", help="Write it to a .txt, .tex or .md file.")
    ] = None,
    grid: options.GridNodes = None,
    assignments: options.Assignments = None,
    degree: options.Degree = None,
) -> None:
    """Show how the problem becomes each formulation."""
    from ddot.explaining import explanation
    from formulations.runtime.atomic import atomic_write

    problem, nodes = options.load_problem(file, assignments), options.grid_nodes(grid)
    if output is not None and output.suffix.lower() not in _FORMATS:
        raise ProblemError(f"--output: {output.name} must end in {', '.join(_FORMATS)}")
    with terminal.working(), located(str(file)):
        settings = options.given(degree=degree)
        result = explanation.explain(problem, formulations, grid=nodes, exact=exact, **settings)
    if output is None:
        print(result.to_latex() if latex else result)
        return
    with atomic_write(output) as temporary:
        method = "to_latex" if latex else _FORMATS[output.suffix.lower()]
        # A file does not depend on the terminal that wrote it.
        text = result.to_text(_FILE_WIDTH) if method == "to_text" else getattr(result, method)()
        temporary.write_text(text.rstrip() + "\n", "utf-8")
