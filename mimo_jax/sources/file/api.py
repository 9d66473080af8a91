"""`read`: the problems in a file or in arrays, from Python."""

import contextlib
import os
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, Literal

from mimo_jax.core.choices import ConventionName
from mimo_jax.core.errors import InputError
from mimo_jax.files.request import FileRequest, parse_request
from mimo_jax.files.sources import open_sources
from mimo_jax.files.watch import FileWatch
from mimo_jax.problem.types import Problem
from mimo_jax.scenario.keys import SOLVER_KEYS
from mimo_jax.sources.file.saved import SavedSweep
from mimo_jax.sources.file.trials import FileTrials, count_trials_as_in_file
from mimo_jax.store.reading import ResultsFile, is_results


@contextlib.contextmanager
def open_problems(source: Path | Any, request: FileRequest) -> Iterator[FileTrials | SavedSweep]:
    """Open the problems in a user's file or arrays, or in the results of a sweep that saved its gains."""
    if isinstance(source, Path) and is_results(source):
        watch = FileWatch(source)
        with contextlib.closing(watch.guard(ResultsFile, source)) as file:
            yield SavedSweep(watch, file, request)
    else:
        with open_sources(source, request) as sources, count_trials_as_in_file():
            yield FileTrials(sources, request)


def read(
    path: str | os.PathLike | Any,
    axes: str | Sequence[str] | None = None,
    *,
    variable: str | None = None,
    db: bool = False,
    values: Literal["gains", "losses", "amplitudes"] | None = None,
    first_cell: int | None = None,
    convention: ConventionName | None = None,
    users: int | None = None,
    trials: int | None = None,
    seed: int | None = None,
    quiet: bool = False,
    **fields: Any,
) -> Problem:
    """Read gains or channels, in a file or in memory, as a batch of problems, exactly as `mimo-jax solve` does.

    Channels are read and precoded a chunk at a time, so only the problems must fit in memory. Messages name each
    argument as the command's flag: `--max-power` is `max_power`.

    Args:
        path: A .mat, .npz, .npy, .h5, .nc, .csv or .txt file, or the results of a sweep that saved `gain`.
            Or else an array of NumPy, JAX or PyTorch, a list of such arrays, or a mapping from names to them.
        axes: The main array's axes in the file's order, as in `"antenna,user,cell,bs,trial"`. They are needed where
            its shape allows two readings. `sionna`, `deepmimo` and `quadriga` stand for those generators' axes.
        variable: The name of the gains or the estimates, or `"A,B"` for their real and imaginary parts.
        db: Whether the gains are in dB.
        values: Whether the numbers are `gains`, path `losses`, or the `amplitudes` H of the gains |H|². It is
            needed where they look like losses.
        first_cell: The first station's number in `cell`, 0 or 1, if some stations serve no user.
        convention: `Hx` if the channels and beams are written y = Hx, as is the default for a generator's axes, or
            `wHh` if a user receives wᴴh.
        users: How many users to draw for each cell in each trial. The channels' users are then a pool.
        trials: How many groups to draw, by default 1000. Without `users`, how many of the first trials to take.
        seed: The same seed draws the same groups. By default 0.
        quiet: Whether to leave out the lines on standard error that say what was read and what was not used.
        **fields: Arguments of `Problem` and of `Problem.from_channels`, and `uncertainty`. They override the file's
            variables. Each is a number, an array, text with a unit such as `"-94dBm"`, a variable's name, or another
            file as in `"w.npy"` or `"beams.mat:W"`. `cell` may be `"strongest"`, and `noise` as in `"-169dBm/Hz"`.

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
    for name in fields.keys() & set(SOLVER_KEYS) - {"fractional_exponent"}:  # which also shares cell-free streams
        raise InputError(f"{name} says how to solve a problem, so give it to solve or sweep, not to read")
    fields |= {"users": users, "trials": trials, "seed": seed}
    given = {name: value for name, value in fields.items() if value is not None}
    request = parse_request(given, variable, axes, db, values, first_cell, convention)
    with open_problems(Path(path).expanduser() if isinstance(path, str | os.PathLike) else path, request) as source:
        if not quiet:
            print("\n".join(source.notes), file=sys.stderr, flush=True)
        return source.load_problems()
