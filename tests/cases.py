"""Problems that several tests share. Few shapes keep the compiling short."""

import dataclasses

import jax
import numpy as np

import mimo_jax as mj
from mimo_jax.backend.trees import lanes_last
from mimo_jax.problem.normalized import normalize
from tests import oracle


def solve_once(problem, *choices, **keys):
    """`mj.solve` from one start unless told otherwise, which spares a test the compiling of the search."""
    return mj.solve(problem, *choices, **{"starts": 1} | keys)


def row(tree, index):
    return jax.tree.map(lambda x: x[index], tree)


def uneven(count=32, seed=0, **changes):
    """Six users in cells of three, one and two, with every field in play."""
    rng = np.random.default_rng(seed)
    fields = {
        "gain": rng.exponential(size=(count, 6, 6)) * 0.05 + np.eye(6) * rng.uniform(0.5, 3, (count, 1, 6)),
        "noise": rng.uniform(0.005, 0.02, (count, 6)),
        "cell": [0, 0, 0, 1, 2, 2],
        "max_power": rng.uniform(0.1, 0.6, (count, 3)),
        "min_rate": rng.uniform(0.5, 1, (count, 6)) * np.resize([2, 4, 7], count)[:, None] * (np.arange(6) != 4),
        "weight": rng.uniform(0.5, 2, (count, 6)),
        "self_interference": rng.uniform(0, 0.05, (count, 6)),
        "circuit_power": rng.uniform(1, 6, count),
        "bandwidth": 2.0,
        "snr_gap": 0.8,
        "amplifier_efficiency": 0.5,
        "traffic_power": 0.01,
    }
    return mj.Problem(**fields | changes)


def channels(count=8, seed=0, antennas=4, users=2):
    """Estimates for two cells whose own users are the stronger."""
    strength = np.where(np.eye(2), 1, 0.25)[:, :, None, None]
    return strength * oracle.normal(np.random.default_rng(seed), count, 2, 2, users, antennas)


def paper(trials=1024, **keys):
    return mj.draw("paper", **{"antennas": 100, "uncertainty": 0.01, "trials": trials} | keys)


def normalized(problem, objective):
    """The problem as a solver is given it, with the batch last."""
    return lanes_last(normalize(jax.tree.map(jax.numpy.asarray, problem), objective))


def replaced(problem, **changes):
    return dataclasses.replace(problem, **changes)


def solved_share(solution):
    return (solution.status[solution.status != mj.Status.INFEASIBLE] == mj.Status.SOLVED).mean()
