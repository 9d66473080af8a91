"""A user's channel vectors, and the one check of their shapes and values."""

import dataclasses
from typing import Any

import jax

from mimo_jax.core.errors import InputError
from mimo_jax.phy.given_arrays import align_axes, check_draw_count, convert_array, read_array

KINDS = {
    "estimate": complex,
    "channel": complex,
    "error_bound": float,
    "beta": float,
    "error_covariance": complex,
    "error_variance": float,
    "beams": complex,
}
"""The kind of number in each field. All must be finite, and the real ones at least 0."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Channels:
    """One trial's channel vectors, as the function that is given to `sweep` as `channel` returns them.

    A user receives wᴴh from a beam w of length 1. The point's precoder makes the beams from the estimates, and its
    bound makes the gains. With the trial as a further first axis of the vectors, it may be given to `sweep` itself.

    Examples:
        >>> import numpy as np
        >>> Channels(estimate=np.ones((3, 3, 5, 100)), error_bound=0.01).estimate.shape
        (3, 3, 5, 100)
    """

    estimate: Any = None
    """ĥ, complex, [bs, cell, user, antenna]. Under `rate_model = hardening`, the fading draw comes first.

    Without it, the key `estimator` makes it from `channel`: `mmse` and `ls` from noisy pilots, for which they need
    `beta`.
    """
    channel: Any = None
    """The true channels h, in the same shape, which give `true_rate`. Estimates that have no error count as true."""
    error_bound: Any = None
    """r² of each link's error ball, broadcast to [bs, cell, user]. Without it, `uncertainty` counts if it is set."""
    beta: Any = None
    """The large-scale gains, broadcast to [bs, cell, user], for estimators, for `uncertainty` and for solvers."""
    error_covariance: Any = None
    """E ΔΔᴴ of independent Gaussian errors, [bs, cell, user, antenna, antenna]."""
    error_variance: Any = None
    """In place of a covariance, the errors' variance at each antenna, broadcast to [bs, cell, user]."""
    beams: Any = None
    """[bs, user, antenna], after any draw axis: your beams in place of the precoder's. They are scaled to length 1."""

    @property
    def vectors(self) -> Any:
        """The estimates, or else the true channels. Their shape tells the sizes of the network."""
        return self.channel if self.estimate is None else self.estimate


def read_channels(given: Channels, has_draws: bool, check_values: bool = True) -> Channels:
    """Return the channels as arrays that all have the batch axes of the vectors, though some may have size 1.

    A variance becomes an `error_covariance` of size 1 × 1, which stands for that multiple of the identity.

    Args:
        given: The user's arguments.
        has_draws: Whether the vectors have an axis of fading draws, just before `bs`.
        check_values: Whether to refuse bad values too. A caller that checks them trial by trial turns it off.

    Raises:
        InputError: If a field is no array of its kind, or its shape does not fit.
    """
    read = read_array if check_values else convert_array
    arrays = {name: read(name, x, kind) for name, kind in KINDS.items() if (x := getattr(given, name)) is not None}
    first = "estimate" if "estimate" in arrays else "channel"
    if first not in arrays:
        raise InputError("channel vectors are needed, as estimate or as channel")
    shape, axes = arrays[first].shape, ["bs", "cell", "user", "antenna"]
    if has_draws:
        axes = ["draw", *axes]
    if len(shape) < len(axes) or shape[-4] != shape[-3] or 0 in shape[-len(axes) :]:
        raise InputError(
            f"{first} must have shape [..., {', '.join(axes)}] with as many stations as cells, not {shape}"
        )
    if has_draws:
        check_draw_count(shape[-5])
    if "channel" in arrays and arrays["channel"].shape != shape:
        raise InputError(f"channel has shape {arrays['channel'].shape}, but estimate has {shape}")
    if "beams" in arrays and arrays["beams"].shape != (wanted := shape[:-4] + shape[-3:]):
        raise InputError(f"beams must have shape [..., bs, user, antenna] = {wanted}, not {arrays['beams'].shape}")
    links, matrix = shape[: -len(axes)] + shape[-4:-1], (shape[-1], shape[-1])
    for name in ("error_bound", "beta", "error_variance"):
        if name in arrays:
            arrays[name] = align_axes(name, arrays[name], links, "bs, cell, user")
    if "error_variance" in arrays:
        if "error_covariance" in arrays:
            raise InputError("give either error_variance or error_covariance, not both")
        arrays["error_covariance"] = arrays.pop("error_variance")[..., None, None]
    elif (covariance := arrays.get("error_covariance")) is not None:
        named = "bs, cell, user, antenna, antenna"
        if covariance.shape[-2:] != matrix:
            raise InputError(f"error_covariance must have shape [..., {named}], not {covariance.shape}")
        arrays["error_covariance"] = align_axes("error_covariance", covariance, links + matrix, named)
    return Channels(**arrays)
