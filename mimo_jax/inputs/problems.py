"""From a user's file and flags to batches of problems of bounded size."""

import math
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from mimo_jax.allocation.api import solve
from mimo_jax.core.errors import InputError, warn
from mimo_jax.inputs.flat_users import Padded
from mimo_jax.inputs.notes import notes_on
from mimo_jax.inputs.plausibility import Doubts, other_reading
from mimo_jax.inputs.selection import CHANNEL_CHOICES, Request, Selection, real
from mimo_jax.inputs.size import check_working_memory
from mimo_jax.inputs.stored import Contents, reading
from mimo_jax.inputs.units import is_per_hertz, unit_of
from mimo_jax.inputs.variables import leaf
from mimo_jax.phy import from_arrays
from mimo_jax.problem.types import AXES, Problem, Solution
from mimo_jax.problem.validation import AT_LEAST_ZERO, RULES

_CHUNK_BYTES = 2**26
_COPIES = 4
"""Of a piece's arrays at the peak: as read, converted, checked and on the device."""


class Piece(NamedTuple):
    """Some of a file's problems."""

    where: tuple
    """Their place in the whole batch."""
    problem: Problem
    true_gain: np.ndarray | None = None
    choices: dict[str, Any] = {}
    """How the file says to solve them."""
    padded: Padded | None = None

    def solve(self, choices: dict[str, Any]) -> Solution:
        """`choices` override the file's."""
        if self.padded:
            return self.padded.solve(self.problem, self.choices | choices)
        return solve(self.problem, **self.choices | choices)


def _finite(values: np.ndarray) -> tuple[np.ndarray, str]:
    return ~np.isfinite(values), "finite"


