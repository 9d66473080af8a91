"""The array in a text file, and what the file holds besides."""

import re
from pathlib import Path

from mimo_jax.core.errors import InputError, listing
from mimo_jax.core.limits import check_memory
from mimo_jax.files.formats.stored import Contents, from_array
from mimo_jax.files.formats.text_cells import is_number, plain, rows_of
from mimo_jax.files.formats.text_printed import displayed, in_brackets
from mimo_jax.files.formats.text_table import LONG_FORM, Table, table_of
from mimo_jax.scenario.checks import MOST_USERS
from mimo_jax.scenario.parsing.text import decoded

_MEMORY_A_BYTE = 40
_PEEK_BYTES = 2**20
_POWER_OF_TEN = r"(?:1(?:\.0*)?e[+-]?\d+|10 ?(?:\^|\*\*) ?[({]?[+-]?\d+[)}]?|10[-⁻]?[⁰¹²³⁴-⁹]+)"
_STATES_A_FACTOR = re.compile(
    rf"(?:\bx|[×*]|units of|times|multipl\w+ by|divided? by|scale[\w ]*|factor)[\s:=,;(]*{_POWER_OF_TEN}"
    rf"|(?<![\w.]){_POWER_OF_TEN} *(?:[×*]|x\b)|^{_POWER_OF_TEN}$",
    re.IGNORECASE,
)


def parsed(text: str, name: str) -> Table:
    """The numbers in `text`, with all that is left out. `name` is what messages call them."""
    lines = list(enumerate(text.split("\n"), 1))
    if re.match(r"%%MatrixMarket", text, re.IGNORECASE):
        raise InputError(f"Matrix Market: {LONG_FORM}")
    if re.search(r"^\s*\(\d+, ?\d+\)\s+(->\s+)?[-+.\d]", text, re.MULTILINE):
        raise InputError(LONG_FORM)
    table = in_brackets(lines, name) or displayed(lines, name) or table_of(rows_of(lines), name)
    rest = [(number, plain(line).strip('",;| \t')) for number, line in lines if number not in table.lines]
    for number, line in rest:
        if factor := _STATES_A_FACTOR.search(line):
            raise InputError(
                f"line {number} has {factor[0]!r:.40}, which may scale the numbers; save their full values, or put "
                "the factor on a line of its own as MATLAB does: 1.0e-10 *"
            )
    left_out = [f"line {number} ({line!r:.30}{'…' * (len(repr(line)) > 30)})" for number, line in rest if line]
    return table._replace(left_out=(*left_out, *table.left_out))


def _refuse_too_wide(path: Path) -> None:
    """Parsing takes minutes at this size, so the first lines decide."""
    if path.stat().st_size < 2 * MOST_USERS**2:
        return
    with path.open("rb") as file:
        start = file.read(_PEEK_BYTES)
    lines = (decoded(start) or start.decode(errors="replace")).split("\n")[:20]
    widths = sorted(sum(map(is_number, row.cells)) for row in rows_of(enumerate(lines, 1)))
    # One number may be the row's label.
    if widths and widths[-1] > MOST_USERS + 1:
        raise InputError(f"it has rows of {widths[-1]:,} numbers, over the limit of {MOST_USERS:,} users")


def read_text(contents: Contents, path: Path) -> None:
    try:
        _refuse_too_wide(path)
        check_memory(_MEMORY_A_BYTE * path.stat().st_size, "save it as .npy or HDF5, which are read in parts")
        text = decoded(path.read_bytes())
        if text is None:
            raise InputError("it is not a .npz, .npy, .mat, HDF5, netCDF or text file")
        table = parsed(text, "gain")
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    contents.add("gain", from_array("", table.values)._replace(dims=table.dims, units="dB" * table.in_decibels))
    if table.left_out:
        contents.notes.append(f"Left out, as no part of the matrix: {listing(table.left_out, 12)}.")
