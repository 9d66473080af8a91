"""One drop's fading draws and channel estimates, and the gains that they lead to."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float

from mimo_jax.backend.context import on_gpu
from mimo_jax.backend.ops import contract
from mimo_jax.channel.cell_free.config import Model, Radio
from mimo_jax.channel.cell_free.correlation import first_row, in_real_basis
from mimo_jax.channel.cell_free.drop import Drop
from mimo_jax.channel.random import Purpose, Stream
from mimo_jax.phy.cell_free.fractional import distributed_powers
from mimo_jax.phy.cell_free.gains import LinkGains, link_gains
from mimo_jax.phy.cell_free.statistics import Fading, Network, Scheme
from mimo_jax.phy.cell_free.vectors import DRAWS_AT_ONCE, Vectors

_Matrices = Float[Array, "ap user antenna antenna"]


class Statistics(NamedTuple):
    """Each link's matrices, in the basis in which they are real."""

    correlation: _Matrices
    """R."""
    estimator: _Matrices | None
    """The matrix that takes the received pilot to the estimate, or None if the estimate is that pilot or exact."""
    error_covariance: _Matrices
    """C."""


def statistics_of(model: Model, radio: Radio, drop: Drop) -> Statistics:
    """Return R, and what the estimator makes of it (eq. 4.4 to 4.9).

    The received pilot y = Σh + CN(0, νI) sums the users that share it, and has the covariance Ψ = ΣR + νI. The MMSE
    estimate is RΨ⁻¹y, with C = RΨ⁻¹(Ψ − R). Least squares takes y itself, with C = Ψ − R.
    """
    shape = eye = jnp.eye(model.antennas)
    if model.fading == "local-scattering":
        shape = in_real_basis(first_row(drop.azimuth, drop.elevation, radio.angular_spread, model.antennas))
    correlation = drop.beta[..., None, None] * shape
    if model.estimator == "perfect":
        return Statistics(correlation, None, jnp.zeros_like(correlation))
    # Ψ − R is summed by itself, as a difference would lose its digits for a strong user.
    contaminates = (drop.pilot[:, None] == drop.pilot) & ~jnp.eye(model.users, dtype=bool)
    disturbance = jnp.einsum("ki,limn->lkmn", contaminates, correlation) + radio.pilot_noise * eye
    if model.estimator == "ls":
        return Statistics(correlation, None, disturbance)
    estimator = cho_solve((jnp.linalg.cholesky(correlation + disturbance), True), correlation).mT
    error = estimator @ disturbance
    return Statistics(correlation, estimator, (error + error.mT) / 2)


def _white_noise(stream: Stream, purpose: Purpose, model: Model, columns: int) -> Float[Array, "draw ap antenna 2 _"]:
    """Draw CN(0, I) vectors. An AP's do not depend on how many other APs there are."""
    shape = (model.access_points, DRAWS_AT_ONCE, model.antennas, columns)
    return jnp.stack(stream.normal_parts(purpose, shape), -2).swapaxes(0, 1)


def _multiplied(matrices: Float[Array, "ap antenna antenna user"], vectors: Vectors) -> Vectors:
    return contract(matrices[None, :, :, :, None], vectors[:, :, None], 3)


def fading_of(stream: Stream, model: Model, radio: Radio, drop: Drop, statistics: Statistics) -> Fading:
    """Return `radio.realizations` draws of h ~ CN(0, R) with their estimates. More draws keep the earlier ones."""
    factor = jnp.moveaxis(jnp.linalg.cholesky(statistics.correlation), 1, -1)
    estimator = None if statistics.estimator is None else jnp.moveaxis(statistics.estimator, 1, -1)
    pilots = min(model.pilots, model.users)
    sends = (drop.pilot[:, None] == jnp.arange(pilots)).astype(float)

    def batch(number: Array) -> tuple[Vectors, Vectors]:
        estimate = channel = _multiplied(
            factor, _white_noise(stream.at(number), Purpose.DIRECTIONS, model, model.users)
        )
        if model.estimator != "perfect":
            noise = jnp.sqrt(radio.pilot_noise) * _white_noise(stream.at(number), Purpose.PILOT_NOISE, model, pilots)
            received = (channel @ sends + noise) @ sends.T
            estimate = received if estimator is None else _multiplied(estimator, received)
        wanted = number * DRAWS_AT_ONCE + jnp.arange(DRAWS_AT_ONCE) < radio.realizations
        return estimate * wanted[:, None, None, None, None], channel

    return Fading(batch, -(-radio.realizations // DRAWS_AT_ONCE), radio.realizations)


def draw_gains(stream: Stream, model: Model, radio: Radio, drop: Drop) -> LinkGains:
    statistics = statistics_of(model, radio, drop)
    link_power = distributed_powers(drop.beta, drop.serves, jnp.ones(model.access_points), radio.exponent)
    network = Network(drop.serves, jnp.full(model.users, radio.snr), statistics.error_covariance + 0j, link_power)
    scheme = Scheme(model.link, model.processing, model.precoder, skips_unserved=not on_gpu())
    return link_gains(scheme, network, fading_of(stream, model, radio, drop, statistics))
