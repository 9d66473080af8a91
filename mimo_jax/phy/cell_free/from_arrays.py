"""A cell-free problem's fields from a user's own channel vectors, [..., draw, ap, user, antenna]."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mimo_jax.backend.context import eagerly, is_traced, on_gpu, to_numpy, tracing
from mimo_jax.backend.kernel import kernel
from mimo_jax.backend.xla_cpu import Effort
from mimo_jax.core.choices import CellFreePrecoderName, LinkName, ProcessingName
from mimo_jax.core.errors import InputError, make_unknown_error, refuse_where
from mimo_jax.phy.cell_free.clusters import Clusters
from mimo_jax.phy.cell_free.fractional import DISTRIBUTED_EXPONENT, distributed_powers
from mimo_jax.phy.cell_free.gains import LinkGains, compute_link_gains
from mimo_jax.phy.cell_free.statistics import Fading, Network, Scheme
from mimo_jax.phy.cell_free.vectors import DRAWS_AT_ONCE, Vectors, to_parts
from mimo_jax.phy.given_arrays import align_axes, check_draw_count, read_array
from mimo_jax.phy.hardware import Hardware, read_hardware
from mimo_jax.phy.rounding import Rounding
from mimo_jax.phy.uncertainty import squared

_DECIDED = ("gain", "self_interference", "cell", "constraint_matrix")
_LARGEST_SNR_ROUNDING = 0.1
"""The beams solve with I + Σ p·ĥĥᴴ, whose rounding error must stay under this share of I."""


class Design(NamedTuple):
    """How the beams are made: the arguments of `Problem.from_cell_free` of these names."""

    link: str
    processing: str
    precoder: str
    regularization: Any
    error_covariance: Any
    fractional_exponent: Any
    station_evm: Any = 0.0
    user_evm: Any = 0.0


class _Drop(NamedTuple):
    """The checked arrays of one drop, or of a batch of them."""

    estimate: Any
    channel: Any
    serves: Any
    snr: Any
    error_covariance: Any
    beta: Any
    hardware: Hardware | None
    max_power: Any = None
    """This and the next are only there for a distributed downlink."""
    exponent: Any = None


@kernel("scheme", effort=Effort.FAST_CODE)
def _compute_drop_gains(drop: _Drop, scheme: Scheme) -> LinkGains:
    draws, serves = len(drop.estimate), drop.serves > 0
    size = min(draws, DRAWS_AT_ONCE)

    def batch(number: Array) -> tuple[Vectors, Vectors]:
        """The last batch reaches back into the one before, and leaves out the draws that it finds there."""
        first = jnp.minimum(number * size, draws - size)
        estimate, channel = (
            to_parts(jax.lax.dynamic_slice_in_dim(x, first, size).mT) for x in (drop.estimate, drop.channel)
        )
        return estimate * (first + jnp.arange(size) >= number * size)[:, None, None, None, None], channel

    shared = drop.exponent is not None
    link_power = distributed_powers(drop.beta, serves, drop.max_power, drop.exponent) if shared else None
    network = Network(serves, drop.snr, drop.error_covariance, link_power, drop.hardware)
    return compute_link_gains(scheme, network, Fading(batch, -(-draws // size), draws))


def _read_vectors(estimate: Any, channel: Any) -> tuple[Any, Any]:
    estimate, channel = read_array("estimate", estimate, complex), read_array("channel", channel, complex)
    if estimate.ndim < 4 or 0 in estimate.shape:
        raise InputError(f"estimate must have shape [..., draw, ap, user, antenna], not {estimate.shape}")
    if channel.shape != estimate.shape:
        raise InputError(f"channel has shape {channel.shape}, but estimate has {estimate.shape}")
    check_draw_count(estimate.shape[-4])
    return estimate, channel


def read_full(name: str, value: Any, shape: tuple[int, ...], axes: str, kind: type = float) -> Any:
    array = align_axes(name, read_array(name, value, kind), shape, axes)
    return (jnp if is_traced(array) else np).broadcast_to(array, shape)


def read_serves(given: Any, links: tuple[int, ...]) -> Any:
    serves = read_full("serves", given, links, "ap, user")
    if not is_traced(serves):
        refuse_where((serves != 0) & (serves != 1), "serves", serves, "0 or 1")
        if len(alone := np.argwhere(~serves.any(-2))):
            *trial, user = alone[0].tolist()
            raise InputError(f"no access point in serves{trial or ''} serves user {user}, but every user needs one")
    return serves


def _compute_snr(design: Design, fields: Mapping[str, Any], shape: tuple[int, ...]) -> Any:
    """Return each user's uplink power over the noise power."""
    if design.regularization is None and design.link == "downlink":
        if design.precoder != "mr":
            raise InputError(
                f"precoder {design.precoder} needs regularization: the noise power over the users' uplink power"
            )
        return np.ones(shape)
    name, power = ("regularization", 1) if design.regularization is not None else ("noise", fields["max_power"])
    noise = read_full(name, fields.get(name, design.regularization), shape, "user")
    if not is_traced(noise):
        refuse_where(noise == 0, name, noise, "above 0")
    return read_full("max_power", power, shape, "user") / noise


