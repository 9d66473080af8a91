"""What every reader gives: arrays whose shapes are known, and whose values are read only when asked for."""

import contextlib
import functools
import math
import struct
import zipfile
import zlib
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from mimo_jax.core.errors import InputError

NOT_NUMBERS = "not an array of numbers"
_DAMAGE = (
    OSError,
    ValueError,
    EOFError,
    IndexError,
    KeyError,
    TypeError,
    RuntimeError,
    ArithmeticError,
    struct.error,
    zlib.error,
    zipfile.BadZipFile,
)


class Stored(NamedTuple):
    """An array in a file, with its axes in the order in which its author sees them. It is read a part at a time."""

    name: str
    shape: tuple[int, ...]
    is_complex: bool
    read: Callable[[tuple], np.ndarray]
    """Returns the values in a tuple of slices, one for each axis."""
    matlab: bool = False
    """Whether MATLAB or Octave wrote it, which drop trailing axes of length 1 and count from 1."""
    dims: tuple[str, ...] = ()
    """The file's name for each axis, if it names any; empty for an axis that has none."""
    units: str = ""
    held: int = 0
    """The bytes of memory that it takes to read even a small part."""
    loaded: int = 0
    """The bytes of a whole variable that is read for its sake, and shared with the other fields of that variable."""
    indexing: str = ""
    """For the contents of cell and struct arrays, with a # for each leading axis: `data{#}.user{#}.channel`."""
    origin: Hashable = None
    """It is equal for all the names that links give to one array."""
    parts: tuple[str, ...] = ()
    """The variables that hold its real and imaginary parts."""
    owner: str = ""
    """The group or the variable whose attribute it is."""
    marks_missing: bool = False
    """Whether a NaN stands for a value that the file marks as missing."""
    titles: tuple[str, ...] = ()
    """The header of each column of a table in text."""
    is_row: bool = False
    """Whether it is the contents of a cell array with a single row."""
    padded: frozenset[int] = frozenset()
    """The axes along which the elements of a cell array differ in length. Zeros fill up the shorter ones."""
    unequal: str = ""
    """How those elements differ, in words."""

    @property
    def outer(self) -> int:
        """The number of leading axes that index cell and struct arrays."""
        return self.indexing.count("#")

    def spell_entry(self, index: Iterable[object]) -> str:
        """Return the entry at `index` as MATLAB writes it, such as `H{2}(1, 3)`."""
        words, text = list(map(str, index)), self.indexing or self.name
        for word in words[: self.outer]:
            text = text.replace("#", word, 1)
        return text + (f"({', '.join(words[self.outer :])})" if words[self.outer :] else "")


class Contents(NamedTuple):
    """The variables of a file, by name."""

    arrays: dict[str, Stored]
    unusable: dict[str, str]
    """The other variables, each with what it is."""
    labels: dict[str, Callable[[], list]]
    """For each named axis that has labels, the function that reads them."""
    notes: list[str]
    """What the reader has to tell the user."""
    is_text: bool = False
    is_square: bool = True
    """Whether a table should be square, so that one spare row or column that counts is taken for labels."""

    def add(self, name: str, item: Stored | str) -> None:
        """Enter an array, or the words that say what the variable is instead."""
        if isinstance(item, str):
            self.unusable[name] = item
        else:
            self.arrays[name] = item._replace(name=name)


@contextlib.contextmanager
def report_damage(what: object) -> Iterator[None]:
    """Report the libraries' errors as damage to `what`."""
    try:
        yield
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(f"{what} is truncated or damaged: {error}") from None


def from_array(name: str, array: np.ndarray, matlab: bool = False) -> Stored:
    """Return an array in memory in the form of a stored one."""
    return Stored(name, array.shape, array.dtype.kind == "c", lambda where: np.asarray(array[where]), matlab)


def wrap_if_numeric(value: Any, matlab: bool = False) -> Stored | str:
    """Return `value` as a stored array if it holds numbers, and otherwise say that it does not."""
    array = np.asarray(value)
    return from_array("", array, matlab) if array.dtype.kind in "biufc" else NOT_NUMBERS


def load_lazily(shape: tuple[int, ...], is_complex: bool, load: Callable[[], Any], matlab: bool = False) -> Stored:
    """Return an array that `load` gives in one piece, dense or sparse, when a part of it is first read."""

    @functools.cache
    def load_dense() -> np.ndarray:
        loaded = load()
        if hasattr(loaded, "toarray"):
            loaded = loaded.tocsc()
            loaded.check_format()  # toarray trusts the indices
            loaded = loaded.toarray()
        return np.asarray(loaded).reshape(shape)

    held = math.prod(shape) * (16 if is_complex else 8)
    return Stored("", shape, is_complex, lambda where: np.asarray(load_dense()[where]), matlab, held=held)
