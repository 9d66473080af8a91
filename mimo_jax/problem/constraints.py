"""Which users share a power budget."""

import dataclasses
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float


@dataclasses.dataclass(frozen=True)
class Cells:
    """Each user's cell, counted from 0. Static: it is part of a kernel's shape."""

    index: tuple[int, ...]

    @classmethod
    def from_labels(cls, labels: Sequence[int]) -> "Cells":
        return cls(tuple(np.unique(labels, return_inverse=True)[1].tolist()))

    @property
    def count(self) -> int:
        return max(self.index) + 1

    @property
    def members(self) -> np.ndarray:
        """[cell, user]: whether the user is in the cell."""
        return np.arange(self.count)[:, None] == np.array(self.index)

    @property
    def _regular(self) -> bool:
        users = len(self.index)
        return self.index == tuple(u * self.count // users for u in range(users)) and users % self.count == 0

    def total(self, values: Float[Array, "user lane"]) -> Float[Array, "cell lane"]:
        if self._regular:
            return values.reshape(self.count, -1, values.shape[-1]).sum(1)
        return jnp.where(self.members[..., None], values, 0).sum(1)

    def spread(self, values: Float[Array, "cell lane"]) -> Float[Array, "user lane"]:
        if self._regular:
            return jnp.repeat(values, len(self.index) // self.count, axis=0)
        return values[np.array(self.index)]
