"""What `layout = cell-free` means for a scenario: its defaults, its refusals, and the keys that it reads."""

import functools
import math
import tomllib
from collections.abc import Callable, Iterator, Mapping
from importlib import resources
from typing import Any

from mimo_jax.scenario.keys import KEYS

Point = Mapping[str, Any]

LAYOUT = "cell-free"
PRECODERS = ("mr", "p-rzf", "p-mmse", "m-mmse")
_PARTIAL = {"p-rzf": "rzf", "p-mmse": "m-mmse"}
"""The precoders that need clusters, each with the nearest one that a cellular network has."""


def is_cell_free(point: Point) -> bool:
    return point["layout"] == LAYOUT


def shares_streams(point: Point) -> bool:
    """Whether the fractional rule shares each stream among its access points, whatever the solver."""
    return is_cell_free(point) and point["processing"] == "distributed" and point["link"] == "downlink"


@functools.cache
def defaults() -> dict[str, Any]:
    """The values that keys take under this layout unless they are given: those of the preset's network."""
    text = resources.files("mimo_jax.scenario").joinpath(f"presets/{LAYOUT}.toml").read_text("utf-8")
    table = {name: x for name, x in tomllib.loads(text).items() if name not in ("trials", "realizations", "objective")}
    return {name: KEYS[name].parse(value) for name, value in table.items()} | {"uncertainty": 0.0, "bound": "none"}


# For each key that this layout restricts: the values that it takes, and why.
_ALLOWED: dict[str, tuple[tuple, str]] = {
    "cells": ((1,), "it has no cells, and users counts all of its users"),
    "pilot_reuse": ((1,), "set pilots instead"),
    "precoder": (PRECODERS, "p-rzf is the nearest to zf and rzf"),
    "estimator": (("mmse", "ls", "perfect"), "the paper's estimator is for cells that share pilots"),
    "rate_model": (("hardening",), "its powers are set for a drop, not for one fading draw"),
    "averaging": (("sampled",), "conditional averaging is for cellular layouts"),
    "uncertainty": ((0,), "its rates already pay for the estimation error, so it takes no error ball"),
    "bound": (("none",), "its rates already pay for the estimation error, so it takes no error ball"),
    "interference": (("all",), "the other sets are defined by cells"),
    "fading": (("iid", "local-scattering"), "its channels have no line of sight"),
    "path_loss": (("power-law",), "the 3GPP laws are for cellular sites"),
    "flops_per_watt": ((math.inf,), "that key counts the operations of a cellular station"),
}


def conflicts(point: Point) -> Iterator[str]:
    """Why this point has no meaning. For a cell-free point, these rules replace those of the cellular layouts."""
    if not is_cell_free(point):
        if (precoder := point["precoder"]) in _PARTIAL:
            yield (
                f"precoder = {precoder} needs the clusters of layout = cell-free; "
                f"with layout = {point['layout']}, the nearest is {_PARTIAL[precoder]}"
            )
        if point["processing"] == "distributed":
            yield f"processing = distributed needs layout = cell-free, not {point['layout']}"
        return
    for name, (allowed, reason) in _ALLOWED.items():
        if point[name] not in allowed:
            *others, last = map(str, allowed)
            listed = f"{', '.join(others)} or {last}" if others else last
            shown = f"{point[name]:g}" if isinstance(point[name], float) else point[name]
            yield f"layout = cell-free needs {name} = {listed}, not {shown}: {reason}"
    if point["pilots"] >= point["coherence_block"]:
        yield f"coherence_block = {point['coherence_block']:g} leaves no room for data after pilots = {point['pilots']}"
    if point["solver"] == "subgradient" and point["link"] == "downlink":
        yield "solver = subgradient needs each stream under one budget, but on a cell-free downlink it is under several"


def pays_for_fronthaul(point: Point) -> bool:
    return is_cell_free(point) and point["fronthaul_power"] > 0


_OWN_KEYS = (
    "access_points",
    "pilots",
    "area_side",
    "access_point_height",
    "decorrelation_distance",
    "processing",
    "fronthaul_power",
    "fronthaul_traffic_power",
)
READ_WHEN: dict[str, tuple[Callable[[Point], bool], str]] = {
    **dict.fromkeys(_OWN_KEYS, (is_cell_free, "layout = cell-free")),
    **dict.fromkeys(
        ("site_distance", "min_distance", "association"), (lambda p: not is_cell_free(p), "a cellular layout")
    ),
    "fractional_exponent": (
        lambda p: p["solver"] == "fractional" or shares_streams(p),
        "solver = fractional, or a cell-free downlink with processing = distributed",
    ),
    "fractional_share_exponent": (
        lambda p: p["solver"] == "fractional" and is_cell_free(p) and p["link"] == "downlink" and not shares_streams(p),
        "solver = fractional on a cell-free downlink with processing = centralized",
    ),
}


def stations_of(point: Point) -> int:
    """How many stations or access points the network has."""
    return point["access_points"] if is_cell_free(point) else point["cells"]
