"""Why a problem is infeasible."""

import dataclasses
import math
import operator
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mimo_jax.allocation import steering
from mimo_jax.allocation.given_directions import call_on_batch
from mimo_jax.allocation.infeasibility import check_feasibility, find_edge, recheck_feasibility, weigh_by_rates
from mimo_jax.allocation.options import estimate_problem_bytes
from mimo_jax.allocation.sensitivity import common_rate
from mimo_jax.allocation.strategies import run_solver
from mimo_jax.backend.chunks import Job, run_in_chunks
from mimo_jax.backend.context import is_traced, maybe_any
from mimo_jax.backend.devices import choose_device
from mimo_jax.backend.kernel import kernel
from mimo_jax.backend.trees import map_batch, rows_where
from mimo_jax.core.errors import InputError
from mimo_jax.numerics.perron import find_spectral_radius
from mimo_jax.problem.interference.registry import is_affine
from mimo_jax.problem.normalized import NormalizedProblem
from mimo_jax.problem.objectives import MaxMin
from mimo_jax.problem.types import Problem, flatten_batch, replace_unchecked
from mimo_jax.problem.validation import check_values
from mimo_jax.solvers.base import Iterate
from mimo_jax.solvers.optimal.proportional_rates import ProportionalRates, start_near_proportion

_UNLIMITED = 1e12
"""With budgets this many times as large, the noise no longer matters."""
_NOTABLE_SHARE = 0.1
"""A user binds if its target matters at least this much beside the one that matters most."""
_MOST_LISTED = 12
_LEAST_NOISE_SHARE = 1e-13
"""Of a user's interference. Under it, rounding could make 1 − B singular."""
_GAINS_AT_ONCE = 2**16
"""NumPy's passes over so many stay in the cache."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Explanation:
    """Why one problem is infeasible, and how far its minimum rates must fall. `print` gives it in words."""

    feasible: bool
    cause: Literal["none", "interference", "budget", "no-gain"]
    """`interference` if no power would suffice, `budget` if more would, `no-gain` if a user can receive nothing."""
    users: tuple[int, ...]
    """The users whose targets bind, the most costly first. Under `no-gain`, those who can receive nothing."""
    constraints: tuple[int, ...]
    """The places in `max_power` of the limits that are used up when the rates are scaled by `max_rate_scale`."""
    max_common_rate: float
    """The largest minimum rate, in bit/s, that all users who have one and can receive could get together."""
    max_common_sinr: float
    """The SINR that gives that rate, as `Solution.sinr` counts it."""
    max_rate_scale: float
    """The largest factor on those users' own minimum rates that is feasible."""
    spectral_radius: float
    """Of diag(target/own gain)·F. At 1 or above, the users disturb each other too much at any power.

    It is infinite if users who disturb each other have a target beyond the range of float64.
    """
    user_share: np.ndarray
    """[receiver]: how much a relative rise of each user's SINR target adds to the cause. The shares sum to 1."""

    def __str__(self) -> str:
        has_rates = math.isfinite(self.max_rate_scale)
        if self.cause == "none":
            room = f": its minimum rates could be {self.max_rate_scale:.4g} times as high" if has_rates else ""
            return f"The problem is feasible{room}."
        users, limits = _list_places("user", self.users), _list_places("power limit", self.constraints)
        cause = {
            "no-gain": f"a minimum rate is set for {users}, with no direct gain or no budget",
            "interference": f"interference is the cause, so no budget would suffice (spectral radius "
            f"{self.spectral_radius:.4g}). The targets of {users} weigh most",
            "budget": f"the budget is the cause, so more power would suffice. "
            f"The targets of {users} weigh most on {limits}",
        }[self.cause]
        whose = "other users'" if self.cause == "no-gain" else "users'"
        reach = (
            f" The {whose} minimum rates are feasible up to {self.max_rate_scale:.4g} times their values, "
            f"and the largest common rate is {self.max_common_rate:.6g} bit/s."
        )
        return f"The problem is infeasible: {cause}.{reach if has_rates else ''} Places count from 0."


def _list_places(noun: str, places: tuple[int, ...]) -> str:
    """Return words such as "users 0, 3"."""
    more = f" and {len(places) - _MOST_LISTED} more" if len(places) > _MOST_LISTED else ""
    return f"{noun if len(places) == 1 else noun + 's'} {', '.join(map(str, places[:_MOST_LISTED]))}{more}"


class _Edge(NamedTuple):
    """The problem where a common factor on some rates has reached its largest feasible value."""

    nats: Any
    """The highest of those rates, in nats per hertz."""
    power: Any
    usage: Any
    fullest_limit: Any
    """The row of A whose usage is highest."""
    direct_gain: Any
    interference_gain: Any


