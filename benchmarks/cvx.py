"""The usual method: successive convex approximation with CVXPY and Clarabel, parametrised and compiled once."""

import warnings

import cvxpy as cp
import numpy as np

from benchmarks import slsqp


class Sca:
    """For problems with the minimum rates, cells and pattern of interference of `example`."""

    def __init__(self, example: dict) -> None:
        own, cross, target, shares = slsqp.normalised(example)
        users, self.pairs = len(own), np.nonzero(cross)
        receiver, stream = self.pairs
        self.log_power, log_heard = cp.Variable(users), cp.Variable(users)
        self.log_cross, self.log_own = cp.Parameter(len(receiver)), cp.Parameter(users)
        self.alpha, self.eta = cp.Parameter(users, nonneg=True), cp.Parameter(nonneg=True)
        terms = cp.exp(self.log_cross + self.log_power[stream] - log_heard[receiver])
        power = cp.exp(self.log_power)
        self.problem = cp.Problem(
            cp.Maximize(self.alpha @ (self.log_power - log_heard) - self.eta * cp.sum(power)),
            [
                (np.arange(users)[:, None] == receiver) @ terms + cp.exp(-log_heard) <= 1,
                self.log_own + self.log_power - log_heard >= np.log(target),
                shares @ power <= 1,
            ],
        )

    def solve(self, row: dict) -> np.ndarray:
        """The bound and Dinkelbach's η move together, which takes fewer solves than nesting them."""
        own, cross, _, _ = slsqp.normalised(row)
        power = np.full(len(own), np.nan)
        if not slsqp.is_feasible(row):
            return power
        self.log_cross.value, self.log_own.value = np.log(cross[self.pairs]), np.log(own)
        self.alpha.value, self.eta.value = np.ones(len(own)), 0.0
        for _ in range(100):
            try:
                with warnings.catch_warnings(action="ignore"):
                    self.problem.solve(solver=cp.CLARABEL, enforce_dpp=True)
            except cp.SolverError:
                break
            if self.log_power.value is None:
                break
            power = np.exp(self.log_power.value)
            sinr = own * power / (cross @ power + 1)
            eta, before = np.log1p(sinr).sum() / (power.sum() + row["circuit_power"]), self.eta.value
            self.alpha.value, self.eta.value = sinr / (1 + sinr), eta
            if abs(eta - before) <= 1e-6 * eta:
                break
        return power
