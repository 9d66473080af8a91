"""The probability that a user misses a rate on the true channel, whatever chose its powers."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np

from mimo_jax.backend.kernel import kernel
from mimo_jax.backend.trees import Batch
from mimo_jax.numerics.quadratic_form import QuadraticForm, probability_above_zero
from mimo_jax.phy.uncertainty import squared
from mimo_jax.problem.arrays import PerUser
from mimo_jax.problem.interference.amplitudes import Arrangement, compute_amplitudes
from mimo_jax.problem.interference.unequal_cells import fill_grid, pad_users
from mimo_jax.problem.types import Problem
from mimo_jax.problem.validation import AT_LEAST_ZERO, sanitize


@kernel()
def compute_outage_probability(problem: Problem, power: Batch[PerUser], rate: Batch[PerUser]) -> Batch[PerUser]:
    """Return each user's probability of a true rate under `rate`, in bit/s, at powers in W. Every stream interferes.

    With the SINR γ that this rate needs, that is P(γ·(interference + noise) − snr_gap·signal > 0).
    """
    problem, valid = sanitize(problem, needs_circuit_power=False)
    assert problem.uncertainty_set is not None
    problem.uncertainty_set.refuse_distortion("outage_probability")
    channels = dataclasses.replace(
        problem.uncertainty_set, interference=problem.uncertainty_set.interference.every_stream()
    )
    valid = (valid & AT_LEAST_ZERO[0](power).all(1))[:, None] & AT_LEAST_ZERO[0](rate)
    power, rate = (jnp.where(AT_LEAST_ZERO[0](x), x, 0).astype(problem.gain.dtype) for x in (power, rate))
    if channels.place is not None:
        problem = fill_grid(problem)
        power, rate = (pad_users(x, channels.place, channels.grid_size, 0) for x in (power, rate))
    arrangement = Arrangement.of(channels)
    scale = jnp.broadcast_to(jax.lax.rsqrt(problem.noise)[..., None], problem.gain.shape)
    mean, covariance = compute_amplitudes(channels, scale)
    mean, covariance = mean.transpose(0, 2, 3, 1), covariance.transpose(0, 3, 4, 1, 2)

    # Divided by 1 + γ, which can overflow. A rate that is met to rounding is not missed.
    nats = rate * (math.log(2) / problem.bandwidth[:, None])
    on_rest = -jnp.expm1(-nats)
    on_own = -jnp.exp(-nats) * problem.snr_gap[:, None] * (1 + 64 * jnp.finfo(nats.dtype).eps)
    is_own, streams = (np.moveaxis(x, 0, -1) for x in (arrangement.is_own(), arrangement.streams()))
    weight = power[:, streams] * jnp.where(is_own, on_own[..., None, None], on_rest[..., None, None])
    constant = on_rest * (1 + problem.self_interference / problem.noise * power)
    gain = squared(mean) + jnp.diagonal(covariance, axis1=3, axis2=4).real
    size = jax.lax.stop_gradient(constant + (jnp.abs(weight) * gain).sum((2, 3)))
    size = jnp.where(size > 0, size, 1)
    forms = QuadraticForm(mean, covariance, weight / size[..., None, None], constant / size)
    found = probability_above_zero(jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), forms)).reshape(rate.shape)
    found = jnp.where(rate > 0, found, 0)
    return jnp.where(valid, found if channels.place is None else found[:, np.array(channels.place)], jnp.nan)
