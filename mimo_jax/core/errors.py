"""How bad input is reported."""

import os
import re
import tempfile
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from mimo_jax.core.wording import option


class InputError(ValueError):
    """Raised when an argument, a key or a file cannot be used. The message names the cause.

    It is a `ValueError`. The `mimo-jax` command prints its message without a traceback and exits with status 2.
    """


class ModelWarning(UserWarning):
    """Issued when the input can be used, but may not mean what was intended.

    One example is a bound that guarantees nothing; another is gains that look like path losses. Python's `warnings`
    module silences it, or turns it into an error:

    ```python
    warnings.simplefilter("error", mj.ModelWarning)
    ```
    """


def warn(message: str) -> None:
    warnings.warn(message, ModelWarning, stacklevel=3)


def _one_keystroke_apart(a: str, b: str) -> bool:
    """Whether two neighbouring letters are swapped, or one is missing, extra or wrong."""
    start = len(os.path.commonprefix([a, b]))
    x, y = a[start:], b[start:]
    if x[:2] == y[1::-1] and x[2:] == y[2:]:
        return True
    # In an abbreviation one letter makes another term: zf and rzf, s-mmse and m-mmse.
    if max(len(a), len(b)) < (7 if start == 0 else 4):
        return False
    return x[1:] in (y, y[1:]) or x == y[1:]


def is_slip(typed: str, name: str) -> bool:
    """Whether `typed` is `name` but for case, dashes, a plural, doubled letters or one keystroke."""
    if re.sub(r"\D", "", typed) != re.sub(r"\D", "", name) or not re.search(r"[^\W\d]{2}|^[^\W\d]", typed):
        return False  # another number is another thing
    a, b = (re.sub(r"[-_\s]+", "-", word.lower()).strip("-") for word in (typed, name))
    if a.replace("-", "") == b.replace("-", "") or _one_keystroke_apart(a, b):
        return True
    a, b = (re.sub(r"(.)\1", r"\1", word).removesuffix("s") for word in (a, b))
    return a == b


def unknown(kind: str, name: object, valid: Iterable[str]) -> InputError:
    """The error for a name that is not in `valid`. It suggests one for a typing slip, and else lists them."""
    names = list(valid)
    meant = [candidate for candidate in names if is_slip(str(name), candidate)]
    hint = f"; did you mean {meant[0]!r}?" if len(meant) == 1 else "."
    listed = names and (len(meant) != 1 or len(names) <= 12)
    return InputError(f"unknown {kind} {name!r}{hint}" + (f" Choose from {listing(names)}." if listed else ""))


def listing(names: Sequence[str], most: int = 100) -> str:
    """The names with commas between them; past `most`, how many more there are."""
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def refuse_where(bad: np.ndarray, name: str, values: np.ndarray, rule: str) -> None:
    """Raise for the first entry of `values` that `bad` marks."""
    if not bad.any():
        return
    index = [int(i) for i in np.unravel_index(np.argmax(bad), bad.shape)]
    value = values[tuple(index)]
    raise InputError(f"{name}{index or ''} is {value:g}, but it must be {rule}")


def check_output(path: Path, force: bool, inputs: Iterable[Path] = ()) -> None:
    """Refuse an output that cannot be written, that would replace a file unasked, or that is one of the `inputs`."""
    if path.exists() and any(source.exists() and path.samefile(source) for source in inputs):
        raise InputError(f"the output {path} is also an input; choose another name")
    if path.is_dir():
        raise InputError(f"the output {path} is a folder; name a file")
    if path.exists() and not path.is_file():
        raise InputError(f"the output {path} is not an ordinary file")
    if os.path.lexists(path) and not force:
        raise InputError(f"{path} already exists; choose another name or overwrite it with {option('force')}")
    if not path.parent.is_dir():
        raise InputError(f"cannot write {path}: there is no folder {path.parent}")
    try:
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise InputError(f"cannot write {path}: the folder {path.parent} is not writable ({error.strerror})") from None
