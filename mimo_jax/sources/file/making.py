"""From the arrays of some of a file's trials, in our order of axes, to their problems."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from mimo_jax.allocation.api import solve
from mimo_jax.core.errors import InputError
from mimo_jax.files.request import CHANNEL_CHOICES
from mimo_jax.phy import from_arrays
from mimo_jax.problem.types import Problem, Solution
from mimo_jax.sources.file.flat_users import FlatUsers, Padded

_BALL = ("error_bound", "uncertainty")


class Piece(NamedTuple):
    """Some of a file's problems."""

    where: tuple
    """Their place in the whole batch."""
    problem: Problem
    true_gain: np.ndarray | None = None
    choices: dict[str, Any] = {}
    """How the file says to solve them."""
    padded: Padded | None = None
    vectors: Callable[[], dict[str, Any]] = dict
    """Gives the `estimate`, `channel` and `beams` of one fading draw, on the grid of [cell, user]."""

    def solve(self, choices: dict[str, Any]) -> Solution:
        """`choices` override the file's."""
        if self.padded:
            return self.padded.solve(self.problem, self.choices | choices)
        return solve(self.problem, **self.choices | choices)

    def place_of(self, inside: tuple[int, ...]) -> tuple[int, ...]:
        """The place in the whole batch of the problem at `inside` of this piece."""
        if not self.where:
            return ()
        *point, rows = self.where
        return (*point, rows.start + inside[0] if isinstance(rows, slice) else int(rows[inside[0]]), *inside[1:])

    def alone(self) -> Problem:
        """The problem, for a caller that will solve it without `solve` above."""
        if self.padded:
            raise InputError(
                "under this bound, only `mimo-jax solve` takes cells that are unequal or out of order; "
                "use bound = triangle, or list equal cells one after another"
            )
        return self.problem


def _without(fields: Mapping[str, Any], *names: str) -> dict[str, Any]:
    return {name: value for name, value in fields.items() if name not in names}


class Maker(NamedTuple):
    """What makes problems of a file's arrays. It holds no file, so it can go to another process with them."""

    channels: bool
    cell: list[int]
    flat: FlatUsers | None
    draws: bool
    cell_free: bool
    min_rate_per_hertz: bool

    def piece(self, main: np.ndarray, fields: Mapping[str, Any], choices: Mapping[str, Any]) -> Piece:
        """`main` holds the gains or the estimates. Fields that these `choices` do not read are ignored."""
        fields = dict(fields)
        if self.min_rate_per_hertz and "bandwidth" in fields:
            fields["min_rate"] = fields["min_rate"] * np.asarray(fields["bandwidth"])[..., None]
        if not self.channels:
            return Piece((), Problem(gain=main, cell=None if "constraint_matrix" in fields else self.cell, **fields))
        each_user = fields.pop("user_max_power", None)
        if choices.get("link") == "uplink" and each_user is not None:
            fields["max_power"] = each_user
        if self.cell_free:
            return self._cell_free(main, fields, choices)
        choices = {name: choices[name] for name in CHANNEL_CHOICES if name in choices and name != "processing"}
        fields = self._of_errors(main, fields, choices)
        if not self.flat:
            return self._on_grid(main, fields, choices)
        uplink = choices.get("link") == "uplink"
        piece = self._on_grid(self.flat.links(main, 1), self.flat.fields(fields, uplink), choices)
        return piece._replace(
            problem=self.flat.problem(piece.problem, uplink),
            true_gain=None if piece.true_gain is None else self.flat.gain(piece.true_gain),
            padded=Padded.if_needed(piece.problem, self.flat, uplink),
        )

    def _of_errors(self, estimate: np.ndarray, fields: dict[str, Any], choices: Mapping[str, Any]) -> dict[str, Any]:
        """The fields, with only the description of the CSI errors that the bound reads."""
        if choices.get("bound") == "quantile":
            return _without(fields, *_BALL)
        fields = _without(fields, "outage")
        if "uncertainty" in fields:
            scale = fields["beta"] if "beta" in fields else (np.abs(estimate) ** 2).sum(-1)
            factor = np.asarray(fields.pop("uncertainty"))
            fields["error_bound"] = factor.reshape(factor.shape + (1,) * (scale.ndim - factor.ndim)) * scale
        return fields

    def _on_grid(self, estimate: np.ndarray, fields: dict[str, Any], choices: dict[str, Any]) -> Piece:
        """The problems for channels of shape [..., bs, cell, user, antenna]."""
        if callable(choices.get("precoder")):
            fields, choices = fields | {"beams": choices["precoder"](estimate)}, _without(choices, "precoder")
        elif "precoder" in choices:
            fields = _without(fields, "beams")
        channel: Any = np.broadcast_to(fields["channel"], estimate.shape) if "channel" in fields else None
        fields = _without(fields, "channel")
        if self.draws:
            return Piece((), Problem.from_realizations(estimate, channel, **choices, **fields))
        design = from_arrays.Design(
            choices.get("precoder"),
            link=choices.get("link", "downlink"),
            **{name: fields.get(name) for name in from_arrays.Design._fields if name not in ("precoder", "link")},
        )
        problem = Problem.from_channels(estimate, **choices, **fields)
        true_gain = None if channel is None else from_arrays.true_gain(estimate, channel, design)

        def vectors() -> dict[str, Any]:
            return {"estimate": estimate, "channel": channel, "beams": from_arrays.designed_beams(estimate, design)}

        return Piece((), problem, true_gain, vectors=vectors)

    def _cell_free(self, estimate: np.ndarray, fields: dict[str, Any], choices: Mapping[str, Any]) -> Piece:
        if callable(choices.get("precoder")):
            raise InputError("cell-free channels take no precoder of your own; choose mr, p-rzf, p-mmse or m-mmse")
        shares_streams = choices.get("processing") == "distributed" and choices.get("link") != "uplink"
        names = ("link", "processing", "precoder", *["fractional_exponent"] * shares_streams)
        channel, serves = np.broadcast_to(fields["channel"], estimate.shape), fields.get("serves", 1)
        arguments = {name: choices[name] for name in names if name in choices} | _without(fields, "channel", "serves")
        return Piece((), Problem.from_cell_free(estimate, channel, serves, **arguments))
