"""A compiled general solver: IPOPT through CasADi, in log power with exact Hessians, built once for each size."""

import math

import casadi
import numpy as np

from benchmarks import slsqp


class Ipopt:
    """Maximises the efficiency of problems that have the cells of `row`, and a minimum rate for every user."""

    def __init__(self, row: dict) -> None:
        own, _, _, shares = slsqp.normalised(row)
        users = len(own)
        log_power, gain, cross = (
            casadi.SX.sym(name, users, count) for name, count in zip("xgF", (1, 1, users), strict=True)
        )
        circuit, power = casadi.SX.sym("circuit"), casadi.exp(log_power)
        sinr = gain * power / (cross @ power + 1)
        program = {
            "x": log_power,
            "p": casadi.vertcat(gain, casadi.vec(cross), circuit),
            "f": -casadi.sum1(casadi.log1p(sinr)) * circuit / (casadi.sum1(power) + circuit),
            "g": casadi.vertcat(casadi.log(sinr), casadi.DM(shares > 0) @ power),
        }
        options = {"print_level": 0, "sb": "yes", "tol": 1e-6, "mu_strategy": "adaptive"}
        self._solver = casadi.nlpsol("efficiency", "ipopt", program, {"ipopt": options, "print_time": False})

    def solve(self, row: dict) -> np.ndarray:
        """Return the most efficient powers, from equal powers of 1 mW, or NaN for an infeasible problem."""
        own, cross, target, shares = slsqp.normalised(row)
        if not slsqp.is_feasible(row):
            return np.full(len(own), np.nan)
        found = self._solver(
            x0=math.log(1e-3),
            p=np.concatenate([own, cross.ravel("F"), [row["circuit_power"]]]),
            lbg=np.concatenate([np.log(target), np.full(len(shares), -np.inf)]),
            ubg=np.concatenate([np.full(len(own), np.inf), 1 / shares.max(1)]),
        )
        return np.exp(found["x"].full().ravel())
