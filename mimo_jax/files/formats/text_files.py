"""The array in a text file, and what the file holds besides."""

import contextlib
import math
import re
from pathlib import Path

import webencodings

from mimo_jax.core.errors import InputError, format_names
from mimo_jax.core.limits import check_memory
from mimo_jax.files.formats.stored import Contents, from_array
from mimo_jax.files.formats.text_cells import clean_text, is_number, split_rows
from mimo_jax.files.formats.text_printed import parse_brackets, parse_display
from mimo_jax.files.formats.text_table import LONG_FORM, Table, find_table
from mimo_jax.scenario.checks import MOST_USERS
from mimo_jax.scenario.parsing.text import decode_text

_MEMORY_A_BYTE = 40
_PEEK_BYTES = 2**20
_POWER_OF_TEN = r"(?:1(?:\.0*)?e[+-]?\d+|10 ?(?:\^|\*\*) ?[({]?[+-]?\d+[)}]?|10[-⁻]?[⁰¹²³⁴-⁹]+)"
_STATES_A_FACTOR = re.compile(
    rf"(?:\bx|[×*]|units of|times|multipl\w+ by|divided? by|scale[\w ]*|factor)[\s:=,;(]*{_POWER_OF_TEN}"
    rf"|(?<![\w.]){_POWER_OF_TEN} *(?:[×*]|x\b)|^{_POWER_OF_TEN}$",
    re.IGNORECASE,
)


def _abbreviate(text: str) -> str:
    return text if len(text) <= 30 else f"{text[:30]}…"


def parse_text(text: str, name: str, is_square: bool = True) -> Table:
    """Return the numbers in `text`, and a list of all that is left out. `name` is what messages call the numbers."""
    lines = list(enumerate(text.split("\n"), 1))
    if re.match(r"%%MatrixMarket", text, re.IGNORECASE):
        raise InputError(f"Matrix Market: {LONG_FORM}")
    if re.search(r"^\s*\(\d+, ?\d+\)\s+(->\s+)?[-+.\d]", text, re.MULTILINE):
        raise InputError(LONG_FORM)
    table = parse_brackets(lines, name) or parse_display(lines, name) or find_table(split_rows(lines), name, is_square)
    rest = [(number, clean_text(line).strip('",;| \t')) for number, line in lines if number not in table.lines]
    for number, line in rest:
        if factor := _STATES_A_FACTOR.search(line):
            raise InputError(
                f"line {number} has {factor[0]!r:.40}, which may scale the numbers; save their full values, or put "
                "the factor on a line of its own as MATLAB does: 1.0e-10 *"
            )
    left_out = [f"line {number} ({_abbreviate(repr(line))})" for number, line in rest if line]
    return table._replace(left_out=(*left_out, *table.left_out))


def _refuse_too_wide(path: Path) -> None:
    """Refuse a table of too many users by its first lines, as parsing all of it would take minutes."""
    if path.stat().st_size < 2 * MOST_USERS**2:
        return
    with path.open("rb") as file:
        start = file.read(_PEEK_BYTES)
    lines = webencodings.decode(start, "utf-8")[0].splitlines()[:20]  # the last character may be cut
    widths = sorted(sum(map(is_number, row.cells)) for row in split_rows(enumerate(lines, 1)))
    # One number may be the row's label, and a row may hold a whole matrix.
    if widths and widths[-1] > MOST_USERS + 1 and widths[-1] - math.isqrt(widths[-1]) ** 2 > 1:
        raise InputError(f"it has rows of {widths[-1]:,} numbers, over the limit of {MOST_USERS:,} users")


def read_text(contents: Contents, path: Path, stack: contextlib.ExitStack) -> None:
    name = "gain" if contents.is_square else "table"
    try:
        _refuse_too_wide(path)
        check_memory(_MEMORY_A_BYTE * path.stat().st_size, "save it as .npy or HDF5, which are read in parts")
        table = parse_text(decode_text(path.read_bytes(), "it"), name, contents.is_square)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    units = "dB" if table.in_decibels else ""
    contents.add(name, from_array("", table.values)._replace(dims=table.dims, units=units, titles=table.titles))
    if table.left_out:
        contents.notes.append(f"Left out, as no part of the matrix: {format_names(table.left_out, 12)}.")
