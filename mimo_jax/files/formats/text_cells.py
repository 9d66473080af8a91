"""From lines of text to rows of cells, and from cells to numbers."""

import csv
import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from mimo_jax.core.errors import InputError
from mimo_jax.scenario.parsing.quantities import tidy

_EXPONENT = r"(?:[eEdD][+-]?\d+)?"
_POINT = rf"(?:(?:\d+\.?\d*|\.\d+){_EXPONENT}|inf(?:inity)?|nan)"
_COMMA = rf"(?:\d*|\d{{1,3}}(?:\.\d{{3}})+),\d+{_EXPONENT}"
_SIZE = rf"(?:{_POINT}|{_COMMA})"
_FLAGS = re.ASCII | re.IGNORECASE
_REAL = re.compile(rf"([+-]?{_SIZE})( ?dB)?", _FLAGS)
_COMPLEX = re.compile(rf"\(?(?:([+-]?{_SIZE})(?=[+-])\+?)?([+-]?{_SIZE})[ij]\)?", _FLAGS)
_SPACED_COMPLEX = re.compile(rf"(?<![\w.+-])([+-]?{_POINT}) *([+-]) *({_SIZE}) ?\*?([ij])\b", _FLAGS)
_SPACED_DECIBELS = re.compile(r"(?:(?<=[\d.])|(?<=inf)) +(dB)\b", _FLAGS)
_ERROR = re.compile(
    r"#[^\s\d,;]\S*[!?]|#N/?[AVD]|#{3,}|<?N/?A>?|null|none|missing|-?nan\(\w*\)|-?1\.#\w+|Err:\d+", re.I
)

Line = tuple[int, str]


class Row(NamedTuple):
    """The cells of one line, with that line's number."""

    line: int
    cells: list[str]


def is_number(cell: str) -> bool:
    return bool(_REAL.fullmatch(cell) or _COMPLEX.fullmatch(cell))


def is_error(cell: str) -> bool:
    """Return whether the cell is what a program writes for a value that it lacks, such as #DIV/0! or NA."""
    return bool(_ERROR.fullmatch(cell))


def is_comment(line: str) -> bool:
    start = re.match(r'\s*"?(#[^\s,;"|]*|%|sep=)"?([,;\t]?)', line)
    return start is not None and not (is_error(start[1]) and (start[1].strip("#") or start[2]))


def clean_text(text: str) -> str:
    """Return the text without the spaces around it, and without the look-alikes of word processors."""
    return text.strip() if text.isascii() else tidy(text)


def close_gaps(line: str) -> str:
    """Return the line without the spaces inside `4 + 1i` and `-80 dB`."""
    if not re.search("[ijB]", line, re.IGNORECASE):
        return line
    line = line.replace("\N{MINUS SIGN}", "-").replace("\N{NO-BREAK SPACE}", " ")
    return _SPACED_DECIBELS.sub(r"\1", _SPACED_COMPLEX.sub(r"\1\2\3\4", line))


def _find_delimiter(lines: list[str]) -> str:
    """Return the mark between the cells, judged by the lines that are richest in digits, as titles are not."""
    sample = sorted(lines, key=lambda line: sum(map(line.count, "0123456789")) / len(line))[len(lines) // 2 :]
    unquoted = [re.sub(r'"[^"]*"', "0", line) for line in sample]
    for mark in "\t;|":
        if 2 * sum(mark in line for line in unquoted) > len(unquoted):
            return mark
    spaced = all(
        len(words := line.split()) > 1 and all(map(is_number, words[1:])) and words[0][-1] != "," for line in unquoted
    )
    return "," if any("," in line for line in unquoted) and not spaced else " "


def split_rows(lines: Iterable[Line]) -> list[Row]:
    """Return the cells of every line that has any, even if all are empty."""
    texts = {number: close_gaps(line) for number, line in lines if line.strip(" ") and not is_comment(line)}
    if not any(";" in line.rstrip()[:-1] for line in texts.values()):
        texts = {number: line.rstrip(" ").removesuffix(";") for number, line in texts.items()}  # MATLAB's row ends
    filled = [line for line in texts.values() if line.strip()]
    mark = _find_delimiter(filled) if filled else ","
    rows = []
    for number, line in texts.items():
        try:
            cells = next(
                csv.reader([clean_text(line) if mark == " " else line], delimiter=mark, skipinitialspace=True), []
            )
        except csv.Error as error:
            raise InputError(f"line {number} cannot be read: {error}") from None
        rows.append(Row(number, [clean_text(cell).lstrip("'") for cell in cells]))
    return rows


def _parse_real(text: str, line: int, marks: dict[str, int]) -> float:
    """Return the number in `text`, and note in `marks` the first line that has each decimal mark."""
    if "," in text:
        marks.setdefault(",", line)
        text = text.replace(".", "").replace(",", ".")
    elif "." in text:
        marks.setdefault(".", line)
    return float(text.lower().replace("d", "e"))


def parse_numbers(body: list[Row], name: str) -> tuple[np.ndarray, bool]:
    """Return the matrix in rows that must hold nothing but numbers, and whether they say that they are in dB."""
    width = max(len(row.cells) for row in body)
    marks: dict[str, int] = {}
    first_with: dict[bool, tuple[int, str]] = {}
    rows = []
    for place, (line, cells) in enumerate(body):
        if len(cells) < width:
            raise InputError(
                f"{name}[{place}, {len(cells)}] is missing: line {line} has {len(cells)} values, not {width}"
            )
        values: list[complex] = []
        for column, cell in enumerate(cells):
            if real := _REAL.fullmatch(cell):
                values.append(_parse_real(real[1], line, marks))
            elif parts := _COMPLEX.fullmatch(cell):
                values.append(complex(_parse_real(parts[1] or "0", line, marks), _parse_real(parts[2], line, marks)))
            else:
                fault = "is empty" if not cell else f"is {cell!r:.40}, which is not a number"
                raise InputError(f"{name}[{place}, {column}] on line {line} {fault}")
            if abs(values[-1].real) < np.inf:
                first_with.setdefault(bool(real and real[2]), (line, cell))
        rows.append(np.array(values))
    if len(marks) > 1:
        raise InputError(
            f"{name} has a decimal comma on line {marks[',']} and a point on line {marks['.']}, so one of them may "
            "separate thousands; save it with one decimal mark and no separators"
        )
    if len(first_with) > 1:
        (line, cell), (other_line, other) = first_with[False], first_with[True]
        raise InputError(f"{cell!r:.40} on line {line} has no unit, but {other!r:.40} on line {other_line} is in dB")
    return np.array(rows), True in first_with
