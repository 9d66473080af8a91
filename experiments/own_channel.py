"""A channel model of one's own: Rician fading whose estimates have aged, with the K-factor and the age swept."""

import sys
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from _common import FOLDER, show, sweep

import mimo_jax as mj


def aged_rician(key: jax.Array, point: Mapping[str, Any]) -> mj.Channels:
    """Each link has a line of sight at a random angle, which stays, and scattering that has moved on since the pilot.

    The scattered part is now ρ·g + √(1 − ρ²)·e, of which the station knows the first term.
    """
    cells, users, antennas = point["cells"], point["users"], point["antennas"]
    angle_key, gain_key, fading_key = jax.random.split(key, 3)
    links = (cells, cells, users)
    beta_db = np.where(np.eye(cells), -115, -130)[..., None] + 4 * jax.random.normal(gain_key, links)
    beta = 10 ** (beta_db / 10)
    angle = jax.random.uniform(angle_key, (*links, 1), minval=-np.pi / 3, maxval=np.pi / 3)
    direct = jnp.exp(1j * np.pi * np.arange(antennas) * jnp.sin(angle))
    known, new = jax.random.normal(fading_key, (2, *links, antennas), complex)
    scattered, rho = beta[..., None] / (1 + point["k_factor"]), point["correlation"]
    estimate = jnp.sqrt(point["k_factor"] * scattered) * direct + jnp.sqrt(scattered) * rho * known
    variance = scattered * (1 - rho**2)
    # The error's mean squared length within the span of a station's beams.
    error_bound = users * variance[..., 0]
    return mj.Channels(estimate, channel=estimate + jnp.sqrt(variance) * new, error_bound=error_bound, beta=beta)


def main(trials: int = 500, antennas: int = 64) -> xr.Dataset:
    results = sweep(
        "own_channel",
        channel=aged_rician,
        parameters={"k_factor": [0, 1, 3, 10, 30], "correlation": 0.95},
        schemes={
            "Robust ZF": {"precoder": "zf"},
            "Non-robust ZF": {"precoder": "zf", "bound": "none"},
            "Robust MR": {},
        },
        antennas=antennas,
        trials=trials,
    )
    mj.plot(results, FOLDER / "own_channel.png", x="k_factor", y="true_energy_efficiency")
    summary = mj.summarize(results)
    show(summary[["energy_efficiency", "true_energy_efficiency", "below_promise_share"]])
    return summary


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
