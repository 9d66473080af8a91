"""A key's value for each user or cell, as opposed to a list of values to sweep."""

import dataclasses
import numbers
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from mimo_jax.core.errors import InputError
from mimo_jax.scenario.parsing.ranges import expand

_EACH = re.compile(r"each\s*(?:\((?P<closed>[^()]*)\)|:(?P<open>.*))", re.IGNORECASE | re.DOTALL)


@dataclasses.dataclass(frozen=True, repr=False)
class Each:
    """One value for each user or cell. As text, which is what files store, it is `each(1, 2)` or `each(1, 2; 3, 4)`."""

    rows: tuple[tuple[Any, ...], ...]
    """Numbers in SI units. Until a key has read them, they may be strings with units."""
    is_table: bool

    @property
    def values(self) -> np.ndarray:
        """It is [cell] or [user], or else [cell, user], where either size may be 1."""
        return np.array(self.rows if self.is_table else self.rows[0], float)

    def __repr__(self) -> str:
        rows = "; ".join(", ".join(str(x).removesuffix(".0") for x in row) for row in self.rows)
        # A table of one row ends in a semicolon, which tells it from a list.
        return f"each({rows};)" if self.is_table and len(self.rows) == 1 else f"each({rows})"


def each(values: Any) -> Each:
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
        each(1, 2; 3, 4)
    """
    table = np.array(values.tolist() if hasattr(values, "tolist") else values, object)
    are_numbers = all(isinstance(x, numbers.Real) and not isinstance(x, bool) for x in table.flat)
    are_texts = all(isinstance(x, str) and not re.search(r"[,;()]", x) for x in table.flat)
    if table.ndim not in (1, 2) or not table.size or not (are_numbers or are_texts):
        raise InputError(f"each takes a list or a [cell, user] table of numbers, or of strings, not {values!r:.60}")
    return Each(tuple(map(tuple, np.atleast_2d(table))), table.ndim == 2)


def is_each(given: Any) -> bool:
    """Return whether this is an `Each`, or text that holds one."""
    return isinstance(given, Each) or (isinstance(given, str) and _EACH.search(given) is not None)


def split_items(text: str) -> list[str]:
    """Return the comma-separated items of a text in which some are `each(...)`."""
    text = text.strip().removeprefix("[").removesuffix("]")
    return [text] if _EACH.fullmatch(text) else [item.strip() for item in re.split(r",(?![^()]*\))", text)]


def parse_each(given: Each | str, name: str, unit: str, check: Callable[[Any], float]) -> Each:
    """Return the values of the key `name` in SI units, each of which has passed `check`."""
    if isinstance(given, str):
        if not (match := _EACH.fullmatch(given.strip())):
            raise InputError(f"{name}: cannot read {given!r:.60}; write each(1, 2, 3) or each:1,2,3")
        body = match["open"] or match["closed"] or ""
        given = Each(tuple((row,) for row in body.strip().removesuffix(";").split(";")), ";" in body)
    try:
        # A row of text is read whole, as a unit at its end applies to all its numbers.
        rows = [expand(", ".join(row), unit).values if isinstance(row[0], str) else row for row in given.rows]
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    if len(set(map(len, rows))) > 1:
        raise InputError(f"{name}: the rows of {given!r:.60} differ in length; list all users' values in one row")
    return Each(tuple(tuple(float(check(x)) for x in row) for row in rows), given.is_table)


def find_largest(value: Each | float) -> float:
    """Return a key's number, or the largest of its values for each user or cell."""
    return float(value.values.max()) if isinstance(value, Each) else value


def spread_over_limits(name: str, given: Each, limits: int) -> np.ndarray:
    """Return [limit]: the value of each cell's budget, or of each row of a constraint matrix."""
    if given.values.size != limits:
        raise InputError(f"{name} = {given!r:.60} has {given.values.size} values for {limits} cells or power limits")
    return given.values.ravel()


def spread_over_users(name: str, given: Each, grid: np.ndarray) -> np.ndarray:
    """Return [receiver]. `grid` is [cell, user]: each user's place among the receivers, or -1 past a cell's last."""
    values, (cells, users), present = given.values, grid.shape, grid >= 0
    if values.ndim == 1 and len(values) == present.sum():
        return values
    if values.ndim == 1 and len(values) == cells == users:
        raise InputError(
            f"{name} = {given!r:.60} could be for each cell or for each user of a cell; make it a table, with one row "
            "for users, as in each(1, 2;), or one column for cells, as in each(1; 2)"
        )
    table = values[:, None] if values.shape == (cells,) else np.atleast_2d(values)
    if table.shape[0] not in (1, cells) or table.shape[1] not in (1, users) or table.size == 1:
        raise InputError(
            f"{name} = {given!r:.60} does not fit {cells} cell(s) of {users} user(s): "
            f"give {present.sum()} values, or one for each cell, or one for each user of a cell"
        )
    found = np.empty(present.sum())
    found[grid[present]] = np.broadcast_to(table, grid.shape)[present]
    return found
