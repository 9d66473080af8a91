"""The matrix in a table, as spreadsheets and pandas save one: without its titles, labels and totals."""

import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from mimo_jax.core.errors import InputError, format_names
from mimo_jax.files.formats.text_cells import Row, is_error, is_number, parse_numbers

LONG_FORM = "it lists one link a line (a long or sparse form); save the full matrix, with one row a receiver"
_SIDES = {"receiver": "receiver", "rx": "receiver", "stream": "stream", "tx": "stream", "transmitter": "stream"}
_INDEX = re.compile(
    rf"(?:{'|'.join(_SIDES)}|user|ue|bs|cell|trial|drop|row|col|column|from|to|source|target|id|index|idx|label|no|nr"
    r"|i|j|unnamed: 0|)s?[ _.]?(?:id|idx|index|no|number)?\.?",
    re.IGNORECASE,
)
_TOTAL = re.compile(r"(?:(?:grand|row|col|column)[ _]?)?(?:totals?|sum|all|mean|average|avg|Σ):?", re.IGNORECASE)
_LIKE_A_NUMBER = re.compile(r"[\[({]*[-+]?\.?\d")


class Table(NamedTuple):
    """The numbers in a text, and what the text says of them."""

    values: np.ndarray
    in_decibels: bool = False
    dims: tuple[str, ...] = ()
    left_out: tuple[str, ...] = ()
    """The columns that are no part of the matrix, in words."""
    lines: frozenset[int] = frozenset()
    """The numbers of the lines that hold the matrix."""
    titles: tuple[str, ...] = ()
    """The header of each column, if there is one."""


def _get_cell(row: Row, place: int) -> str:
    return row.cells[place] if place < len(row.cells) else ""


def _get_column(rows: list[Row], place: int) -> list[str]:
    return [_get_cell(row, place) for row in rows]


def _keep_cells(row: Row, places: list[int]) -> Row:
    return Row(row.line, [row.cells[place] for place in places if place < len(row.cells)])


def _is_counting(cells: list[str]) -> bool:
    return any(cells == [str(first + step) for step in range(len(cells))] for first in (0, 1))


def _are_whole(cells: list[str]) -> bool:
    return all(re.fullmatch(r"\d+(\.0*)?", cell) for cell in cells)


def _refuse_odd_cell(rows: list[Row]) -> None:
    """Name the first cell that starts as a number but is none."""
    for line, cells in rows:
        for cell in cells:
            if _LIKE_A_NUMBER.match(cell) and not is_number(cell):
                raise InputError(f"line {line} has {cell!r:.40}, which is not a number")


def _find_body(rows: list[Row]) -> tuple[int, int]:
    """Return the first and the last row of numbers, between the titles and headers above and the notes below."""
    if not any(is_number(cell) for row in rows for cell in row.cells):
        _refuse_odd_cell(rows)
        raise InputError("it holds no numbers")
    counts = [sum(is_number(cell) or is_error(cell) for cell in row.cells) for row in rows]
    most = max(counts)
    widths = Counter(len(row.cells) for row, count in zip(rows, counts, strict=True) if 2 * count >= most)
    width = max(widths, key=lambda width: (widths[width], width))
    numeric = [
        place
        for place, count in enumerate(counts)
        if 2 * count > most
        or (2 * count == most and is_number(rows[place].cells[0]) and len(rows[place].cells) == width)
    ]
    # A short last row of nothing but numbers is a cut one, not a note.
    bare = [place for place, row in enumerate(rows) if all(map(is_number, filter(None, row.cells)))]
    return numeric[0], max(numeric + bare)


def _starts_with_header(body: list[Row]) -> bool:
    """Return whether the first row numbers the columns, under a corner that is no number."""
    if len(body) < 2:
        return False
    head, index = body[0].cells, _get_column(body[1:], 0)
    width = max(len(row.cells) for row in body[1:])
    if len(head) == width - 1:
        corner, labels = "", head
    elif len(head) == width and not is_number(head[0]) and not is_error(head[0]):
        corner, labels = head[0], head[1:]
    else:
        return False
    if corner and not _INDEX.fullmatch(corner) and not re.search(r"[/\\]", corner):
        return _is_counting(labels) and len(body) == width and (_is_counting(index) or not any(map(is_number, index)))
    if len(set(labels)) < len(labels):
        return False
    if not any(map(is_number, index)):
        return all(index) and _are_whole([cell for cell in labels if not _TOTAL.fullmatch(cell)]) and len(body) == width
    if sorted(labels) == sorted(index):
        return bool(corner) or _are_whole([cell for cell in labels if not _TOTAL.fullmatch(cell)])
    numbered = [[cell for cell in cells if not _TOTAL.fullmatch(cell)] for cells in (labels, index)]
    return all(map(_are_whole if corner else _is_counting, numbered))


