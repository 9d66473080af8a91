"""The flags that say how to read a file of gains or channels, for `solve` and `run`."""

import argparse
from collections.abc import Iterable, Mapping
from typing import Any

from mimo_jax.cli.arguments import Given
from mimo_jax.files.request import NUMBERS, Request, request_of

READING = ("variable", "axes", "db", "first_cell")


def add_reading(group: Any) -> None:
    group.add_argument(
        "--variable", metavar="NAME", help="The array of gains or of channel estimates; REAL,IMAGINARY for two parts."
    )
    group.add_argument(
        "--axes",
        metavar="NAME,...",
        help="Its axes in the file's order: trial, receiver, stream for gains; trial, draw, bs, cell, user, antenna "
        "for channels; trial, draw, ap, user, antenna for cell-free channels. Those of length 1 may be left out.",
    )
    group.add_argument("--db", action="store_true", help="The gains are in dB.")
    group.add_argument(
        "--first-cell", type=int, choices=(0, 1), help="The first station's number in --cell, if some serve no user."
    )


def add_fields(group: Any, names: Iterable[str], helps: Mapping[str, str] = NUMBERS) -> None:
    """A flag for each field. Those without a help take only a variable's name."""
    for name in names:
        text, kind = (helps[name], "X") if name in helps else (f"The variable that holds {name}.", "NAME")
        group.add_argument("--" + name.replace("_", "-"), action=Given, metavar=kind, help=text)


def request_from(arguments: argparse.Namespace, given: Mapping[str, Any]) -> Request:
    return request_of(given, *(getattr(arguments, name) for name in READING))