def _read_error_covariance(given: Any, shape: tuple[int, ...]) -> Any:
    axes = "ap, user, antenna, antenna"
    covariance = read_array("error_covariance", np.zeros(shape[-2:]) if given is None else given, complex)
    if covariance.shape[-2:] != shape[-2:]:
        raise InputError(f"error_covariance must have shape [..., {axes}] = {shape}, not {covariance.shape}")
    if not is_traced(covariance):
        rounding = 1e-5 * abs(covariance).max((-2, -1))
        skew = abs(covariance - covariance.conj().swapaxes(-1, -2)).max((-2, -1))
        if len(bad := np.argwhere((skew > rounding) | (np.linalg.eigvalsh(covariance)[..., 0] < -rounding))):
            raise InputError(f"error_covariance{bad[0].tolist() or ''} must be Hermitian and positive semidefinite")
    return read_full("error_covariance", covariance, shape, axes, complex)


def read_exponent(given: Any, batch: tuple[int, ...]) -> Any:
    given = DISTRIBUTED_EXPONENT if isinstance(given, str) and given == "auto" else given
    if is_traced(given):
        return jnp.broadcast_to(given, batch)
    if np.ndim(given) or np.asarray(given).dtype.kind not in "iuf" or not math.isfinite(given):
        raise InputError(f"fractional_exponent must be a number or auto, not {given!r:.60}")
    return np.full(batch, float(given))


def check_fields(fields: Mapping[str, Any]) -> None:
    """Refuse the arguments of `Problem` that the network decides, and the lack of those that it needs."""
    if decided := [name for name in _DECIDED if name in fields]:
        raise InputError(
            f"{decided[0]} follows from a cell-free network's channels and clusters, so it cannot be given"
        )
    if lacking := [name for name in ("noise", "max_power") if name not in fields]:
        raise InputError(f"a cell-free problem needs {' and '.join(lacking)}")


def _read_drops(estimate: Any, channel: Any, serves: Any, design: Design, fields: Mapping[str, Any]) -> _Drop:
    for name, choices in (("link", LinkName), ("processing", ProcessingName), ("precoder", CellFreePrecoderName)):
        if getattr(design, name) not in get_args(choices):
            raise make_unknown_error(name, getattr(design, name), get_args(choices))
    check_fields(fields)
    estimate, channel = _read_vectors(estimate, channel)
    batch, (aps, users, antennas) = estimate.shape[:-4], estimate.shape[-3:]
    links, beta = (*batch, aps, users), fields.get("beta")
    drop = _Drop(
        estimate,
        channel,
        read_serves(serves, links),
        _compute_snr(design, fields, (*batch, users)),
        _read_error_covariance(design.error_covariance, (*links, antennas, antennas)),
        squared(channel).mean((-4, -1)) if beta is None else read_full("beta", beta, links, "ap, user"),
        read_hardware(design.station_evm, design.user_evm, batch),
    )
    if (design.link, design.processing) == ("downlink", "distributed"):
        max_power = read_full("max_power", fields["max_power"], (*batch, aps), "ap")
        return drop._replace(max_power=max_power, exponent=read_exponent(design.fractional_exponent, batch))
    if not (isinstance(design.fractional_exponent, str) and design.fractional_exponent == "auto"):
        raise InputError("fractional_exponent shapes only a distributed downlink; for the others, give it to solve")
    return drop


def _compute_gains(drops: _Drop, design: Design) -> LinkGains:
    """Compute the gains drop by drop, so that only the user's own arrays grow with the batch."""
    batch = drops.snr.shape[:-1]
    if is_traced(drops):
        with tracing():
            scheme = Scheme(*design[:3], skips_unserved=False)
            flat = jax.tree.map(lambda x: jnp.asarray(x).reshape(-1, *x.shape[len(batch) :]), drops)
            gains = jax.lax.map(lambda drop: _compute_drop_gains(drop, scheme), flat)
    else:
        with eagerly(gains=math.prod(drops.estimate.shape[-3:-1]) * drops.estimate.shape[-2]):
            scheme = Scheme(*design[:3], skips_unserved=not on_gpu())
            each = [
                to_numpy(_compute_drop_gains(jax.tree.map(lambda x, i=i: x[i], drops), scheme))
                for i in np.ndindex(batch)
            ]
        gains = jax.tree.map(lambda *xs: np.stack(xs), *each)
        if not all(np.isfinite(x).all() for x in jax.tree.leaves(gains)):
            raise InputError(
                f"precoder {design.precoder} gives no finite gains: the channels are too strong for the regularization"
            )
    return jax.tree.map(lambda x: x.reshape(batch + x.shape[1:]), gains)


def _estimate_rounding(drops: _Drop, precoder: str) -> Rounding:
    """Return the rounding errors of gains that were computed in single precision."""
    eps = jnp.finfo(jnp.float32).eps
    if precoder == "mr":
        return Rounding(variance_share=4 * eps)
    strongest = (squared(drops.estimate).sum((-3, -1)).mean(-2) * drops.snr).max(-1)
    return Rounding(variance_share=4 * eps, has_beams=eps * strongest <= _LARGEST_SNR_ROUNDING)


def compute_fields(
    estimate: Any, channel: Any, serves: Any, design: Design, fields: Mapping[str, Any]
) -> tuple[dict[str, Any], Rounding | None]:
    """Return the arguments of the `Problem` and its `weighting`, and the rounding errors of single precision.

    Raises:
        InputError: If a name is unknown, a shape does not fit or a value cannot be used.
    """
    drops = _read_drops(estimate, channel, serves, design, fields)
    network = {"beta": drops.beta[..., None, :], "clusters": Clusters(drops.serves, drops.exponent)}
    gains = _compute_gains(drops, design)
    rounding = _estimate_rounding(drops, design.precoder) if gains.gain.dtype == np.float32 else None
    return {**fields, **gains._asdict(), **network}, rounding
