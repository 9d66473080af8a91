"""How bad input is reported."""

import difflib
import tempfile
import warnings
from collections.abc import Iterable
from pathlib import Path

import numpy as np


class InputError(ValueError):
    """The user's input cannot be used. The message names the cause."""


class ModelWarning(UserWarning):
    """The input can be used, but may not mean what the user thinks."""


def warn(message: str) -> None:
    warnings.warn(message, ModelWarning, stacklevel=3)


def unknown(kind: str, name: object, valid: Iterable[str]) -> InputError:
    """The error for a name that is not in `valid`, with the nearest one that is."""
    names = list(valid)
    nearest = difflib.get_close_matches(str(name), names, n=1, cutoff=0.4)
    hint = f"; did you mean {nearest[0]!r}?" if nearest else "."
    listing = f" Choose from {', '.join(names)}." if 0 < len(names) <= 12 else ""
    return InputError(f"unknown {kind} {name!r}{hint}{listing}")


def refuse_where(bad: np.ndarray, name: str, values: np.ndarray, rule: str) -> None:
    """Raise for the first entry of `values` that `bad` marks."""
    if not bad.any():
        return
    index = [int(i) for i in np.unravel_index(np.argmax(bad), bad.shape)]
    value = values[tuple(index)]
    raise InputError(f"{name}{index or ''} is {value:g}, but it must be {rule}")


def check_output(path: Path, force: bool) -> None:
    """Refuse an output that cannot be written, or that would replace a file unasked."""
    if path.is_dir():
        raise InputError(f"the output {path} is a folder; name a file")
    if path.exists() and not path.is_file():
        raise InputError(f"the output {path} is not an ordinary file")
    if path.exists() and not force:
        raise InputError(f"{path} already exists; choose another name or overwrite it with --force")
    if not path.parent.is_dir():
        raise InputError(f"cannot write {path}: there is no folder {path.parent}")
    try:
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise InputError(f"cannot write {path}: the folder {path.parent} is not writable ({error.strerror})") from None
