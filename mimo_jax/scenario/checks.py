"""Combinations of keys that have no meaning."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from mimo_jax.core.errors import InputError
from mimo_jax.core.hardware import ALLOWED_BITS, MOST_BITS, describe_uncovered
from mimo_jax.core.outage import LARGEST_OUTAGE, LEAST_DRAWS
from mimo_jax.scenario.custom import Custom, is_function
from mimo_jax.scenario.each import Each, spread_over_limits, spread_over_users
from mimo_jax.scenario.keys import EXTRA_KEYS, KEYS
from mimo_jax.scenario.point import ESTIMATED, Point
from mimo_jax.scenario.sleep import check_sleep

MOST_USERS = 5000
"""One trial's gain matrix then takes 200 MB, and a solver holds several arrays of that size."""
_MOST_COEFFICIENTS = 25_000_000
"""The limit on the entries of one trial's constraint matrix, which then takes 200 MB."""
_NEAREST_3GPP = 10
"""3GPP TR 38.901 states its path losses from this horizontal distance on, in metres."""
_HEX_CELLS = (1, 7, 19, 37)
_PARTIAL = {"p-rzf": "rzf", "p-mmse": "m-mmse"}
"""The precoders that need clusters, each with the nearest one that a cellular network has."""


def find_conflict(point: Point) -> str | None:
    """Return why this point has no meaning, or None. The rules for a network are those of the point's source."""
    if point.has_own_channel:
        rules = [_check_own_channel, _check_vectors]
    elif point.is_cell_free:
        rules = [_check_built_in, _check_cell_free, _check_estimator]
    else:
        rules = [_check_built_in, _check_layout, _check_vectors, _check_estimator]
    rules += [_check_bound, _check_hardware, _check_power, _check_solver, check_sleep]
    found = itertools.chain.from_iterable(rule(point) for rule in rules)
    return next(found, None)


def _check_solver(point: Point) -> Iterator[str]:
    """An `Objective` that is given as an instance is not judged here, but by the solver itself."""
    is_known = isinstance(point.objective, str) or is_function(point.objective)
    if is_known and point.objective not in ("efficiency", "sum-rate"):
        if point.solver == "subgradient":
            yield f"solver = subgradient optimises efficiency or sum-rate, not objective = {point.objective}"
        if point.certify:
            yield f"certify serves efficiency and sum-rate, not objective = {point.objective}"
    if point.solver == "equal-scaled" and is_function(point.objective):
        yield f"solver = equal-scaled knows the best scale of built-in objectives only, not of {point.objective}"
    if point.bound in ("exact", "quantile"):
        reason = f"needs fixed gains, but under bound = {point.bound} they depend on the powers; use bound = triangle"
        if point.certify:
            yield f"certify {reason}"
        if is_function(point.objective) and point.optimizes:
            yield f"objective = {point.objective} {reason}"


def _check_own_channel(point: Point) -> Iterator[str]:
    if point.traits.has_beams and (isinstance(point.precoder, Custom) or point.optimizes_beams):
        yield f"the channel {point.channel} brings its own beams, so it cannot go with {point.precoder}"
    if point.traits.has_beams and point.sends_pilots:
        yield f"beams need the estimate that they were made from, not a new one by estimator = {point.estimator}"
    if point.is_cell_free:
        yield "your own channel cannot go with layout = cell-free; let channel return a cell-free Problem"
    if point.averaging == "conditional":
        yield "averaging = conditional draws no channels, so it needs a built-in channel"


def _check_built_in(point: Point) -> Iterator[str]:
    for name, key in EXTRA_KEYS.items():
        if name in point:
            yield f"{name} goes only with your own channels or problems; the built-in models take {key.replaces}"
    for name in point.stated & KEYS.keys():
        if not isinstance(given := point[name], Each):
            continue
        try:
            if KEYS[name].each == "user":
                spread_over_users(name, given, np.arange(point.cells * point.users).reshape(-1, point.users))
            else:
                spread_over_limits(name, given, point.stations)
        except InputError as error:
            yield str(error)
    if isinstance(point.precoder, Custom):
        if point.is_cell_free:
            role = "beamformer" if isinstance(point.beamformer, Custom) else "precoder"
            yield f"your own {role} cannot go with layout = cell-free; let channel return a cell-free Problem"
        if point.averaging == "conditional":
            yield "averaging = conditional draws no channels, so it needs a built-in precoder"


