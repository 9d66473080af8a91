"""A small neural network that allocates power, trained without labels through `evaluate`, and compared in a sweep."""

import itertools
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import xarray as xr

import mimo_jax as mj

LINKS, WIDTH, BATCH = 4, 128, 256
PENALTY = 5.0
"""On `violation`, against the logarithm of the efficiency."""
MARGIN = 1.3
"""The network trains for this multiple of the minimum rate, so that its small errors break no constraint."""
MIN_RATE = 0.5
Layers = list[tuple[jax.Array, jax.Array]]


def problems(key: jax.Array, count: int, max_power: jax.Array | float, min_rate: float) -> mj.Problem:
    """Links with Rayleigh fading, whose cross gains are 17 dB under their own."""
    gain = jax.random.exponential(key, (count, LINKS, LINKS)) * np.where(np.eye(LINKS), 1, 0.02)
    return mj.Problem(gain=gain, noise=1e-3, max_power=max_power, min_rate=min_rate, circuit_power=0.5)


def network(layers: Layers, problem: mj.Problem) -> jax.Array:
    """From the gains and the budget, in logarithms, to each link's power. A sigmoid keeps it within the budget."""
    gains = problem.gain.reshape(*problem.batch_shape, -1)
    x = jnp.log10(jnp.concatenate([gains, problem.max_power[..., :1]], -1)) + 1
    for weights, bias in layers[:-1]:
        x = jax.nn.gelu(x @ weights + bias)
    return problem.max_power * jax.nn.sigmoid(x @ layers[-1][0] + layers[-1][1])


def trained(steps: int) -> Callable[[mj.Problem], jax.Array]:
    sizes = list(itertools.pairwise([LINKS**2 + 1, WIDTH, WIDTH, LINKS]))
    random = np.random.default_rng(0)
    layers = [(jnp.asarray(random.normal(0, size[0] ** -0.5, size)), jnp.zeros(size[1])) for size in sizes]
    optimizer = optax.adam(optax.cosine_decay_schedule(3e-3, steps))

    def loss(layers: Layers, key: jax.Array) -> jax.Array:
        for_gains, for_budgets = jax.random.split(key)
        budget = 10 ** jax.random.uniform(for_budgets, (BATCH, 1), minval=-2, maxval=0)
        problem = problems(for_gains, BATCH, budget, MARGIN * MIN_RATE)
        found = mj.evaluate(problem, network(layers, problem))
        return (PENALTY * found.violation - jnp.log(found.energy_efficiency)).mean()

    def step(state: tuple, key: jax.Array) -> tuple[tuple, None]:
        layers, moments = state
        updates, moments = optimizer.update(jax.grad(loss)(layers, key), moments)
        return (optax.apply_updates(layers, updates), moments), None

    (layers, _), _ = jax.lax.scan(step, (layers, optimizer.init(layers)), jax.random.split(jax.random.key(0), steps))

    def learned(problem: mj.Problem) -> jax.Array:
        return network(layers, problem)

    return learned


def study(folder: Path, steps: int = 4000, trials: int = 2000, max_power: str = "10:5:30dBm") -> xr.Dataset:
    unseen = problems(jax.random.key(1), trials, 1, MIN_RATE)
    schemes = {"Solver": {"starts": 8}, "Network": trained(steps), "Full power": {"solver": "equal"}}
    results = mj.sweep(unseen, schemes=schemes, max_power=max_power, out=folder / "neural_network.h5", force=True)
    mj.plot(results, folder / "neural_network.png", y="energy_efficiency_all", ylabel="Efficiency of one hertz")
    return results


if __name__ == "__main__":
    out = Path("out", "figures")
    out.mkdir(parents=True, exist_ok=True)
    print(mj.summarize(study(out))[["feasible_share", "energy_efficiency_all"]].to_dataframe().round(3).to_string())
