"""What drawing a cellular trial costs. These estimates only size tasks and forecast a run, so they are round."""

import functools
from typing import Any

import jax
import numpy as np

from mimo_jax.channel.cellular.config import Model, Radio
from mimo_jax.channel.cellular.drop import Drop, LineOfSight
from mimo_jax.channel.cellular.independent import has_closed_form
from mimo_jax.channel.cellular.laws import LAWS
from mimo_jax.channel.cellular.observation import MOST_DRAWS_AT_ONCE
from mimo_jax.phy.gaussian_errors import estimate_block_bytes


@functools.cache
def _is_correlated(model: Model) -> bool:
    """Return whether the fading model has correlation matrices, from the shapes that its law gives."""
    links: Any = np.ones((model.cells, model.users))
    position: Any = np.ones((model.cells, model.users, 2))
    radio, drop = Radio(*np.ones(len(Radio._fields))), Drop(position, links, position, LineOfSight(links, links))
    return jax.eval_shape(functools.partial(LAWS[model.fading], model), radio, drop).correlation is not None


def estimate_bytes(model: Model) -> int:
    """Return roughly the most memory that one trial needs. Where each antenna is drawn, that is for one station."""
    cells, users, antennas = model.cells, model.users, model.antennas
    if not antennas:
        span = cells * users if model.precoder == "m-mmse" else users
        return 100 * cells**2 * users * (span + 8) + 100 * cells * model.limited_antennas * span
    draws = min(model.realizations, MOST_DRAWS_AT_ONCE) or 1
    if _is_correlated(model):
        return 48 * cells * users * antennas**2 + 96 * draws * (cells * users * antennas + antennas**2)
    matrix = antennas**2 if model.precoder == "m-mmse" else 0
    return 128 * draws * (cells * users * (antennas + users) + matrix)


def count_draws(model: Model) -> int:
    """Return the fading draws in a trial, the held-out ones included. A closed form counts as one."""
    return 2 * model.realizations if model.realizations and not has_closed_form(model) else 1


def estimate_seconds(model: Model) -> float:
    """Return roughly how long one CPU core takes for a trial."""
    draws, antennas = count_draws(model), model.antennas
    if not antennas:
        return 5e-10 * estimate_bytes(model) * draws
    entries = model.cells**2 * model.users * antennas
    if _is_correlated(model):  # each link has a factorisation, and products and random numbers for each draw
        return 5e-11 * entries * (2 * antennas**2 + draws * (12 * antennas + 800))
    columns = model.users + antennas if model.precoder == "m-mmse" else model.users
    return 4e-10 * entries * draws * (columns + 100)


def estimate_covariance_bytes(model: Model) -> int:
    """Return the memory of one trial's error covariances: under `quantile`, of the few copies that solving holds."""
    if not model.sends_pilots or model.realizations:
        return 0
    working = estimate_block_bytes(model.cells, model.users, model.link)
    if model.bound == "quantile":
        return working
    return working // 4 if model.fading != "iid" and _is_correlated(model) else 0


def estimate_beam_search(model: Model, antennas: int) -> tuple[int, float]:
    """Return the bytes that a trial holds while its beams are optimised, and the seconds that one core takes for that.

    `antennas` is 0 where whole vectors are not drawn.
    """
    links = model.cells * model.users
    axes = model.limited_antennas or links + model.users
    vectors = model.cells * axes * (antennas + 40 * links)  # the basis, and the acceleration's copies of the errors
    matrices = links * axes * (axes + links)
    if model.fading == "local-scattering" and model.sends_pilots:
        matrices += 2 * model.cells * links * axes**2 * (1 + model.cells * (model.link == "uplink"))
    return 32 * (vectors + matrices), 2e-8 * links**2 * min(axes, 2 * links) * axes