class FileProblems:
    """The problems in a file of gains or channels. `notes` says how it was understood."""

    def __init__(self, contents: Contents, request: Request) -> None:
        self._selection = selection = Selection(contents, request)
        self.cell, self.batch, self.batch_names = selection.cell, selection.batch, selection.layout.batch
        self._step = self._checked_step()
        self._refuse_other_reading(contents.is_text)
        self.notes = list(notes_on(selection))
        self._doubts = Doubts(selection.main.stored.name, selection.in_decibels)

    def _checked_step(self) -> int:
        """How much of the first batch axis to read at once. Refuses a file that would not fit in memory."""
        selection, choices = self._selection, self._selection.request.choices
        sizes, arrays = selection.layout.sizes, [selection.main, *selection.parts.values()]
        users = math.prod(selection.flat.grid) if selection.flat else len(self.cell)
        count, draws = self.batch[0] if self.batch else 1, sizes.get("draw", 1)
        read = {True: 0, False: 0}
        for array in arrays:
            read["trial" in array.names] += 16 * math.prod(array.stored.shape) * users // len(self.cell)
        each = 48 * draws * users**2 if selection.layout.channels else 16 * users**2
        if choices.get("precoder") == "m-mmse":
            padded_links = users * bool(selection.flat and "error_covariance" in selection.parts)
            each += 16 * sizes["cell"] * sizes["antenna"] ** 2 * (draws + padded_links)
        row = (read[True] + each * math.prod(self.batch)) // count
        step = min(max(_CHUNK_BYTES // row, 1), count)
        loaded = {array.stored.name.split(".")[0]: array.stored.loaded for array in arrays}
        held = sum(loaded.values()) + sum(array.stored.held for array in arrays)
        piece = _COPIES * read[False] + step * (row + (_COPIES - 1) * read[True] // count)
        check_working_memory(held, piece, users, choices.get("starts", 1), choices.get("bound") == "exact")
        return step

    def _refuse_other_reading(self, is_text: bool) -> None:
        """Refuse one square of numbers that looks like another kind of table, unless the user says what it is."""
        selection, stored = self._selection, self._selection.main.stored
        if selection.layout.channels or len(stored.shape) != 2 or self.batch:
            return
        with reading(stored.name):
            doubt = other_reading(stored.read((slice(None), slice(None))))
        if doubt and (selection.request.axes or stored.dims or (leaf(stored.name) == "gain" and not is_text)):
            warn(f"{stored.name} is taken as a matrix of gains, although {doubt}")
        elif doubt:
            raise InputError(
                f"{stored.name} may be no matrix of gains: {doubt}. Save the gains alone, with one row a receiver; "
                "if that is what it holds, say so with --axes receiver,stream"
            )

    def __iter__(self) -> Iterator[Piece]:
        count, without_beams = self.batch[0] if self.batch else 1, []
        for first in range(0, count, self._step):
            rows = slice(first, min(first + self._step, count))
            with warnings.catch_warnings():  # one warning follows, with the trials as the file counts them
                warnings.simplefilter("ignore", from_arrays.DependentUsersWarning)
                piece = self._from_channels(rows) if self._selection.layout.channels else self._from_gains(rows)
            found = np.argwhere(np.isnan(piece.problem.gain[..., 0, 0]))
            without_beams += (found + first * (np.arange(len(self.batch)) == 0)).tolist()
            yield piece._replace(where=(rows,) if self.batch else ())
        if without_beams:
            places = [f"trial {','.join(map(str, place)) or 0}" for place in without_beams[:5]]
            from_arrays.warn_of_dependent_users(places, len(without_beams))

    def _fields(self, rows: slice) -> dict[str, Any]:
        fields, selection = {}, self._selection
        sizes = selection.layout.sizes
        for name, part in selection.parts.items():
            if name in ("channel", "beams", "error_covariance"):
                fields[name] = part.read(rows, _finite).astype(complex)
                continue
            values = part.read(rows, real(RULES.get(name, AT_LEAST_ZERO))).real.astype(float)
            if part.wanted[-2:] == ("cell", "user") and name in AXES:
                grid = np.broadcast_to(values, (*values.shape[:-2], sizes["cell"], sizes["user"]))
                values = grid.reshape(*values.shape[:-2], -1)
            elif name == "max_power" and part.wanted[-1] == "bs" and selection.flat:
                values = selection.flat.of_active(values, -1)
            fields[name] = values
        if "bandwidth" in fields and "min_rate" in fields and is_per_hertz(unit_of(selection.parts["min_rate"].stored)):
            fields["min_rate"] = fields["min_rate"] * fields["bandwidth"][..., None]
        return fields

    def _from_gains(self, rows: slice) -> Piece:
        main = self._selection.main
        if self._selection.in_decibels:
            gain = 10 ** (
                main.read(rows, real((lambda x: x < 3000, "a number of dB, or -inf"))).real.astype(float) / 10
            )
        else:
            gain = main.read(rows, real(AT_LEAST_ZERO, "; if the gains are in dB, give --db")).real.astype(float)
        fields = self._fields(rows)
        self._doubts.review(gain, np.eye(gain.shape[-1], dtype=bool), rows.start, fields["noise"], channels=False)
        return Piece((), Problem(gain=gain, cell=self.cell, **fields))

    def _from_channels(self, rows: slice) -> Piece:
        selection, flat = self._selection, self._selection.flat
        estimate, fields = selection.main.read(rows, _finite).astype(complex), self._fields(rows)
        strength = (np.abs(estimate) ** 2).sum(-1)
        self._review_channels(strength, rows.start, fields["noise"])
        for name in fields.keys() & {"channel", "beams"}:
            self._doubts.review_vectors(selection.parts[name].stored.name, fields[name])
        if "uncertainty" in fields:
            factor = fields.pop("uncertainty")
            factor = factor.reshape(factor.shape + (1,) * (strength.ndim - factor.ndim))
            fields["error_bound"] = factor * fields.get("beta", strength)
        if not flat:
            return self._on_grid(estimate, fields)
        piece = self._on_grid(flat.links(estimate, 1), flat.fields(fields))
        true_gain = None if piece.true_gain is None else flat.gain(piece.true_gain)
        return Piece((), flat.problem(piece.problem), true_gain, padded=Padded.if_needed(piece.problem, flat))

    def _review_channels(self, strength: np.ndarray, first: int, noise: np.ndarray) -> None:
        selection, stations = self._selection, self._selection.layout.sizes["bs"]
        if selection.draws:
            strength = strength.mean(len(self.batch))
        by_user = strength.reshape(*strength.shape[: len(self.batch)], stations, -1).swapaxes(-1, -2)
        home = selection.flat.station if selection.flat else np.array(self.cell)
        self._doubts.review(by_user, home[:, None] == np.arange(stations), first, noise, channels=True)

    def _on_grid(self, estimate: np.ndarray, fields: dict[str, Any]) -> Piece:
        """The problems for channels of shape [..., bs, cell, user, antenna]."""
        choices = {name: value for name, value in self._selection.request.choices.items() if name in CHANNEL_CHOICES}
        channel = fields.pop("channel", None)
        if channel is not None:
            channel = np.broadcast_to(channel, estimate.shape)
        if self._selection.draws:
            return Piece((), Problem.from_realizations(estimate, channel, **choices, **fields))
        design = from_arrays.Design(
            choices.get("precoder"), *map(fields.get, ("beams", "regularization", "error_covariance"))
        )
        problem = Problem.from_channels(estimate, **choices, **fields)
        return Piece((), problem, None if channel is None else from_arrays.true_gain(estimate, channel, design))
