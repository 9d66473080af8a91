"""From a user's file and flags to batches of problems of bounded size."""

import dataclasses
import math
import warnings
from collections.abc import Iterator

import jax
import numpy as np

from mimo_jax.core.errors import InputError, warn
from mimo_jax.core.limits import PROGRAM_BYTES, check_memory
from mimo_jax.files.formats.stored import Contents, reading
from mimo_jax.files.plausibility import Doubts, other_reading
from mimo_jax.files.request import Request
from mimo_jax.files.variables import leaf
from mimo_jax.phy.from_arrays import DependentUsersWarning, warn_of_dependent_users
from mimo_jax.problem.types import AXES, Problem
from mimo_jax.problem.validation import AT_LEAST_ZERO, RULES, Rule
from mimo_jax.sources.file.making import Maker, Piece
from mimo_jax.sources.file.notes import notes_on
from mimo_jax.sources.file.selection import Selection, real
from mimo_jax.sources.file.size import check_working_memory

_CHUNK_BYTES = 2**26
_COPIES = 4
"""Of a piece's arrays at the peak: as read, converted, checked and on the device."""
_RULES: dict[str, Rule] = RULES | {
    "serves": (lambda x: (x == 0) | (x == 1), "0 or 1"),
    "outage": (lambda x: (x > 0) & (x < 1), "above 0 and under 1"),
}
CHUNK_WARNING = r".* INVALID: estimate"
"""Matches the warning of dependent users that counts trials from the start of a piece, and not of the file."""


def warn_without_beams(trials: list[list[int]]) -> None:
    places = [f"trial {','.join(map(str, place)) or 0}" for place in trials[:5]]
    warn_of_dependent_users(places, len(trials))


def _finite(values: np.ndarray) -> tuple[np.ndarray, str]:
    return ~np.isfinite(values), "finite"


