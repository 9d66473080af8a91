"""The efficiency over M ≤ 220 antennas and K ≤ 150 users, beside the published optimum of 30.7 Mbit/J at (165, 104).

The model is that of Björnson, Sanguinetti, Hoydis and Debbah, "Optimal Design of Energy-Efficient Multi-User MIMO
Systems" (2015): one cell with zero-forcing, perfect CSI and the same rate for every user.
"""

import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from _common import FOLDER, show, sweep
from scipy.special import lambertw

import mimo_jax as mj

BANDWIDTH, BLOCK, STATION_FLOPS, USER_FLOPS = 20e6, 1800, 12.8e9, 5e9
NETWORK = {
    "cells": 1,
    "min_distance": 35,
    "cell_radius": 250,
    "shadowing_db": 0,
    "reference_distance": 1,
    "reference_gain_db": -35.3,
    "bandwidth": BANDWIDTH,
    "noise_figure_db": -96 + 174 - 73.0103,  # the noise is −96 dBm in 73.0103 dBHz
    "precoder": "zf",
    "uncertainty": 0,
    "snr_gap": 1,
    "min_rate": 0,
    "max_power": 1e6,
    "amplifier_efficiency": 1 / (0.6 / 0.39 + 0.4 / 0.3),
    "traffic_power": 1.15e-9,
}


def charge_published_power(problem: mj.Problem, point: Mapping[str, Any]) -> mj.Problem:
    """Give 2K samples of each block to the pilots, and charge the circuits and the signal processing of that paper."""
    antennas, users = point["antennas"], point["users"]
    blocks = BANDWIDTH / BLOCK
    estimation = 4 * blocks * users**2 / USER_FLOPS
    inversion = blocks * users**3 / (3 * STATION_FLOPS)
    each_antenna = 1 + blocks * users * (2 * BLOCK + 1 + users) / STATION_FLOPS
    circuits = 20 + 0.1 * users + estimation + inversion + antennas * each_antenna
    return dataclasses.replace(problem, circuit_power=circuits, bandwidth=BANDWIDTH * (1 - 2 * users / BLOCK))


def find_best_common_rate(problem: mj.Problem) -> np.ndarray:
    """Give every user the SINR z that maximises ln(1 + z)/(a·z + c), where a·z is the amplifiers' power.

    With x = ln(1 + z), the optimum has (x − 1)·eˣ = c/a − 1, so x = 1 + W((c/a − 1)/e) with Lambert's W.
    """
    inverse = problem.noise / np.diagonal(problem.gain)
    ratio = problem.circuit_power * problem.amplifier_efficiency / inverse.sum()
    return np.expm1(1 + lambertw((ratio - 1) / np.e).real) * inverse


warnings.filterwarnings("ignore", ".*have no meaning")  # zero-forcing needs M ≥ K
grid = {"users": "8:8:144", "antennas": "5:5:220"}
functions = {"transform": charge_published_power, "solver": find_best_common_rate}
results = sweep("optimal_design", **NETWORK, **grid, **functions, trials=32, per_user=False)
mj.plot(results, FOLDER / "optimal_design.png", kind="heatmap", x="antennas", style="ieee", feasible=False)
summary = mj.summarize(results)
published = summary.sel(antennas=[165], users=[104])
show(published[["energy_efficiency", "energy_efficiency_low", "energy_efficiency_high"]])
for name in (name for name in summary.data_vars if str(name).startswith("joint_best")):
    print(f"{name} = {float(summary[name]):.5g}")
