"""The gains of one large problem, laid out so that a CPU multiplies by them at the speed of its first cache."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mimo_jax.backend.context import on_gpu
from mimo_jax.problem.interference.base import Gains

_VECTOR_BYTES = 64


def _pad(values: Array, size: int) -> Array:
    """Return `values` with zeros up to this size along each axis."""
    # If XLA knew that the corner is 0, it would pad entry by entry and not copy whole rows.
    corner = (values.ravel()[0] == -jnp.inf).astype(jnp.int32)
    room = jnp.zeros((size,) * values.ndim, values.dtype)
    return jax.lax.dynamic_update_slice(room, values, (corner,) * values.ndim, allow_negative_indices=False)


class LoneGains(Gains):
    """`Gains` for a batch of one, whose F is a plain matrix with zeros up to a whole number of vectors.

    XLA has vectorised code for the product of a matrix and a vector, but computes any odd columns one by one.
    """

    interference_gain: Float[Array, "size size"]

    def interference(self, power: Array, noise: float = 1) -> Array:
        cross = self.interference_gain
        return (cross @ _pad(power[:, 0], len(cross)))[: len(power), None] + noise

    def interference_price(self, sensitivity: Array) -> Array:
        cross = self.interference_gain
        return (_pad(sensitivity[:, 0], len(cross)) @ cross)[: len(sensitivity), None]


def lay_out_for_loop(gains: Gains) -> Gains:
    """Return the gains in the form that suits many products. Call it outside the loop that takes them."""
    users, _, lanes = (cross := gains.interference_gain).shape
    if lanes > 1 or on_gpu():
        return gains
    size = users + -users % (_VECTOR_BYTES // cross.dtype.itemsize)
    return LoneGains(gains.direct_gain, _pad(cross[..., 0], size))