class FileProblems:
    """The problems in a file of gains or channels. `notes` says how it was understood."""

    def __init__(self, contents: Contents, request: Request) -> None:
        self.selection = selection = Selection(contents, request)
        self.cell, self.batch, self.batch_names = selection.cell, selection.batch, selection.layout.batch
        self._step, self.bytes_a_problem = self._checked_step()
        self._refuse_other_reading(contents.is_text)
        self.notes = list(notes_on(selection))
        self._doubts = Doubts(selection.main.stored.name, selection.in_decibels)
        self.maker = Maker(
            selection.layout.channels,
            self.cell,
            selection.flat,
            selection.draws,
            selection.cell_free,
            selection.min_rate_per_hertz,
        )

    def _checked_step(self) -> tuple[int, int]:
        """How much of the first batch axis to read at once, and the memory that takes for each problem.

        It refuses a file that would not fit in memory.
        """
        selection, request = self.selection, self.selection.request
        sizes, arrays = selection.layout.sizes, [selection.main, *selection.parts.values()]
        users = math.prod(selection.flat.grid) if selection.flat else len(self.cell)
        count, draws = self.batch[0] if self.batch else 1, sizes.get("draw", 1)
        read = {True: 0, False: 0}
        for array in arrays:
            read["trial" in array.names] += 16 * math.prod(array.stored.shape) * users // len(self.cell)
        each = 48 * draws * users**2 if selection.layout.channels else 16 * users**2
        if "m-mmse" in request.values("precoder") and not selection.cell_free:
            padded_links = users * bool(selection.flat and "error_covariance" in selection.parts)
            each += 16 * sizes["cell"] * sizes["antenna"] ** 2 * (draws + padded_links)
        row = (read[True] + each * math.prod(self.batch)) // count
        step = min(max(_CHUNK_BYTES // row, 1), count)
        loaded = {array.stored.name.split(".")[0]: array.stored.loaded for array in arrays}
        held = sum(loaded.values()) + sum(array.stored.held for array in arrays)
        row += (_COPIES - 1) * read[True] // count
        exact = not {"exact", "quantile"}.isdisjoint(request.values("bound"))
        check_working_memory(held, _COPIES * read[False] + step * row, users, request.values("starts"), exact)
        return step, row // math.prod(self.batch[1:]) + (0 if self.batch else _COPIES * read[False])

    def _refuse_other_reading(self, is_text: bool) -> None:
        """Refuse one square of numbers that looks like another kind of table, unless the user says what it is."""
        selection, stored = self.selection, self.selection.main.stored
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
            with warnings.catch_warnings(action="ignore", category=DependentUsersWarning):  # one warning follows
                piece = self.maker.piece(*self.arrays(rows), self.selection.request.choices)
            found = np.argwhere(np.isnan(piece.problem.gain[..., 0, 0]))
            without_beams += (found + first * (np.arange(len(self.batch)) == 0)).tolist()
            yield piece._replace(where=(rows,) if self.batch else ())
        if without_beams:
            warn_without_beams(without_beams)

    def whole(self) -> Problem:
        """All the problems in one batch."""
        parts: list[Problem] = []
        for piece in self:
            parts.append(piece.alone())
            if len(parts) == 1 and self.batch:
                size = sum(leaf.nbytes for leaf in jax.tree.leaves(parts[0])) * self.batch[0] // self._step
                check_memory(PROGRAM_BYTES + 2 * size, "`mimo-jax run` and `mimo-jax solve` read a file in parts")
        return parts[0] if len(parts) == 1 else dataclasses.replace(jax.tree.map(lambda *x: np.concatenate(x), *parts))

    def arrays(self, rows: slice) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """The gains or estimates, and the other fields, in a range of the first batch axis. All are checked."""
        selection = self.selection
        main = selection.main.read(rows, _finite).astype(complex) if selection.layout.channels else self._gains(rows)
        fields = {name: self._field(name, rows) for name in selection.parts}
        noise = fields.get("noise", np.min([x for x in selection.request.values("noise") if isinstance(x, float)] or 1))
        if selection.cell_free:
            self._doubts.review_vectors(selection.main.stored.name, main)
        elif selection.layout.channels:
            self._review_channels((np.abs(main) ** 2).sum(-1), rows.start, noise)
        else:
            self._doubts.review(main, np.eye(main.shape[-1], dtype=bool), rows.start, noise, channels=False)
        for name in fields.keys() & {"channel", "beams"}:
            self._doubts.review_vectors(selection.parts[name].stored.name, fields[name])
        return main, fields

    def _field(self, name: str, rows: slice) -> np.ndarray:
        part, sizes, flat = self.selection.parts[name], self.selection.layout.sizes, self.selection.flat
        if name in ("channel", "beams", "error_covariance"):
            return part.read(rows, _finite).astype(complex)
        values = part.read(rows, real(_RULES.get(name, AT_LEAST_ZERO))).real.astype(float)
        if part.wanted[-2:] == ("cell", "user") and name in (*AXES, "user_max_power"):
            grid = np.broadcast_to(values, (*values.shape[:-2], sizes["cell"], sizes["user"]))
            return grid.reshape(*values.shape[:-2], -1)
        return flat.of_active(values, -1) if name == "max_power" and part.wanted[-1] == "bs" and flat else values

    def _gains(self, rows: slice) -> np.ndarray:
        main = self.selection.main
        if not self.selection.in_decibels:
            return main.read(rows, real(AT_LEAST_ZERO, "; if the gains are in dB, give --db")).real.astype(float)
        return 10 ** (main.read(rows, real((lambda x: x < 3000, "a number of dB, or -inf"))).real.astype(float) / 10)

    def _review_channels(self, strength: np.ndarray, first: int, noise: np.ndarray) -> None:
        selection, stations = self.selection, self.selection.layout.sizes["bs"]
        if selection.draws:
            strength = strength.mean(len(self.batch))
        by_user = strength.reshape(*strength.shape[: len(self.batch)], stations, -1).swapaxes(-1, -2)
        home = selection.flat.station if selection.flat else np.array(self.cell)
        self._doubts.review(by_user, home[:, None] == np.arange(stations), first, noise, channels=True)
