"""Tables in LaTeX, cut to the width of a journal's column."""

import math
import re
import string

from tabulate import tabulate

from mimo_jax.analysis.columns import Column, break_heading
from mimo_jax.analysis.table_layout import Table
from mimo_jax.analysis.units import escape_latex
from mimo_jax.scenario.keys import SYMBOLS

COLUMN_POINTS = 252
"""The width of a column of the IEEE's journals."""
_USUAL_GAP, _TIGHT_GAP = 12, 5
_BREAKS = re.compile(r"(?<=[\W_])(?=\w)")
_WIDTHS = {
    **dict.fromkeys(string.ascii_uppercase + "-<>&", 7.8),
    **dict.fromkeys(string.digits + "agov/_", 5),
    **dict.fromkeys("cez", 4.5),
    **dict.fromkeys("rst()", 4),
    **dict.fromkeys("fj ", 3.4),
    **dict.fromkeys("il.,:[]", 2.8),
    **dict.fromkeys("mw%", 8.4),
    **dict.fromkeys("MW", 10.8),
    **dict.fromkeys("±bdhknpquxy", 5.6),
}
"""The widths of characters in 10 pt Computer Modern, rounded up. The IEEE's tables are set smaller, and so fit too."""


def _write_heading(column: Column) -> list[str]:
    """Return two lines of heading and one of unit. A key that has a symbol is headed by it."""
    symbols = {key: symbol for symbol, key in SYMBOLS.items()}
    words = column.heading.replace("_", " ")
    lines = ("", symbols[column.heading]) if column.heading in symbols else break_heading(words[:1].upper() + words[1:])
    return [*lines, f"({column.unit})" if column.unit else ""]


def _measure_width(column: Column) -> float:
    cells = column.cells if column.words else [re.sub(r"e(?=[-+])", " x 10", cell) for cell in column.cells]
    return max(sum(_WIDTHS.get(character, 10) for character in text) for text in [*_write_heading(column), *cells])


def _choose_columns(columns: list[Column], room: float) -> dict[int, Column]:
    """Return by their places the columns that must stay, and the others that fit, if need be without intervals."""
    kept, room = {}, room + _TIGHT_GAP
    for place, column in sorted(enumerate(columns), key=lambda pair: pair[1].rank):
        if column.rank and _measure_width(column) + _TIGHT_GAP > room:
            column = column._replace(cells=[cell.partition(" ")[0] for cell in column.cells])
        if (width := _measure_width(column) + _TIGHT_GAP) <= room or not column.rank:
            kept[place] = column
            room -= width
    return dict(sorted(kept.items()))


def _specify_columns(columns: list[Column], room: float) -> tuple[list[str], int]:
    """Return each column's letter for `tabular`, and the gap. If narrow gaps do not suffice, the widest words break."""
    letters, widths = ["l" if column.words else "r" for column in columns], list(map(_measure_width, columns))
    if sum(widths) + _USUAL_GAP * len(columns) <= room:
        return letters, _USUAL_GAP
    excess = sum(widths) + _TIGHT_GAP * (len(columns) - 1) - room
    widest = max(range(len(columns)), key=lambda place: columns[place].words * widths[place])
    pieces = columns[widest]._replace(cells=_BREAKS.split(" ".join(columns[widest].cells)))
    if excess > 0 and pieces.words and widths[widest] - excess >= _measure_width(pieces):
        letters[widest] = f"p{{{int(widths[widest] - excess)}pt}}"
    return letters, min(_TIGHT_GAP + int(max(-excess, 0) / len(columns)), _USUAL_GAP - 1)


def _typeset_number(cell: str) -> str:
    if cell == "-":
        return "--"
    cell = re.sub(r"e([-+]\d+)", lambda match: rf"\times 10^{{{int(match[1])}}}", cell)
    return "$" + cell.replace("±", r"\pm").replace(" [", r"\ [").replace("inf", r"\infty") + "$"


def _raise(letters: str) -> str:
    return rf"\textsuperscript{{{letters}}}"


def _typeset_column(column: Column, letter: str) -> list[str]:
    head = list(map(escape_latex, _write_heading(column)))
    if column.heading in SYMBOLS.values():
        head[1] = f"${head[1]}$"
    if letter.startswith("p"):
        breakable = (r"\allowbreak{}".join(map(escape_latex, _BREAKS.split(cell))) for cell in column.cells)
        return [*head, *(rf"\raggedright {cell}" for cell in breakable)]
    return [*head, *map(escape_latex if column.words else _typeset_number, column.cells)]


def format_latex(table: Table) -> str:
    """Return a `tabular` with the rules of the package booktabs, for the author to put in a `table` with a caption.

    Each row's notes are marks, which are explained under the table.
    """
    notes = [note.split(", ") if note else [] for note in table.notes]
    marks = dict(zip(dict.fromkeys(note for row in notes for note in row), string.ascii_letters, strict=False))
    room = COLUMN_POINTS - 4.5 * max(map(len, notes)) - _TIGHT_GAP * bool(marks)
    kept = _choose_columns(table.columns, room)
    columns = list(kept.values())
    sides = ["left" if column.words else "right" for column in columns]
    is_chosen = not any(column.rank for column in table.columns)  # by the author, who may have more room
    letters, gap = _specify_columns(columns, math.inf if is_chosen else room)
    specification = "".join(letters) if gap == _USUAL_GAP else "@{}" + rf"@{{\hspace{{{gap}pt}}}}".join(letters) + "@{}"
    cells = list(map(_typeset_column, columns, letters))
    if marks:
        cells.append([""] * 3 + [_raise("".join(marks[note] for note in row)) if row else "" for row in notes])
        sides.append("left")
        specification = specification.removesuffix("@{}") + r"@{\,}l@{}"
    # tabulate's own booktabs form would escape the mathematics, and has but one row of headings.
    text = tabulate(zip(*cells, strict=True), tablefmt="latex_raw", colalign=sides, disable_numparse=True)
    _, _, *rows, _, end = text.split("\n")
    comments = [f"% {table.caption}"]
    if left_out := [column.heading for place, column in enumerate(table.columns) if place not in kept]:
        comments.append(f"% Left out to fit a column: {', '.join(left_out)}. Choose others with columns.")
    head = [row for row in rows[:3] if row.strip("& \\")]
    feet = [
        rf"\multicolumn{{{len(cells)}}}{{@{{}}l@{{}}}}{{{_raise(x)} {escape_latex(note)}}} \\"
        for note, x in marks.items()
    ]
    begin = rf"\begin{{tabular}}{{{specification}}}"
    return "\n".join([*comments, begin, r"\toprule", *head, r"\midrule", *rows[3:], r"\bottomrule", *feet, end])
