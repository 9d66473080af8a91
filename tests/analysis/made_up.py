"""Results built with NumPy, for tests of what reads them."""

import numpy as np
import tomli_w
import xarray as xr

import mimo_jax as mj

CIRCUIT_POWER = 10.0


def results_of(true_rate, status=0, rate=None, power=None, axes=None, **keys):
    """Results with these true rates, [*axes, trial, user], in one cell whose circuits draw 10 W."""
    axes = axes or {}
    true_rate = np.asarray(true_rate, float)
    status = np.broadcast_to(status, true_rate.shape[:-1]).astype(np.int8)
    blank = np.where(np.isin(status, (mj.Status.INFEASIBLE, mj.Status.INVALID)), np.nan, 1)[..., None]
    true_rate, rate = blank * true_rate, blank * (true_rate if rate is None else rate)
    power = blank * np.broadcast_to(0.1 if power is None else power, true_rate.shape)
    consumed = CIRCUIT_POWER + power.sum(-1) / keys.get("amplifier_efficiency", 1)
    consumed = consumed + keys.get("traffic_power", 0) * rate.sum(-1)
    dims = (*axes, "trial")
    per_trial = {"status": status, "sum_rate": rate.sum(-1), "energy_efficiency": rate.sum(-1) / consumed}
    per_user = {"power": power, "rate": rate, "true_rate": true_rate}
    data = {name: (dims, values) for name, values in per_trial.items()}
    data |= {name: ((*dims, "cell", "user"), values[..., None, :]) for name, values in per_user.items()}
    scenario = tomli_w.dumps({"cells": 1, "users": true_rate.shape[-1]} | keys | axes)
    return xr.Dataset(data, axes, {"scenario": scenario})
