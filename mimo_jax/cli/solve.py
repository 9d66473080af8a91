"""Allocate power for your own gains or channels."""

import argparse
import contextlib
import dataclasses
import math
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from mimo_jax.cli.arguments import Given, Parser, add_keys
from mimo_jax.cli.setup import prepare_jax, with_solvers
from mimo_jax.core.errors import InputError, check_output
from mimo_jax.core.status import tally
from mimo_jax.inputs.units import UNITS
from mimo_jax.scenario.keys import KEYS, SOLVER_KEYS
from mimo_jax.scenario.options import SIMPLE_OPTIONS
from mimo_jax.scenario.ranges import expand

if TYPE_CHECKING:
    from mimo_jax.inputs.allocation_file import Allocation
    from mimo_jax.inputs.problems import FileProblems
    from mimo_jax.inputs.saved import SavedProblems
    from mimo_jax.inputs.selection import Request

_NUMBERS = {
    "noise": "Noise power, one value or one a user. Required.",
    "max_power": "Budget, one value or one a cell. Required.",
    "circuit_power": "The whole network's. Required for the efficiency.",
    "min_rate": "Minimum rate, one value or one a user (default 0).",
    "bandwidth": "Default 1, which gives rates in bit/s/Hz.",
    "cell": "Each user's cell: for gains (default: a cell each), and for channels without a cell axis.",
    "weight": "Of each user's rate (default 1).",
    "self_interference": "Gain by which a stream disturbs its own user (default 0).",
    "snr_gap": "Factor on the SINR (default 1).",
    "amplifier_efficiency": "Default 1.",
    "traffic_power": "Default 0.",
    "error_bound": "The ball's squared radius, for channels.",
    "uncertainty": "The same as a factor on beta, or without one on the estimate's squared norm.",
    "regularization": "Noise over pilot power, for rzf and m-mmse.",
}
_VARIABLES = ("channel", "beams", "beta", "error_covariance")
_COLUMNS = (
    *("power", "rate", "sum_rate", "energy_efficiency", "status", "iterations", "kkt_residual", "floor_scale"),
    "objective_value",
)
_CHOICES = (*SOLVER_KEYS, "precoder", "bound", "interference")


def configure(parser: Parser) -> None:
    parser.usage = "mimo-jax solve FILE [--variable NAME] [--axes NAME,...] [--db] [--KEY VALUE]... [-o allocation.h5]"
    parser.add_argument("file", type=Path, help=".npz, .npy, .mat, .h5, .nc, .csv or .txt")
    parser.add_argument("-o", "--out", type=Path, metavar="FILE", help="A .h5, .mat, .npz or .csv (default: print).")
    parser.add_argument("--force", action="store_true", help="Overwrite it if it exists.")
    parser.add_argument(
        "--variable", metavar="NAME", help="The array of gains or of channel estimates; REAL,IMAGINARY for two parts."
    )
    parser.add_argument(
        "--axes",
        metavar="NAME,...",
        help="Its axes in the file's order: trial, receiver, stream for gains; trial, draw, "
        "bs, cell, user, antenna for channels. Those of length 1 may be left out.",
    )
    parser.add_argument(
        "--device", default="auto", metavar="X", help="auto, cpu or gpu; auto takes a GPU if there is one."
    )
    parser.add_argument("--db", action="store_true", help="The gains are in dB.")
    group = parser.add_argument_group("The problem (each takes numbers or a variable's name, and overrides the file)")
    for name, text in _NUMBERS.items():
        group.add_argument("--" + name.replace("_", "-"), action=Given, metavar="X", help=text)
    group.add_argument(
        "--first-cell", type=int, choices=(0, 1), help="The first station's number in --cell, if some serve no user."
    )
    for name in _VARIABLES:
        group.add_argument(
            "--" + name.replace("_", "-"),
            action=Given,
            metavar="NAME",
            help=f"The variable that holds {name}.",
        )
    add_keys(
        parser.add_argument_group("The solver and, for channels, the model"),
        (KEYS[name] for name in _CHOICES),
    )


