"""The fastest peer: SciPy's SLSQP in log power, with analytic gradients."""

import math

import numpy as np
from scipy.optimize import minimize

import mimo_jax as mj


def rows(problem: mj.Problem) -> list[dict]:
    """Each problem of a batch as plain arrays."""
    names = ("gain", "noise", "max_power", "min_rate", "circuit_power", "bandwidth", "snr_gap")
    return [
        {"cell": np.array(problem.cell)} | {name: np.array(getattr(problem, name)[row]) for name in names}
        for row in range(len(problem.gain))
    ]


def normalised(row: dict) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Own gains, cross gains, SINR targets, and each cell's share of its budget per watt."""
    gain = row["gain"] / np.reshape(row["noise"], (-1, 1))
    own = np.diag(gain)
    target = np.expm1(row["min_rate"] * math.log(2) / row["bandwidth"]) * np.ones_like(own)
    shares = (np.unique(row["cell"])[:, None] == row["cell"]) / np.reshape(row["max_power"], (-1, 1))
    return row["snr_gap"] * own, gain - np.diag(own), target, shares


def is_feasible(row: dict) -> bool:
    own, cross, target, shares = normalised(row)
    if not target.any():
        return True
    if not own.all():
        return False
    need = target / own
    least = np.linalg.solve(np.eye(len(own)) - need[:, None] * cross, need)
    return bool((least > 0).all() and (shares @ least <= 1).all())


def efficiency(row: dict, power: np.ndarray) -> float:
    """In bit/J; NaN if the powers break a constraint by more than 1e-4."""
    own, cross, target, shares = normalised(row)
    sinr = own * power / (cross @ power + 1)
    if (sinr < target * (1 - 1e-4)).any() or (shares @ power > 1 + 1e-4).any():
        return math.nan
    return float(row["bandwidth"] * np.log2(1 + sinr).sum() / (power.sum() + row["circuit_power"]))


def solve(row: dict) -> np.ndarray:
    """The most efficient powers, from equal powers of 1 mW. NaN for an infeasible problem, found as we find it."""
    own, cross, target, shares = normalised(row)
    if not is_feasible(row):
        return np.full(len(own), np.nan)
    circuit, has_target = float(row["circuit_power"]), target > 0
    log_need, eye = np.log(target[has_target] / own[has_target]), np.eye(len(own))

    def loss(log_power: np.ndarray) -> tuple[float, np.ndarray]:
        power = np.exp(log_power)
        interference = cross @ power + 1
        sinr = own * power / interference
        rate, spent, alpha = np.log1p(sinr).sum(), power.sum() + circuit, sinr / (1 + sinr)
        gradient = alpha - power * (alpha / interference @ cross + rate / spent)
        # In nats, which suits SLSQP's unit first Hessian.
        return -rate * circuit / spent, -gradient * circuit / spent

    def slack(log_power: np.ndarray) -> np.ndarray:
        power = np.exp(log_power)
        return np.concatenate([(log_power - np.log(cross @ power + 1))[has_target] - log_need, 1 - shares @ power])

    def slack_jacobian(log_power: np.ndarray) -> np.ndarray:
        power = np.exp(log_power)
        return np.concatenate([(eye - cross * power / (cross @ power + 1)[:, None])[has_target], -shares * power])

    with np.errstate(all="ignore"):
        found = minimize(
            loss,
            np.full(len(own), math.log(1e-3)),
            jac=True,
            method="SLSQP",
            constraints={"type": "ineq", "fun": slack, "jac": slack_jacobian},
            options={"ftol": 1e-9, "maxiter": 500},
        )
    return np.exp(found.x)
