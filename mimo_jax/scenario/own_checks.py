"""The rules of `checks` for the user's own channels, precoders and values for each user."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from mimo_jax.core.errors import InputError
from mimo_jax.scenario import cell_free, checks
from mimo_jax.scenario.each import EACH_KEYS, PER_USER_KEYS, Each, for_each_limit, for_each_user
from mimo_jax.scenario.functions import CUSTOM, GIVEN, is_own
from mimo_jax.scenario.own_keys import EXTRA_KEYS, has_own_channel

Point = Mapping[str, Any]

_INSTEAD = {
    "noise": "noise_density_dbm or noise_figure_db",
    "circuit_power": "fixed_power, antenna_power and user_power",
    "error_bound": "uncertainty",
    "error_variance": "pilot_power",
    "regularization": "pilot_power",
    "total_users": "cells and users",
}


def in_numbers(point: dict[str, Any]) -> dict[str, Any]:
    """The point as the built-in models take it: with the largest of a key's values for each user or cell."""
    largest = {name: float(x.values.max()) for name in EACH_KEYS if isinstance(x := point.get(name), Each)}
    return point | largest if largest else point


def has_reader(point: Point) -> bool:
    """Whether a function of the user's takes part in making the point's problems."""
    return any(point[name].startswith(CUSTOM) for name in ("channel", "transform", "precoder"))


def _built_in_conflicts(point: Point) -> Iterator[str]:
    for name in EXTRA_KEYS.keys() & point.keys():
        yield f"{name} goes only with your own channels or problems; the built-in models take {_INSTEAD[name]}"
    for name in (name for name in EACH_KEYS if isinstance(point.get(name), Each)):
        try:
            if name in PER_USER_KEYS:
                for_each_user(name, point[name], np.arange(point["cells"] * point["users"]).reshape(-1, point["users"]))
            else:
                for_each_limit(name, point[name], cell_free.stations_of(point))
        except InputError as error:
            yield str(error)


def _own_conflicts(point: Point) -> Iterator[str]:
    if cell_free.is_cell_free(point):
        for name in ("channel", "precoder"):
            if is_own(point[name]):
                yield f"your own {name} cannot go with layout = cell-free; let channel return a cell-free Problem"
    if point["averaging"] == "conditional" and (has_own_channel(point) or is_own(point["precoder"])):
        yield "averaging = conditional draws no channels, so it needs a built-in channel and precoder"
    if has_own_channel(point):
        if point["uncertainty_scale"] == "outage":
            yield "uncertainty_scale = outage needs a built-in channel; let yours give its own error_bound"
    elif is_own(point["precoder"]):
        if point["bound"] == "quantile":
            yield "bound = quantile needs a built-in precoder, or your own channel with its error_covariance"
        if point["uncertainty_scale"] == "outage" and point["fading"] == "local-scattering":
            yield "uncertainty_scale = outage with fading = local-scattering needs a built-in precoder"


def conflict(point: dict[str, Any]) -> str | None:
    """Why this point has no meaning, or None."""
    if found := next(_own_conflicts(point), None):
        return found
    if not has_own_channel(point):
        return next(_built_in_conflicts(point), None) or checks.conflict(in_numbers(point))
    # The user's channels have no layout, and bring their own estimation errors.
    no_layout = {"layout": "line", "wrap_around": False, "cell_radius": point["min_distance"], "association": "nearest"}
    if point["channel"].startswith(GIVEN) and point["rate_model"] == "hardening" and point["cells"] == 1:
        point = point | {"precoder": "mr", "processing": "centralized"}  # they may be cell-free; their reader judges
    return checks.conflict(in_numbers(point) | no_layout | {"estimator": "mmse"})
