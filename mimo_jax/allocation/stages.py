"""The compiled stages of a search. All arrays are stored rows first, one row for each start of each problem."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from mimo_jax.allocation import kkt
from mimo_jax.allocation.barrier import BARRIER, interior_start
from mimo_jax.allocation.direct import DIRECT, LEAST_POWER
from mimo_jax.allocation.feasibility import decide
from mimo_jax.allocation.fixed_point import FIXED_POINT
from mimo_jax.allocation.iterate import Iterate
from mimo_jax.allocation.network import Network, rows_of
from mimo_jax.allocation.objectives import SMOOTH, merit
from mimo_jax.allocation.options import Options
from mimo_jax.allocation.starts import starting_power
from mimo_jax.allocation.worst_case import mixable, under, worst_errors
from mimo_jax.backend.drivers import Cost, Method, Workload
from mimo_jax.backend.kernel import kernel
from mimo_jax.backend.loops import masked_map, run_batched
from mimo_jax.backend.trees import lanes_last, rows_where, tree_where
from mimo_jax.core.status import TRACE_LENGTH
from mimo_jax.problem.types import Problem
from mimo_jax.problem.validation import harmless_unless, sanitized

_EXACT_ATTEMPTS = 3
_CLOSE = 1e-2
_MOST_MIXED_ROUNDS = 60


class Verdict(NamedTuple):
    valid: Array
    feasible: Array
    least: Array
    """Powers that meet the floors: the least ones, or a bound on them."""
    refused: Array
    """Valid, but not feasible."""


class Search(NamedTuple):
    iterate: Iterate
    unfinished: Array


def _workload(network: Network, cost: Cost) -> Workload:
    return Workload(network.own.shape[1], cost)


def direct_workload(network: Network) -> Workload:
    """That of `max-min` and `min-power`, which under the exact bound search for the worst errors at every step."""
    return _workload(network, Cost.ELIMINATION if network.links is None else Cost.NEWTON)


def without_errors(network: Network) -> Network:
    """The network under its plain gains, which for the exact bound are the triangle bound's."""
    return network.replace(links=None, interference_set=None)


def _no_errors(network: Network) -> Array | None:
    return None if network.links is None else jnp.zeros_like(network.links.centre)


def blank_iterate(network: Network, power: Array, trace: bool = False) -> Iterate:
    rows = len(power)
    return Iterate(
        power=power,
        floor_price=jnp.zeros_like(power),
        budget_price=jnp.zeros((rows, network.cells.count), power.dtype),
        residual=jnp.full(rows, jnp.inf, power.dtype),
        iterations=jnp.zeros(rows, jnp.int32),
        converged=jnp.zeros(rows, bool),
        errors=_no_errors(network),
        trace=jnp.full((rows, TRACE_LENGTH), jnp.nan, power.dtype) if trace else None,
    )


@kernel("options")
def screen(problem: Problem, wanted: Array, options: Options) -> tuple[Network, Verdict]:
    """Normalise the problems, derivatives and all, and decide their feasibility under their plain gains."""
    if options.checked:
        problem, valid = harmless_unless(wanted, problem), wanted
    else:
        problem, valid = sanitized(problem, options.objective)
        valid &= wanted
    network = rows_of(problem, options.objective)
    least, feasible = decide(jax.lax.stop_gradient(without_errors(network)), valid)
    return network, Verdict(valid, feasible, least, valid & ~feasible)


@kernel()
def appeal(network: Network, verdict: Verdict) -> Verdict:
    """Decide under the exact bound the problems that the triangle bound refused."""
    start = blank_iterate(network, jnp.ones_like(network.own))
    found = run_batched(LEAST_POWER, network, start, verdict.refused, direct_workload(network))
    admitted = verdict.refused & ~jnp.isnan(found.power).any(1)
    least = jnp.where(admitted[:, None], found.power, verdict.least)
    return Verdict(verdict.valid, verdict.feasible | admitted, least, verdict.refused & ~admitted)


@kernel("copies")
def repeated(tree: tuple, copies: int) -> tuple:
    return jax.tree.map(lambda x: jnp.repeat(x, copies, axis=0), tree)


def _method(options: Options) -> Method:
    if options.solver == "subgradient":
        from mimo_jax.allocation.subgradient import algorithm_1  # importing optax takes a quarter second

        return algorithm_1(options.dual_step)
    return FIXED_POINT


def _has_stakes(network: Network) -> Array:
    """Whether the objective depends on the powers at all."""
    return (network.weight > 0).any(1)


@kernel("options")
def solve_directly(network: Network, verdict: Verdict, options: Options) -> Search:
    start = blank_iterate(network, jnp.ones_like(network.own), options.trace)
    found = run_batched(DIRECT[options.objective], network, start, verdict.feasible, direct_workload(network))
    return Search(found, verdict.feasible & ~found.converged)


def _from_starts(network: Network, verdict: Verdict, options: Options) -> Search:
    start, fixed_point = jnp.arange(len(network.own)) % options.starts, options.solver == "fixed-point"
    prefer_solo = fixed_point and options.objective != "proportional-fair"
    power = starting_power(lanes_last(network), start, options.starts, prefer_solo).T
    first, pending = blank_iterate(network, power, options.trace), verdict.feasible & _has_stakes(network)
    found = run_batched(_method(options), network, first, pending, _workload(network, Cost.PRODUCTS))
    return Search(found, pending & ~found.converged)


@kernel("options")
def first_pass(network: Network, verdict: Verdict, options: Options) -> Search:
    return _from_starts(network, verdict, options)


