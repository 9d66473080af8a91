"""What given powers achieve, in the problem's own units."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mimo_jax.allocation.padding import Grid, pad
from mimo_jax.backend.drivers import Cost, Workload
from mimo_jax.backend.kernel import kernel
from mimo_jax.backend.loops import masked_map
from mimo_jax.backend.ops import log1p, multiply_rows
from mimo_jax.backend.trees import Batch, map_batch, rows_where
from mimo_jax.core.status import Status
from mimo_jax.phy.uncertainty import compute_bounded_gain, resolve_bound
from mimo_jax.problem import kkt
from mimo_jax.problem.arrays import PerProblem, PerUser, ProblemMask, UserMask
from mimo_jax.problem.constraints import constraint_kind
from mimo_jax.problem.interference.registry import is_affine
from mimo_jax.problem.normalized import NormalizedProblem, normalize, power_unit
from mimo_jax.problem.objectives import Objective, Outcome, SumRate
from mimo_jax.problem.types import Problem, Solution, list_stations, replace_unchecked
from mimo_jax.problem.validation import AT_LEAST_ZERO, sanitize


def convert_to_rate(problem: Problem, sinr: Batch[PerUser]) -> Batch[PerUser]:
    """Return bandwidth·log2(1 + z), in bit/s."""
    return log1p(sinr) * (problem.bandwidth[:, None] / math.log(2))


def compute_sinr_at_state(problem: Batch[NormalizedProblem], power: Batch[PerUser], model_state: Any) -> Batch[PerUser]:
    """Return the SINR of normalised powers, given the model's state there, with all derivatives attached."""
    if problem.model.is_affine:  # written for the batch first, as that saves transposing the gains
        direct, cross = problem.model.surrogate
        sinr = direct * power / (multiply_rows(cross, power) + 1)
    else:
        sinr = map_batch(
            lambda model, p, state: model.linearize(model.with_jvp(p, state)).sinr(p), problem.model, power, model_state
        )
    return jnp.where(problem.has_direct_gain, sinr, 0)


def compute_sinr(problem: Problem, power: Batch[PerUser]) -> Batch[PerUser]:
    """Return z = snr_gap·gain·p/(interference + noise) for powers in W, under the problem's interference model."""
    if is_affine(problem):
        # Dividing by the noise first keeps float32 away from underflow.
        cross = problem.gain * (1 - np.eye(power.shape[1], dtype=power.dtype)) * (1 / problem.noise)[..., None]
        interference = multiply_rows(cross, power) + problem.self_interference / problem.noise * power + 1
        signal = jnp.diagonal(problem.gain, axis1=1, axis2=2) / problem.noise * power
        return problem.snr_gap[:, None] * signal / interference
    # Budgets serve only as units here, and a caller's powers may ignore one of 0.
    problem = replace_unchecked(problem, max_power=jnp.where(problem.max_power > 0, problem.max_power, 1))
    normalized, power = normalize(problem, SumRate()), power / power_unit(problem)
    model, fixed_power = jax.lax.stop_gradient((normalized.model, power))
    unresolved, workload = map_batch(lambda m: m.initial_state(), model), Workload(power.shape[1], Cost.WORST_ERRORS)
    state = masked_map(lambda m, p: m.resolve(p), (model, fixed_power), unresolved, (fixed_power > 0).any(1), workload)
    return compute_sinr_at_state(normalized, power, state)


@kernel()
def _compute_rates(problem: Problem, power: Batch[PerUser]) -> Batch[PerUser]:
    return convert_to_rate(problem, compute_sinr(problem, power))


def compute_rates(problem: Problem, power: Any, room: Grid | None = None) -> Any:
    """Return the rates of a flat batch at powers in W, in bit/s, by a kernel for the size of `room`."""
    padding = pad(problem, room)
    return padding.cut(_compute_rates(padding.problem, padding.spread(power)))


def meets_constraints(problem: Problem, power: Batch[PerUser], sinr: Batch[PerUser]) -> ProblemMask:
    """Return whether every minimum rate and every budget holds, to the relative tolerance that `SOLVED` promises."""
    tolerance = kkt.acceptance_tol(power)
    qos = (convert_to_rate(problem, sinr) >= problem.min_rate * (1 - tolerance)).all(1)
    return qos & (constraint_kind(problem).load(problem, power) <= problem.max_power * (1 + tolerance)).all(1)


def _violation(problem: Problem, power: Batch[PerUser], rate: Batch[PerUser]) -> Batch[PerProblem]:
    """Return Σ (1 − rate/min_rate)⁺ + Σ (A·p/max_power − 1)⁺."""

    def total(excess: Any, limit: Any) -> Array:
        return jnp.where(excess > 0, excess / jnp.where(limit > 0, limit, 1), 0).sum(1)

    load = constraint_kind(problem).load(problem, power)
    return total(problem.min_rate - rate, problem.min_rate) + total(load - problem.max_power, problem.max_power)


