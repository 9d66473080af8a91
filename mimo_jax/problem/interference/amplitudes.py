"""The Gaussian amplitudes a that each receiver hears, arranged in independent blocks with its own stream first."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from mimo_jax.phy.beamforming import adjoint
from mimo_jax.phy.uncertainty import UncertaintySet, by_receiver


class Arrangement(NamedTuple):
    """Where each stream stands among a receiver's blocks: cells on the downlink, and pilots on the uplink."""

    cells: int
    users: int
    link: str

    @classmethod
    def of(cls, channels: UncertaintySet) -> "Arrangement":
        cells, users = channels.radius.shape[-2:]
        return cls(cells, users, channels.link)

    def streams(self) -> np.ndarray:
        """[place, receiver, block]: the stream there. Both counts start from the receiver's own, and wrap around."""
        cell, user = np.divmod(np.arange(self.cells * self.users)[:, None, None], self.users)
        stream = (cell + np.arange(self.cells)[:, None]) % self.cells * self.users
        stream = stream + (user + np.arange(self.users)) % self.users
        return stream.transpose((2, 0, 1) if self.link == "downlink" else (1, 0, 2))

    def is_own(self) -> np.ndarray:
        """[place, receiver, block]: whether the stream is the receiver's."""
        return self.streams() == np.arange(self.cells * self.users)[:, None]

    def as_matrix(self, values: Array) -> Array:
        """Turn [place, receiver, block, batch] into [receiver, stream, batch]."""
        size = self.cells * self.users
        source = np.argsort((np.arange(size)[:, None] * size + self.streams()).ravel())
        return values.reshape(size * size, -1)[source].reshape(size, size, -1)


class Amplitudes(NamedTuple):
    """a ~ CN(mean, covariance), block by block."""

    mean: Complex[Array, "batch place receiver block"]
    covariance: Complex[Array, "batch place place receiver block"]


def compute_amplitudes(channels: UncertaintySet, scale: Array) -> Amplitudes:
    """Return the law of wᴴh for channels with one batch axis. A stream that does not count has the amplitude 0.

    Args:
        channels: With their `error_covariance`.
        scale: The factor on each amplitude, [batch, receiver, stream].
    """
    assert channels.error_covariance is not None
    arrangement, blocks = Arrangement.of(channels), jnp.asarray(channels.error_covariance)
    stream, receiver = arrangement.streams(), np.arange(scale.shape[1])[:, None]
    counts = channels.interference.mask(*arrangement[:2]) | np.eye(len(receiver), dtype=bool)
    (cell, user), (its_cell, its_user) = (np.divmod(index, arrangement.users) for index in (receiver, stream))
    gram = adjoint(channels.beams) @ channels.beams
    if channels.link == "uplink":
        blocks = blocks * jnp.diagonal(gram, axis1=2, axis2=3)[..., None, None, None]  # 0 for a missing combiner
        covariance = blocks[:, cell, user, its_user[0], its_cell[:, None], its_cell]
    else:
        blocks = blocks * gram[:, :, None, None] if blocks.shape[-1] == 1 else blocks
        covariance = blocks[:, its_cell[0], cell, user, its_user[:, None], its_user]
    scale = jnp.where(counts, scale, 0)[:, receiver, stream]
    mean = by_receiver(channels.projection, channels.link)[:, receiver, stream]
    return Amplitudes(mean * scale, covariance * scale[:, None] * scale[:, :, None])