def _numbers(name: str, text: str) -> np.ndarray | None:
    """None where `text` can only be a variable's name."""
    try:
        values, is_list, _ = expand(text, UNITS.get(name, "1"), whole=name == "cell")
    except InputError as error:
        if re.match(r"[^\W\d]|/", text) and text.lower() != "nan":
            return None
        raise InputError(f"{name}: {error}") from None
    return np.array(values if is_list else values[0], float)


def _request(arguments: argparse.Namespace) -> "Request":
    from mimo_jax.inputs.axes import parse_axes
    from mimo_jax.inputs.selection import Request

    given = dict(with_solvers(arguments.given))
    parsed = {name: _numbers(name, text) for name, text in given.items() if name in _NUMBERS}
    numbers = {name: values for name, values in parsed.items() if values is not None}
    return Request(
        variable=arguments.variable,
        axes=parse_axes(arguments.axes) if arguments.axes else None,
        db=arguments.db,
        numbers=numbers,
        variables={name: text for name, text in given.items() if name not in (*numbers, *_CHOICES)},
        choices={name: KEYS[name].parse(value) for name, value in given.items() if name in _CHOICES},
        min_rate_has_unit="min_rate" in numbers and "b" in given["min_rate"].lower(),
        first_cell=arguments.first_cell,
    )


@contextlib.contextmanager
def _problems(path: Path, request: "Request") -> Iterator["FileProblems | SavedProblems"]:
    from mimo_jax.inputs.formats import opened
    from mimo_jax.inputs.problems import FileProblems
    from mimo_jax.inputs.saved import SavedProblems
    from mimo_jax.results.store import ResultsFile, is_results

    if is_results(path):
        with contextlib.closing(ResultsFile(path)) as file:
            yield SavedProblems(file, request)
    else:
        with opened(path) as contents:
            yield FileProblems(contents, request)


def _solved(problems: "FileProblems | SavedProblems", choices: dict[str, Any]) -> "Allocation":
    from mimo_jax.allocation.api import evaluate
    from mimo_jax.inputs.allocation_file import Allocation

    allocation = Allocation(problems.batch, problems.batch_names, problems.cell)
    for piece in problems:
        solution = piece.solve({name: choices[name] for name in SOLVER_KEYS if name in choices})
        values = {name: np.asarray(getattr(solution, name)) for name in _COLUMNS}
        if piece.true_gain is not None:
            # A trial without beams has NaN powers, so it gets NaN rates from any gains.
            gain, spread = map(np.nan_to_num, (piece.true_gain, piece.problem.self_interference))
            true = dataclasses.replace(piece.problem, gain=gain, self_interference=spread, _uncertainty=None)
            values["true_rate"] = np.asarray(evaluate(true, solution.power).rate)
        values["objective_value"] = values.pop("objective_value")  # last, so that older columns keep their places
        allocation.put(piece.where, values)
    return allocation


def execute(arguments: argparse.Namespace) -> None:
    device = SIMPLE_OPTIONS["device"].parse(arguments.device)
    prepare_jax(device)
    from mimo_jax.backend.devices import made_default
    from mimo_jax.inputs.allocation_file import writer_for
    from mimo_jax.inputs.size import check_disk
    from mimo_jax.results.files import drafted

    out, request = arguments.out, _request(arguments)
    if out:
        check_output(out, arguments.force)
        if out.exists() and arguments.file.exists() and out.samefile(arguments.file):
            raise InputError(f"the output {out} is the input file")
    with made_default(device), _problems(arguments.file, request) as problems:
        check_disk(problems.batch, len(problems.cell), out)
        write = writer_for(out, math.prod(problems.batch) * len(problems.cell)) if out else None
        print("\n".join(problems.notes), file=sys.stderr, flush=True)
        allocation = _solved(problems, request.choices)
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
