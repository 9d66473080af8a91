"""Where a point's trials come from: a cellular model, a cell-free one, the user's function, or given trials."""

from collections.abc import Hashable, Mapping
from typing import Any

from mimo_jax.channel.cell_free import config as cell_free_config
from mimo_jax.channel.cell_free import power_model as cell_free_power
from mimo_jax.channel.cellular import config, power_model
from mimo_jax.scenario.cell_free import is_cell_free
from mimo_jax.scenario.functions import is_own
from mimo_jax.scenario.own_checks import in_numbers
from mimo_jax.scenario.own_keys import STATED, has_own_channel

Point = Mapping[str, Any]

VECTORS = ("channel", "estimate", "beams")
"""The datasets that hold a value for each antenna."""


def plain(point: Point) -> dict[str, Any]:
    """The point as the built-in models take it. The user's own precoder counts as MR, which costs no processing."""
    return in_numbers({**point, "precoder": "mr"} if is_own(point["precoder"]) else dict(point))


def has_vectors(point: Point, names: tuple[str, ...]) -> bool:
    """Whether the point's trials are made, or stored, antenna by antenna."""
    return has_own_channel(point) or is_own(point["precoder"]) or not set(VECTORS).isdisjoint(names)


def _config(point: Point) -> Any:
    return cell_free_config if is_cell_free(point) else config


def model_key(point: Point, names: tuple[str, ...]) -> Hashable:
    """Equal for points whose draws have the same shapes and code."""
    antennas = point["antennas"] if has_vectors(point, names) else 0
    own = point["channel"], point["transform"], point["precoder"], point.get(STATED), antennas
    return _config(point).model_of(plain(point)), own


def drop_key(point: Point) -> Hashable:
    """Equal for points that can share their drops."""
    return () if has_own_channel(point) else _config(point).geometry_of(plain(point))


def beam_key(point: Point) -> tuple:
    """Equal for points that can share their estimates and beams, and fit for sorting."""
    radio = _config(point).radio_of(plain(point))
    return tuple(str(point.get(name)) for name in getattr(point["channel"], "reads", ())), radio


def repeats_of(point: Point, vectors: bool) -> int:
    """How many numbers are drawn for each gain, in fading draws and antennas."""
    if is_cell_free(point):
        return 1  # it chooses its own compiler settings
    model = config.model_of(plain(point))
    return max(model.realizations, 1) * (point["antennas"] if vectors else max(model.antennas, 1))


def budget_at(point: Point) -> dict[str, float]:
    """The fields of the point's problem that are not gains, by the keys."""
    return (cell_free_power if is_cell_free(point) else power_model).budget_of(plain(point))
