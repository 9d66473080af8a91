"""A file's gains or channels as the trials of a sweep."""

import hashlib
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mimo_jax.core.errors import InputError
from mimo_jax.files.request import CHANNEL_CHOICES
from mimo_jax.scenario.each import Each, for_each_user
from mimo_jax.scenario.given import GivenTrials, Trials
from mimo_jax.sources.file.making import Maker
from mimo_jax.sources.file.problems import FileProblems, warn_without_beams
from mimo_jax.store.allocations import places_by_cell

_CHOICES = (*CHANNEL_CHOICES, "fractional_exponent")
_REQUIRED = ("noise", "max_power")


class _Arrays(NamedTuple):
    """Some trials' numbers, with one batch axis."""

    maker: Maker
    first: int
    main: np.ndarray
    fields: dict[str, np.ndarray]
    with_vectors: bool

    def _numbers(self, name: str, value: Any, choices: Mapping[str, Any]) -> np.ndarray:
        if not isinstance(value, Each):
            return np.asarray(value, float)
        if name == "max_power" and (choices.get("link") != "uplink" or "constraint_matrix" in self.fields):
            return value.values.ravel()
        row, column = places_by_cell(self.maker.cell)
        grid = np.full((row.max() + 1, column.max() + 1), -1)
        grid[row, column] = np.arange(len(row))
        return for_each_user(name, value, grid)

    def trials(self, settings: Mapping[str, Any]) -> Trials:
        choices = {name: value for name, value in settings.items() if name in _CHOICES}
        numbers = {name: self._numbers(name, x, choices) for name, x in settings.items() if name not in choices}
        if choices.get("link") == "uplink" and not {*numbers, *self.fields} & {"max_power", "user_max_power"}:
            raise InputError("every scheme on the uplink needs a user_max_power")
        # The engine sets what is required and not here.
        fields = dict.fromkeys(_REQUIRED, np.ones(1)) | self.fields | numbers
        if "error_bound" in numbers:
            fields.pop("uncertainty", None)
        if self.maker.flat and not self.maker.draws:  # such a problem may lose its channels, and so its true gains
            fields.setdefault("channel", self.main)
        piece = self.maker.piece(self.main, fields, choices)
        if (undefined := np.flatnonzero(np.isnan(piece.problem.gain[:, 0, 0]))).size:
            warn_without_beams((self.first + undefined[:, None]).tolist())
        return Trials(piece.alone(), piece.true_gain, **piece.vectors() if self.with_vectors else {})


class FileTrials(GivenTrials):
    """The trials are the file's problems in order. Of several trial axes, the last varies fastest."""

    def __init__(self, path: Path, problems: FileProblems, with_vectors: bool) -> None:
        self._path, self._problems = path, problems
        selection = problems.selection
        _, sizes = np.unique(problems.cell, return_counts=True)
        self.name, self.count = path.name, math.prod(problems.batch)
        self.cells, self.users, self.total_users = len(sizes), int(sizes.max()), len(problems.cell)
        self.antennas, self._with_vectors = selection.layout.sizes.get("antenna"), with_vectors
        budgets_tell_cells = not selection.has_matrix and "uplink" not in selection.request.values("link")
        if selection.flat and not selection.flat.fills_grid and not budgets_tell_cells:
            self.cells, self.users, self.antennas, self._with_vectors = 1, len(problems.cell), None, False
        if selection.draws:
            self.rate_model = "hardening"
        self.keys = frozenset(selection.keys_applied)
        self.trial_bytes = problems.bytes_a_problem

    def fingerprint(self) -> str:
        selection = self._problems.selection
        with self._path.open("rb") as file:
            digest = hashlib.file_digest(file, "sha256")
        request = selection.request
        numbers = {name: values.tolist() for name, values in request.numbers.items()}
        reading = selection.main.stored.name, selection.layout.order, selection.in_decibels, selection.cell
        fields = sorted(request.variables.items()), sorted(numbers.items()), request.first_cell, selection.cell_free
        digest.update(repr((reading, fields)).encode())
        return digest.hexdigest()[:32]

    def read(self, trials: range) -> _Arrays:
        batch = self._problems.batch
        inner = math.prod(batch[1:])
        rows = slice(trials.start // inner, -(-trials.stop // inner))
        shape, skipped = (rows.stop - rows.start, *batch[1:]), trials.start % inner

        def flat(values: np.ndarray) -> np.ndarray:
            tail = values.shape[len(batch) :]
            if math.prod(values.shape[: len(batch)]) == 1:
                return values.reshape(1, *tail)
            return np.broadcast_to(values, shape + tail).reshape(-1, *tail)[skipped : skipped + len(trials)]

        main, fields = self._problems.arrays(rows)
        fields = {name: flat(values) for name, values in fields.items()}
        return _Arrays(self._problems.maker, trials.start, flat(main), fields, self._with_vectors)
