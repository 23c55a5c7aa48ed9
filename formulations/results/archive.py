"""The container of a saved result: an .npz file of plain arrays, one of which holds JSON.

The member "ddot" is UTF-8 text: {"format": 1, "kind": ..., "content": ...}. Within the content,
an object with a single key that starts with "$" stands for what JSON cannot say:

    {"$array": name}    the member of that name
    {"$float": "inf"}   also "-inf" and "nan"
    {"$tuple": [...]}
    {"$pairs": [...]}   a mapping with keys that are not text, or that start with "$"
"""

import io
import json
import math
import os
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ddot_model.errors import DdotError, ProblemError, Unavailable
from formulations.runtime.atomic import atomic_write
from formulations.runtime.memory import require_memory

#: Raise it whenever a file gains something that an earlier release would misread or drop.
#: A file is marked with the lowest format that holds its content.
FORMAT = 3
_HEADER = "ddot"


def write_archive(
    path: str | os.PathLike[str], kind: str, content: Mapping[str, Any], version: int = 1
) -> None:
    """Write nested mappings, lists, numbers, text and arrays to exactly `path`."""
    arrays: dict[str, Any] = {}
    header = {"format": version, "kind": kind, "content": packed(content, arrays)}
    arrays[_HEADER] = np.frombuffer(json.dumps(header, allow_nan=False).encode(), np.uint8)
    with atomic_write(path) as draft, draft.open("wb") as file:
        np.savez(file, **arrays)


@contextmanager
def read_archive(path: str | os.PathLike[str]) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield the kind and the content. If the block cannot make sense of them, that is damage."""
    try:
        data = Path(path).expanduser().open("rb")
    except OSError as error:
        raise ProblemError(f"{path}: cannot be read: {error.strerror}") from None
    try:
        with data:
            found = _contents(data)
        yield found
    except DdotError as error:
        raise type(error)(f"{path}: {error}") from None
    except Exception as error:  # zipfile, zlib, NumPy and JSON each have several of their own
        raise ProblemError(
            f"{path}: the file is damaged or incomplete ({type(error).__name__}: {error!s:.200}); "
            "copy or save it again"
        ) from None


def packed(value: Any, arrays: dict[str, Any], place: str = "") -> Any:
    """`value` as strict JSON, with its arrays moved into `arrays`."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"$float": str(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        name = f"{len(arrays)}_{place if place.isascii() and place.isidentifier() else 'array'}"
        arrays[name] = value
        return {"$array": name}
    if isinstance(value, list | tuple):
        items = [packed(each, arrays, place) for each in value]
        return items if isinstance(value, list) else {"$tuple": items}
    if not isinstance(value, Mapping):
        raise Unavailable(f"{place}: only numbers, text and arrays of them can be saved")
    if all(isinstance(key, str) and not key.startswith("$") for key in value):
        return {key: packed(each, arrays, key) for key, each in value.items()}
    return {"$pairs": packed([*map(list, value.items())], arrays, place)}


def unpacked(text: str | bytes, arrays: Mapping[str, Any]) -> Any:
    """The value behind JSON text that came from `packed`."""
    readers: dict[str, Any] = {
        "$array": arrays.__getitem__,
        "$float": float,
        "$tuple": tuple,
        "$pairs": dict,
    }

    def restored(table: dict[str, Any]) -> Any:
        key = next(iter(table), None)
        return readers[key](table[key]) if key in readers else table

    return json.loads(text, object_hook=restored)


def _contents(data: io.BufferedReader) -> tuple[str, dict[str, Any]]:
    foreign = ProblemError("not a saved ddot result; those come from save() or from --output")
    if data.read(2) != b"PK":
        raise foreign
    with zipfile.ZipFile(data) as archive:
        if f"{_HEADER}.npy" not in archive.namelist():
            raise foreign
        size = sum(member.file_size for member in archive.infolist())
        require_memory(2.0 * size, "reading it", "open it on a larger machine")
        text = _member(archive, f"{_HEADER}.npy").tobytes()
        header = json.loads(text)
        if header["format"] > FORMAT:
            raise Unavailable(
                f"it has format {header['format']}, and this release of ddot reads up to format "
                f"{FORMAT}; upgrade ddot"
            )
        arrays = {name.removesuffix(".npy"): _member(archive, name) for name in archive.namelist()}
    return header["kind"], unpacked(text, arrays)["content"]


def _member(archive: zipfile.ZipFile, name: str) -> Any:
    # Reading the member to its end is what makes zipfile verify its checksum.
    return np.lib.format.read_array(io.BytesIO(archive.read(name)), allow_pickle=False)
