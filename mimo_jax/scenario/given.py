"""Trials that a sweep is given, in memory or in a file, in place of those that it would draw."""

import abc
from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

from mimo_jax.scenario.custom import ChannelTraits


class GivenProblems(NamedTuple):
    """Consecutive trials at one point. Every array has the trial as its first axis."""

    problem: Any
    """A `Problem` with one batch axis. Its cells may be unequal."""
    estimate: Any = None
    """[trial, bs, cell, user, antenna]. This and the next two are only read for `save = channel, beams`."""
    channel: Any = None
    beams: Any = None
    """[trial, bs, user, antenna]."""
    power: Any = None
    """[trial, cell, user]: the powers of a user's beamformer, if it has chosen them."""


class Piece(Protocol):
    """The numbers of some trials, in memory. It must pickle, as it may travel to a Dask worker."""

    def trials(self, settings: Mapping[str, Any]) -> GivenProblems:
        """Return the problems under `settings`, which are the stated ones of `GivenTrials.keys`.

        A user's own `precoder` or `beamformer` comes as `precoder`: a function from all the estimates, [trial, ..., bs,
        cell, user, antenna], and the other fields to the beams, [trial, ..., bs, user, antenna]. Several threads may
        call this at once.
        """


class GivenTrials(abc.ABC):
    """A fixed set of trials. As the value of the key `channel` it is called `given:NAME`.

    The engine itself applies the keys that are fields of a `Problem`, such as `max_power` and `noise`, where the user
    has set them. It refuses any other key that would change the channels, unless it is in `keys`.
    """

    name: str
    count: int
    """How many trials there are."""
    cells: int
    users: int
    """Of the largest cell."""
    total_users: int | None = None
    """Of the whole network. It is only needed if the cells are unequal."""
    total_access_points: int | None = None
    """It is only needed if the answers hold a power for each access point and user."""
    sleepers: int | None = None
    """The access points that could sleep, if `total_access_points` does not count them."""
    rate_model: str | None = None
    """It is `hardening` if a trial holds many fading draws."""
    traits: ChannelTraits = ChannelTraits()
    """What the trials hold, from which `bound = auto` follows, and whether their truth is known."""
    antennas: int | None = None
    """None if there are no channel vectors."""
    keys: frozenset[str] = frozenset()
    """Those that `Piece.trials` applies, such as `precoder`, `bound` and `uncertainty`."""
    trial_bytes: int
    """Roughly, the memory that reading one trial and making its problem takes."""

    @abc.abstractmethod
    def fingerprint(self) -> str:
        """Return a hash, without dashes, of the numbers and of how they are understood."""

    @abc.abstractmethod
    def read(self, trials: range) -> Piece:
        """Only the thread that started the sweep calls this. It may ask for a trial again, and in any order."""

    def check_unchanged(self) -> None:  # noqa: B027
        """Raise an `InputError` if the trials are no longer those that were fingerprinted."""
