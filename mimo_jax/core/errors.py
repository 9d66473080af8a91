"""How bad input is reported."""

import difflib
import os
import tempfile
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from mimo_jax.core.wording import spell_option


class InputError(ValueError):
    """Raised when an argument, a key or a file cannot be used. The message names the cause.

    It is a `ValueError`. The `mimo-jax` command prints its message without a traceback and exits with status 2.
    """


class ModelWarning(UserWarning):
    """Issued when the input can be used, but may not mean what was intended.

    One example is a bound that guarantees nothing. Python's `warnings` module silences it, or turns it into an error:

    ```python
    warnings.simplefilter("error", mj.ModelWarning)
    ```
    """


def warn(message: str) -> None:
    """Issue a `ModelWarning`."""
    warnings.warn(message, ModelWarning, stacklevel=3)


def is_slip(typed: str, name: str) -> bool:
    """Whether `typed` is so like `name` that it is probably a slip of the keyboard."""
    return bool(difflib.get_close_matches(typed.lower(), [name.lower()], cutoff=0.85))


def make_unknown_error(kind: str, name: object, valid: Iterable[str]) -> InputError:
    """Return the error for a name that is not in `valid`. It suggests a close one, and lists a short set of choices."""
    names = list(valid)
    by_lower_case = {str(candidate).lower(): candidate for candidate in names}
    meant = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1, cutoff=0.8)
    message = f"unknown {kind} {name!r}" + (f"; did you mean {by_lower_case[meant[0]]!r}?" if meant else ".")
    if names and (not meant or len(names) <= 12):
        message += f" Choose from {format_names(names)}."
    return InputError(message)


def format_names(names: Sequence[str], most: int = 100) -> str:
    """Return the first `most` names with commas between them, and how many more there are."""
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def refuse_where(bad: np.ndarray, name: str, values: np.ndarray, rule: str) -> None:
    """Raise an `InputError` for the first entry of `values` that `bad` marks, saying that it must be `rule`."""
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
        raise InputError(f"{path} already exists; choose another name or overwrite it with {spell_option('force')}")
    if not path.parent.is_dir():
        raise InputError(f"cannot write {path}: there is no folder {path.parent}")
    try:
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise InputError(f"cannot write {path}: the folder {path.parent} is not writable ({error.strerror})") from None
