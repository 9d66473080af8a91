"""A key's value for each user or cell, as opposed to a list of values to sweep."""

import numbers
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from mimo_jax.core.errors import InputError
from mimo_jax.scenario.parsing.ranges import expand

PER_USER_KEYS = ("min_rate", "weight", "noise", "user_max_power")
EACH_KEYS = ("max_power", *PER_USER_KEYS)
_EACH = re.compile(r"each\s*(?:\((?P<closed>[^()]*)\)|:(?P<open>.*))", re.IGNORECASE | re.DOTALL)


class Each(str):
    """Checked values in SI units. As text, which is what files store, it is `each(1, 2)` or `each(1, 2; 3, 4)`."""

    values: np.ndarray
    """[cell] or [user], or else [cell, user], where either size may be 1."""


def _text(rows: list[list[str]], is_table: bool) -> str:
    """A table of one row ends in a semicolon, which tells it from a list."""
    return f"each({'; '.join(map(', '.join, rows))}{';' * (is_table and len(rows) == 1)})"


def each(values: Any) -> str:
    """Give a key one value for each user or cell, where a plain list would be swept.

    It serves `max_power` (for each cell), and `min_rate`, `weight`, `user_max_power` and `noise` (for each user). In a
    scenario file or a flag, write `each(1, 2, 3)` or `each:1,2,3`, with a semicolon between the rows of a table.

    Args:
        values: Numbers, or strings with units. For a key of users, a list has one value for each user of the network,
            for each user of a cell, or for each cell. A table is [cell, user], and either size may be 1.

    Raises:
        InputError: If `values` is neither a list nor a table.

    Examples:
        >>> each([[1, 2], [3, 4]])
        'each(1, 2; 3, 4)'
    """
    table = np.array(values.tolist() if hasattr(values, "tolist") else values, object)
    are_numbers = all(isinstance(x, numbers.Real) and not isinstance(x, bool) for x in table.flat)
    are_texts = all(isinstance(x, str) and not re.search(r"[,;()]", x) for x in table.flat)
    if table.ndim not in (1, 2) or not table.size or not (are_numbers or are_texts):
        raise InputError(f"each takes a list or a [cell, user] table of numbers, or of strings, not {values!r:.60}")
    return _text([[str(x) for x in row] for row in np.atleast_2d(table)], table.ndim == 2)


def is_each(text: str) -> bool:
    return _EACH.search(text) is not None


def items_with_each(text: str) -> list[str]:
    """The comma-separated items of a text in which some are `each(...)`."""
    text = text.strip().removeprefix("[").removesuffix("]")
    return [text] if _EACH.fullmatch(text) else [item.strip() for item in re.split(r",(?![^()]*\))", text)]


def parse_each(text: str, name: str, unit: str, checked: Callable[[Any], float]) -> Each:
    if not (match := _EACH.fullmatch(text.strip())):
        raise InputError(f"{name}: cannot read {text!r:.60}; write each(1, 2, 3) or each:1,2,3")
    body = match["open"] or match["closed"] or ""
    try:
        rows = [expand(row, unit).values for row in body.strip().removesuffix(";").split(";")]
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    if len(set(map(len, rows))) > 1:
        raise InputError(f"{name}: the rows of {text!r:.60} differ in length; list all users' values in one row")
    table = [[float(checked(x)) for x in row] for row in rows]
    found = Each(_text([[repr(x).removesuffix(".0") for x in row] for row in table], ";" in body))
    found.values = np.array(table if ";" in body else table[0])
    return found


def for_each_limit(name: str, given: Each, limits: int) -> np.ndarray:
    """Return [limit]: the value of each cell's budget, or of each row of a constraint matrix."""
    if given.values.size != limits:
        raise InputError(f"{name} = {given:.60} has {given.values.size} values for {limits} cells or power limits")
    return given.values.ravel()


def for_each_user(name: str, given: Each, grid: np.ndarray) -> np.ndarray:
    """Return [receiver]. `grid` is [cell, user]: each user's place among the receivers, or -1 past a cell's last."""
    values, (cells, users), present = given.values, grid.shape, grid >= 0
    if values.ndim == 1 and len(values) == present.sum():
        return values
    if values.ndim == 1 and len(values) == cells == users:
        raise InputError(
            f"{name} = {given:.60} could be for each cell or for each user of a cell; make it a table, with one row "
            "for users, as in each(1, 2;), or one column for cells, as in each(1; 2)"
        )
    table = values[:, None] if values.shape == (cells,) else np.atleast_2d(values)
    if table.shape[0] not in (1, cells) or table.shape[1] not in (1, users) or table.size == 1:
        raise InputError(
            f"{name} = {given:.60} does not fit {cells} cell(s) of {users} user(s): "
            f"give {present.sum()} values, or one for each cell, or one for each user of a cell"
        )
    found = np.empty(present.sum())
    found[grid[present]] = np.broadcast_to(table, grid.shape)[present]
    return found
