"""From a generator's users to those of a problem: their stations, groups drawn from a pool, and one stream for each."""

import math
from typing import NamedTuple

import numpy as np

from mimo_jax.core.errors import InputError
from mimo_jax.core.limits import PROGRAM_BYTES, check_memory
from mimo_jax.files.aligned import Aligned, check_finite
from mimo_jax.files.axes import MainAxes
from mimo_jax.files.request import FileRequest
from mimo_jax.sources.file.flat_users import FlatUsers

_VALUES_AT_ONCE = 2**22


def measure_links(main: Aligned, layout: MainAxes) -> np.ndarray:
    """Return each link's Σ|h|² as [trial axes, bs, user]. It is summed over a drop, whose own axes have length 1."""
    rows = layout.sizes.get("trial", 1)
    row_size = math.prod(main.stored.shape) // rows
    check_memory(PROGRAM_BYTES + main.stored.held + 32 * row_size, "keep fewer users, antennas or subcarriers")
    axes = layout.batch + layout.inner
    kept = [name for name in axes if name in (*layout.batch, "bs", "user")]
    summed = tuple(place for place, name in enumerate(axes) if name not in kept or name in layout.within_drop)
    step = max(_VALUES_AT_ONCE // row_size, 1)
    chunks = (main.read(slice(first, first + step), check_finite) for first in range(0, rows, step))
    sums = (np.square(np.abs(chunk), dtype=float).sum(summed, keepdims=True) for chunk in chunks)
    total = sum(sums) if "trial" in layout.within_drop else np.concatenate(list(sums))
    return np.reshape(total, [1 if name in layout.within_drop else layout.sizes[name] for name in kept])


class Groups:
    """Seeded groups with equally many users for each station. A trial's group depends only on its number."""

    def __init__(self, station: np.ndarray, batch: tuple[int, ...], users: int, seed: int, name: str) -> None:
        """`station` is [trial axes, user], which may have length 1, with -1 for a user who has no channel."""
        self.users, self.seed, self._batch = users, seed, batch
        self.active = np.unique(station[station >= 0])
        """The stations that serve somebody."""
        drops = station.reshape(-1, station.shape[-1])
        self.left_out = int((drops < 0).sum())
        self._drop = np.broadcast_to(np.arange(len(drops)).reshape(station.shape[:-1]), batch)
        self._by_station = np.argsort(drops, kind="stable")
        if not self.active.size:
            raise InputError(f"{name} is all 0, so no user has a channel; check that it was filled and saved")
        self._counts = np.stack([(drops == place).sum(-1) for place in self.active], -1)
        self._starts = (drops < 0).sum(-1, keepdims=True) + self._counts.cumsum(-1) - self._counts
        if (fewest := self._counts.min()) < users:
            drop, cell = np.unravel_index(self._counts.argmin(), self._counts.shape)
            where = f" in drop {drop}" if len(drops) > 1 else ""
            raise InputError(
                f"--users asks for {users} users in each cell, but station {self.active[cell]} of {name}, counting "
                f"from 0, serves only {fewest} with a channel{where}"
            )

    def draw(self, trials: range) -> tuple[np.ndarray, np.ndarray]:
        """Return which of the file's trials each of these takes, and its users as [trial, user], cell by cell."""
        taken, groups = [], []
        for trial in trials:
            random = np.random.default_rng([self.seed, trial])
            taken.append(random.integers(self._drop.size))
            drop = self._drop.flat[taken[-1]]
            cells = zip(self._starts[drop], self._counts[drop], strict=True)
            places = [start + random.choice(count, self.users, replace=False) for start, count in cells]
            groups.append(self._by_station[drop, np.concatenate(places)])
        return np.array(taken), np.array(groups)


class Users(NamedTuple):
    """The users of each problem, and which stations serve them."""

    cell: list[int]
    flat: FlatUsers | None
    groups: Groups | None = None
    drops: np.ndarray | int = 0
    """The row of `flat.station` that each trial takes, broadcast to the trial axes."""


def _asks_for_groups(stated: Users, layout: MainAxes, request: FileRequest, name: str) -> bool:
    """Return whether the users are a pool. They are not if `users` only repeats the size of a plain file's cells."""
    largest = int(np.unique(stated.cell, return_counts=True)[1].max())
    if request.users is None or (request.users == largest and not request.generator and not request.strongest):
        return False
    if not layout.flat:
        raise InputError(
            f"users = {request.users}, but the trials of {name} have users = {largest}; groups are drawn only from "
            "channels with one user axis for the whole network"
        )
    return True


def choose_users(stated: Users, main: Aligned, layout: MainAxes, request: FileRequest, bounds: set[str]) -> Users:
    """Serve each user from its strongest station, and make the users a pool, where the request says so."""
    is_pool = _asks_for_groups(stated, layout, request, main.stored.name)
    if not is_pool and not request.strongest:
        return stated
    strength, labels, groups = measure_links(main, layout), {}, None
    if stated.flat is None:  # a cell-free network is one cell
        strength = strength.sum(-2, keepdims=True)
    station = strength.argmax(-2)
    if stated.flat and not request.strongest:
        station = np.broadcast_to(stated.flat.station[0], station.shape)
        labels = dict(zip(stated.flat.station[0].tolist(), stated.cell, strict=True))
    if is_pool and request.users:
        has_channel = np.take_along_axis(strength, station[..., None, :], -2)[..., 0, :] > 0
        batch = tuple(layout.sizes[name] for name in layout.batch)
        groups = Groups(np.where(has_channel, station, -1), batch, request.users, request.seed or 0, main.stored.name)
        station = np.repeat(groups.active, request.users)
    by_drop = station.reshape(-1, station.shape[-1])
    if (by_drop == by_drop[0]).all():
        cell = [labels.get(place, place) for place in by_drop[0].tolist()]
        return Users(cell, stated.flat and FlatUsers(cell, by_drop[0]), groups)
    for bound in bounds & {"exact", "quantile"}:
        raise InputError(
            f"users change their station from trial to trial, which the bound {bound} cannot follow; "
            "give --bound triangle, or draw equal cells with --users"
        )
    drops = np.arange(len(by_drop)).reshape(station.shape[:-1])
    return Users(stated.cell, FlatUsers(stated.cell, by_drop), None, drops)


def find_directions(links: np.ndarray, serves: np.ndarray) -> np.ndarray:
    """Return the unit vector u along which each user's own link H is strongest: the top eigenvector of H·Hᴴ.

    Args:
        links: [..., bs, user, user antenna, antenna].
        serves: 1 for the stations that serve a user, broadcast to [..., bs, user].

    Returns:
        [..., user, user antenna]. Its largest entry is real and positive, so that no library chooses its phase.
    """
    own = links * serves[..., None, None]
    direction = np.linalg.eigh((own @ own.conj().mT).sum(-4))[1][..., -1]
    largest = np.take_along_axis(direction, np.abs(direction).argmax(-1)[..., None], -1)
    return direction * (np.abs(largest) / largest)


def combine_antennas(links: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """Return uᴴH for every link, as [..., bs, user, antenna]."""
    return (direction.conj()[..., None, :, None, :] @ links)[..., 0, :]
