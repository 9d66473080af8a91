"""The flags that say how to read a file of gains or channels, for `solve` and `run`."""

import argparse
from collections.abc import Iterable, Mapping
from typing import Any

from mimo_jax.cli.arguments import Given
from mimo_jax.files.request import CONVENTIONS, NUMBERS, VALUES, FileRequest, parse_request
from mimo_jax.files.variables import spell_flag
from mimo_jax.scenario.keys import ALL_KEYS

READING = ("variable", "axes", "db", "values", "first_cell", "convention")
"""The flags that are no fields, in the order in which `parse_request` takes them."""
_HELPS = {
    "cell": "Each user's cell: for gains (default: a cell each), and for channels without a cell axis, "
    "where it may be strongest.",
    "self_interference": "Gain by which a stream disturbs its own user.",
    "data_share": "Share of the time in which the powers are sent.",
    "pilot": "The number of each user's pilot, for large-scale gains (default: a pilot each).",
    "pilots": "Length of the pilots, for large-scale gains (default: as many as are in use).",
    "antennas": "Antennas of each access point, for large-scale gains (default 1).",
    "pilot_power": "Power of each pilot, for large-scale gains.",
    "ap_circuit_power": "Circuit and fronthaul power of each access point (cell-free).",
    "ap_traffic_power": "Energy that an access point takes for each bit of its users (cell-free).",
    "sleep_power": "Power of an access point while it sleeps (cell-free).",
    "snr_gap": "Factor on the SINR.",
    "user_max_power": "Transmit power budget of each user (uplink).",
    "uncertainty": "The ball's squared radius over beta, or without one over the estimate's squared norm.",
}
"""For the fields that are no keys, or whose key's help speaks of the built-in models."""


def add_reading(group: Any) -> None:
    """Add the flags that describe a file's main array."""
    group.add_argument(
        "--variable", metavar="NAME", help="The array of gains or of channel estimates; REAL,IMAGINARY for two parts."
    )
    group.add_argument(
        "--axes",
        metavar="NAME,...",
        help="Its axes in the file's order: trial, receiver, stream for gains; trial, draw, bs, cell, user, antenna "
        "for channels; trial, draw, ap, user, antenna for cell-free channels; trial, ap, user for large-scale gains. "
        "Those of length 1 may be left out. "
        "Channels may also have user_antenna, symbol, subcarrier, snapshot and complex. sionna, deepmimo and quadriga "
        "stand for the axes of those generators.",
    )
    group.add_argument("--db", action="store_true", help="The gains are in dB.")
    group.add_argument("--values", choices=VALUES, help="Whether the numbers are gains, path losses or amplitudes.")
    group.add_argument(
        "--first-cell", type=int, choices=(0, 1), help="The first station's number in --cell, if some serve no user."
    )
    group.add_argument(
        "--convention",
        choices=CONVENTIONS,
        help="Whether a user receives wᴴh, or channels and beams are written y = Hx, as a generator's are by default.",
    )


def add_fields(group: Any, names: Iterable[str]) -> None:
    """Add a flag for each field. The keys' defaults are not shown, as they do not apply to a file."""
    for name in names:
        if name in NUMBERS:
            text = _HELPS.get(name) or ALL_KEYS[name].help.replace("`", "")
            group.add_argument(spell_flag(name), action=Given, metavar="X", help=text)
        else:
            group.add_argument(
                spell_flag(name), action=Given, metavar="NAME", help=f"The variable or the file with {name}."
            )


def parse_file_flags(arguments: argparse.Namespace, given: Mapping[str, Any]) -> FileRequest:
    """Return what the flags say of the file. `given` holds the fields and the choices among them."""
    return parse_request(given, *(getattr(arguments, name) for name in READING))