def build_solution(
    problem: Problem,
    objective: Objective,
    power: Batch[PerUser],
    sinr: Batch[PerUser],
    shown: ProblemMask,
    admitted: Batch[UserMask] | None = None,
    **report: Array,
) -> Solution:
    """Return the `Solution` for these powers, with NaN where not `shown`. `report` holds its status and the like.

    The consumed power is data_share·Σp/amplifier_efficiency + circuit_power + traffic_power·(sum rate), plus
    what the fronthaul takes for each user's rate.
    """
    sinr = jnp.where(shown[:, None], sinr, 1)  # a logarithm of 0, though never shown, would spoil all derivatives
    rate = convert_to_rate(problem, sinr)
    sum_rate = (problem.weight * rate).sum(1)
    amplifiers = problem.data_share * power.sum(1) / problem.amplifier_efficiency
    consumed = amplifiers + problem.circuit_power + problem.traffic_power * sum_rate
    if problem.ap_costs is not None:
        consumed += (problem.ap_costs.energy_per_bit * rate).sum(1)
    values = {"power": power, "rate": rate, "sum_rate": sum_rate}
    values["energy_efficiency"] = sum_rate / jnp.where(consumed > 0, consumed, 1)
    has_direct_gain = (jnp.diagonal(problem.gain, axis1=1, axis2=2) > 0) & (power_unit(problem) > 0)
    admitted = jnp.ones_like(has_direct_gain) if admitted is None else admitted
    has_direct_gain &= admitted
    outcome = Outcome(sinr=sinr, weight=jnp.asarray(problem.weight), has_direct_gain=has_direct_gain, **values)
    values["objective_value"] = map_batch(objective.value, outcome)
    values |= {"sinr": sinr, "consumed_power": consumed, "violation": _violation(problem, power, rate)}
    values = rows_where(shown, values, jax.tree.map(lambda x: jnp.full_like(x, jnp.nan), values))
    defaults = {
        "iterations": jnp.zeros(len(power), jnp.int32),
        "kkt_residual": jnp.full_like(sum_rate, jnp.nan),
        "floor_scale": jnp.ones_like(sum_rate),
        "admitted": admitted & shown[:, None],
        "upper_bound": jnp.full_like(sum_rate, jnp.nan),
    }
    return Solution(**values, **defaults | report | {"status": report["status"].astype(jnp.int8)})


@kernel("objective", "checked")
def evaluate_allocation(
    problem: Problem,
    power: Batch[PerUser],
    objective: Objective,
    kkt_residual: PerProblem | None = None,
    checked: bool = False,
) -> Solution:
    """Return the `Solution` for given powers, in W: `FEASIBLE`, `VIOLATED` or `INVALID`.

    Feasible powers are `UNCONVERGED` where they come with a `kkt_residual` above the tolerance. A `checked` problem
    is known to hold no bad value.
    """
    problem, valid = (problem, True) if checked else sanitize(problem, needs_circuit_power=False)
    valid &= AT_LEAST_ZERO[0](power).all(1)
    power = jnp.where(valid[:, None], power, 0).astype(problem.gain.dtype)
    sinr = compute_sinr(problem, power)
    status = jnp.where(meets_constraints(problem, power, sinr), Status.FEASIBLE, Status.VIOLATED)
    report = {}
    if kkt_residual is not None:
        stopped_short = (status == Status.FEASIBLE.value) & ~(kkt_residual <= kkt.acceptance_tol(power))
        status = jnp.where(stopped_short, Status.UNCONVERGED, status)
        report["kkt_residual"] = jnp.where(valid, kkt_residual, jnp.nan)
    report["status"] = jnp.where(valid, status, Status.INVALID)
    return build_solution(problem, objective, power, sinr, valid, None, **report)


@kernel()
def compute_worst_rate(problem: Problem, power: Batch[PerUser]) -> Batch[PerUser]:
    """Return each user's least rate, in bit/s, over the error balls, whatever bound the problem was designed with."""
    problem, valid = sanitize(problem, needs_circuit_power=False)
    assert problem.uncertainty_set is not None
    problem.uncertainty_set.refuse_distortion("worst_rate")
    balls, cell = (
        dataclasses.replace(problem.uncertainty_set, bound=resolve_bound(problem.uncertainty_set.link, "exact")),
        list_stations(problem),
    )
    # Rates do not depend on the budgets, whose cells need not be the stations'.
    budgets = problem.max_power.max(1, keepdims=True) * jnp.ones(max(cell) + 1, problem.gain.dtype)
    exact = replace_unchecked(
        problem,
        gain=compute_bounded_gain(balls),
        uncertainty_set=balls,
        cell=cell,
        max_power=budgets,
        constraint_matrix=None,
    )
    return jnp.asarray(evaluate_allocation(exact, jnp.where(valid[:, None], power, jnp.nan), SumRate()).rate)
