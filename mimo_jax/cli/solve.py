"""Allocate power for your own gains or channels."""

import argparse
import math
import sys
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from mimo_jax.cli.arguments import Parser, add_keys
from mimo_jax.cli.file_flags import add_fields, add_reading, request_from
from mimo_jax.cli.setup import prepare_jax, with_solvers
from mimo_jax.core.errors import InputError, check_output
from mimo_jax.core.status import tally
from mimo_jax.files.request import ARRAYS, CHOICES, NUMBERS
from mimo_jax.scenario.keys import KEYS
from mimo_jax.scenario.options import SIMPLE_OPTIONS

if TYPE_CHECKING:
    from mimo_jax.problem.types import Problem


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
    group = parser.add_argument_group("The problem (each takes numbers or a variable's name, and overrides the file)")
    add_fields(group, (*NUMBERS, *ARRAYS))
    add_keys(parser.add_argument_group("The solver and, for channels, the model"), (KEYS[name] for name in CHOICES))


def _check_output(arguments: argparse.Namespace) -> None:
    out = arguments.out
    if out:
        check_output(out, arguments.force)
        if out.exists() and arguments.file.exists() and out.samefile(arguments.file):
            raise InputError(f"the output {out} is the input file")
    if (arguments.by_cell or arguments.save) and (not out or out.suffix.lower() == ".csv"):
        asked = "--by-cell" if arguments.by_cell else "--save gain"
        raise InputError(f"{asked} needs an output that holds arrays: give -o with a .mat, .npz or .h5")


def _explain(place: tuple[int, ...], problem: "Problem") -> None:
    from mimo_jax.allocation.explanation import explain

    which = f"The first infeasible problem is [{', '.join(map(str, place))}], counting from 0. " * bool(place)
    print(f"{which}{explain(problem)}", file=sys.stderr, flush=True)


def execute(arguments: argparse.Namespace) -> None:
    device = SIMPLE_OPTIONS["device"].parse(arguments.device)
    prepare_jax(device)
    from mimo_jax.backend.devices import made_default
    from mimo_jax.sources.file.allocation_file import writer_for
    from mimo_jax.sources.file.api import problems_in
    from mimo_jax.sources.file.size import check_disk
    from mimo_jax.sources.file.solving import allocate
    from mimo_jax.store.files import drafted

    out, with_gains = arguments.out, bool(arguments.save)
    request = request_from(arguments, dict(with_solvers(arguments.given)))
    _check_output(arguments)
    with made_default(device), problems_in(arguments.file, request) as problems:
        users = len(problems.cell)
        check_disk(problems.batch, users, out, with_gains)
        write = writer_for(out, math.prod(problems.batch) * users ** (1 + with_gains)) if out else None
        if arguments.by_cell and not {"cells", "users"}.isdisjoint(problems.batch_names):
            raise InputError("--by-cell cannot go with a sweep of cells or users; `mimo-jax export` gives those axes")
        print("\n".join(problems.notes), file=sys.stderr, flush=True)
        allocation = allocate(problems, request.choices, with_gains, _explain)
    allocation.attributes["source"] = arguments.file.name.encode(errors="backslashreplace").decode()
    if arguments.by_cell:
        allocation.split_by_cell()
    if write:
        with drafted(out) as draft:
            write(allocation, draft)
    else:
        for line in allocation.table():
            print(line)
    print(
        f"Done: {tally(np.bincount(allocation.arrays['status'].ravel()))}." + f" Wrote {out}." * bool(out),
        file=sys.stderr,
    )