def _align_titles(header: Row | None, width: int) -> list[str]:
    """Return the header's cell over each column, or nothing if it does not line up with them."""
    if header is None or len(header.cells) not in (width, width - 1) or sum(map(bool, header.cells)) < width - 2:
        return []
    return [""] * (width - len(header.cells)) + header.cells


def _find_index_columns(body: list[Row], titles: list[str], numeric: list[int]) -> list[int]:
    """Return the columns of whole numbers that the header calls indices."""
    places = [place for place in numeric if titles and _INDEX.fullmatch(titles[place])]
    named = [titles[place].lower() for place in places]
    if len(places) == len(numeric) or len(set(named)) < len(named):
        return []
    columns = {place: [cell for cell in _get_column(body, place) if not _TOTAL.fullmatch(cell)] for place in places}
    indices = [place for place in places if titles[place] and _are_whole(columns[place])]
    # pandas leaves its index without a name.
    if 0 in places and not titles[0] and _are_whole(columns[0]):
        spare = len(numeric) == len(body) + 1
        if spare or (_is_counting(columns[0]) and (indices or len(numeric) != len(body))):
            return [0, *indices]
    return indices


def _refuse_split_cells(body: list[Row], numeric: list[int], width: int) -> None:
    """Refuse text beside the numbers that belongs to them: an operator, a bracket, or a unit after each."""
    words = [place for place in range(width) if place not in numeric and any(_get_column(body, place))]
    after_each = len(numeric) > 1 and all(place + 1 in words for place in numeric)
    for line, cells in body:
        for place in (place for place in words if place < len(cells)):
            cell = cells[place]
            between = numeric[0] < place < numeric[-1] and re.fullmatch(r"[-+*±/]|\+/?-|[-+]?[ij]\*?[\d.].*", cell)
            bracket = cell.count("[") != cell.count("]") and re.search(r"\[[-+.\d]|\d\]", cell)
            if between or bracket or (after_each and place > numeric[0] and cell):
                raise InputError(f"line {line} has {cell!r:.40} among its numbers, which cannot be read")


def _refuse_lost_user(grid: list[Row], body: list[Row], columns: list[int], header: Row | None, name: str) -> None:
    """Refuse a row and a column without numbers that cross on the diagonal: they are a user, and not padding."""
    lines = {row.line for row in body}
    first, last = (next(place for place, row in enumerate(grid) if row.line == end.line) for end in (body[0], body[-1]))
    numbers, rest = ([row for row in grid if (row.line in lines) == inside] for inside in (True, False))
    user = 0
    for row in grid[max(first - 1, 0) : last + 2]:
        if row.line in lines or user > len(columns):
            user += 1
            continue
        place = columns[user - 1] + 1 if user else columns[0] - 1
        if place in columns or not 0 <= place < len(row.cells):
            continue
        filler = {_get_cell(row, other) for other in (*columns, place)} | set(_get_column(numbers, place))
        if len(filler) > 1:
            continue
        if filler == {""} and user in (0, len(columns)):
            # At an edge, only a label or the lack of any other padding tells it from a spreadsheet's margin.
            blank = sum(not any(_get_column(grid, other)) for other in range(len(row.cells)))
            square = not any(cell for other in rest for cell in other.cells) and len(rest) == blank
            labelled = any(cell and all(_get_column(numbers, other)) for other, cell in enumerate(row.cells))
            if not (_get_cell(header, place) if header else square or labelled):
                continue
        what = filler.pop()
        raise InputError(
            f"{name}[{user}, {user}] on line {row.line} is {repr(what) if what else 'empty'}, as is the rest of that "
            "user's row and column; fill them in, or delete both"
        )


def _name_side(labels: list[str]) -> str:
    """Return `receiver` or `stream`, if that is what the labels call their axis."""
    sides = {_SIDES.get(re.sub(r"s?[\W\d_]*$", "", label.lower()), "") for label in labels}
    return sides.pop() if len(sides) == 1 else ""


