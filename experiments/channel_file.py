"""A heuristic against the optimum, on channels from a file.

The file stands for the output of a ray tracer or of a measurement campaign. To use your own, change the call of `read`.
"""

from pathlib import Path

import numpy as np
import scipy.io
import xarray as xr

import mimo_jax as mj

CELLS, USERS, ANTENNAS = 2, 3, 8


def write_channels(path: Path, trials: int) -> None:
    """Rayleigh fading with 8 dB of shadowing, saved as MATLAB would: H(antenna, user, cell, bs, trial)."""
    random = np.random.default_rng(0)
    links = (trials, CELLS, CELLS, USERS, 1)
    gain_db = np.where(np.eye(CELLS)[:, :, None, None], -105, -115) + random.normal(0, 8, links)
    fading = random.normal(size=(*links[:-1], ANTENNAS, 2)) @ [1, 1j] / np.sqrt(2)
    scipy.io.savemat(path, {"H": (10 ** (gain_db / 20) * fading).T, "noise_dBm": -94.0})


def signal_to_leakage(problem: mj.Problem) -> np.ndarray:
    """Split each cell's budget in proportion to the root of each stream's signal over its leakage plus noise."""
    cell = np.array(problem.cell)
    budget, signal = problem.max_power[cell], np.diagonal(problem.gain)
    leakage = problem.gain.sum(0) - signal
    merit = np.sqrt(signal / (leakage + USERS * problem.noise / budget))
    return budget * merit / np.bincount(cell, merit)[cell]


def study(folder: Path, trials: int = 500, max_power: str = "0:5:40dBm") -> xr.Dataset:
    write_channels(folder / "channel_file.mat", trials)
    problem = mj.read(
        folder / "channel_file.mat", axes="antenna,user,cell,bs,trial", noise="noise_dBm", max_power=1, circuit_power=10
    )
    schemes = {"Optimum": {"certify": 0.01}, "Signal to leakage": signal_to_leakage, "Equal": {"solver": "equal"}}
    results = mj.sweep(
        problem, objective="sum-rate", schemes=schemes, max_power=max_power, out=folder / "channel_file.h5", force=True
    )
    mj.plot(results, folder / "channel_file.png", y="sum_rate", ylabel="Sum rate of one hertz")
    return results


if __name__ == "__main__":
    out = Path("out", "figures")
    out.mkdir(parents=True, exist_ok=True)
    rate = mj.summarize(study(out)).sum_rate
    print((rate / rate.sel(scheme="Optimum")).to_pandas().round(3).to_string())
