"""A summary as tables to read: in plain text, Markdown or LaTeX."""

import re
from collections.abc import Iterable, Sequence
from typing import Any, Literal

import xarray as xr
from tabulate import tabulate

from mimo_jax.analysis.columns import Column, break_heading, parse_columns
from mimo_jax.analysis.latex import format_latex
from mimo_jax.analysis.records import format_csv, format_json
from mimo_jax.analysis.table_layout import Table, lay_out_tables
from mimo_jax.analysis.units import append_unit
from mimo_jax.core.errors import InputError, make_unknown_error

Style = Literal["text", "markdown", "latex", "csv", "json"]

_SCREEN_WIDTH = 100


def _tabulate(columns: Sequence[Sequence[str]], form: str, are_words: Sequence[bool], **options: Any) -> list[str]:
    """Return the lines of a table in one of tabulate's forms, with words at the left and numbers at the right."""
    sides = ["left" if words else "right" for words in are_words]
    rows = zip(*columns, strict=True)
    return tabulate(rows, tablefmt=form, colalign=sides, disable_numparse=True, **options).split("\n")


def _format_text(table: Table) -> str:
    at_right = [False] * len(table.columns)
    rows = _tabulate([[c.heading, c.unit, *c.cells] for c in table.columns], "plain", at_right)
    if len(rows[0]) > _SCREEN_WIDTH:
        rows = _tabulate([[*break_heading(c.heading), c.unit, *c.cells] for c in table.columns], "plain", at_right)
    notes = [""] * (len(rows) - len(table.notes)) + table.notes
    lines = [f"{row}  {note}".rstrip() for row, note in zip(rows, notes, strict=True)]
    return "\n".join(filter(None, [table.caption, *lines, table.footer]))


def _append_notes(table: Table) -> list[Column]:
    return [*table.columns, Column("note", "", table.notes, words=True)] if any(table.notes) else table.columns


def _escape_markdown(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|&~$])", r"\\\1", text)


def _format_markdown(table: Table) -> str:
    columns = _append_notes(table)
    headings = [_escape_markdown(append_unit(column.heading, column.unit)) for column in columns]
    cells = [list(map(_escape_markdown, column.cells)) if column.words else column.cells for column in columns]
    rows = _tabulate(cells, "pipe", [column.words for column in columns], headers=headings)
    return "\n".join([_escape_markdown(table.caption), "", *rows])


_FOR_PEOPLE = {"text": _format_text, "markdown": _format_markdown, "latex": format_latex}
_FOR_PROGRAMS = {"csv": format_csv, "json": format_json}


def as_table(
    summary: xr.Dataset, style: Style = "text", *, columns: str | Iterable[str] | None = None, all_rows: bool = False
) -> str:
    """Write a summary as the tables that `mimo-jax summary` prints.

    Args:
        summary: From `summarize`, whole or after `.sel`.
        style: `text`, `markdown` and `latex` (which needs the package booktabs) are for people, with prefixed units and
            four digits. `csv` and `json` hold every variable in SI units and with all digits.
        columns: The variables to show after the swept keys, in place of the usual ones, of which `latex` shows as
            many as fit a journal's column. For people, each comes with its 95% interval.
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
    if style not in (*_FOR_PEOPLE, *_FOR_PROGRAMS):
        raise make_unknown_error("style of table", style, (*_FOR_PEOPLE, *_FOR_PROGRAMS))
    names = None if columns is None else parse_columns(summary, columns)
    if style in _FOR_PROGRAMS:
        return _FOR_PROGRAMS[style](summary, names)
    return "\n\n".join(map(_FOR_PEOPLE[style], lay_out_tables(summary, names, all_rows or style != "text")))