def _parse_label_numbers(labels: list[str]) -> list[int]:
    """Return the number that ends each label, as in `user 3`, or nothing unless all have one."""
    ends = [re.search(r"\d{1,18}$", label) for label in labels]
    return [int(end[0]) for end in ends if end] if all(ends) else []


def _refuse_other_orders(down: list[str], across: list[str]) -> None:
    """Refuse rows and columns that list the users in two orders, as the serving links then lie off the diagonal."""
    rows, columns = _parse_label_numbers(down), _parse_label_numbers(across)
    permuted = (down != across and sorted(down) == sorted(across)) or (
        rows != columns and sorted(rows) == sorted(columns)
    )
    shuffled = columns != sorted(columns) and _is_counting(list(map(str, sorted(columns))))
    if permuted or (shuffled and down and not rows and down == sorted(down)):
        raise InputError(
            f"its rows ({format_names(down, 3)}) and columns ({format_names(across, 3)}) "
            "list the users in different orders; "
            "sort both alike"
        )


def _name_axes(corner: str, down: list[str], across: list[str]) -> tuple[str, ...]:
    """Return the names of the two axes, if the labels or a corner such as `rx/tx` give them."""
    halves = [half.strip() for half in re.split(r"[/\\]", corner)] + [""]
    dims = _name_side(down) or _name_side(halves[:1]), _name_side(across) or _name_side(halves[1:2])
    return dims if any(dims) and dims[0] != dims[1] else ()


def find_table(grid: list[Row], name: str, is_square: bool = True) -> Table:
    """Return the matrix among the rows of a table. `name` is what messages call its numbers."""
    # Spreadsheets pad with empty rows and columns on any side.
    used = sorted({place for row in grid for place, cell in enumerate(row.cells) if cell})
    rows = [_keep_cells(row, used) for row in grid if any(row.cells)]
    first, last = _find_body(rows)
    numbered = _starts_with_header(rows[first : last + 1])
    if numbered:
        first += 1
    body, header = rows[first : last + 1], rows[first - 1] if first else None
    width = max(len(row.cells) for row in body)
    numeric = sorted({place for row in body for place, cell in enumerate(row.cells) if is_number(cell)})
    if is_square and numeric and len(body) == len(numeric) + 1 and _is_counting(_keep_cells(body[0], numeric).cells):
        header, body = body[0], body[1:]
    titles = _align_titles(header, width)
    indices = [0] if numbered else _find_index_columns(body, titles, numeric)
    columns = [place for place in numeric if place not in indices]
    if not columns:
        parse_numbers([_keep_cells(row, list(range(1 if numbered else 0, width))) for row in body], name)
        raise InputError("it holds no numbers")
    if len(indices) > 1 and len(columns) == 1:
        raise InputError(LONG_FORM)

    if titles and len(columns) > 1 and _TOTAL.fullmatch(titles[columns[-1]]):
        columns.pop()
    if len(body) > 1 and any(map(_TOTAL.fullmatch, body[-1].cells[: columns[0]])):
        body = body[:-1]
    if is_square and not indices and len(body) + 1 == len(columns) and _is_counting(_get_column(body, columns[0])):
        columns.pop(0)
    values, in_decibels = parse_numbers([_keep_cells(row, columns) for row in body], name)
    whole_header = next((row for row in grid if titles and header and row.line == header.line), None)
    _refuse_lost_user(grid, body, [used[place] for place in columns], whole_header, name)
    _refuse_split_cells(body, numeric, width)
    if len(body) % len(columns) or (len(columns) == 1 < len(body)):
        _refuse_odd_cell(body)

    beside = columns[0] - 1 if columns[0] else columns[-1] + 1
    down = _get_column(body, beside) if all(_get_column(body, beside)) else []
    across = [titles[place] for place in columns if titles]
    _refuse_other_orders(down, across)
    dims = _name_axes(titles[beside] if titles and down else "", down, across)
    left_out = (
        f"column {used[place] + 1} ({(titles and titles[place]) or next(filter(None, _get_column(body, place)))!r:.30})"
        for place in range(width)
        if place not in columns and any(_get_column(body, place))
    )
    return Table(values, in_decibels, dims, tuple(left_out), frozenset(row.line for row in body), tuple(across))
