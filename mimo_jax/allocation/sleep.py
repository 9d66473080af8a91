"""`sleep = true`: solve with all access points (APs) awake, search for better sets, and solve the best one in full."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mimo_jax.allocation.given_directions import call_on_batch
from mimo_jax.backend.context import is_traced, without_derivatives
from mimo_jax.backend.kernel import kernel
from mimo_jax.backend.trees import Batch, rows_where
from mimo_jax.backend.xla_cpu import Effort
from mimo_jax.core.errors import InputError, refuse_where
from mimo_jax.core.status import Status
from mimo_jax.problem import kkt
from mimo_jax.problem.access_points import AccessPointCosts
from mimo_jax.problem.arrays import PerUser, ProblemMask
from mimo_jax.problem.directions.links import Links
from mimo_jax.problem.directions.posed import pose
from mimo_jax.problem.directions.sleeping import put_to_sleep
from mimo_jax.problem.fields import broadcast, to_real_array, widen_batch
from mimo_jax.problem.objectives import Objective
from mimo_jax.problem.types import Problem, Solution, replace_unchecked
from mimo_jax.problem.validation import mask_invalid
from mimo_jax.solvers.base import Allocation
from mimo_jax.solvers.search.sleep import Choice, search_awake

_ROUNDING = 1e-5
"""The share by which the APs' circuits may seem to exceed the whole network's, in single precision."""


def _lacks_circuits(problem: Problem) -> Any:
    assert problem.ap_costs is not None
    return problem.ap_costs.circuit_power.sum(-1) > problem.circuit_power * (1 + _ROUNDING)


def check_can_sleep(problem: Problem) -> None:
    """Refuse a problem whose APs cannot sleep, or which does not say what they would save."""
    if not isinstance(problem.directions, Links):
        raise InputError(
            "sleep needs a cell-free problem with processing = distributed, whose gain has not been replaced: "
            "other beams would have to be made anew for each set of access points"
        )
    if problem.ap_costs is None:
        raise InputError("sleep needs ap_circuit_power or ap_traffic_power, which say what an access point would save")


def _check_circuits(problem: Problem, wanted: Any = True) -> None:
    if not is_traced(problem) and np.any(_lacks_circuits(problem) & wanted):
        raise InputError(
            "sleep needs a circuit_power that includes every ap_circuit_power, as it is the whole network's"
        )


_put_to_sleep = kernel()(put_to_sleep)


def keep_awake(problem: Problem, awake: Any) -> tuple[Problem, Any]:
    """Return a caller's problem with only these APs awake, and their mask, broadcast against each other."""
    check_can_sleep(problem)
    _check_circuits(problem)
    assert problem.ap_costs is not None
    awake, aps = to_real_array("awake", awake, is_traced(problem, awake)), problem.ap_costs.circuit_power.shape[-1]
    batch = widen_batch(problem.batch_shape, "awake", awake.shape, ("ap",), (aps,))
    if not is_traced(awake):
        refuse_where((awake != 0) & (awake != 1), "awake", np.asarray(awake), "true or false")
    problem = dataclasses.replace(problem, circuit_power=broadcast(problem.circuit_power, batch))
    awake = broadcast(awake == 1, (*batch, aps))
    return call_on_batch(_put_to_sleep, problem, awake), awake


@kernel()
def _keep_to(problem: Problem, first: Solution) -> tuple[Problem, ProblemMask]:
    """Return the problems with the users and minimum rates that their answers have kept, and those that have one."""
    pending = jnp.isfinite(first.power).all(1)
    floor = problem.min_rate * first.floor_scale[:, None]
    rate = jax.lax.stop_gradient(jnp.asarray(first.rate))
    is_kept = rate >= floor * (1 - 2 * kkt.acceptance_tol(rate))
    weight = jnp.where(first.admitted, problem.weight, 0)
    kept = replace_unchecked(problem, min_rate=jnp.where(is_kept & first.admitted, floor, 0), weight=weight)
    return mask_invalid(pending, kept), pending


@kernel("objective", effort=Effort.FAST_CODE)
def choose_awake(
    problem: Problem, power: Batch[PerUser], weights: Any, pending: ProblemMask, objective: Objective
) -> Choice:
    """Return the APs to keep awake in the pending problems, given their best powers and directions with all awake."""
    assert problem.ap_costs is not None
    steering, (circuits, traffic, asleep) = pose(problem, objective), problem.ap_costs
    watt = (problem.amplifier_efficiency / problem.data_share / steering.unit)[:, None]
    per_rate = watt[..., None] * problem.bandwidth[:, None, None] / math.log(2)
    costs = AccessPointCosts(circuits * watt, traffic * per_rate, asleep * watt)
    return search_awake(steering, costs, Choice(jnp.ones(circuits.shape, bool), weights), power, pending)


@kernel()
def _apply_choice(problem: Problem, choice: Choice, pending: ProblemMask) -> tuple[Problem, ProblemMask]:
    assert problem.directions is not None
    asleep = put_to_sleep(problem, choice.awake, choice.weights if problem.directions.is_free else None)
    return replace_unchecked(asleep, truth=None), pending & ~choice.awake.all(1)


@kernel("objective")
def _keep_better(first: Allocation, second: Allocation, awake: Any, objective: Objective) -> Allocation:
    """Return the answer with some APs asleep where it is the better. It owns up to any repair that both rest on."""
    old, new = first.solution, second.solution
    is_repaired = (old.status == Status.RELAXED.value) | (old.status == Status.PARTIAL.value)
    if objective.wants_least_power:
        is_better = new.consumed_power < old.consumed_power
    else:
        is_better = new.energy_efficiency > old.energy_efficiency
    is_better &= ~is_repaired | (new.status == Status.SOLVED.value)
    status = jnp.where(is_repaired, old.status, new.status)
    new = dataclasses.replace(new, status=status, floor_scale=old.floor_scale, admitted=old.admitted)
    solution, trace = rows_where(jnp.asarray(is_better), Allocation(new, second.trace), first)
    awake = jnp.where(is_better[:, None], awake, jnp.isfinite(old.power).all(1, keepdims=True))
    value = solution.consumed_power if objective.wants_least_power else solution.objective_value
    return Allocation(dataclasses.replace(solution, awake=awake, objective_value=value), trace)


def solve_with_sleep(
    problem: Problem, wanted: Any, objective: Objective, solve: Callable[[Problem, Any], Allocation]
) -> Allocation:
    """Return the answers with the APs to keep awake chosen too. `solve` answers the wanted rows of a flat batch.

    Derivatives are those of the chosen set's problem.
    """
    problem = replace_unchecked(problem, beta=None, clusters=None, truth=None)
    _check_circuits(problem, wanted)
    if is_traced(problem):
        circuit_power = jnp.where(_lacks_circuits(problem), jnp.nan, problem.circuit_power)
        problem = replace_unchecked(problem, circuit_power=circuit_power)
    first = solve(problem, wanted)
    kept, pending = _keep_to(problem, first.solution)
    fixed, power, weights = without_derivatives((kept, first.solution.power, first.solution.directions))
    choice = choose_awake(fixed, power, weights, pending, objective)
    return _keep_better(first, solve(*_apply_choice(kept, choice, pending)), choice.awake, objective)
