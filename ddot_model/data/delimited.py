"""Tables in text files: CSV, TSV and plain columns."""

import csv
import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress

from ddot_model import limits
from ddot_model.data.columns import Columns, headings, names_all
from ddot_model.data.numbers import is_number, to_numbers
from ddot_model.data.table import (
    Row,
    filled,
    find_header,
    has_numbers,
    is_comment,
    left_out,
    to_points,
    top_rows,
)
from ddot_model.errors import ProblemError, shown
from ddot_model.marginals.simple import Points
from ddot_model.values import Floats

SPACES = " "
#: The delimiter of a file with one column: a character that text files do not hold.
_NONE = "\0"
# In order of precedence: a comma beside any of the others is a decimal mark.
_DELIMITERS = ("\t", ";", "|", ",", SPACES, _NONE)
_DECLARED = re.compile(r'"?sep=(.)"?\W*', re.IGNORECASE)  # Excel's first line
_WORD = re.compile(r'"((?:[^"]|"")*+)"|([^ \t]+(?: [(\[][^\d)\]][^)\]]*[)\]])?)')


def read_text_table(
    text: str,
    names: Sequence[str],
    columns: Columns,
    delimiter: str | None,
    decimal: str | None,
    skip: Collection[int],
) -> Points:
    """The points in a text table, leaving out the lines `skip`."""
    lines, delimiter = _lines(text, delimiter, skip)
    delimiter = delimiter or _detect(_folded(lines, _DELIMITERS)[0], names, columns, decimal)
    folded, inner = _folded(lines, (SPACES, "\t") if delimiter == SPACES else (delimiter,))
    rows = _rows(folded, delimiter)
    points = to_points(
        (row for row in rows if row[0] not in inner) if inner else rows,
        names,
        columns,
        decimal,
        unit="line",
        usual="," if delimiter == ";" else ".",
        aligned=delimiter == SPACES,
    )
    # Two stray quotes also make a cell, so what looks like a row in one is pointed out.
    doubtful = [line for line in sorted(inner) if _is_like_row(lines[line - 1], delimiter)]
    return points.noting(*left_out(doubtful, "part of a quoted cell", "line"))


def read_text_matrix(
    text: str, delimiter: str | None, decimal: str | None, skip: Collection[int]
) -> tuple[Floats, list[str]]:
    """The numbers of a table without headings, and notes on how they were read."""
    lines, delimiter = _lines(text, delimiter, skip)
    lines = ["" if not line or is_comment([line]) else line for line in lines]
    if delimiter is None:
        # A comma that is the decimal mark sets no cells apart.
        usable = [each for each in _DELIMITERS[:4] if each != decimal]
        last = next((line for line in reversed(lines) if any(map(str.isdigit, line))), "").strip()
        delimiter = next((each for each in usable if each in last), SPACES)
    every = list(_rows(lines, delimiter))
    rows = [row for row in every if filled(row[1])]
    if not rows:
        raise ProblemError("it holds no rows of numbers")
    # Spreadsheets pad a table with empty columns, and some programs end each line with a delimiter.
    width = max(len(cells) for _, cells in rows)
    used = [j for j in range(width) if any(filled(cells[j : j + 1]) for _, cells in rows)]
    for line, cells in rows:
        if not any(map(is_number, cells)):
            raise ProblemError(f"line {line} holds no number; leave it out with skip = [{line}]")
        if len(cells) <= used[-1]:
            raise ProblemError(f"line {line} has {len(cells)} cells, and others {used[-1] + 1}")
    first, count = used[0], used[-1] + 1 - used[0]
    numbers, notes = to_numbers(
        [cell for _, cells in rows for cell in cells[first : first + count]],
        lambda index: f"line {rows[index // count][0]}, column {first + index % count + 1}",
        decimal,
        "," if delimiter == ";" else ".",
    )
    # Unlike in a list of points, leaving out a row or a column moves the others.
    if count < width or any(len(cells) > 1 and not filled(cells) for _, cells in every):
        notes.append(f"empty cells are left out, which leaves {len(rows)} x {count} numbers")
    if count > 2 and len(rows) > 1 and (numbers[:count] == range(count)).all():
        line = rows[0][0]
        notes.append(f"line {line} is read as masses; if it numbers the columns, skip = [{line}]")
    return numbers.reshape(-1, count), notes


def _lines(text: str, delimiter: str | None, skip: Collection[int]) -> tuple[list[str], str | None]:
    """The lines, empty where they are left out, and the delimiter if it is given or declared."""
    if text.count("\n") > 2 * limits.DATA_ROWS:
        raise ProblemError(f"it has more rows than the limit of {limits.DATA_ROWS:,}")
    lines = text.split("\n")
    if len(longest := max(lines, key=len)) > limits.LINE_CHARACTERS:
        raise ProblemError(
            f"line {lines.index(longest) + 1} is longer than {limits.LINE_CHARACTERS:,} "
            "characters; each point needs a line of its own"
        )
    if declared := _DECLARED.fullmatch(lines[0]):
        delimiter, lines[0] = delimiter or declared[1], ""
    if lines[0].startswith("```"):  # pasted from Markdown
        lines = ["" if line.startswith("```") else line for line in lines]
    for line in skip:
        lines[line - 1 : line] = [""]
    return lines, delimiter


