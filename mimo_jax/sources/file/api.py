"""`read`: the problems in a file, from Python."""

import contextlib
import os
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, Literal

from mimo_jax.core.errors import InputError
from mimo_jax.files.formats.opening import open_arrays
from mimo_jax.files.request import FileRequest, parse_request
from mimo_jax.files.watch import FileWatch
from mimo_jax.problem.types import Problem
from mimo_jax.scenario.keys import SOLVER_KEYS
from mimo_jax.sources.file.saved import SavedSweep
from mimo_jax.sources.file.trials import FileTrials, count_trials_as_in_file
from mimo_jax.store.reading import ResultsFile, is_results


@contextlib.contextmanager
def open_problems(path: Path, request: FileRequest) -> Iterator[FileTrials | SavedSweep]:
    """Open the problems in a user's file, or in the results of a sweep that saved its gains."""
    watch = FileWatch(path)
    if is_results(path):
        with contextlib.closing(watch.guard(ResultsFile, path)) as file:
            yield SavedSweep(watch, file, request)
    else:
        with open_arrays(watch) as contents, count_trials_as_in_file():
            yield FileTrials(watch, contents, request)


def read(
    path: str | os.PathLike,
    axes: str | Sequence[str] | None = None,
    *,
    variable: str | None = None,
    db: bool = False,
    values: Literal["gains", "losses"] | None = None,
    first_cell: int | None = None,
    quiet: bool = False,
    **fields: Any,
) -> Problem:
    """Read a file of gains or channels as a batch of problems, exactly as `mimo-jax solve` reads it.

    Channels are read and precoded a chunk at a time, so only the problems must fit in memory. Messages name each
    argument as the command's flag: `--max-power` is `max_power`.

    Args:
        path: A .mat, .npz, .npy, .h5, .nc, .csv or .txt file, or the results of a sweep that saved `gain`.
        axes: The main array's axes in the file's order, as in `"antenna,user,cell,bs,trial"`. They are needed where
            its shape allows two readings.
        variable: The name of the gains or the estimates, or `"A,B"` for their real and imaginary parts.
        db: Whether the gains are in dB.
        values: Whether the numbers are `gains` or path `losses`. It is needed where they look like losses.
        first_cell: The first station's number in `cell`, 0 or 1, if some stations serve no user.
        quiet: Whether to leave out the lines on standard error that say what was read and what was not used.
        **fields: Arguments of `Problem` and of `Problem.from_channels`, and `uncertainty`. They override the file's
            variables. Each is a number, an array, text with a unit such as `"-94dBm"`, or a variable's name.

    Returns:
        A `Problem` of NumPy arrays with the trials first, and the users in the file's order.

    Raises:
        InputError: If the file is damaged or ambiguous or changes while it is read, a value is not allowed, or `noise`
            or `max_power` is missing.

    Examples:
        ```python
        problem = mj.read("channels.mat", axes="antenna,user,cell,bs,trial", precoder="zf", noise="-94dBm", max_power=1)
        ```
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be the name of a file, not {type(path).__name__}; Problem takes arrays")
    for name in fields.keys() & set(SOLVER_KEYS) - {"fractional_exponent"}:  # which also shares cell-free streams
        raise InputError(f"{name} says how to solve a problem, so give it to solve or sweep, not to read")
    given = {name: value for name, value in fields.items() if value is not None}
    with open_problems(Path(path).expanduser(), parse_request(given, variable, axes, db, values, first_cell)) as source:
        if not quiet:
            print("\n".join(source.notes), file=sys.stderr, flush=True)
        return source.load_problems()
