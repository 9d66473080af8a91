"""The two ways of writing what a beam delivers, and telling when beams were made for the other one.

We write wᴴh. Channel generators write y = Hx, so that a row of H meets a beam with no conjugate, and h is the conjugate
of that row.
"""

import dataclasses
from typing import Any, get_args

import numpy as np

from mimo_jax.backend.context import is_traced
from mimo_jax.core.choices import ConventionName
from mimo_jax.core.errors import InputError, make_unknown_error, warn
from mimo_jax.core.wording import spell_option
from mimo_jax.phy.channels import Channels

_MOST_USERS, _MOST_TRIALS = 2048, 16
"""The verdict is plain long before this many users, or trials of a sweep, have been looked at."""
_ROUNDING = 1e-12
_FAINT = 1e-6
"""Beams are compared under a noise of this share of ‖h‖²."""


def _measure_fit(own: np.ndarray, beams: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each user's SINR within its cell, and how unlikely it is by chance, for unit vectors [n, user, antenna].

    Of K beams that have nothing to do with a channel of M antennas, the user's own collects the share a of ‖h‖² or more
    with the probability (1 − a)^(M − 1), and the share s of all K beams' gains with about (1 − s)^(K − 1). The second
    array is −ln of their product.
    """
    gain = np.abs(own @ beams.conj().mT) ** 2
    signal, total = np.diagonal(gain, axis1=1, axis2=2), gain.sum(-1)
    others, antennas = beams.any(-1).sum(-1, keepdims=True) - 1, own.any(-2).sum(-1, keepdims=True)
    missed, leaked = 1 - signal, 1 - signal / np.maximum(total, _ROUNDING)
    surprise = -(antennas - 1) * np.log(np.maximum(missed, _ROUNDING)) - others * np.log(np.maximum(leaked, _ROUNDING))
    return (signal + _ROUNDING) / (total - signal + _FAINT), surprise


def fits_better_conjugated(estimate: Any, beams: Any) -> bool:
    """Return whether conjugating the beams would raise most users' SINR by a tenth, and chance does not explain that.

    Args:
        estimate: [..., bs, cell, user, antenna]. Only the first trials are looked at.
        beams: [..., bs, user, antenna], whose batch axes broadcast to those of `estimate`.
    """
    own = np.einsum("...bbkm->...bkm", np.asarray(estimate))
    stations = np.arange(min(own[..., 0, 0].size, max(_MOST_USERS // own.shape[-2], 1)))
    first = np.unravel_index(stations, own.shape[:-2])
    vectors = np.stack([own[first], np.broadcast_to(beams, own.shape)[first]]).astype(complex)
    with np.errstate(all="ignore"):
        own, beams = np.nan_to_num(vectors / np.linalg.norm(vectors, axis=-1, keepdims=True), posinf=0, neginf=0)
    present = own.any(-1) & beams.any(-1)
    if not (count := present.sum()):
        return False
    plain, conjugated = _measure_fit(own, beams), _measure_fit(own, beams.conj())
    # Medians, as a few users on a line of sight may lie in the mirror image of an arbitrary beam.
    factor, evidence = (
        np.quantile(values[present], 0.5, method="lower")
        for values in (conjugated[0] / plain[0], conjugated[1] - plain[1])
    )
    return bool(factor > 1.1 and count * evidence > 15 + 10 * np.sqrt(count))


def check_beams(estimate: Any, beams: Any, stated: str | None, assumed: str = "wHh") -> None:
    """Refuse beams of the other convention, or only warn if the user has `stated` one. Traced beams cannot be seen.

    `estimate` is h, which for the convention `Hx` has already been conjugated.
    """
    if beams is None or is_traced(estimate, beams) or not fits_better_conjugated(estimate, beams):
        return
    if stated:
        warn("the beams are taken in the stated convention, although they fit the channels far better conjugated")
        return
    forms = {"Hx": "y = Hx, with no conjugate, as pinv(H).T is", "wHh": "a user that receives wᴴh"}
    other = "Hx" if assumed == "wHh" else "wHh"
    raise InputError(
        f"the beams fit the channels far better conjugated, so they seem made for {forms[other]}; say so with "
        f"{spell_option('convention', other)}, or keep them as they are with {spell_option('convention', assumed)}"
    )


def check_own_beams(estimate: Any, beams: Any, source: str, trials: int) -> None:
    """Refuse the beams of a user's function or `Channels`, judged by the first of their `trials`."""
    first = slice(min(trials, _MOST_TRIALS))
    if not is_traced(estimate, beams) and fits_better_conjugated(estimate[first], beams[first]):
        raise InputError(
            f"the beams of {source} fit the channels far better conjugated. A user receives wᴴh here, so conjugate "
            "beams that are made for y = Hx, as pinv(H).T is"
        )


def convert_channels(channels: Channels, convention: str | None) -> Channels:
    """Return the channels as vectors h, from arrays that are written in this convention."""
    if convention not in (None, *get_args(ConventionName)):
        raise make_unknown_error("convention", convention, get_args(ConventionName))
    if convention != "Hx":
        return channels
    vectors = {name: getattr(channels, name) for name in ("estimate", "channel", "error_covariance")}
    return dataclasses.replace(channels, **{name: x.conj() for name, x in vectors.items() if x is not None})