# For each key that layout = cell-free restricts: the values that it takes, and why.
_CELL_FREE_VALUES: dict[str, tuple[tuple[Any, ...], str]] = {
    "cells": ((1,), "it has no cells, and users counts all of its users"),
    "pilot_reuse": ((1,), "set pilots instead"),
    "precoder": (("mr", "p-rzf", "p-mmse", "m-mmse"), "p-rzf is the nearest to zf and rzf"),
    "estimator": (("mmse", "ls", "perfect"), "the paper's estimator is for cells that share pilots"),
    "rate_model": (("hardening",), "its powers are set for a drop, not for one fading draw"),
    "averaging": (("sampled",), "conditional averaging is for cellular layouts"),
    "uncertainty": ((0,), "its rates already pay for the estimation error, so it takes no error ball"),
    "bound": (("none",), "its rates already pay for the estimation error, so it takes no error ball"),
    "interference": (("all",), "the other sets are defined by cells"),
    "fading": (("iid", "local-scattering"), "its channels have no line of sight"),
    "path_loss": (("power-law", "three-slope"), "the 3GPP laws are for cellular sites"),
    "flops_per_watt": ((math.inf,), "that key counts the operations of a cellular station"),
}


def _check_cell_free(point: Point) -> Iterator[str]:
    for name, (allowed, reason) in _CELL_FREE_VALUES.items():
        if point[name] not in allowed:
            *others, last = map(str, allowed)
            listed = f"{', '.join(others)} or {last}" if others else last
            shown = f"{point[name]:g}" if isinstance(point[name], float) else point[name]
            yield f"layout = cell-free needs {name} = {listed}, not {shown}: {reason}"
    if point.pilots >= point.coherence_block:
        yield f"coherence_block = {point.coherence_block:g} leaves no room for data after pilots = {point.pilots}"
    if point.solver == "subgradient" and point.link == "downlink":
        yield "solver = subgradient needs each stream under one budget, but on a cell-free downlink it is under several"
    if point.limits_antennas:
        yield "max_antenna_power needs a cellular layout; in layout = cell-free, max_power limits an access point"


def _list_reuse_factors(point: Point) -> tuple[int, ...]:
    """Return the factors that the layout can tile. Wrapped hexagons never tile perfectly, which draws a warning."""
    cells, wrapped = point.cells, point.wrap_around
    if point.layout == "line":
        return tuple(range(1, cells + 1))
    if point.layout == "grid":
        return (1,) if cells == 1 or (wrapped and cells % 2) else (1, 2, 4)
    return (1,) if cells == 1 else (1, 3, 4, 7)


def _check_layout(point: Point) -> Iterator[str]:
    layout, cells, near = point.layout, point.cells, point.min_distance
    if layout == "grid" and math.isqrt(cells) ** 2 != cells:
        yield f"layout = grid needs a square number of cells, not cells = {cells}"
    if layout == "hex" and cells not in _HEX_CELLS:
        yield f"layout = hex needs 1, 7, 19 or 37 cells, not cells = {cells}"
    if layout == "line" and near > point.cell_radius:
        yield f"min_distance ({near:g} m) lies beyond cell_radius ({point.cell_radius:g} m)"
    if layout != "line" and near > point.site_distance / 2:
        yield f"min_distance ({near:g} m) lies beyond half of site_distance ({point.site_distance:g} m)"
    if layout == "line" and point.wrap_around:
        yield "wrap_around needs layout = grid or hex, not line"
    if point.pilot_reuse not in (factors := _list_reuse_factors(point)):
        allowed = f"1 to {cells}" if layout == "line" else ", ".join(map(str, factors))
        shape = f"layout = {layout} with cells = {cells}" + (" and wrap_around" if point.wrap_around else "")
        yield f"pilot_reuse = {point.pilot_reuse} cannot tile {shape}, which allows {allowed}"
    overlap = layout == "line" and cells > 1 and 2 * point.cell_radius > point.site_distance
    if overlap and point.association == "strongest" and point.shadowing_db == 0 and point.path_loss == "power-law":
        yield (
            "association = strongest cannot hold with shadowing_db = 0 where cell_radius exceeds half of site_distance"
        )
    if point.path_loss == "three-slope":
        yield f"path_loss = three-slope needs layout = cell-free, not {layout}"
    if point.is_3gpp and near < _NEAREST_3GPP:
        yield f"path_loss = {point.path_loss} holds from {_NEAREST_3GPP} m on, not at min_distance = {near:g} m"


