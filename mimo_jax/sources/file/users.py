"""From a generator's users to those of a problem: their stations, groups drawn from a pool, and one stream for each."""

import math

import numpy as np

from mimo_jax.core.errors import InputError
from mimo_jax.core.limits import PROGRAM_BYTES, check_memory
from mimo_jax.files.aligned import Aligned, check_finite
from mimo_jax.files.axes import MainAxes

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
