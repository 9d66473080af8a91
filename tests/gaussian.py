"""A fixed drop with Gaussian estimation errors, and its true rates by plain sampling."""

from typing import Any, NamedTuple

import numpy as np

import mimo_jax as mj
from tests import oracle
from tests.cases import channels

LINKS = ("downlink", "uplink")
BUDGET = {"noise": 0.05, "max_power": 1.0, "circuit_power": 2.0, "snr_gap": 0.8, "self_interference": 0.02}


class Drop(NamedTuple):
    estimate: Any
    covariance: Any
    beams: Any
    power: Any
    link: str

    def problem(self, **choices):
        given = {"beams": self.beams, "error_covariance": self.covariance, "link": self.link}
        return mj.Problem.from_channels(self.estimate, **given, **BUDGET | choices)


def drop(link, seed=0):
    """Two cells of three users. Each error has rank two, and a size from negligible to above that of its estimate."""
    rng = np.random.default_rng(seed)
    estimate = channels(1, seed, users=3)[0]
    factor = oracle.normal(rng, 2, 2, 3, 4, 2) * np.geomspace(0.01, 1, 12)[rng.permutation(12)].reshape(2, 2, 3, 1, 1)
    beams = oracle.make_beams("rzf", estimate, 0.5, 0)
    return Drop(estimate, factor @ factor.mT.conj(), beams, rng.uniform(0.05, 0.3, 6), link)


def sampled_rates(case, count):
    """[error, user]: the rates on so many true channels."""
    rng, rates = np.random.default_rng(1), []
    variances, axes = np.linalg.eigh(case.covariance)
    factor = (axes * np.sqrt(np.maximum(variances, 0))[..., None, :])[..., -2:]
    through = np.einsum("bjm,bckmr->bckjr", case.beams.conj(), factor)
    centre = np.einsum("bjm,bckm->bckj", case.beams.conj(), case.estimate)
    for first in range(0, count, 100_000):
        heard = centre[..., None] + through @ oracle.normal(rng, 2, 2, 3, 2, min(count - first, 100_000))
        order = (4, 1, 2, 0, 3) if case.link == "downlink" else (4, 0, 3, 1, 2)
        received = (np.abs(heard) ** 2).transpose(order).reshape(-1, 6, 6) * case.power
        signal = np.diagonal(received, axis1=1, axis2=2)
        rest = received.sum(2) - signal + BUDGET["self_interference"] * case.power + BUDGET["noise"]
        rates.append(np.log2(1 + BUDGET["snr_gap"] * signal / rest))
    return np.concatenate(rates)
