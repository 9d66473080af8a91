"""A file's gains or channels as the trials of a study."""

import contextlib
import dataclasses
import hashlib
import math
import warnings
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from mimo_jax.core.errors import InputError
from mimo_jax.core.limits import PROGRAM_BYTES, check_memory
from mimo_jax.files.request import CHANNEL_CHOICES, FileRequest
from mimo_jax.files.sources import Sources
from mimo_jax.phy.from_arrays import warn_of_dependent_users
from mimo_jax.problem.types import Problem
from mimo_jax.scenario.custom import ChannelTraits
from mimo_jax.scenario.each import Each, spread_over_users
from mimo_jax.scenario.given import GivenProblems, GivenTrials
from mimo_jax.scenario.keys import FIELD_KEYS, KEYS
from mimo_jax.sources.file.making import ProblemMaker
from mimo_jax.sources.file.notes import describe_selection
from mimo_jax.sources.file.reader import FileReader
from mimo_jax.sources.file.selection import BALL_FIELDS, LAW_FIELDS, Selection
from mimo_jax.store.allocation_export import Allocations
from mimo_jax.store.allocations import place_by_cell

CHUNK_BYTES = 2**26
"""`load_problems` reads as many trials at once as take about this much memory."""
_CHOICES = (*CHANNEL_CHOICES, "fractional_exponent")
_REQUIRED = ("noise", "max_power")


