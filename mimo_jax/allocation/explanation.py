"""Why a problem is infeasible."""

import dataclasses
import math
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mimo_jax.allocation.infeasibility import check_feasibility, recheck_feasibility
from mimo_jax.allocation.options import bytes_a_problem
from mimo_jax.allocation.sensitivity import common_rate
from mimo_jax.allocation.strategies import full_power_start, run_solver
from mimo_jax.backend.chunks import Job, in_chunks
from mimo_jax.backend.context import is_traced
from mimo_jax.backend.devices import device_for
from mimo_jax.backend.kernel import kernel
from mimo_jax.backend.trees import map_batch
from mimo_jax.core.errors import InputError
from mimo_jax.problem.interference.registry import is_affine
from mimo_jax.problem.normalized import NormalizedProblem
from mimo_jax.problem.objectives import MaxMin
from mimo_jax.problem.types import Problem, flattened, replace_unchecked
from mimo_jax.problem.validation import check_values
from mimo_jax.solvers.base import Iterate
from mimo_jax.solvers.optimal.max_min import Bisection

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
    """Of diag(target/own gain)·F. At 1 or above, the users disturb each other too much at any power."""
    user_share: np.ndarray
    """[receiver]: how much a relative rise of each user's SINR target adds to the cause. The shares sum to 1."""

    def __str__(self) -> str:
        if self.cause == "none":
            room = f": its minimum rates could be {self.max_rate_scale:.4g} times as high"
            return "The problem is feasible" + room * math.isfinite(self.max_rate_scale) + "."
        users, limits = _listed("user", self.users), _listed("power limit", self.constraints)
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
        return f"The problem is infeasible: {cause}.{reach * math.isfinite(self.max_rate_scale)} Places count from 0."


def _listed(noun: str, places: tuple[int, ...]) -> str:
    more = f" and {len(places) - _MOST_LISTED} more" * (len(places) > _MOST_LISTED)
    return f"{noun}{'s' * (len(places) != 1)} {', '.join(map(str, places[:_MOST_LISTED]))}{more}"


class _Edge(NamedTuple):
    """The problem where a common factor on some rates has reached its largest feasible value."""

    factor: Any
    power: Any
    usage: Any
    limits: Any
    direct_gain: Any
    interference_gain: Any


def _edge(problem: NormalizedProblem, found: Iterate) -> _Edge:
    gains, limits = problem.model.linearize(found.model_state), problem.constraints.matrix()
    usage = problem.constraints.usage(found.power)
    limits = jnp.broadcast_to(limits, (len(usage), *found.power.shape))
    return _Edge(common_rate(problem, gains, found.power), found.power, usage, limits, *gains)


@kernel()
def _edge_for(problem: Any, rates: Any, valid: Any) -> Any:
    """The edge of feasibility along `rates`, in nats per hertz: the optimum of a max-min problem with those weights."""
    problem = problem.replace(weight=jnp.where(problem.has_direct_gain, rates, 0), sinr_target=jnp.zeros_like(rates))
    return map_batch(_edge, problem, run_solver(Bisection(), problem, full_power_start(problem), valid))


def _measured(problem: Problem, wanted: Any) -> tuple:
    normalized, feasibility = check_feasibility(problem, wanted, MaxMin(), False)
    if not normalized.model.is_affine:
        feasibility = recheck_feasibility(normalized, feasibility)
    unlimited = check_feasibility(
        replace_unchecked(problem, max_power=problem.max_power * _UNLIMITED), wanted, MaxMin(), False
    )[0]
    target, valid = normalized.sinr_target, feasibility.valid
    common = ((target > 0) | ~(target > 0).any(1, keepdims=True)).astype(target.dtype)
    edges = [
        _edge_for(each, rates, valid)
        for each, rates in ((normalized, common), (normalized, jnp.log1p(target)), (unlimited, jnp.log1p(target)))
    ]
    return valid, feasibility.feasible, target, normalized.has_direct_gain, *edges


def _user_share(edge: _Edge) -> np.ndarray:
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


def _explanation(measured: tuple, bandwidth: float) -> Explanation:
    _, feasible, target, has_direct_gain, common, scaled, unlimited = measured
    unheard = (target > 0) & ~has_direct_gain
    coupling = np.where(has_direct_gain, target / unlimited.direct_gain, 0)[:, None] * unlimited.interference_gain
    radius = float(np.abs(np.linalg.eigvals(np.minimum(coupling, 1e150))).max())
    cause: Any = "none" if feasible else "no-gain" if unheard.any() else "interference" if radius >= 1 else "budget"
    share = unheard / unheard.sum() if cause == "no-gain" else _user_share(unlimited if radius >= 1 else scaled)
    binding = [
        user for user in np.argsort(-share, kind="stable").tolist() if share[user] > _NOTABLE_SHARE * share.max()
    ]
    rate = float(common.factor) if np.isfinite(common.factor) else 0.0
    return Explanation(
        feasible=bool(feasible),
        cause=cause,
        users=() if feasible else tuple(binding),
        constraints=tuple(np.flatnonzero(scaled.usage > 1 - 1e-6).tolist())
        if cause in ("budget", "interference")
        else (),
        max_common_rate=rate * float(bandwidth) / math.log(2),
        max_common_sinr=math.expm1(rate),
        max_rate_scale=float(scaled.factor),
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
    flat, _ = flattened(problem)
    flat = replace_unchecked(
        flat, beta=None, clusters=None, uncertainty_set=None if is_affine(flat) else flat.uncertainty_set
    )
    users, limits = flat.noise.shape[1], flat.max_power.shape[1]
    job = Job(
        (explain, users, limits, is_affine(flat)),
        bytes_a_problem(users, 3, not is_affine(flat), limits),
        users**2,
        True,
    )
    measured = in_chunks(_measured, (flat,), job, device_for("auto", problem))
    if not measured[0].all():
        raise InputError(f"problem {np.argmin(measured[0])} of the batch is INVALID, so there is nothing to explain")
    found = np.empty(len(flat.gain), object)
    for row, bandwidth in enumerate(np.asarray(flat.bandwidth)):
        found[row] = _explanation(jax.tree.map(lambda x, row=row: x[row], measured), bandwidth)
    return found.reshape(problem.batch_shape)[()]