def _check_vectors(point: Point) -> Iterator[str]:
    """These rules hold wherever beams are made in cells."""
    # Given trials of one cell with fading draws may be cell-free, which their reader judges.
    if (
        isinstance(point.channel, Custom)
        and point.channel.is_given
        and (point.rate_model, point.cells) == ("hardening", 1)
    ):
        return
    if isinstance(point.precoder, str) and point.precoder in _PARTIAL:
        yield (
            f"precoder = {point.precoder} needs the clusters of layout = cell-free; "
            f"with layout = {point.layout}, the nearest is {_PARTIAL[point.precoder]}"
        )
    if point.processing == "distributed":
        yield f"processing = distributed needs layout = cell-free, not {point.layout}"
    if point.precoder == "zf" and point.antennas < point.users:
        yield f"precoder = zf needs antennas ≥ users, not antennas = {point.antennas} for users = {point.users}"
    if point.pilot_length >= point.coherence_block:
        yield (
            f"coherence_block = {point.coherence_block:g} leaves no room for data after "
            f"pilot_reuse × users = {point.pilot_length} pilots"
        )


def _check_estimator(point: Point) -> Iterator[str]:
    if point.estimator == "paper" and point.fading != "iid":
        assumption = "channels with no mean" if point.fading == "rician" else "independent antennas"
        yield f"fading = {point.fading} needs estimator = mmse, ls or perfect; the paper's assumes {assumption}"
    if point.bound == "quantile" and not point.sends_pilots:
        yield f"bound = quantile needs estimator = mmse or ls, whose errors are Gaussian, not {point.estimator}"
    if point.uncertainty_scale == "outage" and not point.sends_pilots:
        yield f"uncertainty_scale = outage needs estimator = mmse or ls, not {point.estimator}"
    if point.averaging == "conditional":
        needs = {"rate_model": ("hardening",), "fading": ("local-scattering",), "estimator": ESTIMATED}
        for name in (name for name, values in needs.items() if point[name] not in values):
            yield f"averaging = conditional needs {name} = {' or '.join(needs[name])}, not {point[name]}"


def _check_bound(point: Point) -> Iterator[str]:
    if point.optimizes_beams and point.rate_model == "hardening":
        yield "precoder = optimal is for one fading draw, so it cannot serve rate_model = hardening; use m-mmse"
    if point.rate_model == "hardening" and not point.has_own_channel and point.realizations < LEAST_DRAWS:
        yield f"realizations = {point.realizations} is too few for the hardening bound, which needs {LEAST_DRAWS}"
    if point.rate_model == "hardening" and point.bound != "none" and point.has_ball:
        yield (
            "rate_model = hardening already pays for the estimation error, so it takes no error ball: "
            "leave out uncertainty, uncertainty_scale and bound"
        )
    if point.bound == "quantile" and point.outage > LARGEST_OUTAGE:
        yield f"bound = quantile needs an outage of at most {LARGEST_OUTAGE}, not {point.outage:g}"


def _check_hardware(point: Point) -> Iterator[str]:
    if not point.is_impaired:
        return
    if math.isfinite(bits := point.converter_bits) and bits not in range(1, MOST_BITS + 1):
        yield f"converter_bits must be {ALLOWED_BITS}, not {bits:g}"
    if point.bound == "exact" and point.rate_model == "instantaneous":
        yield describe_uncovered("bound = exact", "use triangle or quantile")
    if point.optimizes_beams:
        yield describe_uncovered("precoder = optimal", "use m-mmse")
    if point.averaging == "conditional":
        yield describe_uncovered("averaging = conditional", "use sampled")


def _check_power(point: Point) -> Iterator[str]:
    if (users := point.cells * point.users) > MOST_USERS:
        yield f"cells × users is {users:,}, over the limit of {MOST_USERS:,} users"
    if point.limits_antennas:
        if point.link == "uplink":
            yield "max_antenna_power limits a station's antennas, which do not transmit with link = uplink"
        if point.solver == "subgradient":
            yield "solver = subgradient knows one budget for each cell, so it cannot take max_antenna_power"
        if (size := point.cells * users * (point.antennas + 1)) > _MOST_COEFFICIENTS:
            yield (
                f"max_antenna_power with antennas = {point.antennas:,} needs a constraint matrix of {size:,} "
                f"entries, over the limit of {_MOST_COEFFICIENTS:,}"
            )
    computes = math.isfinite(point.coherence_block) and math.isfinite(point.flops_per_watt)
    has_fronthaul = point.is_cell_free and point.fronthaul_power > 0
    circuits = point.fixed_power, point.antenna_power, point.user_power, point.circuit_power, computes, has_fronthaul
    if point.objective == "efficiency" and not (any(circuits) or point.converter_power):
        yield "objective = efficiency needs some circuit power, but fixed_power, antenna_power and user_power are 0"
