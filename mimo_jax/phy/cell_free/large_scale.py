"""A cell-free problem's fields from large-scale gains alone: conjugate beamforming on the downlink, in closed form."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mimo_jax.backend.context import eagerly, is_traced, to_numpy, tracing
from mimo_jax.backend.kernel import kernel
from mimo_jax.core.errors import InputError, refuse_where
from mimo_jax.phy.cell_free.clusters import Clusters
from mimo_jax.phy.cell_free.distortion import distort_conjugate_moments
from mimo_jax.phy.cell_free.fractional import distributed_powers
from mimo_jax.phy.cell_free.from_arrays import check_fields, read_exponent, read_full, read_serves
from mimo_jax.phy.cell_free.gains import LinkGains, weigh_links
from mimo_jax.phy.cell_free.moments import Moments, compute_conjugate_moments
from mimo_jax.phy.given_arrays import read_array
from mimo_jax.phy.hardware import Hardware, read_hardware
from mimo_jax.phy.uncertainty import root


class Training(NamedTuple):
    """How the channels are estimated: the arguments of `Problem.from_large_scale` of these names."""

    pilot: Any
    pilots: Any
    antennas: Any
    pilot_power: Any
    station_evm: Any = 0.0
    user_evm: Any = 0.0


class _Drop(NamedTuple):
    beta: Any
    pilot: Any
    antennas: Any
    pilot_noise: Any
    serves: Any
    max_power: Any
    exponent: Any
    pilots: Any
    hardware: Hardware | None


@kernel()
def _compute_gains(drops: _Drop) -> LinkGains:
    def compute(drop: _Drop) -> LinkGains:
        training = drop.beta, drop.pilot, drop.antennas, drop.pilot_noise
        moments: Moments = (
            compute_conjugate_moments(*training)
            if drop.hardware is None
            else distort_conjugate_moments(drop.hardware, drop.pilots, *training)
        )
        shares = distributed_powers(drop.beta, drop.serves > 0, drop.max_power, drop.exponent)
        return weigh_links(moments, root(shares), drop.serves > 0, "downlink")

    return jax.vmap(compute)(drops)


def _require(name: str, values: Any, rule: str, holds: Any) -> Any:
    if not is_traced(values):
        refuse_where(~holds(values), name, values, rule)
    return values


def _read_beta(beta: Any) -> Any:
    if not is_traced(beta) and np.asarray(beta).dtype.kind == "f" and np.size(beta) and np.max(beta) < 0:
        raise InputError("beta is negative throughout, as gains in dB are; give 10 ** (beta / 10)")
    beta = read_array("beta", beta, float)
    if beta.ndim < 2 or 0 in beta.shape:
        raise InputError(f"beta must have shape [..., ap, user], not {beta.shape}")
    return beta


def _read_pilots(training: Training, batch: tuple[int, ...], users: int) -> tuple[Any, Any]:
    """Return each user's pilot, or None if each has its own, and the length of the pilots."""
    pilot = read_full("pilot", np.arange(users) if training.pilot is None else training.pilot, (*batch, users), "user")
    _require("pilot", pilot, "a whole number", lambda x: x == np.round(x))
    if is_traced(pilot):
        if training.pilots is None:
            raise InputError("pilots must be given when pilot is traced")
        return pilot, read_full("pilots", training.pilots, batch, "")
    used = 1 + (np.diff(np.sort(pilot), axis=-1) > 0).sum(-1)
    pilots = read_full("pilots", used.max() if training.pilots is None else training.pilots, batch, "")
    _require("pilots", pilots, "a whole number above 0", lambda x: (x == np.round(x)) & (x > 0))
    if not is_traced(pilots):
        if (used > pilots).any():
            raise InputError(
                f"the users have {used.max()} different pilots, but pilots = {pilots.min():g} allows no more than that"
            )
        # Counting from 1, as MATLAB does, is allowed too.
        fits = (pilot < pilots[..., None]) | ((pilot == pilots[..., None]) & (pilot.min(-1, keepdims=True) > 0))
        refuse_where(~fits, "pilot", pilot, "under pilots, if they are counted from 0")
    return (None if (used == users).all() else pilot), pilots


def _read_drops(beta: Any, training: Training, serves: Any, exponent: Any, fields: Mapping[str, Any]) -> _Drop:
    check_fields(fields)
    beta = _read_beta(beta)
    aps, users = beta.shape[-2:]
    tails = {"pilot": 1, "pilots": 0, "antennas": 0, "pilot_power": 0, "noise": 1, "max_power": 1, "serves": 2}
    tails |= {"station_evm": 0, "user_evm": 0}
    given = {**training._asdict(), **fields, "serves": serves}
    arrays = {name: read_array(name, given[name], float) for name in tails if given[name] is not None}
    batch = beta.shape[:-2]
    for name, array in arrays.items():
        own = array.shape[: max(array.ndim - tails[name], 0)]
        try:
            batch = np.broadcast_shapes(batch, own)
        except ValueError:
            raise InputError(f"{name} has shape {array.shape}, which does not fit the batch shape {batch}") from None
    pilot, pilots = _read_pilots(training, batch, users)
    antennas, power = (read_full(name, arrays[name], batch, "") for name in ("antennas", "pilot_power"))
    _require("antennas", antennas, "a whole number above 0", lambda x: (x == np.round(x)) & (x > 0))
    _require("pilot_power", power, "above 0", lambda x: x > 0)
    noise = _require("noise", read_full("noise", arrays["noise"], (*batch, users), "user"), "above 0", lambda x: x > 0)
    if not is_traced(noise) and (noise != noise[..., :1]).any():
        raise InputError("noise must be the same for all users here, as it is also the noise on the pilots")
    return _Drop(
        read_full("beta", beta, (*batch, aps, users), "ap, user"),
        pilot,
        antennas,
        noise.mean(-1) / (power * pilots),
        read_serves(arrays.get("serves", 1), (*batch, aps, users)),
        read_full("max_power", arrays["max_power"], (*batch, aps), "ap"),
        read_exponent(exponent, batch),
        pilots,
        read_hardware(training.station_evm, training.user_evm, batch),
    )


def compute_fields(
    beta: Any, training: Training, serves: Any, exponent: Any, fields: Mapping[str, Any]
) -> dict[str, Any]:
    """Return the arguments of the `Problem`, and under `weighting` what its directions are made from.

    Raises:
        InputError: If a shape does not fit or a value cannot be used.
    """
    drops = _read_drops(beta, training, serves, exponent, fields)
    batch, traced = drops.antennas.shape, is_traced(drops)
    flat = jax.tree.map(lambda x: x.reshape(-1, *x.shape[len(batch) :]), drops)
    with tracing() if traced else eagerly():
        gains = _compute_gains(jax.tree.map(jnp.asarray, flat)) if traced else to_numpy(_compute_gains(flat))
    gains = jax.tree.map(lambda x: x.reshape(batch + x.shape[1:]), gains)
    network = {"beta": drops.beta[..., None, :], "clusters": Clusters(drops.serves, drops.exponent)}
    return {**fields, **gains._asdict(), **network}