def _folded(lines: list[str], delimiters: Sequence[str]) -> tuple[list[str], set[int]]:
    """The lines with each quoted cell on one line, and the numbers of those that this empties."""
    if not any(line.count('"') % 2 for line in lines):
        return lines, set()
    ends = re.escape("\n" + "".join(delimiters))
    quoted = re.compile(rf'(?<![^{ends}]) {{0,8}}"(?:[^"]++|"")*+"(?= {{0,8}}(?:[{ends}]|\Z))')
    folded, inner = list[str](), set[int]()
    # Decoding has left no carriage returns, so they can mark the line ends within cells.
    for row in quoted.sub(lambda cell: cell[0].replace("\n", "\r"), "\n".join(lines)).split("\n"):
        folded.append(row.replace("\r", "\v"))
        for _ in range(row.count("\r")):
            folded.append("")
            inner.add(len(folded))
    return folded, inner


def _is_like_row(line: str, delimiter: str, width: int = 1) -> bool:
    cells = line.partition('"')[0].split(delimiter)
    return len(cells) >= width and any(map(is_number, cells[:-1] or cells))


def _rows(lines: Sequence[str], delimiter: str) -> Iterator[Row]:
    if delimiter == SPACES:
        yield from enumerate(map(_words, lines), 1)
        return
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            # Cells that are quoted properly are on one line by now.
            if reader.line_num > line and any(
                _is_like_row(each, delimiter, len(cells)) for each in lines[line : reader.line_num]
            ):
                raise ProblemError(
                    f"line {line}: a quote is not closed, and takes in the rows below"
                )
            yield line, cells
            line = reader.line_num + 1
    except csv.Error:
        raise ProblemError(f"line {line}: a cell is too long, or a quote is not closed") from None


def _words(line: str) -> list[str]:
    if line.isascii() and '"' not in line and "(" not in line and "[" not in line:
        words = line.split()
    else:
        words = [quoted or bare for quoted, bare in _WORD.findall(line)]
    # numpy.savetxt writes the header as a comment, "# x y".
    return [words[0] + words[1], *words[2:]] if words[1:] and words[0] in "#%" else words


def _head(lines: Sequence[str], delimiter: str) -> list[Row]:
    head: list[Row] = []
    with suppress(ProblemError):  # raised again if this delimiter is chosen
        head.extend(top_rows(_rows(lines, delimiter)))
    return head


def _detect(
    lines: Sequence[str], names: Sequence[str], columns: Columns, decimal: str | None
) -> str:
    """The delimiter that reveals the header, or else the one that reveals rows of numbers."""
    wanted = headings(names, columns)
    heads = {delimiter: _head(lines, delimiter) for delimiter in _DELIMITERS}
    headers = {}
    for delimiter, head in heads.items():
        if (found := find_header(head, wanted)) is not None:
            line, header = head[found]
            below = next((cells for _, cells in head[found + 1 :] if has_numbers(cells)), ())
            # The words of a title are no header.
            fits = delimiter != SPACES or len(below) - len(header) in (0, 1)
            if fits and (len(header) > 1 or (below and delimiter == _NONE)):
                headers[delimiter] = line
    if headers:
        return max(headers, key=headers.__getitem__)

    counts = {
        delimiter: sum(len(cells) > 1 and _numeric(cells) for _, cells in head)
        for delimiter, head in heads.items()
    }
    whole = [(line, cells) for line, cells in heads[_NONE] if _numeric(cells)]
    width = len(columns if isinstance(columns, list | tuple) else names)
    fitting = {
        delimiter: sum(len(cells) == width and all(map(is_number, cells)) for _, cells in head)
        for delimiter, head in heads.items()
    }
    delimiter = max(counts, key=lambda each: (counts[each], fitting[each]))
    if not counts[delimiter] or (delimiter == decimal and whole):
        return _NONE
    if delimiter in (",", SPACES) and len(whole) >= counts[delimiter] and len(names) == 1:
        return _one_column_or_two(heads[_NONE], whole, delimiter, columns, decimal)
    return delimiter


def _numeric(cells: Sequence[str]) -> bool:
    return has_numbers(cells) and 2 * sum(map(is_number, cells)) >= len(filled(cells))


def _one_column_or_two(
    head: list[Row], numbers: list[Row], delimiter: str, columns: Columns, decimal: str | None
) -> str:
    """Settle whether lines such as 1,5 are one number or two."""
    if isinstance(columns, list | tuple):
        return delimiter if len(columns) > 1 else _NONE
    above = [cells[0] for line, cells in head if line < numbers[0][0]]
    if (
        above
        and delimiter in above[-1].strip()
        and names_all(above[-1].split(delimiter), ["weight"])
    ):
        return delimiter
    split = [(line, cells[0]) for line, cells in numbers if delimiter in cells[0].strip()]
    if decimal or len(split) < len(numbers) or (above and delimiter not in above[-1]):
        return _NONE
    raise ProblemError(
        f"line {split[0][0]}: {shown(split[0][1])} may be one number or two columns; say which "
        f'with decimal = "," or with columns = ["...", "weight"]'
    )
