"""An answer in a TOML file, whose keys are the arguments of `check`."""

from pathlib import Path
from typing import Any

from ddot_model import limits
from ddot_model.data.text import read_bytes
from ddot_model.errors import ProblemError, located, unknown
from ddot_model.files.toml_text import read_toml

_KEYS = ("flow", "coupling", "value_functions")


def read_answer(path: Path) -> tuple[dict[str, Any], list[str]]:
    """The parts of the answer, and notes on how the file was read."""
    with located(str(path)):
        document, notes = read_toml(read_bytes(path, limits.PROBLEM_FILE_BYTES))
        for key in document:
            if key not in _KEYS:
                raise ProblemError(unknown("key", key, _KEYS))
    return document, [note.replace("problem file", "answer file") for note in notes]
