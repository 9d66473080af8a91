"""Allocate power for your own gains or channels."""

import argparse
import contextlib
import dataclasses
import errno
import math
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from mimo_jax.cli.arguments import Given, Parser, add_keys
from mimo_jax.cli.file_flags import add_fields, add_reading, parse_file_flags
from mimo_jax.cli.setup import import_functions, prepare_jax
from mimo_jax.core.errors import InputError, check_output
from mimo_jax.core.status import Status, tally
from mimo_jax.files.request import ARRAYS, CHOICES, NUMBERS
from mimo_jax.scenario.keys import KEYS
from mimo_jax.scenario.options import SIMPLE_OPTIONS

if TYPE_CHECKING:
    from mimo_jax.scenario.given import GivenTrials
    from mimo_jax.store.allocation_export import Allocations, Run

_ALWAYS_SAVED = ("floor_scale", "objective_value", "sinr")
"""The fields of a `Solution` that a sweep stores only on request."""
_DRAWING = {
    "users": "Draw this many users for each cell in each trial.",
    "trials": "How many groups to draw (default 1000). Without --users, how many of the file's first trials to take.",
    "seed": "The same seed draws the same groups (default 0).",
}


def configure(parser: Parser) -> None:
    parser.usage = "mimo-jax solve FILE [--variable NAME] [--axes NAME,...] [--db] [--KEY VALUE]... [-o allocation.h5]"
    parser.epilog = "A list here is one value for each user or cell. `mimo-jax run FILE` sweeps lists instead."
    parser.add_argument("file", type=Path, help=".npz, .npy, .mat, .h5, .nc, .csv or .txt")
    parser.add_argument("-o", "--out", type=Path, metavar="FILE", help="A .h5, .mat, .npz or .csv (default: print).")
    parser.add_argument("--force", action="store_true", help="Overwrite it if it exists.")
    parser.add_argument("--by-cell", action="store_true", help="Write powers and rates with the axes cell and user.")
    parser.add_argument("--save", choices=("gain",), help="Write the gains too.")
    parser.add_argument(
        "--device", default="auto", metavar="X", help="auto, cpu or gpu; auto takes a GPU if there is one."
    )
    add_reading(parser)
    group = parser.add_argument_group("Groups from a pool of users")
    for name, text in _DRAWING.items():
        group.add_argument(f"--{name}", action=Given, metavar="N", help=text)
    group = parser.add_argument_group(
        "The problem",
        "Each takes numbers, a variable's name or another file, as in w.npy or beams.mat:W, and overrides the file. "
        "The noise and a budget are required, and for the efficiency the circuit power. Without a bandwidth, rates "
        "are in bit/s/Hz.",
    )
    add_fields(group, (*NUMBERS, *ARRAYS))
    add_keys(parser.add_argument_group("The solver and, for channels, the model"), (KEYS[name] for name in CHOICES))


def _say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


@contextlib.contextmanager
def _name_output(out: Path | None) -> Iterator[None]:
    """Say which file a full disk or a like error has kept from being written."""
    try:
        yield
    except OSError as error:
        if out is None or error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        raise OSError(f"cannot write {out}: {error.strerror}") from None


def _run_point(trials: "GivenTrials", keys: dict, path: Path, arguments: argparse.Namespace) -> "Run":
    """Solve the trials into the results file `path`."""
    from mimo_jax.engine.progress import Progress
    from mimo_jax.engine.run import run
    from mimo_jax.engine.study import read_study
    from mimo_jax.store.allocation_export import Run

    study, _ = read_study(trials, [*keys.items(), ("device", arguments.device), ("out", path)])
    save = (*_ALWAYS_SAVED, arguments.save) if arguments.save else _ALWAYS_SAVED
    run(study._replace(options=dataclasses.replace(study.options, save=save)), None, Progress(shown=False))
    return Run(path, trials.rows)  # type: ignore[attr-defined]


def _review_statuses(allocations: "Allocations", points: list) -> np.ndarray:
    """Explain the first infeasible trial, and return how many trials have each status."""
    from mimo_jax.allocation.explanation import explain

    counts = np.zeros(len(Status), int)
    for status in allocations.read("status"):
        infeasible = np.flatnonzero(status == Status.INFEASIBLE)
        if infeasible.size and not counts[Status.INFEASIBLE]:
            number = int(counts.sum() + infeasible[0])
            point, trial = divmod(number, math.prod(allocations.batch) // len(points))
            problem = points[point][0].read(range(trial, trial + 1)).trials({}).problem[0]
            place = ", ".join(map(str, np.unravel_index(number, allocations.batch)))
            which = f"The first infeasible problem is [{place}], counting from 0. " if place else ""
            _say(f"{which}{explain(problem)}")
        counts += np.bincount(status, minlength=len(Status))
    return counts


def execute(arguments: argparse.Namespace) -> None:
    prepare_jax(SIMPLE_OPTIONS["device"].parse(arguments.device))
    from mimo_jax.sources.file.api import open_problems
    from mimo_jax.store.allocation_export import Allocations, choose_writer
    from mimo_jax.store.files import write_atomically

    path, out = arguments.file.expanduser(), arguments.out and arguments.out.expanduser()
    request = parse_file_flags(arguments, dict(import_functions(arguments.given)))
    if out:
        check_output(out, arguments.force, inputs=[path])
    if (arguments.by_cell or arguments.save) and (not out or out.suffix.lower() == ".csv"):
        asked = "--by-cell" if arguments.by_cell else "--save gain"
        raise InputError(f"{asked} needs an output that holds arrays: give -o with a .mat, .npz or .h5")
    with (
        open_problems(path, request) as source,
        _name_output(out),
        tempfile.TemporaryDirectory(prefix=".mimo-jax-", dir=out and out.parent) as scratch,
    ):
        if out:
            check_output(out, arguments.force, inputs=[watch.path for watch in source.watches])
        largest = math.prod(source.batch) * len(source.cell) ** (2 if arguments.save else 1)
        write = choose_writer(out, largest) if out else None
        if arguments.by_cell and not {"cells", "users"}.isdisjoint(source.batch_names):
            raise InputError("--by-cell cannot go with a sweep of cells or users; `mimo-jax export` gives those axes")
        _say("\n".join(source.notes))
        points = source.list_points()
        runs = [
            _run_point(*point, Path(scratch, f"{number}.h5"), arguments) if point else None
            for number, point in enumerate(points)
        ]
        allocations = Allocations(
            runs, source.batch, source.batch_names, source.cell, arguments.by_cell, find_origins=source.find_origins
        )
        source.describe(allocations)
        counts = _review_statuses(allocations, points)
        if write:
            with write_atomically(out) as draft:
                write(allocations, draft)
                check_output(out, arguments.force, inputs=[path])  # it may have appeared in the meantime
        else:
            for line in allocations.format_table():
                print(line)
    _say(f"Done: {tally(counts)}." + (f" Wrote {out}." if out else ""))
