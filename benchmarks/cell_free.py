"""One cell-free drop of the book's size with centralized P-MMSE, against vectorised NumPy, and its peak memory."""

import functools
from typing import Any

import jax
import numpy as np
from scipy.linalg import block_diag

import mimo_jax as mj
from benchmarks.harness import command, in_turns, report
from mimo_jax.backend.context import eagerly, to_numpy
from mimo_jax.channel.cell_free.config import make_geometry, make_model, make_radio
from mimo_jax.channel.cell_free.drop import draw_drop
from mimo_jax.channel.cell_free.fading import compute_statistics
from mimo_jax.channel.random import Stream, derive_key
from mimo_jax.scenario.study import preset

_NUMPY_DRAWS_AT_ONCE = 20


def _adjoint(x: np.ndarray) -> np.ndarray:
    return x.conj().swapaxes(-1, -2)


def _on_antennas(local: np.ndarray, blocks: np.ndarray, snr: float, own: int) -> np.ndarray:
    """The book's formula. `local` is [draw, antenna, user], and `blocks` are those of Z."""
    return np.linalg.solve(snr * local @ _adjoint(local) + block_diag(*blocks), local[..., own, None])


def _on_users(local: np.ndarray, blocks: np.ndarray, snr: float, own: int) -> np.ndarray:
    """The same vectors by the matrix inversion lemma."""
    filtered = (np.linalg.inv(blocks) @ local.reshape(len(local), *blocks.shape[:2], -1)).reshape(local.shape)
    eye = np.eye(local.shape[-1])
    return filtered @ np.linalg.solve(eye + snr * _adjoint(local) @ filtered, eye[:, own, None])


def numpy_gain(drop: Any, statistics: Any, radio: Any, beam: Any) -> np.ndarray:
    """The downlink's gains. Draws and APs are vectorised; users are a loop, so that each has only its own cluster."""
    (aps, users, antennas, _), random = statistics.correlation.shape, np.random.default_rng(0)
    factor, sends = np.linalg.cholesky(statistics.correlation), np.eye(drop.pilot.max() + 1)[drop.pilot]
    own, square, norm = np.zeros(users, complex), np.zeros((users, users)), np.zeros(users)

    def normal(columns: int, draws: int) -> np.ndarray:
        return random.standard_normal((aps, columns, antennas, 2 * draws)).view(complex) / np.sqrt(2)

    total = 2 * radio.realizations  # as many as we draw, with those that are held out
    for first in range(0, total, _NUMPY_DRAWS_AT_ONCE):
        draws = min(total - first, _NUMPY_DRAWS_AT_ONCE)
        channel = factor @ normal(users, draws)
        received = (sends.T @ channel.reshape(aps, users, -1)).reshape(aps, -1, antennas, draws)
        received += np.sqrt(radio.pilot_noise) * normal(sends.shape[1], draws)
        estimate = statistics.estimator @ received[:, drop.pilot]
        estimate, channel = (np.ascontiguousarray(x.transpose(3, 0, 2, 1)) for x in (estimate, channel))
        for user, cluster in enumerate(drop.serves.T):
            near = drop.serves[cluster].any(0)
            blocks = np.eye(antennas) + radio.snr * statistics.error_covariance[cluster][:, near].sum(1)
            local = estimate[:, cluster].reshape(draws, -1, users).compress(near, -1)
            vector = beam(local, blocks, radio.snr, near[:user].sum())
            heard = (_adjoint(vector) @ channel[:, cluster].reshape(draws, -1, users))[:, 0]
            own[user] += heard[:, user].sum()
            square[user] += (abs(heard) ** 2).sum(0)
            norm[user] += (abs(vector) ** 2).sum()
    np.fill_diagonal(square, abs(own) ** 2 / total)
    return square.T / norm


def cell_free(realizations: int = 100, rounds: int = 3, many: int = 2000, **sizes: int) -> None:
    """NumPy is given the drop and its correlation matrices. Our time includes making them."""
    keys = {"realizations": realizations, **sizes}
    # First, as a child process counts its parent's memory in its own peak.
    script = f"import mimo_jax as mj; mj.sweep('cell-free', trials=1, **{keys | {'realizations': many}})"
    report(f"peak memory of a sweep with {many:,} draws a drop", f"{command('-c', script, cores=1)[1]:.0f} MiB")
    point = preset("cell-free").overridden(keys.items()).scenario.point(())
    model, radio = make_model(point), make_radio(point)

    def prepare(stream: Stream) -> tuple:
        drop = draw_drop(stream, model, make_geometry(point))
        return drop, compute_statistics(model, radio, drop)

    with eagerly():
        prepared = to_numpy(jax.jit(prepare)(Stream(derive_key(0), np.uint32(0))))
    contenders = {
        "mimo-jax": lambda: mj.draw("cell-free", trials=1, seed=0, **keys).gain[0],
        "NumPy": functools.partial(numpy_gain, *prepared, radio, _on_antennas),
        "NumPy with the lemma": functools.partial(numpy_gain, *prepared, radio, _on_users),
    }
    ours, *others = in_turns(*contenders.values(), rounds=rounds)
    report(f"a drop of 2 × {realizations} draws", f"{ours:.2f} s", f"{500 * ours / realizations:.1f} ms a draw")
    own_gain = np.diag(contenders["mimo-jax"]())
    for (name, call), seconds in zip(list(contenders.items())[1:], others, strict=True):
        agreement = np.median(np.diag(call()) / own_gain)
        report(
            f"against {name}",
            f"{seconds / ours:.1f}×",
            f"its own gains, with other fading, are {agreement:.3f} of ours",
        )
