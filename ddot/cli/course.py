"""`ddot course`."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from ddot.cli import terminal
from ddot_model.errors import ProblemError

_SUFFIXES = (".py", ".ipynb")


def course(
    lesson: Annotated[
        str | None, typer.Argument(metavar="[N|all]", help="The lesson to copy, or all of them.")
    ] = None,
    notebook: Annotated[
        bool, typer.Option("--notebook", help="As a Jupyter notebook, not a script.")
    ] = False,
    solutions: Annotated[
        bool, typer.Option("--solutions", help="With the solutions of the exercises.")
    ] = False,
    output: Annotated[
        Path | None,
        typer.Option(metavar="PATH", help="A folder, or a .py or .ipynb file; by default here."),
    ] = None,
) -> None:
    """List the lessons of the course, or copy them out."""
    from ddot.course import lesson_files, lesson_name, lesson_text, lesson_title
    from ddot.display.tables import Table

    if lesson is None:
        if notebook or solutions or output:
            raise ProblemError("say which lesson to copy, as in: ddot course 1, or ddot course all")
        rows = [(str(int(name[:2])), lesson_title(name)) for name in lesson_files()]
        terminal.print_text(Table("", ("lesson", "title"), rows).text(terminal.width()))
        print("\nCopy one here with: ddot course N, or ddot course N --notebook")
        return
    from formulations.runtime.atomic import atomic_write

    names = list(lesson_files()) if lesson.lower() == "all" else [lesson_name(lesson)]
    place = output or Path()
    if place.suffix in _SUFFIXES and not place.is_dir():
        if len(names) > 1 or (notebook and place.suffix == ".py"):
            needed = "a folder" if len(names) > 1 else "a folder or an .ipynb file"
            raise ProblemError(f"--output: expected {needed}, got {place}")
        targets, notebook = [place], place.suffix == ".ipynb"
    else:
        ending = "_solutions" * solutions + _SUFFIXES[notebook]
        targets = [place / (name + ending) for name in names]
    kept = []
    for name, target in zip(names, targets, strict=True):
        content = lesson_text(name, notebook=notebook, solutions=solutions).encode()
        try:
            if target.exists() and target.read_bytes() != content:
                kept.append(str(target))
                continue
            target.parent.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise ProblemError(f"cannot write {target}: {error.strerror}") from None
        with atomic_write(target) as temporary:
            temporary.write_bytes(content)
        print(f"Wrote {target}")
    if kept:
        raise ProblemError(
            f"kept your version of {', '.join(kept)}; for a fresh copy choose a place with --output"
        )
    first = shlex.quote(str(targets[0]))
    print(f"Open {first} in Jupyter or VS Code." if notebook else f"Try: python {first}")
