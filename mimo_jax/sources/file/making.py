"""From the arrays of some of a file's trials, in our order of axes, to their problems."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from mimo_jax.core.errors import InputError
from mimo_jax.core.hardware import compute_converter_power, compute_station_distortion
from mimo_jax.phy import from_arrays
from mimo_jax.problem.types import Problem
from mimo_jax.scenario.given import GivenProblems
from mimo_jax.scenario.keys import KEYS
from mimo_jax.sources.file.flat_users import FlatUsers
from mimo_jax.sources.file.selection import BALL_FIELDS, LAW_FIELDS, Selection


def _omit(fields: Mapping[str, Any], *names: str) -> dict[str, Any]:
    return {name: value for name, value in fields.items() if name not in names}


def _describe_errors(estimate: np.ndarray, fields: dict[str, Any], bound: str | None) -> dict[str, Any]:
    """Return the fields with `uncertainty` as an `error_bound`, and without what the bound does not read."""
    if bound == "quantile":
        return _omit(fields, *BALL_FIELDS)
    if fields.keys() & BALL_FIELDS or fields.keys().isdisjoint(LAW_FIELDS):
        fields = _omit(fields, "outage")
    if "uncertainty" in fields:
        scale = fields["beta"] if "beta" in fields else (np.abs(estimate) ** 2).sum(-1)
        factor = np.asarray(fields.pop("uncertainty"))
        fields["error_bound"] = factor.reshape(factor.shape + (1,) * (scale.ndim - factor.ndim)) * scale
    return fields


def _make_cell_free(estimate: np.ndarray, fields: dict[str, Any], choices: dict[str, Any]) -> Problem:
    if callable(choices.get("precoder")):
        raise InputError("cell-free channels take no precoder of your own; choose mr, p-rzf, p-mmse or m-mmse")
    choices = _omit(choices, "bound", "interference")
    if choices.get("processing") != "distributed" or choices.get("link") == "uplink":
        choices.pop("fractional_exponent", None)
    if choices.get("processing") != "distributed":
        choices.pop("power_control", None)
    channel, serves = np.broadcast_to(fields["channel"], estimate.shape), fields.get("serves", 1)
    return Problem.from_cell_free(estimate, channel, serves, **choices, **_omit(fields, "channel", "serves"))


def _make_from_large_scale(beta: np.ndarray, fields: dict[str, Any], choices: dict[str, Any]) -> Problem:
    taken = {name: choices[name] for name in ("power_control", "fractional_exponent") if name in choices}
    return Problem.from_large_scale(beta[..., 0], **taken, **fields)


class ProblemMaker(NamedTuple):
    """All that is needed besides a file's numbers to make problems of them."""

    channels: bool
    cell: list[int]
    flat: FlatUsers | None
    draws: bool
    cell_free: bool
    large_scale: bool
    min_rate_per_hertz: bool
    noise_per_hertz: bool
    convention: str | None
    """`wHh` if the user has stated a convention, as the vectors have been put into that one."""
    with_vectors: bool
    """Whether the trials come with their estimates, channels and beams, to be saved."""

    @classmethod
    def from_selection(cls, selection: Selection, with_vectors: bool) -> "ProblemMaker":
        kind = (
            selection.draws,
            selection.cell_free,
            selection.large_scale,
            selection.min_rate_per_hertz,
            selection.noise_per_hertz,
        )
        convention = selection.request.convention and "wHh"
        return cls(selection.layout.channels, selection.cell, selection.flat, *kind, convention, with_vectors)

    def make_trials(self, main: np.ndarray, fields: Mapping[str, Any], choices: dict[str, Any]) -> GivenProblems:
        """Return the problems for the gains or the estimates `main`. Fields that `choices` do not read are ignored."""
        fields, is_uplink = dict(fields), choices.get("link") == "uplink"
        if self.min_rate_per_hertz and "bandwidth" in fields:
            fields["min_rate"] = fields["min_rate"] * np.asarray(fields["bandwidth"])[..., None]
        if self.noise_per_hertz:
            fields["noise"] = fields["noise"] * np.asarray(fields["bandwidth"])[..., None]
        if not self.channels:
            return GivenProblems(
                Problem(gain=main, cell=None if "constraint_matrix" in fields else self.cell, **fields)
            )
        fields = self._add_converters(main, fields)
        if self.large_scale:
            return GivenProblems(_make_from_large_scale(main, fields, choices))
        each_user = fields.pop("user_max_power", None)
        if is_uplink and each_user is not None:
            fields["max_power"] = each_user
        if self.cell_free:
            return GivenProblems(_make_cell_free(main, fields, choices))
        choices = _omit(choices, "processing", "fractional_exponent")
        fields = _describe_errors(main, fields, choices.get("bound"))
        if not self.flat:
            return self._make_on_grid(main, fields, choices)
        trials = self._make_on_grid(self.flat.pad_links(main, 1), self.flat.pad_fields(fields, is_uplink), choices)
        return trials._replace(problem=self.flat.drop_absent_users(trials.problem, is_uplink))

    def _add_converters(self, main: np.ndarray, fields: dict[str, Any]) -> dict[str, Any]:
        """Return the fields with the converters' distortion in `station_evm`, and their power in the circuits'."""
        bits, energy = (fields.get(name, KEYS[name].default) for name in ("converter_bits", "converter_energy"))
        fields = _omit(fields, "converter_bits", "converter_energy")
        if np.isinf(bits).all():
            return fields
        fields["station_evm"] = np.vectorize(compute_station_distortion)(fields.get("station_evm", 0.0), bits) ** 0.5
        antennas = fields.get("antennas", 1) if self.large_scale else main.shape[-1]
        each_station = antennas * np.vectorize(compute_converter_power)(bits, energy, fields["bandwidth"])
        if self.cell_free:
            return fields | {"ap_circuit_power": fields.get("ap_circuit_power", 0) + each_station[..., None]}
        stations = main.shape[-3 if self.flat else -4]
        return fields | {"circuit_power": fields.get("circuit_power", 0) + stations * each_station}

    def _make_on_grid(self, estimate: np.ndarray, fields: dict[str, Any], choices: dict[str, Any]) -> GivenProblems:
        """Return the problems for channels of the shape [trial, (draw,) bs, cell, user, antenna]."""
        if callable(choices.get("precoder")):
            fields, choices = fields | {"beams": choices["precoder"](estimate, fields)}, _omit(choices, "precoder")
        elif "precoder" in choices:
            fields = _omit(fields, "beams")
        if "beams" in fields:
            choices = choices | {"convention": self.convention}
        if "channel" in fields:
            fields = fields | {"channel": np.broadcast_to(fields["channel"], estimate.shape)}
        if self.draws:
            return GivenProblems(Problem.from_realizations(estimate, **_omit(choices, "bound"), **fields))
        trials = GivenProblems(Problem.from_channels(estimate, **choices, **fields))
        if not self.with_vectors:
            return trials
        given = fields | choices
        design = from_arrays.Design(**{name: given[name] for name in from_arrays.Design._fields if name in given})
        beams = from_arrays.design_beams(estimate, design)
        return trials._replace(estimate=estimate, channel=fields.get("channel"), beams=beams)
