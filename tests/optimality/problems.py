"""Small problems with every feature that a search must respect, all of one shape so that they share kernels."""

import itertools

import numpy as np

import mimo_jax as mj


def varied(count=16, seed=0, targets=True, users=3, **fields):
    """Weights, self-interference, overlapping limits and minimum rates, at SNRs from -10 to 50 dB."""
    rng = np.random.default_rng(seed)
    matrix = rng.uniform(0.2, 1, (count, 2, users)) * (rng.random((count, 2, users)) < 0.7)
    matrix[:, 0] += (matrix.sum(1) == 0) * 0.5
    given = {
        "gain": rng.exponential(size=(count, users, users)) * (1 + rng.uniform(0, 4, (count, 1, 1)) * np.eye(users)),
        "noise": 10 ** rng.uniform(-5, 1, (count, 1)) * rng.uniform(0.5, 2, (count, users)),
        "constraint_matrix": matrix,
        "max_power": rng.uniform(0.5, 2, (count, 2)),
        "weight": rng.uniform(0.5, 3, (count, users)),
        "self_interference": rng.choice([0, 0.05], (count, users)),
        "min_rate": targets * rng.choice([0, 0.1, 0.5], (count, users)),
        "circuit_power": rng.uniform(0.05, 2, count),
        "amplifier_efficiency": 0.4,
        "traffic_power": 0.01,
        "snr_gap": 0.8,
        "bandwidth": 2,
    }
    return mj.Problem(**given | fields)


def sinr(one, power):
    """For one problem, and powers of shape [..., user]."""
    own = np.diag(one.gain)
    return one.snr_gap * own * power / (power @ (one.gain - np.diag(own)).T + one.self_interference * power + one.noise)


def values(one, objective, power):
    """The objective at each of these powers, or -inf where they are infeasible."""
    rate = one.bandwidth * np.log2(1 + sinr(one, power))
    value = rate @ one.weight
    if objective == "efficiency":
        value = value / (power.sum(-1) / one.amplifier_efficiency + one.circuit_power + one.traffic_power * value)
    feasible = (rate >= one.min_rate).all(-1) & (power @ one.constraint_matrix.T <= one.max_power).all(-1)
    return np.where(feasible, value, -np.inf)


def grid_best(one, objective, points=24):
    """The best of a grid that is dense both near 0 and near the limits."""
    with np.errstate(divide="ignore"):
        most = (one.max_power[:, None] / one.constraint_matrix).min(0)
    levels = np.concatenate([np.linspace(0, 1, points), np.logspace(-6, -0.5, points)])
    return values(one, objective, np.stack(np.meshgrid(*np.outer(most, levels)), -1)).max()


def best_on_and_off(gain):
    """The best sum rate, at noise 1, of links that are each off or at a power of 1."""
    users = gain.shape[-1]
    on = np.array(list(itertools.product((0.0, 1.0), repeat=users))).T
    signals = (np.diag(one)[:, None] * on for one in gain)
    return np.array([np.log2(1 + s / (one @ on - s + 1)).sum(0).max() for one, s in zip(gain, signals, strict=True)])
