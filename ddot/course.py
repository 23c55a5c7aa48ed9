"""The lessons that come with the package, as scripts or as notebooks.

A lesson is one script in percent format. Its cells that are tagged "solution" answer the exercises.
"""

from itertools import groupby
from pathlib import Path
from typing import Any

from ddot_model.errors import ProblemError, unknown

_KERNEL = {"name": "python3", "display_name": "Python 3", "language": "python"}


def lesson_files() -> dict[str, Path]:
    """The source of each lesson, in order, by a name such as "01_duality_by_hand"."""
    return {path.stem: path for path in sorted((Path(__file__).parent / "lessons").glob("*.py"))}


def lesson_name(wanted: str) -> str:
    """The name of the lesson with this number or name."""
    names = lesson_files()
    for name in names:
        if wanted.zfill(2) == name[:2] or wanted.removesuffix(".py") == name:
            return name
    if wanted.isdecimal():
        raise ProblemError(f"there is no lesson {wanted[:20]}; they run from 1 to {len(names)}")
    raise ProblemError(unknown("lesson", wanted, [*names, "all"]))


def lesson_title(name: str) -> str:
    """The first heading, without its number."""
    return lesson_files()[name].read_text("utf-8").splitlines()[1].partition(". ")[2]


def lesson_text(name: str, *, notebook: bool, solutions: bool) -> str:
    """A lesson as a script or a notebook. Without `solutions`, an empty cell stands for each."""
    import jupytext

    lesson = jupytext.reads(lesson_files()[lesson_name(name)].read_text("utf-8"), "py:percent")
    if not solutions:
        cells: list[Any] = []
        for hidden, run in groupby(
            lesson.cells, lambda c: "solution" in c.metadata.get("tags", ())
        ):
            cells += jupytext.reads("# %%\n# Your answer:\n", "py:percent").cells if hidden else run
        lesson.cells = cells
    if not notebook:
        return str(jupytext.writes(lesson, "py:percent"))
    lesson.metadata = {"kernelspec": _KERNEL}
    for number, cell in enumerate(lesson.cells):
        cell.id = f"cell-{number}"  # random ones would make each copy look like a changed file
        cell.metadata.pop("lines_to_next_cell", None)
    return str(jupytext.writes(lesson, "ipynb")).rstrip() + "\n"
