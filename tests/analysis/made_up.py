"""Results built with NumPy, for tests of what reads them."""

import csv
from pathlib import Path

import numpy as np
import tomli_w
import xarray as xr

import mimo_jax as mj
from mimo_jax.analysis.request import parse_request
from mimo_jax.analysis.summary import summarize_points
from mimo_jax.store.points import Points
from mimo_jax.store.schema import PENDING

FIXTURE = Path(__file__).parents[1] / "fixtures" / "format-1.h5"
CIRCUIT_POWER = 10.0
KEYS = {"cells": 1, "min_rate": 14e3, "max_power": 1, "amplifier_efficiency": 1, "traffic_power": 0}


def make_results(true_rate, status=0, rate=None, power=None, axes=None, **keys):
    """Return results with these true rates, [*axes, trial, user], in one cell whose circuits draw 10 W."""
    axes, keys = axes or {}, KEYS | keys
    true_rate = np.asarray(true_rate, float)
    status = np.broadcast_to(status, true_rate.shape[:-1]).astype(np.int8)
    blank = np.where(np.isin(status, (mj.Status.INFEASIBLE, mj.Status.INVALID)), np.nan, 1)[..., None]
    true_rate, rate = blank * true_rate, blank * (true_rate if rate is None else rate)
    power = blank * np.broadcast_to(0.1 if power is None else power, true_rate.shape)
    consumed = CIRCUIT_POWER + power.sum(-1) / keys["amplifier_efficiency"] + keys["traffic_power"] * rate.sum(-1)
    dims = (*axes, "trial")
    per_trial = {"status": status, "sum_rate": rate.sum(-1), "energy_efficiency": rate.sum(-1) / consumed}
    per_user = {"power": power, "rate": rate, "true_rate": true_rate}
    data = {name: (dims, values) for name, values in per_trial.items()}
    data |= {name: ((*dims, "cell", "user"), values[..., None, :]) for name, values in per_user.items()}
    return xr.Dataset(data, axes, {"scenario": tomli_w.dumps({"users": true_rate.shape[-1]} | keys | axes)})


def make_efficiencies(efficiency, status=0, **axes):
    """Return results without per-user datasets, whose sum rate is twice their efficiency."""
    dims = (*axes, "trial")
    status = np.broadcast_to(status, efficiency.shape)
    efficiency = np.where(np.isin(status, (mj.Status.INFEASIBLE, mj.Status.INVALID)), np.nan, efficiency)
    data = {"energy_efficiency": (dims, efficiency), "sum_rate": (dims, 2 * efficiency), "status": (dims, status)}
    return xr.Dataset(data, axes, {"scenario": ""})


def make_every_status(**swept):
    """Return two users a trial with a minimum rate of 14 kbit/s. Of the 8 in trials with powers, 4 are under it.

    The same trials stand at each value of a swept key.
    """
    codes = [mj.Status.FEASIBLE, mj.Status.VIOLATED, mj.Status.VIOLATED, mj.Status.RELAXED]
    status = [*codes, mj.Status.INFEASIBLE, mj.Status.INVALID, mj.Status.UNCONVERGED, PENDING]
    rate = 1e3 * np.array([[20, 30], [1, 2], [3, 40], [4, 50], *[[np.nan] * 2] * 3, [0, 0]])[:, None]
    per_user = {"true_rate": rate, "rate": np.maximum(rate, 2500), "worst_rate": rate / 2, "power": rate / 5.4e4}
    results = make_efficiencies(rate.sum((1, 2)), status)
    results = results.assign({name: (("trial", "cell", "user"), values) for name, values in per_user.items()})
    return results.expand_dims(swept).assign_attrs(scenario=tomli_w.dumps(KEYS | {"users": 2} | swept))


def summarize_in_pieces(results, piece_values, **arguments):
    points = Points(results, piece_values)
    return summarize_points(points, parse_request(points, **arguments))


def read_legend(figure):
    return [text.get_text() for text in (figure.legends or [figure.axes[0].get_legend()])[0].get_texts()]


def find_marks(axes, marker):
    lines = [line for line in axes.lines if (line.get_label(), line.get_marker()) == ("_mark", marker)]
    return np.concatenate([np.empty((0, 2)), *(line.get_xydata() for line in lines)])


def read_columns(path):
    with open(path, newline="", encoding="utf-8") as file:
        headings, *rows = csv.reader(file)
    assert len(set(headings)) == len(headings)
    return dict(zip(headings, zip(*rows, strict=True), strict=True))