class _Measurements(NamedTuple):
    """What an `Explanation` is made from."""

    valid: Any
    feasible: Any
    has_direct_gain: Any
    common_nats: Any
    """At the edge of equal rates. It is found only where the minimum rates are not equal already."""
    scaled: _Edge
    """With rates in the proportions of the minimum rates."""
    unlimited: _Edge
    """The same, with budgets so large that only interference matters. A feasible problem may have only its gains."""


def _describe_edge(problem: NormalizedProblem, found: Iterate) -> _Edge:
    gains, usage = problem.model.linearize(found.model_state), problem.constraints.usage(found.power)
    limit = problem.constraints.price(jax.nn.one_hot(usage.argmax(0), len(usage), dtype=usage.dtype, axis=0))
    return _Edge(common_rate(problem, gains, found.power), found.power, usage, limit, *gains)


@kernel()
def _try_newton(problem: Any, rate: Any, pending: Any) -> tuple[Any, Any]:
    """Return the edges under fixed gains, and which of the pending ones are still to be found."""
    problem = weigh_by_rates(problem, rate)[0]
    found = run_solver(ProportionalRates(), problem, map_batch(start_near_proportion, problem), pending)
    return map_batch(_describe_edge, problem, found), pending & ~found.converged


@kernel()
def _bisect(problem: Any, rate: Any, pending: Any, others: Any) -> Any:
    edges = map_batch(_describe_edge, *find_edge(problem, rate, pending)[:2])
    return edges if others is None else rows_where(pending, edges, others)


def _measure_edge(problem: Any, rate: Any, pending: Any) -> Any:
    if not problem.model.is_affine:
        return _bisect(problem, rate, pending, None)
    edges, pending = _try_newton(problem, rate, pending)
    return _bisect(problem, rate, pending, edges) if maybe_any(pending) else edges


def _has_one_rate(min_rate: Any) -> Any:
    """Return whether some users have a minimum rate, and all of those have the same."""
    highest = min_rate.max(1, keepdims=True)
    return ((min_rate == highest) | (min_rate == 0)).all(1) & (highest[:, 0] > 0)


def _measure(problem: Problem, wanted: Any) -> _Measurements:
    normalized, feasibility = check_feasibility(problem, wanted, MaxMin(), False)
    if not normalized.model.is_affine:
        feasibility = recheck_feasibility(normalized, feasibility)
    rate, valid = problem.min_rate, feasibility.valid
    equal = ((rate > 0) | ~(rate > 0).any(1, keepdims=True)).astype(rate.dtype)
    common = _measure_edge(normalized, equal, wanted & ~_has_one_rate(rate))
    scaled = _measure_edge(normalized, rate, valid)
    boundless = replace_unchecked(problem, max_power=problem.max_power * _UNLIMITED)
    unlimited = _measure_edge(
        check_feasibility(boundless, wanted, MaxMin(), False)[0],
        rate,
        feasibility.infeasible if normalized.model.is_affine else valid,
    )
    return _Measurements(valid, feasibility.feasible, normalized.has_direct_gain, common.nats, scaled, unlimited)


def _compute_coupling(nats: np.ndarray, edge: _Edge) -> np.ndarray:
    """Return diag(t/g)·F, for the SINR targets t of these rates. A target may overflow."""
    with np.errstate(over="ignore", invalid="ignore"):
        coupling = np.expm1(nats)[..., None] * (edge.interference_gain / edge.direct_gain[..., None])
    return np.where(coupling > 0, coupling, 0)


def _share_blame(edge: _Edge) -> np.ndarray:
    """Return each user's part in d(usage)/d ln t of the fullest limit a: y·p, where y solves (1 − B)ᵀ·y = a.

    In the units of each user's own power, a row of B holds the shares of its interference, and sums to 1 less the
    noise's share. The diagonal of 1 − B is made from that, as a difference would lose the noise where it is faint.
    """
    users = range(edge.power.shape[1])
    heard = edge.interference_gain * edge.power[:, None]
    interference = heard.sum(2, keepdims=True) + 1
    heard[:, users, users] = 0
    matrix = heard / -interference
    matrix[:, users, users] = (heard.sum(2) * (1 + _LEAST_NOISE_SHARE) + 1) / interference[..., 0]
    share = np.abs(np.linalg.solve(matrix.mT, (edge.fullest_limit * edge.power)[..., None])[..., 0])
    return share / np.maximum(share.sum(1, keepdims=True), np.finfo(float).tiny)


def _list_first(order: np.ndarray, counts: np.ndarray) -> list[tuple[int, ...]]:
    return [tuple(row[:count]) for row, count in zip(order.tolist(), counts.tolist(), strict=True)]


