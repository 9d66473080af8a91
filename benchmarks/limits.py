"""Overlapping power limits against SLSQP, and what admission control costs."""

import dataclasses
import functools

import numpy as np
from scipy.optimize import minimize

import mimo_jax as mj
from benchmarks.harness import in_turns, report

_DROPS, _BATCH = 16, 1024


def _slsqp(problem: mj.Problem, objective: str) -> float:
    """SLSQP's sum rate or least rate, in log power from equal powers, with analytic gradients."""
    gain = problem.gain / problem.noise[:, None]
    own, users = np.diag(gain), len(gain)
    cross = gain + np.diag(problem.self_interference / problem.noise - own)
    shares, own = problem.constraint_matrix / problem.max_power[:, None], own * problem.snr_gap

    def log_sinr(x: np.ndarray) -> np.ndarray:
        return x[:users] + np.log(own / (cross @ np.exp(x[:users]) + 1))

    def d_log_sinr(x: np.ndarray) -> np.ndarray:
        power = np.exp(x[:users])
        return np.eye(users) - cross * power / (cross @ power + 1)[:, None]

    def negative_sum_rate(x: np.ndarray) -> tuple[float, np.ndarray]:
        sinr = np.exp(log_sinr(x))
        return -np.log1p(sinr).sum(), -(sinr / (1 + sinr)) @ d_log_sinr(x)

    start = np.full(users, -np.log(shares.sum(1).max()))
    if objective == "sum-rate":
        loss = negative_sum_rate
        limits = {"fun": lambda x: 1 - shares @ np.exp(x), "jac": lambda x: -shares * np.exp(x)}
    else:  # the last variable is the common log SINR
        start, last = np.append(start, log_sinr(start).min()), np.repeat([-1, 0], [users, len(shares)])[:, None]
        loss = lambda x: (-x[-1], -np.eye(users + 1)[-1])  # noqa: E731
        limits = {
            "fun": lambda x: np.append(log_sinr(x) - x[-1], 1 - shares @ np.exp(x[:-1])),
            "jac": lambda x: np.hstack([np.vstack([d_log_sinr(x), -shares * np.exp(x[:-1])]), last]),
        }
    options = {"ftol": 1e-9, "maxiter": 500}
    found = minimize(loss, start, jac=True, method="SLSQP", constraints={"type": "ineq"} | limits, options=options)
    rate = problem.bandwidth * np.log2(1 + np.exp(log_sinr(found.x)))
    return rate.sum() if objective == "sum-rate" else rate.min()


def _each_by_slsqp(problems: list[mj.Problem], objective: str) -> list[float]:
    return [_slsqp(problem, objective) for problem in problems]


def limits() -> None:
    small = {"access_points": 25, "users": 10, "pilots": 5, "area_side": 500}
    for name, keys in {"25 × 10": small, "100 × 40": {}}.items():
        drops = mj.draw("cell-free", trials=_DROPS, realizations=20, **keys)
        batch = drops[np.arange(_BATCH) % _DROPS]
        for objective in ("sum-rate", "max-min"):
            ours = functools.partial(mj.solve, batch, objective, starts=1)
            theirs = functools.partial(_each_by_slsqp, list(drops), objective)
            each = in_turns(ours, theirs, rounds=3) / [_BATCH, _DROPS]
            found = ours()
            share = (found.objective_value[:_DROPS] / theirs()).mean()
            detail = f"{each[0] * 1e6:.0f} µs each, {(found.status == 0).mean():.1%} solved, {share:.5f} of its value"
            report(f"{name} access points × users, {objective}: against SLSQP", f"{each[1] / each[0]:.0f}×", detail)


def admission() -> None:
    drawn = mj.draw("paper", cells=7, users=10, antennas=200, uncertainty=0.01, min_rate=100e3, trials=_BATCH)
    feasible = np.flatnonzero(mj.solve(drawn).status == mj.Status.SOLVED)
    easy = drawn[np.resize(feasible, _BATCH)]
    for min_rate in (250e3, 500e3):
        hard = dataclasses.replace(drawn, min_rate=min_rate)
        hard = hard[np.resize(np.flatnonzero(mj.solve(hard).status == mj.Status.INFEASIBLE), _BATCH)]
        admit = functools.partial(mj.solve, hard, when_infeasible="admit", starts=1)
        times, found = in_turns(admit, functools.partial(mj.solve, easy, starts=1), rounds=3), admit()
        detail = f"{found.admitted.mean():.0%} admitted, {(found.status == mj.Status.PARTIAL).mean():.1%} PARTIAL"
        report(
            f"70 users at {min_rate / 1e3:.0f} kbit/s: against a feasible trial", f"{times[0] / times[1]:.1f}×", detail
        )