@contextlib.contextmanager
def count_trials_as_in_file() -> Iterator[None]:
    """Hide the warnings that each chunk would give. Ours count trials as the file does, and speak of beams once."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r".* INVALID: estimate")
        warnings.filterwarnings("ignore", "the beams are taken in the stated convention")
        yield


class _Arrays(NamedTuple):
    """The numbers of some trials, with one batch axis. They hold no file, so they can go to another process."""

    maker: ProblemMaker
    first: int
    main: np.ndarray
    fields: dict[str, np.ndarray]
    choices: dict[str, Any]

    def _expand(self, name: str, value: Any, is_uplink: bool) -> np.ndarray:
        """Return a key's value as a field's array."""
        if not isinstance(value, Each):
            return np.asarray(value, float)
        if name == "max_power" and (not is_uplink or "constraint_matrix" in self.fields):
            return value.values.ravel()
        row, column = place_by_cell(self.maker.cell)
        grid = np.full((row.max() + 1, column.max() + 1), -1)
        grid[row, column] = np.arange(len(row))
        return spread_over_users(name, value, grid)

    def trials(self, settings: Mapping[str, Any]) -> GivenProblems:
        choices = {name: value for name, value in {**self.choices, **settings}.items() if name in _CHOICES}
        is_uplink = choices.get("link") == "uplink"
        numbers = {name: self._expand(name, x, is_uplink) for name, x in settings.items() if name not in choices}
        if is_uplink and not {*numbers, *self.fields} & {"max_power", "user_max_power"}:
            raise InputError("every scheme on the uplink needs a user_max_power")
        # The engine sets what is required and not here.
        fields = dict.fromkeys(_REQUIRED, np.ones(1)) | self.fields | numbers
        if "error_bound" in numbers:
            fields.pop("uncertainty", None)
        trials = self.maker.make_trials(self.main, fields, choices)
        without_beams = self.first + np.flatnonzero(np.isnan(trials.problem.gain[:, 0, 0]))
        if without_beams.size:
            warn_of_dependent_users([f"trial {trial}" for trial in without_beams[:5]], without_beams.size)
        return trials


def _find_traits(selection: Selection) -> ChannelTraits:
    """Return what a study must know of the file. It gives whole problems, so to the engine it has no vectors."""
    if not selection.layout.channels or selection.large_scale:
        return ChannelTraits(bound="none")
    fields = selection.parts.keys()
    has_errors = bool((fields | selection.request.swept.keys()) & {*LAW_FIELDS, *BALL_FIELDS})
    return ChannelTraits(
        has_error_law=bool(fields & LAW_FIELDS),
        has_error_bound=bool(fields & BALL_FIELDS),
        has_truth=not selection.draws and ("channel" in fields or not has_errors),
    )


class FileTrials(GivenTrials):
    """The problems of a file, in its order. Of several trial axes, the last varies fastest."""

    def __init__(self, sources: Sources, request: FileRequest, with_vectors: bool = False, groups: int = 0) -> None:
        """`groups` is a sweep's count of trials, which is how many groups to draw if the users are a pool."""
        self.watches = sources.watches
        self._selection = selection = Selection(sources.contents, request, groups)
        self._reader = FileReader(selection)
        self.notes = list(describe_selection(selection))
        self.batch, self.batch_names, self.cell = selection.batch, selection.layout.batch, selection.cell
        self.batch_names = tuple(selection.layout.within_drop.get(name, name) for name in self.batch_names)
        if request.generator or selection.groups or selection.count < math.prod(self.batch):
            self.batch, self.batch_names = (selection.count,), ("trial",)

        self.name, self.count, self.trial_bytes = sources.name, selection.count, self._reader.trial_bytes
        sizes = np.unique(self.cell, return_counts=True)[1]
        self.cells, self.users, self.total_users = len(sizes), int(sizes.max()), len(self.cell)
        self.antennas = selection.layout.sizes.get("antenna")
        budgets_tell_cells = not selection.has_matrix and "uplink" not in request.list_values("link")
        if (flat := selection.flat) and (flat.varies or not (flat.fills_grid or budgets_tell_cells)):
            self.cells, self.users, self.antennas, with_vectors = 1, len(self.cell), None, False
        if selection.large_scale:
            self.antennas = None
        is_distributed = selection.cell_free and "distributed" in request.list_values("processing")
        if selection.large_scale or is_distributed:
            self.total_access_points = selection.layout.sizes["bs"]
        if selection.draws:
            self.rate_model = "hardening"
        self.keys = frozenset(selection.keys_applied)
        self.traits = _find_traits(selection)
        self.rows = self.cell if self.cells > 1 else [0] * len(self.cell)
        """Each user's row in the results' [cell, user] grid."""
        self._maker = ProblemMaker.from_selection(selection, with_vectors)

    def fingerprint(self) -> str:
        selection, request = self._selection, self._selection.request
        numbers = {name: values.tolist() for name, values in request.numbers.items()}
        main = selection.main.stored.name, selection.layout.order, selection.in_decibels, selection.cell
        fields = sorted(request.variables.items()), sorted(numbers.items()), request.first_cell, selection.cell_free
        hashes = [watch.compute_hash() for watch in self.watches]
        reading = hashes[0], main, fields, request.values == "losses"
        others = {
            "files": hashes[1:],
            "groups": selection.groups and (selection.groups.users, selection.groups.seed),
            "drops": (request.strongest or selection.groups) and (request.strongest, selection.layout.within_drop),
            "amplitudes": selection.are_amplitudes,
            "conjugated": selection.convention == "Hx",
            "density": selection.noise_per_hertz,
            "joined": request.joined,
        }
        others = {name: value for name, value in others.items() if value}
        return hashlib.sha256(repr((*reading, *others.items())).encode()).hexdigest()[:32]

    def check_unchanged(self) -> None:
        for watch in self.watches:
            watch.check_contents()

    def read(self, trials: range) -> _Arrays:
        main, fields, flat = self._reader.read(trials)
        return _Arrays(self._maker._replace(flat=flat), trials.start, main, fields, self._selection.request.choices)

    def list_points(self) -> list[tuple["FileTrials", dict[str, Any]] | None]:
        """Return the trials and the keys of the one point that solves the file."""
        return [(self, self._selection.request.choices)]

    def find_origins(self, trials: range) -> dict[str, np.ndarray]:
        """Return which of a pool's users and trials these trials drew, or else their stations if those change."""
        selection = self._selection
        if selection.groups:
            return dict(zip(("pool_trial", "pool_user"), selection.groups.draw(trials), strict=True))
        if selection.flat and selection.flat.varies:
            drops = np.broadcast_to(selection.drops, selection.batch).flat[trials.start : trials.stop]
            return {"station": selection.flat.station[drops]}
        return {}

    def describe(self, allocations: Allocations) -> None:
        """Tell the allocations of this file what a summary needs to know of their problems."""
        allocations.describe_file(self.name, self._find_constants(), has_channel="channel" in self._selection.parts)

    def _find_constants(self) -> dict[str, float]:
        """Return the fields that have one value for all users in all trials, such as the bandwidth."""
        parts, problem = self._selection.parts, self.read(range(1)).trials({}).problem
        varying = {name for name, part in parts.items() if any(axis.startswith("trial") for axis in part.names)}
        if self._selection.groups:  # whose users differ from trial to trial
            varying |= {name for name, part in parts.items() if "receiver" in part.names}
        if self._selection.min_rate_per_hertz and "bandwidth" in varying:
            varying.add("min_rate")
        fields = {
            name: getattr(problem, name) for name in FIELD_KEYS if name in KEYS and name not in (*varying, "max_power")
        }
        return {name: float(values.flat[0]) for name, values in fields.items() if values.min() == values.max()}

    def load_problems(self) -> Problem:
        """Return all the problems, with the file's trial axes."""
        step = math.prod(self.batch[1:])
        step *= max(CHUNK_BYTES // (step * self.trial_bytes), 1)
        parts: list[Problem] = []
        for first in range(0, self.count, step):
            parts.append(self.read(range(first, min(first + step, self.count))).trials({}).problem)
            if first == 0:
                size = sum(leaf[0].nbytes for leaf in jax.tree.leaves(parts[0])) * self.count
                check_memory(PROGRAM_BYTES + 2 * size, "`mimo-jax run` and `mimo-jax solve` read a file in parts")

        def join(*leaves: np.ndarray) -> np.ndarray:
            whole = np.concatenate(leaves) if len(leaves) > 1 else leaves[0]
            return whole.reshape((*self.batch, *whole.shape[1:]))

        return dataclasses.replace(jax.tree.map(join, *parts))
