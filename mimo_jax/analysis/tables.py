"""A summary as tables to read: in plain text, Markdown or LaTeX."""

import re
from collections.abc import Callable, Iterable, Sequence
from typing import Literal

import xarray as xr

from mimo_jax.analysis.columns import Column, chosen_columns
from mimo_jax.analysis.records import as_csv, as_json
from mimo_jax.analysis.table_layout import Table, tables_of
from mimo_jax.analysis.units import with_unit
from mimo_jax.core.errors import InputError, unknown

Style = Literal["text", "markdown", "latex", "csv", "json"]

_SCREEN_WIDTH = 100
_IN_LATEX = {character: f"\\{character}" for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # At the start of a row, these would be read as arguments of the line break before it.
    "[": "{[}",
    "*": "{*}",
    "µ": r"$\mu$",
}


def _aligned(columns: Sequence[Sequence[str]], between: str) -> list[str]:
    widths = [max(map(len, column)) for column in columns]
    return [
        between.join(cell.rjust(width) for cell, width in zip(row, widths, strict=True))
        for row in zip(*columns, strict=True)
    ]


def _on_two_lines(heading: str) -> tuple[str, str]:
    words = heading.split(" ")
    cuts = ((" ".join(words[:cut]), " ".join(words[cut:])) for cut in range(len(words)))
    return min(cuts, key=lambda lines: max(map(len, lines)))


def _text(table: Table) -> str:
    rows = _aligned([[column.heading, column.unit, *column.cells] for column in table.columns], "  ")
    if len(rows[0]) > _SCREEN_WIDTH:
        rows = _aligned(
            [[*_on_two_lines(column.heading), column.unit, *column.cells] for column in table.columns], "  "
        )
    notes = [""] * (len(rows) - len(table.notes)) + table.notes
    lines = [f"{row}  {note}".rstrip() for row, note in zip(rows, notes, strict=True)]
    return "\n".join(filter(None, [table.caption, *lines, table.footer]))


def _with_notes(table: Table) -> list[Column]:
    return table.columns + [Column("note", "", table.notes, words=True)] * any(table.notes)


def _markdown(table: Table) -> str:
    def escaped(text: str) -> str:
        return re.sub(r"([\\`*_\[\]<>|&~$])", r"\\\1", text)

    columns = [
        [escaped(with_unit(c.heading, c.unit)), ":--" if c.words else "--:", *map(escaped if c.words else str, c.cells)]
        for c in _with_notes(table)
    ]
    return f"{escaped(table.caption)}\n\n" + "\n".join(f"| {row} |" for row in _aligned(columns, " | "))


def _latex(table: Table) -> str:
    """A `tabular` with the rules of the package booktabs, for the author to put in a `table` with a caption."""

    def words(text: str) -> str:
        # The empty group keeps `--` from becoming a dash.
        return "".join(_IN_LATEX.get(character, character) for character in text).replace("--", "-{}-")

    def number(cell: str) -> str:
        cell = re.sub(r"e([-+]\d+)", lambda match: rf"\times 10^{{{int(match[1])}}}", cell)
        return (
            "--"
            if cell == "-"
            else "$" + cell.replace("±", r"\pm").replace(" [", r"\ [").replace("inf", r"\infty") + "$"
        )

    def heading(column: Column) -> list[str]:
        text = column.heading.replace("_", " ")
        return [
            *map(words, _on_two_lines(text[:1].upper() + text[1:])),
            words(f"({column.unit})" if column.unit else ""),
        ]

    columns = _with_notes(table)
    cells = [[*heading(column), *map(words if column.words else number, column.cells)] for column in columns]
    rows = [rf"{row} \\" for row in _aligned(cells, " & ")]
    head, rows = [row for row in rows[:3] if row.strip("& \\")], rows[3:]
    begin = rf"\begin{{tabular}}{{{''.join('l' if column.words else 'r' for column in columns)}}}"
    lines = [f"% {table.caption}", begin, r"\toprule", *head, r"\midrule", *rows, r"\bottomrule", r"\end{tabular}"]
    return "\n".join(lines)


_WRITERS: dict[str, Callable[[Table], str]] = {"text": _text, "markdown": _markdown, "latex": _latex}
_FOR_PROGRAMS = {"csv": as_csv, "json": as_json}


def as_table(
    summary: xr.Dataset, style: Style = "text", *, columns: str | Iterable[str] | None = None, all_rows: bool = False
) -> str:
    """Write a summary as the tables that `mimo-jax summary` prints.

    Args:
        summary: From `summarize`, whole or after `.sel`.
        style: `text`, `markdown` and `latex` (which needs the package booktabs) are for people, with prefixed units and
            four digits. `csv` and `json` hold every variable in SI units and with all digits.
        columns: The variables to show after the swept keys, in place of the usual ones. For people, each comes with its
            95% interval.
        all_rows: Whether plain text shows every point of a large sweep. The other styles, and `columns`, always do.

    Returns:
        The text, without a final line break.

    Raises:
        InputError: If `summary` is not a summary, or the style or a column is unknown.

    Examples:
        ```python
        summary = mj.summarize(results)
        print(mj.as_table(summary, "latex", columns=["energy_efficiency", "true_energy_efficiency"]))
        ```
    """
    if not isinstance(summary, xr.Dataset) or not {"trials", "feasible_share"} <= set(summary.data_vars):
        raise InputError("expected all of what summarize returns; choose among its variables with columns")
    if style not in (*_WRITERS, *_FOR_PROGRAMS):
        raise unknown("style of table", style, (*_WRITERS, *_FOR_PROGRAMS))
    names = None if columns is None else chosen_columns(summary, columns)
    if style in _FOR_PROGRAMS:
        return _FOR_PROGRAMS[style](summary, names)
    return "\n\n".join(map(_WRITERS[style], tables_of(summary, names, all_rows or style != "text")))