@kernel("options", hot=True)
def subgradient_pass(network: Network, verdict: Verdict, options: Options) -> Search:
    return _from_starts(network, verdict, options)


def _with_true_errors(network: Network, iterate: Iterate) -> Iterate:
    power = jnp.nan_to_num(iterate.power)
    errors = worst_errors(network, power)
    residual, _ = kkt.residual(under(network, errors), iterate.power, iterate.floor_price, iterate.budget_price)
    converged = iterate.converged & (residual <= kkt.goal(residual))
    return iterate._replace(errors=errors, residual=residual, converged=converged)


@kernel("options")
def open_exact(network: Network, verdict: Verdict, plain: Search, options: Options) -> Search:
    """Carry the triangle bound's answers, where there are any, over as starts for the exact bound."""
    lost = jnp.isnan(plain.iterate.power).any(1)
    fresh = blank_iterate(without_errors(network), jnp.full_like(network.own, 1e-3), options.trace)
    iterate = rows_where(lost, fresh, plain.iterate)._replace(errors=_no_errors(network), trace=fresh.trace)
    return Search(iterate, verdict.feasible & _has_stakes(network))


@kernel("options", hot=True)
def exact_pass(network: Network, search: Search, options: Options) -> Search:
    """Let errors and powers settle together, then check the errors against the global worst.

    Errors on faint links settle too slowly, so a search that the check finds close goes on from the worst.
    """

    def attempt(count: Array, search: Search) -> Search:
        due = search.unfinished & ((count == 0) | (search.iterate.residual < _CLOSE))
        found = run_batched(
            _method(options), network, search.iterate, due, _workload(network, Cost.PRODUCTS_WITH_ERRORS)
        )
        found = masked_map(_with_true_errors, (network, found), found, due, _workload(network, Cost.WORST_ERRORS))
        return Search(found, search.unfinished & ~(due & found.converged))

    return jax.lax.fori_loop(0, _EXACT_ATTEMPTS, attempt, search)


def _with_mixture_checked(network: Network, wide: Network, iterate: Iterate) -> Iterate:
    """A mixture's residual counts if the mixture is as bad as the true worst errors."""
    pure = _with_true_errors(network, iterate)
    mixed, true = (
        under(wide, iterate.errors).sinr(iterate.power),
        under(network, pure.errors).sinr(iterate.power),
    )
    residual = jnp.fmin(pure.residual, jnp.maximum(iterate.residual, jnp.abs(mixed / true - 1).max(0)))
    return pure._replace(residual=residual, converged=iterate.converged & (residual <= kkt.goal(residual)))


@kernel()
def mixed_pass(network: Network, search: Search) -> Search:
    """Go on with mixtures of errors, which pass kinks and errors that are only locally the worst."""

    def init(part: Network, start: Iterate) -> tuple:
        wide, errors = mixable(part, start.errors)
        return errors, FIXED_POINT.init(wide, start._replace(errors=errors))

    def step(part: Network, iterate: Iterate, memory: tuple) -> tuple:
        wide = mixable(part, iterate.errors)[0]
        found, inner, _ = FIXED_POINT.step(wide, iterate._replace(errors=memory[0]), memory[1])
        spent = (inner.rounds >= _MOST_MIXED_ROUNDS) | jnp.isinf(found.residual)
        unchecked = found._replace(errors=iterate.errors)
        due = found.converged | spent
        checked = jax.lax.cond(due.any(), lambda: _with_mixture_checked(part, wide, found), lambda: unchecked)
        checked = tree_where(due, checked, unchecked)
        return checked, (found.errors, inner), checked.converged | spent

    found = run_batched(
        Method(init, step), network, search.iterate, search.unfinished, _workload(network, Cost.WORST_ERRORS)
    )
    return Search(found, search.unfinished & ~found.converged)


@kernel()
def barrier_pass(network: Network, search: Search) -> Search:
    workload = _workload(network, Cost.NEWTON if network.links is None else Cost.NEWTON_WITH_ERRORS)
    before = search.iterate
    start = masked_map(interior_start, (network, before), before, search.unfinished, workload)
    found = run_batched(BARRIER, network, start, search.unfinished, workload)
    tolerance = kkt.tolerance(found.residual)
    setback = (before.residual <= tolerance) & ~(found.residual <= tolerance)
    found = rows_where(setback, before._replace(iterations=found.iterations), found)
    return Search(found, search.unfinished & ~(found.residual <= tolerance))


def standing(network: Network, iterate: Iterate) -> Array:
    """The objective's merit at feasible iterates, and −∞ at the others."""
    network, iterate = lanes_last((network, iterate))
    network = under(network, iterate.errors)
    feasible = kkt.shortfall(network, iterate.power) <= kkt.tolerance(iterate.power)
    value = merit(network, iterate.power) if network.objective in SMOOTH else 0
    return jnp.where(feasible & ~jnp.isnan(value), value, -jnp.inf)


@kernel()
def hold_ground(network: Network, search: Search, plain: Search) -> Search:
    """Go back to the triangle bound's answer wherever the exact search has done worse than it."""
    found, safe = search.iterate, plain.iterate
    promised = jnp.where(safe.iterations > 0, standing(without_errors(network), safe), -jnp.inf)
    behind = standing(network, found) < promised - kkt.tolerance(promised)
    back = found._replace(
        power=safe.power,
        floor_price=safe.floor_price,
        budget_price=safe.budget_price,
        converged=jnp.zeros_like(behind),
    )
    found = masked_map(_with_true_errors, (network, back), found, behind, _workload(network, Cost.NEWTON))
    return Search(found, search.unfinished | behind)
