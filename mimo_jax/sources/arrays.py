"""A batched `Problem`, or batched `Channels`, as the trials of a sweep."""

import dataclasses
import hashlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from mimo_jax.backend.kernel import kernel
from mimo_jax.core.errors import InputError
from mimo_jax.core.hardware import describe_uncovered
from mimo_jax.functions.answers import Fault, arrange_by_cell
from mimo_jax.phy.channels import Channels
from mimo_jax.phy.uncertainty import compute_bounded_gain, resolve_bound
from mimo_jax.problem.directions.beams import BeamSpace
from mimo_jax.problem.directions.links import Links
from mimo_jax.problem.directions.sleeping import count_access_points
from mimo_jax.problem.types import Problem, flatten_batch, replace_unchecked
from mimo_jax.problem.validation import check_values
from mimo_jax.scenario.given import GivenProblems, GivenTrials
from mimo_jax.sources.channels import find_value_faults, fit_channels
from mimo_jax.sources.traits import list_keys, read_traits


@kernel("bound", "interference")
def _apply_bound(problem: Problem, bound: str, interference: str) -> Problem:
    old = problem.uncertainty_set
    assert old is not None
    balls = dataclasses.replace(old, bound=bound, interference=old.interference._replace(name=interference))
    if isinstance(problem.directions, BeamSpace):
        space = dataclasses.replace(problem.directions, bound=bound, streams=balls.interference)
        return replace_unchecked(problem, **space.pose())
    return replace_unchecked(problem, gain=compute_bounded_gain(balls), uncertainty_set=balls)


class _Rows(NamedTuple):
    batch: Any

    def trials(self, settings: Mapping[str, Any]) -> Any:
        if isinstance(self.batch, Channels):
            return self.batch
        if not settings:
            return GivenProblems(self.batch)
        balls = self.batch.uncertainty_set
        bound = resolve_bound(balls.link, settings.get("bound", balls.bound))
        interference = settings.get("interference", balls.interference.name)
        if balls.distortion is not None:
            if (bound, interference) != (balls.bound, balls.interference.name):
                raise InputError(describe_uncovered("a new bound or interference for a Problem", "sweep its Channels"))
            return GivenProblems(self.batch)
        if bound == "quantile" and balls.bound != "quantile":
            raise InputError("bound = quantile needs a problem that was made with that bound, and so knows its outage")
        return GivenProblems(_apply_bound(self.batch, bound, interference))


class ArrayTrials(GivenTrials):
    """Several batch axes count as one, in the order of `reshape`."""

    def __init__(self, batch: Problem | Channels) -> None:
        self.traits = read_traits(batch)
        self._batch: Any = self._take_problem(batch) if isinstance(batch, Problem) else self._take_channels(batch)
        leaves = jax.tree.leaves(self._batch)
        self.count = len(leaves[0])
        if not self.count:
            raise InputError(f"the batch of {self.name} is empty")
        self.trial_bytes = 4 * sum(x[0].nbytes for x in leaves)

    def _take_problem(self, problem: Problem) -> Problem:
        problem = jax.tree.map(np.asarray, dataclasses.replace(problem))
        check_values(problem, needs_circuit_power=False)
        self.name, (self.cells, self.users), self.total_users = (
            "problem",
            arrange_by_cell(problem).shape,
            problem.gain.shape[-1],
        )
        self.total_access_points = count_access_points(problem, sleeps=False)
        self.sleepers = count_access_points(problem, sleeps=True)
        self.keys = frozenset(() if problem.uncertainty_set is None else ("bound", "interference"))
        return flatten_batch(problem)[0]

    def _take_channels(self, channels: Channels) -> Channels:
        shape = np.shape(channels.vectors)
        if len(shape) not in (5, 6):
            raise InputError(f"a batch of Channels must be [trial, (draw,) bs, cell, user, antenna], not {shape}")
        self.name, self.keys, (self.cells, self.users, self.antennas) = "channels", list_keys(self.traits), shape[-3:]
        sizes = dict(zip(("cells", "users", "antennas"), shape[-3:], strict=True))
        self.rate_model = "hardening" if len(shape) == 6 else "instantaneous"
        try:
            found = fit_channels(channels, sizes | {"rate_model": self.rate_model}, shape[:1])
        except Fault as fault:
            raise InputError(f"the Channels {fault}") from None
        if broken := next((text for text, broken in find_value_faults(found).items() if broken), None):
            raise InputError(f"the Channels {broken}")
        return found

    def fingerprint(self) -> str:
        leaves, tree = jax.tree.flatten_with_path(self._batch)
        balls = getattr(self._batch, "uncertainty_set", None)
        choices = getattr(self._batch, "cell", None), balls and (balls.bound, tuple(balls.interference))
        if isinstance(directions := getattr(self._batch, "directions", None), Links):
            choices = *choices, directions.is_free, directions.keeps_start  # type: ignore[assignment]
        total = hashlib.sha256(ascii(choices).encode())
        for path, leaf in leaves:
            total.update(f"{jax.tree_util.keystr(path)}{leaf.shape}".encode())
            step = max(2**24 // max(leaf[0].nbytes, 1), 1)
            for first in range(0, len(leaf), step):  # in pieces, as a field may be one value that is broadcast
                total.update(leaf[first : first + step].tobytes())
        return total.hexdigest()[:32]

    def read(self, trials: range) -> _Rows:
        return _Rows(jax.tree.map(lambda x: x[trials.start : trials.stop], self._batch))


def wrap_trials(given: Any) -> Any:
    """Return a `Problem` or `Channels`, also in a list or in schemes, as given trials. Anything else stays as it is."""
    if isinstance(given, Problem | Channels):
        return ArrayTrials(given)
    if isinstance(given, Mapping):
        return {name: wrap_trials(value) for name, value in given.items()}
    return list(map(wrap_trials, given)) if type(given) in (list, tuple) else given
