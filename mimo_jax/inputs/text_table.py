"""A matrix of numbers from a text file, as spreadsheets, pandas and MATLAB save one."""

import csv
import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from mimo_jax.scenario.errors import InputError
from mimo_jax.scenario.quantities import tidy

_EXPONENT = r"(?:[eEdD][+-]?\d+)?"
_POINT = re.compile(rf"[+-]?(?:(?:\d+\.?\d*|\.\d+){_EXPONENT}|inf|infinity|nan)", re.ASCII | re.IGNORECASE)
_COMMA = re.compile(rf"[+-]?(?:\d*|\d{{1,3}}(?:\.\d{{3}})+),\d+{_EXPONENT}", re.ASCII)


class _Row(NamedTuple):
    line: int
    cells: list[str]


def _is_number(cell: str) -> bool:
    return bool(_POINT.fullmatch(cell) or _COMMA.fullmatch(cell))


def _delimiter(lines: list[str]) -> str:
    """Judged by the lines that are richest in digits, which titles and headers are not."""
    sample = sorted(lines, key=lambda line: sum(c.isdigit() for c in line) / len(line))[len(lines) // 2 :]
    unquoted = [re.sub(r'"[^"]*"', "0", line) for line in sample]
    for mark in "\t;|":
        if 2 * sum(mark in line for line in unquoted) > len(unquoted):
            return mark
    spaced = all(
        len(words := line.split()) > 1 and all(map(_is_number, words[1:])) and words[0][-1] != "," for line in unquoted
    )
    return "," if any("," in line for line in unquoted) and not spaced else " "


def _rows(text: str) -> list[_Row]:
    lines = {
        number: line
        for number, line in enumerate(text.split("\n"), 1)
        if line.strip() and not re.match(r'\s*"?(#(?![A-Z/0]+[!?]|N/A)|%|sep=)', line)
    }
    mark = _delimiter(list(lines.values())) if lines else ","
    rows = []
    for number, line in lines.items():
        try:
            cells = next(csv.reader([tidy(line) if mark == " " else line], delimiter=mark, skipinitialspace=True))
        except csv.Error as error:
            raise InputError(f"line {number} cannot be read: {error}") from None
        rows.append(_Row(number, [tidy(cell).lstrip("'") for cell in cells]))
    rows = [row for row in rows if any(row.cells)]
    # Spreadsheets pad with empty columns on either side.
    used = sorted({place for row in rows for place, cell in enumerate(row.cells) if cell})
    return [_Row(line, [cells[place] for place in used if place < len(cells)]) for line, cells in rows]


def _counts_up(cells: list[str]) -> bool:
    return any(cells == [str(first + step) for step in range(len(cells))] for first in (0, 1))


def _without_text_columns(body: list[_Row]) -> list[_Row]:
    """Labels and remarks, on whichever side they stand."""
    numeric = {place for row in body for place, cell in enumerate(row.cells) if _is_number(cell)}
    return [_Row(line, [cell for place, cell in enumerate(cells) if place in numeric]) for line, cells in body]


def _body(rows: list[_Row]) -> list[_Row]:
    """The rows of numbers, without the titles, headers, labels and notes around them."""
    counts = [sum(map(_is_number, row.cells)) for row in rows]
    if not any(counts):
        raise InputError("it holds no numbers")
    widths = Counter(len(row.cells) for row, count in zip(rows, counts, strict=True) if 2 * count >= max(counts))
    width = max(widths, key=lambda width: (widths[width], width))
    numeric = [
        place
        for place, count in enumerate(counts)
        if 2 * count > max(counts)
        or (2 * count == max(counts) and _is_number(rows[place].cells[0]) and len(rows[place].cells) == width)
    ]
    # A short last row of nothing but numbers is a cut one, not a note.
    last = max(numeric + [place for place, row in enumerate(rows) if all(map(_is_number, filter(None, row.cells)))])
    body = rows[numeric[0] : last + 1]
    head = body[0].cells
    labelled = any(not _is_number(row.cells[0]) for row in body[1:]) or (len(body) == 1 and not _is_number(head[0]))
    if len(body) > 1 and (_counts_up(head[1:]) or _counts_up(head) and len(head) < width):
        # Numbered columns under a corner that is no number, as pandas writes them.
        index = [row.cells[0] for row in body[1:]]
        if (len(head) < width or not _is_number(head[0])) and len(body) == width and (labelled or _counts_up(index)):
            return [_Row(line, cells[1:]) for line, cells in body[1:]]
    body = _without_text_columns(body)
    if len(body) == len(body[0].cells) + 1 and _counts_up(body[0].cells):
        return body[1:]
    if len(body) + 1 == len(body[0].cells) and _counts_up([row.cells[0] for row in body if row.cells]):
        return [_Row(line, cells[1:]) for line, cells in body]
    return body


def read_matrix(text: str, name: str) -> np.ndarray:
    """The numbers in `text`. `name` is what messages call them."""
    body = _body(_rows(text))
    width = max(len(row.cells) for row in body)
    marks: dict[str, int] = {}
    matrix = np.empty((len(body), width))
    for place, (line, cells) in enumerate(body):
        if len(cells) < width:
            raise InputError(
                f"{name}[{place}, {len(cells)}] is missing: line {line} has {len(cells)} values, not {width}"
            )
        for column, cell in enumerate(cells):
            if not _is_number(cell):
                fault = "is empty" if not cell else f"is {cell!r:.40}, which is not a real number"
                raise InputError(f"{name}[{place}, {column}] on line {line} {fault}")
            if "," in cell:
                marks.setdefault(",", line)
                cell = cell.replace(".", "").replace(",", ".")
            elif "." in cell:
                marks.setdefault(".", line)
            matrix[place, column] = float(cell.lower().replace("d", "e"))
    if len(marks) > 1:
        raise InputError(
            f"{name} has a decimal comma on line {marks[',']} and a point on line {marks['.']}, so one of them may "
            "separate thousands; save it with one decimal mark and no separators"
        )
    return matrix
