"""Matrices as programs print them: MATLAB's and Octave's display, and MATLAB's and NumPy's brackets."""

import dataclasses
import re

import numpy as np

from mimo_jax.core.errors import InputError
from mimo_jax.files.formats.text_cells import (
    Line,
    Row,
    clean_text,
    close_gaps,
    is_comment,
    is_number,
    parse_numbers,
    split_rows,
)
from mimo_jax.files.formats.text_table import Table, find_table

_FACTOR = r"\d+(?:\.\d*)?(?:[eE][+-]?\d+)?"
_SCALE = re.compile(rf"(?:\w+ *= *)?({_FACTOR})[\s,;]*\.?[*×]|Common scale factor is ({_FACTOR})")
_COLUMNS = re.compile(r"Columns?[\s,;]+(\d+)(?:[\s,;]+(?:through|and|to)[\s,;]+(\d+))?:?")
_PAGE = re.compile(r"[\w.]*\(:, ?:((?:, ?\d+)+)\) *=")
_LITERAL = re.compile(
    rf"^[ \t]*(?:>> *)?(?:[\w.]+ *= *)?(?:(?P<before>{_FACTOR}) *\.?\* *)?(?:[\w.]+\()?"
    r"(?P<matrix>\[[\s\[]*(?:[-+.\d]|nan|inf).*\])"
    rf"(?:, *dtype=[\w.]+)?\)? *(?:\.?\* *(?P<after>{_FACTOR}))?(?P<rest>[^\n]*)",
    re.MULTILINE | re.DOTALL | re.IGNORECASE,
)
_INNERMOST = re.compile(r"\[([^\[\]]*)\]")


def _split_words(text: str) -> list[str]:
    return re.split(r"\s*,\s*|\s+", clean_text(close_gaps(text)).removesuffix(",").rstrip())


def _split_literal(matrix: str, line: int) -> list[Row] | None:
    """Return the rows inside brackets that open on `line`, or None if other text lies between the brackets."""
    nested = matrix.count("[") > 1
    if matrix.count("[") != matrix.count("]") or re.search(r"[^\s\[\],;]", _INNERMOST.sub("", matrix)):
        return None
    if not nested:
        matrix = re.sub(r"\.\.\. *\n", "\r", matrix)  # MATLAB's continued lines
    rows, counted = [], 0
    for part in re.finditer(r"(?<=\[)[^\[\]]*(?=\])" if nested else r"[^\[\];\n]+", matrix):
        line += len(re.findall("[\r\n]", matrix[counted : part.start()]))
        counted = part.start()
        if part[0].strip():
            rows.append(Row(line, _split_words(part[0])))
    return rows


def parse_brackets(lines: list[Line], name: str) -> Table | None:
    """Return the matrix in `[4 0.1; 0.3 5]` or `[[4, 0.1], [0.3, 5]]`, if the text holds that and no other."""
    text = "\n".join("" if is_comment(line) else line.partition("%")[0] for _, line in lines)
    found = _LITERAL.search(text)
    if not found or re.search(r"\d", found["rest"]):
        return None
    first, last = (text.count("\n", 0, place) + 1 for place in found.span())
    outside = split_rows(line for line in lines if not first <= line[0] <= last)
    rows = _split_literal(found["matrix"], first)
    inside = sum(len(row.cells) for row in rows or ())
    # Brackets beside a table, such as a reference [1], are a note.
    if not rows or any(sum(map(is_number, row.cells)) >= min(inside, 2) for row in outside):
        return None
    transposed = found["rest"].strip(" ;\t") in ("'", ".'", ".T")
    if found["rest"].strip(" ;,\t") and not transposed:
        raise InputError(f"line {last} has {found['rest'].strip()!r:.40} after the matrix, which cannot be read")
    values, in_decibels = parse_numbers(rows, name)
    values = values * float(found["before"] or 1) * float(found["after"] or 1)
    if transposed:
        values = values.T.conj() if found["rest"].strip(" ;\t") == "'" else values.T
    return Table(values, in_decibels, lines=frozenset(range(first, last + 1)))


@dataclasses.dataclass
class _Page:
    """One matrix of a display. A wide one is printed in blocks of columns."""

    scale: float = 1
    blocks: list[tuple[int | None, list[Line]]] = dataclasses.field(default_factory=lambda: [(None, [])])
    """The lines of each block, after the number of its first column."""


def _has_numbers(lines: list[Line]) -> bool:
    return any(all(map(is_number, filter(None, row.cells))) and any(row.cells) for row in split_rows(lines))


def _refuse_hidden_digits(lines: list[Line]) -> None:
    """Refuse a value that the common scale factor rounds to nothing. A true zero is displayed as a bare 0."""
    for number, line in lines:
        if rounded := re.search(r"(?<![\d.])0\.0+(?![\dij])", line):
            raise InputError(
                f"line {number} shows {rounded[0]}, as the common scale factor hides that value's digits; "
                "display the matrix after `format longE`, or save it as .mat"
            )


def _read_page(page: _Page, name: str) -> Table:
    tables: list[Table] = []
    for start, lines in page.blocks:
        if start is None and len(page.blocks) > 1 and not _has_numbers(lines):
            continue
        table = find_table(split_rows(lines), name)
        so_far = sum(earlier.values.shape[1] for earlier in tables)
        if start not in (None, so_far + 1) or (tables and len(table.values) != len(tables[0].values)):
            raise InputError(f"the columns from line {min(table.lines)} on do not continue those above them")
        if page.scale != 1 and not table.values.all():
            _refuse_hidden_digits([line for line in lines if line[0] in table.lines])
        tables.append(table)
    values = np.hstack([table.values for table in tables]) * page.scale
    return tables[0]._replace(values=values, lines=frozenset().union(*(table.lines for table in tables)))


def parse_display(lines: list[Line], name: str) -> Table | None:
    """Return the array in a display with a scale factor, blocks of columns or pages, or None if it has none such."""
    pages, headings, paged = [_Page()], set(), False
    for number, line in lines:
        text = clean_text(line[:200]).strip('",; \t')
        if scale := _SCALE.fullmatch(text):
            if pages[-1].scale != 1 or any(_has_numbers(block) for _, block in pages[-1].blocks):
                raise InputError(f"line {number} scales a second matrix; keep one variable in a text file")
            pages[-1].scale = float(scale[1] or scale[2])
        elif columns := _COLUMNS.fullmatch(text):
            pages[-1].blocks.append((int(columns[1]), []))
        elif _PAGE.fullmatch(text):
            if not paged and not any(_has_numbers(block) for _, block in pages[0].blocks):
                pages.clear()
            pages.append(_Page())
            paged = True
        else:
            pages[-1].blocks[-1][1].append((number, line))
            continue
        headings.add(number)
    if not headings:
        return None
    tables = [_read_page(page, name) for page in pages]
    if len({table.values.shape for table in tables}) > 1:
        raise InputError("its pages differ in shape")
    used = frozenset(headings).union(*(table.lines for table in tables))
    if not paged:
        return tables[0]._replace(lines=used)
    return tables[0]._replace(values=np.stack([table.values for table in tables]), dims=("trial", "", ""), lines=used)
