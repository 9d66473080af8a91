"""Why a problem is infeasible."""

import dataclasses
import math
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mimo_jax.allocation.infeasibility import check_feasibility, find_edge, recheck_feasibility
from mimo_jax.allocation.options import estimate_problem_bytes
from mimo_jax.allocation.sensitivity import common_rate
from mimo_jax.backend.chunks import Job, run_in_chunks
from mimo_jax.backend.context import is_traced
from mimo_jax.backend.devices import choose_device
from mimo_jax.backend.kernel import kernel
from mimo_jax.backend.trees import map_batch
from mimo_jax.core.errors import InputError
from mimo_jax.problem.interference.registry import is_affine
from mimo_jax.problem.normalized import NormalizedProblem
from mimo_jax.problem.objectives import MaxMin
from mimo_jax.problem.types import Problem, flatten_batch, replace_unchecked
from mimo_jax.problem.validation import check_values
from mimo_jax.solvers.base import Iterate

_UNLIMITED = 1e12
"""With budgets this many times as large, the noise no longer matters."""
_NOTABLE_SHARE = 0.1
"""A user binds if its target matters at least this much beside the one that matters most."""
_MOST_LISTED = 12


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
    limits: Any
    direct_gain: Any
    interference_gain: Any


class _Measurements(NamedTuple):
    """What an `Explanation` is made from."""

    valid: Any
    feasible: Any
    has_direct_gain: Any
    common: _Edge
    """With equal rates."""
    scaled: _Edge
    """With rates in the proportions of the minimum rates."""
    unlimited: _Edge
    """The same, with budgets so large that only interference matters."""


def _describe_edge(problem: NormalizedProblem, found: Iterate) -> _Edge:
    gains, limits = problem.model.linearize(found.model_state), problem.constraints.matrix()
    usage = problem.constraints.usage(found.power)
    limits = jnp.broadcast_to(limits, (len(usage), *found.power.shape))
    return _Edge(common_rate(problem, gains, found.power), found.power, usage, limits, *gains)


@kernel()
def _measure_edge(problem: Any, rate: Any, valid: Any) -> Any:
    return map_batch(_describe_edge, *find_edge(problem, rate, valid)[:2])


def _measure(problem: Problem, wanted: Any) -> _Measurements:
    normalized, feasibility = check_feasibility(problem, wanted, MaxMin(), False)
    if not normalized.model.is_affine:
        feasibility = recheck_feasibility(normalized, feasibility)
    unlimited = check_feasibility(
        replace_unchecked(problem, max_power=problem.max_power * _UNLIMITED), wanted, MaxMin(), False
    )[0]
    rate, valid = problem.min_rate, feasibility.valid
    equal = ((rate > 0) | ~(rate > 0).any(1, keepdims=True)).astype(rate.dtype)
    edges = [_measure_edge(*each, valid) for each in ((normalized, equal), (normalized, rate), (unlimited, rate))]
    return _Measurements(valid, feasibility.feasible, normalized.has_direct_gain, *edges)


def _compute_spectral_radius(nats: np.ndarray, edge: _Edge) -> float:
    """Return that of diag(t/g)·F, for the SINR targets t of these rates. Only entries on a cycle of users count."""
    from scipy.sparse.csgraph import connected_components  # slow to import, and solving does not need it

    disturbs = (nats[:, None] > 0) & (edge.interference_gain > 0)
    group = connected_components(disturbs, connection="strong")[1]
    with np.errstate(over="ignore", invalid="ignore"):
        coupling = np.expm1(nats)[:, None] * (edge.interference_gain / edge.direct_gain[:, None])
    coupling = np.where(disturbs & (group[:, None] == group), coupling, 0)
    return float(np.abs(np.linalg.eigvals(coupling)).max()) if np.isfinite(coupling).all() else math.inf


def _share_blame(edge: _Edge) -> np.ndarray:
    """Return each user's part in d(usage)/d ln t of the fullest limit a: y·p, where y solves (1 − B)ᵀ·y = a.

    At the edge, B + v·aᵀ has the spectral radius 1, with the eigenvectors p and y (Perron and Frobenius).
    """
    need = edge.power / (edge.interference_gain @ edge.power + 1)
    extended = need[:, None] * (edge.interference_gain + edge.limits[np.argmax(edge.usage)])
    on = edge.power > 0
    share = np.zeros(len(on))
    if on.any():  # in the units of each user's own power, p is all ones, and small gains keep their digits
        values, vectors = np.linalg.eig((extended[on][:, on] * edge.power[on] / edge.power[on, None]).T)
        share[on] = np.abs(vectors[:, np.argmax(values.real)])
    return share / max(share.sum(), np.finfo(float).tiny)


def _interpret(measured: _Measurements, min_rate: np.ndarray, bandwidth: float) -> Explanation:
    """Return the explanation of one problem."""
    _, feasible, has_direct_gain, common, scaled, unlimited = measured
    unheard, nats = (min_rate > 0) & ~has_direct_gain, np.where(has_direct_gain, min_rate, 0) * math.log(2) / bandwidth
    radius = _compute_spectral_radius(nats, unlimited)
    cause: Any = "none" if feasible else "no-gain" if unheard.any() else "interference" if radius >= 1 else "budget"
    share = unheard / unheard.sum() if cause == "no-gain" else _share_blame(unlimited if radius >= 1 else scaled)
    binding = [
        user for user in np.argsort(-share, kind="stable").tolist() if share[user] > _NOTABLE_SHARE * share.max()
    ]
    rate = float(common.nats) if np.isfinite(common.nats) else 0.0
    return Explanation(
        feasible=bool(feasible),
        cause=cause,
        users=() if feasible else tuple(binding),
        constraints=tuple(np.flatnonzero(scaled.usage > 1 - 1e-6).tolist())
        if cause in ("budget", "interference")
        else (),
        max_common_rate=rate * float(bandwidth) / math.log(2),
        max_common_sinr=math.expm1(rate),
        max_rate_scale=float(scaled.nats / nats.max()) if nats.any() else math.inf,
        spectral_radius=radius,
        user_share=share,
    )


def explain(problem: Problem) -> Any:
    """Say why a problem is infeasible: the cause, the users and limits that bind, and the largest feasible targets.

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
    flat, _ = flatten_batch(problem)
    flat = replace_unchecked(
        flat, beta=None, clusters=None, uncertainty_set=None if is_affine(flat) else flat.uncertainty_set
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
    for row, rates in enumerate(zip(np.asarray(flat.min_rate), np.asarray(flat.bandwidth), strict=True)):
        found[row] = _interpret(jax.tree.map(lambda x, row=row: x[row], measured), *rates)
    return found.reshape(problem.batch_shape)[()]
