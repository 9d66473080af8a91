"""Trials as a NumPy script would draw them: full-length vectors, one drop at a time."""

import math

import numpy as np

from benchmarks import slsqp


def _normal(rng: np.random.Generator, *shape: int) -> np.ndarray:
    return rng.standard_normal((*shape, 2)).view(complex)[..., 0] * math.sqrt(0.5)


def paper_trial(rng: np.random.Generator, antennas: int, uncertainty: float) -> float:
    """The efficiency of one trial of the `paper` preset, solved by SLSQP."""
    stations = 1000j * np.arange(3)
    offsets = np.sqrt(rng.uniform(50**2, 500**2, (3, 5))) * np.exp(2j * np.pi * rng.random((3, 5)))
    distance = np.abs(stations[:, None] + offsets - stations[:, None, None])
    beta = 10 ** (0.8 * rng.standard_normal((3, 3, 5))) * (50 / distance) ** 4
    estimate = np.sqrt(beta * (beta.sum(1, keepdims=True) + 1))[..., None] * _normal(rng, 3, 3, 5, antennas)
    beams = estimate[range(3), range(3)]
    beams /= np.linalg.norm(beams, axis=-1, keepdims=True)
    gain = (np.abs(estimate.reshape(3, 15, -1) @ beams.conj().swapaxes(1, 2)) ** 2).swapaxes(0, 1).reshape(15, 15)
    ball, pilot = uncertainty * np.repeat(beta.reshape(3, 15).T, 5, axis=1), np.arange(15) % 5
    row = {
        "gain": np.where(np.eye(15), np.maximum(gain - ball, 0), (gain + ball) * (pilot[:, None] != pilot)),
        "cell": np.arange(15) // 5,
        "noise": 10**-20.4 * 180e3,
        "max_power": 1.0,
        "min_rate": 14e3,
        "circuit_power": 3 * (20.05 + 0.1 * antennas),
        "bandwidth": 180e3,
        "snr_gap": -2 / (3 * math.log(5e-3)),
    }
    return slsqp.efficiency(row, slsqp.solve(row))


def _textbook_users(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Gains over the noise, and bearings, as [bs, cell, user]."""
    stations = 250 * (np.arange(16) % 4 + 1j * (np.arange(16) // 4))
    offsets = rng.uniform(-125, 125, (400, 2)) @ [1, 1j]
    path = stations[:, None] + offsets[np.abs(offsets) >= 35][:160].reshape(16, 10) - stations[:, None, None]
    path -= 1000 * np.round(path / 1000)
    median = -35.3 - 37.6 * np.log10(np.abs(path)) + 204 - 7 - 10 * math.log10(20e6)
    gain_db, pending = median, np.ones((16, 10), bool)
    while pending.any():
        gain_db = np.where(pending, median + 10 * rng.standard_normal(median.shape), gain_db)
        pending = gain_db.argmax(0) != np.arange(16)[:, None]
    return 10 ** (gain_db / 10), np.angle(path)


def textbook_drop(rng: np.random.Generator, antennas: int, precoder: str) -> float:
    """The spectral efficiency of a cell in one drop of the `textbook` preset, under equal power."""
    eye, lag = np.eye(antennas), np.arange(1 - antennas, antennas)
    toeplitz = antennas - 1 + np.arange(antennas) - np.arange(antennas)[:, None]
    means, squares = [], []
    for home, (beta, bearing) in enumerate(zip(*_textbook_users(rng), strict=True)):
        phase, width = (
            np.sin(bearing)[..., None] * np.pi * lag,
            np.cos(bearing)[..., None] * np.pi * lag * math.radians(10),
        )
        correlation = (beta[..., None] * np.exp(1j * phase - width**2 / 2))[..., toeplitz]
        values, vectors = np.linalg.eigh(correlation)
        channel = (vectors * np.sqrt(np.maximum(values, 0))[..., None, :]) @ _normal(rng, 16, 10, antennas, 100)
        heard = channel.sum(0) + _normal(rng, 10, antennas, 100)
        inverse = np.linalg.inv(correlation.sum(0) + eye)
        beams = (correlation[home] @ (inverse @ heard)).T
        if precoder == "m-mmse":
            estimates = np.ascontiguousarray((correlation @ (inverse @ heard)).reshape(160, antennas, 100).T)
            errors = (correlation - correlation @ inverse @ correlation).sum((0, 1))
            beams = np.linalg.solve(estimates @ estimates.conj().swapaxes(1, 2) + errors + 10 * eye, beams)
        beams = beams / np.linalg.norm(beams, axis=1, keepdims=True)
        received = np.ascontiguousarray(channel.reshape(160, antennas, 100).transpose(2, 0, 1)) @ beams.conj()
        means.append(np.diag(received.mean(0)[10 * home : 10 * home + 10]))
        squares.append((np.abs(received) ** 2).mean(0))
    signal, total = 0.1 * np.abs(np.concatenate(means)) ** 2, 0.1 * np.hstack(squares).sum(1)
    return float(0.95 * np.log2(1 + signal / (total - signal + 1)).sum() / 16)