def _interpret(measured: _Measurements, min_rate: np.ndarray, bandwidth: np.ndarray) -> list[Explanation]:
    """Return the explanation of each problem of a batch."""
    _, feasible, has_direct_gain, common_nats, scaled, unlimited = measured
    unheard = (min_rate > 0) & ~has_direct_gain
    nats = np.where(has_direct_gain, min_rate, 0) * math.log(2) / bandwidth[:, None]
    radius = find_spectral_radius(_compute_coupling(nats, unlimited))
    cause = np.select([feasible, unheard.any(1), radius >= 1], ["none", "no-gain", "interference"], "budget")

    edge = _Edge(*(x.copy() for x in scaled))
    for field, other in zip(edge, unlimited, strict=True):
        field[cause == "interference"] = other[cause == "interference"]
    evenly = unheard / np.maximum(unheard.sum(1, keepdims=True), 1)
    share = np.where((cause == "no-gain")[:, None], evenly, _share_blame(edge))
    binds = (share > _NOTABLE_SHARE * share.max(1, keepdims=True)) & ~feasible[:, None]
    is_used_up = (scaled.usage > 1 - 1e-6) & np.isin(cause, ("budget", "interference"))[:, None]
    rate = np.nan_to_num(np.where(_has_one_rate(min_rate), scaled.nats, common_nats), posinf=0)
    fields = {
        "feasible": feasible.tolist(),
        "cause": cause.tolist(),
        "users": _list_first(np.argsort(-share, kind="stable"), binds.sum(1)),
        "constraints": _list_first(np.argsort(~is_used_up, kind="stable"), is_used_up.sum(1)),
        "max_common_rate": (rate * bandwidth / math.log(2)).tolist(),
        "max_common_sinr": np.expm1(rate).tolist(),
        "max_rate_scale": np.divide(scaled.nats, nats.max(1), np.full(len(nats), np.inf), where=nats.any(1)).tolist(),
        "spectral_radius": radius.tolist(),
        "user_share": share,
    }
    return [Explanation(**dict(zip(fields, row, strict=True))) for row in zip(*fields.values(), strict=True)]


@kernel()
def _hold_at_edge(problem: Problem) -> Problem:
    """Return the ordinary problem at the directions that come nearest to the minimum rates, or to equal rates."""
    clean, state, valid = steering.prepare(problem, jnp.ones(len(problem.gain), bool), MaxMin())
    rates = jnp.where((clean.min_rate > 0).any(1, keepdims=True), clean.min_rate, 1)
    held = steering.hold(clean, steering.find_edge_directions(replace_unchecked(clean, min_rate=rates), state, valid))
    return replace_unchecked(held, gain=jnp.where(valid[:, None, None], held.gain, jnp.nan))


def explain(problem: Problem) -> Any:
    """Say why a problem is infeasible: the cause, the users and limits that bind, and the largest feasible targets.

    Where beams or shares are optimised, it speaks of those that allow the largest factor on the minimum rates.

    Args:
        problem: one problem, such as `batch[3]`, or a batch.

    Returns:
        An `Explanation`. For a batch, a NumPy array of them in the batch's shape.

    Raises:
        InputError: for a value that a problem may not hold, or under a JAX transformation.

    Examples:
        >>> explain(Problem(gain=[[1, 0.9], [0.9, 1]], noise=0.01, max_power=1, min_rate=2)).cause
        'interference'
    """
    if not isinstance(problem, Problem) or is_traced(problem):
        raise InputError("explain takes a mimo_jax.Problem of concrete numbers, outside jax.jit and jax.grad")
    problem = dataclasses.replace(problem)
    check_values(problem, needs_circuit_power=False)
    is_free = problem.directions is not None and problem.directions.is_free
    flat, _ = flatten_batch(call_on_batch(_hold_at_edge, problem) if is_free else problem)
    flat = replace_unchecked(
        flat,
        beta=None,
        clusters=None,
        directions=None,
        uncertainty_set=None if is_affine(flat) else flat.uncertainty_set,
    )
    users, limits = flat.noise.shape[1], flat.max_power.shape[1]
    job = Job(
        (explain, users, limits, is_affine(flat)),
        estimate_problem_bytes(users, 3, not is_affine(flat), limits),
        users**2,
        True,
    )
    measured = run_in_chunks(_measure, (flat,), job, choose_device("auto", problem))
    if not measured.valid.all():
        raise InputError(f"problem {np.argmin(measured.valid)} of the batch is INVALID, so there is nothing to explain")
    found = np.empty(len(flat.gain), object)
    batch, piece = (measured, np.asarray(flat.min_rate), np.asarray(flat.bandwidth)), -(-_GAINS_AT_ONCE // users**2)
    for first in range(0, len(found), piece):
        rows = slice(first, first + piece)
        found[rows] = _interpret(*jax.tree.map(operator.itemgetter(rows), batch))
    return found.reshape(problem.batch_shape)[()]
