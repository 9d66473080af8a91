"""What a sweep costs with a user's JAX function, against the same model built in. The aim is at most 1.5×."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import mimo_jax as mj
from benchmarks.harness import in_turns, report

ANTENNAS = 32
_RICIAN = {"fading": "rician", "estimator": "perfect", "uncertainty": 0, "antennas": ANTENNAS}


def _rician(key: Any, point: Any) -> mj.Channels:
    """The default line of cells with Rician fading and perfect CSI, as a user would write it."""
    cells, users, antennas = point["cells"], point["users"], point["antennas"]
    place_key, shadow_key, fading_key = jax.random.split(key, 3)
    area, turn = jax.random.uniform(place_key, (2, cells, users))
    stations = 1000j * np.arange(cells)
    path = stations[:, None] + jnp.sqrt(50**2 + area * (500**2 - 50**2)) * jnp.exp(2j * np.pi * turn)
    path -= stations[:, None, None]
    beta = (50 / abs(path)) ** 4 * 10 ** (0.8 * jax.random.normal(shadow_key, path.shape))
    direct = jnp.exp(1j * np.pi * np.arange(antennas) * (path.imag / abs(path))[..., None])
    scattered, factor = jax.random.normal(fading_key, direct.shape, complex), 10 ** (point["k_factor_db"] / 10)
    return mj.Channels(jnp.sqrt(beta / (1 + factor))[..., None] * (jnp.sqrt(factor) * direct + scattered))


def _scaled(problem: mj.Problem, point: Any) -> mj.Problem:
    return dataclasses.replace(problem, max_power=point["scale"] * problem.max_power)


def _equal(problem: mj.Problem) -> Any:
    return jnp.repeat(problem.max_power / 5, 5)


def own(trials: int = 1024, rounds: int = 3) -> None:
    def compare(what: str, built_in: dict, with_function: dict, count: int) -> None:
        sweep: Callable = functools.partial(mj.sweep, trials=count, progress=False)
        ours, theirs = in_turns(lambda: sweep(**built_in), lambda: sweep(**with_function), rounds=rounds)
        report(what, f"{theirs / ours:.2f}×", f"{theirs:.2f} s against {ours:.2f} s built in")

    factors, budgets = {"k_factor_db": [0, 5, 10, 15]}, {"max_power": [0.5, 1, 2, 4]}
    rician, mine = _RICIAN | factors, {"channel": _rician, "antennas": ANTENNAS}
    compare("channel: Rician fading, four K-factors", rician, mine | factors, trials)
    compare("channel: Rician fading, one point", _RICIAN | {"k_factor_db": 5}, mine | {"k_factor_db": 5}, trials)
    compare("precoder: MR under Rician fading", rician, rician | {"precoder": lambda h: h}, trials)
    scales = {"transform": _scaled, "parameters": {"scale": budgets["max_power"]}}
    compare("transform: four budgets", budgets, scales, 4 * trials)
    compare("solver: equal power", budgets | {"solver": "equal"}, budgets | {"solver": _equal}, 8 * trials)
