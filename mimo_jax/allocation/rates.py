"""What given powers achieve, in the problem's own units."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mimo_jax.allocation import kkt
from mimo_jax.allocation.network import Network, rows_of, user_budgets
from mimo_jax.allocation.worst_case import differentiable, under, worst_errors
from mimo_jax.backend.drivers import Cost, Workload
from mimo_jax.backend.kernel import kernel
from mimo_jax.backend.loops import masked_map
from mimo_jax.backend.ops import least, log1p
from mimo_jax.backend.trees import lanes_last, rows_where
from mimo_jax.core.status import Status
from mimo_jax.phy.uncertainty import bounded_gain
from mimo_jax.problem.types import Problem, Solution, cells_of, changed, is_exact, stations_of
from mimo_jax.problem.validation import AT_LEAST_ZERO, sanitized

PerReceiver = Float[Array, "row user"]


def rate_at(problem: Problem, sinr: PerReceiver) -> PerReceiver:
    return problem.bandwidth[:, None] / math.log(2) * log1p(sinr)


def rate_of(problem: Problem, power: PerReceiver) -> PerReceiver:
    """Each user's rate in bit/s."""
    if is_exact(problem):
        sinr = _worst_sinr(problem, power)
    else:
        # Dividing by the noise first keeps float32 away from underflow.
        cross = jnp.where(np.eye(power.shape[1], dtype=bool), 0, problem.gain * (1 / problem.noise)[..., None])
        interference = (cross * power[:, None]).sum(2) + problem.self_interference / problem.noise * power + 1
        signal = jnp.diagonal(problem.gain, axis1=1, axis2=2) / problem.noise * power
        sinr = problem.snr_gap[:, None] * signal / interference
    return rate_at(problem, sinr)


def sinr_of(network: Network, share: PerReceiver, errors: Array | None) -> PerReceiver:
    """The SINR at these shares of the budgets, under their worst `errors`. All are stored rows first."""
    if errors is None:
        sinr = network.own * share / ((network.cross * share[:, None]).sum(2) + 1)
    else:
        lanes, power, errors = lanes_last((network, share, errors))
        sinr = under(lanes, differentiable(lanes, power, errors)).sinr(power).T
    return jnp.where(network.heard, sinr, 0)


def _worst_sinr(problem: Problem, power: PerReceiver) -> PerReceiver:
    # Budgets serve only as units here, and a caller's powers may ignore one of 0.
    problem = changed(problem, max_power=jnp.where(problem.max_power > 0, problem.max_power, 1))
    network, share = rows_of(problem, "sum-rate"), power / user_budgets(problem)
    assert network.links is not None
    fixed, blank = jax.lax.stop_gradient((network, share)), jnp.zeros_like(network.links.centre)
    workload = Workload(power.shape[1], Cost.WORST_ERRORS)
    return sinr_of(network, share, masked_map(worst_errors, fixed, blank, (fixed[1] > 0).any(1), workload))


def meets_constraints(problem: Problem, power: PerReceiver, rate: PerReceiver) -> Array:
    tolerance = kkt.tolerance(power)
    floors = (rate >= problem.min_rate * (1 - tolerance)).all(1)
    return floors & (cells_of(problem).total(power.T).T <= problem.max_power * (1 + tolerance)).all(1)


def _objective_value(problem: Problem, objective: str, values: dict[str, Array]) -> Array:
    """Users without a gain of their own are left out, as the solvers leave them out."""
    rate, has_gain = values["rate"], jnp.diagonal(problem.gain, axis1=1, axis2=2) > 0
    if objective == "max-min":
        return least(jnp.where(has_gain | ~has_gain.any(1, keepdims=True), rate, jnp.inf), 1)
    if objective == "proportional-fair":
        return (problem.weight * jnp.log(jnp.where(has_gain & (problem.weight > 0), rate, 1))).sum(1)
    by_name = {"efficiency": values["energy_efficiency"], "sum-rate": values["sum_rate"]}
    return values["power"].sum(1) if objective == "min-power" else by_name[objective]


def solution_of(
    problem: Problem, objective: str, power: PerReceiver, rate: PerReceiver, shown: Array, **report: Array
) -> Solution:
    """A `Solution` whose values are NaN where not `shown`."""
    sum_rate = (problem.weight * rate).sum(1)
    spent = power.sum(1) / problem.amplifier_efficiency + problem.circuit_power + problem.traffic_power * sum_rate
    values = {
        "power": power,
        "rate": rate,
        "sum_rate": sum_rate,
        "energy_efficiency": sum_rate / jnp.where(spent > 0, spent, 1),
    }
    # Rows that are not shown may have rates of 0, whose logarithm would spoil the derivatives of all.
    values["objective_value"] = _objective_value(
        problem, objective, values | {"rate": jnp.where(shown[:, None], rate, 1)}
    )
    defaults = {
        "iterations": jnp.zeros(len(power), jnp.int32),
        "kkt_residual": jnp.full_like(sum_rate, jnp.nan),
        "floor_scale": jnp.ones_like(sum_rate),
    }
    values = rows_where(shown, values, jax.tree.map(lambda x: jnp.full_like(x, jnp.nan), values))
    return Solution(**values, **defaults | report | {"status": report["status"].astype(jnp.int8)})


@kernel("objective")
def judge(problem: Problem, power: PerReceiver, objective: str = "efficiency") -> Solution:
    """The `Solution` for powers that someone else chose."""
    problem, valid = sanitized(problem, None)
    valid &= AT_LEAST_ZERO[0](power).all(1)
    power = jnp.where(valid[:, None], power, 0).astype(problem.gain.dtype)
    rate = rate_of(problem, power)
    verdict = jnp.where(meets_constraints(problem, power, rate), Status.FEASIBLE, Status.VIOLATED)
    return solution_of(problem, objective, power, rate, valid, status=jnp.where(valid, verdict, Status.INVALID))


@kernel()
def guaranteed_rate(problem: Problem, power: PerReceiver) -> PerReceiver:
    """Each user's least rate over the error balls, whatever bound the problem was designed with."""
    problem, valid = sanitized(problem, None)
    assert problem._uncertainty is not None
    balls, cell = dataclasses.replace(problem._uncertainty, bound="exact"), stations_of(problem)
    # Rates do not depend on the budgets, whose cells need not be the stations'.
    budgets = problem.max_power.max(1, keepdims=True) * jnp.ones(max(cell) + 1, problem.gain.dtype)
    exact = changed(problem, gain=bounded_gain(balls), _uncertainty=balls, cell=cell, max_power=budgets)
    return judge(exact, jnp.where(valid[:, None], power, jnp.nan)).rate
