"""Indexing a pytree of arrays along the batch axes that they share."""

import abc
from collections.abc import Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp

from mimo_jax.backend.context import is_traced


class Batched(abc.ABC):
    """A pytree whose arrays all begin with the same batch axes. It is indexed like an array of that shape."""

    @property
    @abc.abstractmethod
    def batch_shape(self) -> tuple[int, ...]:
        """The sizes of the batch axes."""

    def __getitem__(self, index: Any) -> Self:
        batch, index = self.batch_shape, index if isinstance(index, tuple) else (index,)
        if not any(part is Ellipsis for part in index):
            index = (*index, ...)

        def taken(x: Any) -> Any:
            if x.ndim < len(batch):  # a default, which holds for the whole batch
                return x
            return (jnp.asarray(x) if is_traced(index) else x)[index + (slice(None),) * (x.ndim - len(batch))][()]

        try:
            return jax.tree.map(taken, self)
        except IndexError:
            shown = [part for part in index if part is not Ellipsis]
            raise IndexError(f"the index {shown!r:.80} does not fit the batch shape {batch}") from None

    def __len__(self) -> int:
        if not self.batch_shape:
            raise TypeError(f"this {type(self).__name__} has no batch axis")
        return self.batch_shape[0]

    def __iter__(self) -> Iterator[Self]:
        return (self[row] for row in range(len(self)))

    def __bool__(self) -> bool:
        return True
