"""From a batch of problems to its `Solution`: which stages run, in which order.

Called eagerly, each stage is its own kernel, and one that no problem needs is never compiled. Under a
caller's transformation the same code traces every stage.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from mimo_jax.allocation import kkt, stages
from mimo_jax.allocation.baselines import BASELINES, baseline
from mimo_jax.allocation.custom import custom_power
from mimo_jax.allocation.derivatives import common_level, optimal_power
from mimo_jax.allocation.direct import MAX_MIN
from mimo_jax.allocation.iterate import Iterate
from mimo_jax.allocation.network import Network, efficiency_unit, network_of, user_budgets
from mimo_jax.allocation.objectives import SMOOTH
from mimo_jax.allocation.options import Options
from mimo_jax.allocation.rates import judge, meets_constraints, rate_at, sinr_of, solution_of
from mimo_jax.allocation.stages import Search, Verdict
from mimo_jax.allocation.worst_case import differentiable, under
from mimo_jax.backend.context import may_hold, without_derivatives
from mimo_jax.backend.kernel import kernel
from mimo_jax.backend.loops import run_batched
from mimo_jax.backend.trees import lanes_last, rows_first, rows_where, tree_where
from mimo_jax.core.status import Status
from mimo_jax.problem.types import Problem, Solution, changed, is_exact
from mimo_jax.problem.validation import harmless_unless

_RELAXED_SHARE = 0.9
"""Relaxed floors stay this far under the largest feasible ones, which would leave nothing to optimise."""


def solve_rows(problem: Problem, wanted: Any, options: Options) -> tuple[Solution, Array | None]:
    """Solve the `wanted` rows; the others are padding. Also returns the efficiency trace, if asked for."""
    if callable(options.solver):
        return judge(problem, custom_power(options.solver, problem, wanted), options.objective), None
    if options.solver in BASELINES:
        return baseline(problem, options.solver, options.objective), None
    if options.objective not in SMOOTH:
        options = options._replace(starts=1)  # these optima are global

    problem = changed(problem, beta=None, _uncertainty=problem._uncertainty if is_exact(problem) else None)
    network, plain, verdict = _decide(problem, wanted, options)
    relaxation = None
    if options.when_infeasible == "relax" and may_hold(verdict.refused):
        problem, scale = _relax(problem, verdict.refused)
        relaxation = (verdict.refused, scale)
        network, plain, verdict = _decide(problem, wanted, options)
    if options.objective in SMOOTH:
        search = _search(without_derivatives(network), plain, verdict, options)
    else:
        search = stages.solve_directly(without_derivatives(network), verdict, options)
    return _report(problem, network, verdict, search.iterate, relaxation, options)


def _decide(problem: Problem, wanted: Any, options: Options) -> tuple[Network, Verdict, Verdict]:
    """The network, and its feasibility under the plain gains and under the problem's own bound."""
    shared = Options(objective=options.objective, checked=options.checked)
    network, plain = stages.screen(problem, wanted, shared)
    if network.links is not None and may_hold(plain.refused):
        return network, plain, stages.appeal(without_derivatives(network), plain)
    return network, plain, plain


def _search(network: Network, plain_verdict: Verdict, verdict: Verdict, options: Options) -> Search:
    options = options._replace(when_infeasible="flag")
    if options.starts > 1:
        network, plain_verdict, verdict = stages.repeated((network, plain_verdict, verdict), options.starts)

    def rescued(network: Network, search: Search) -> Search:
        # Algorithm 1 gets no help: its failures are a result.
        if options.solver == "fixed-point" and may_hold(search.unfinished):
            return stages.barrier_pass(network, search)
        return search

    plain_network = stages.without_errors(network)
    first_pass = stages.subgradient_pass if options.solver == "subgradient" else stages.first_pass
    plain = rescued(plain_network, first_pass(plain_network, plain_verdict, options))
    if network.links is None:
        return plain
    search = stages.exact_pass(network, stages.open_exact(network, verdict, plain, options), options)
    if options.solver == "fixed-point" and may_hold(search.unfinished):
        search = stages.mixed_pass(network, search)
    search = rescued(network, stages.hold_ground(network, search, plain))
    return stages.hold_ground(network, search, plain)


@kernel()
def _relax(problem: Problem, refused: Array) -> tuple[Problem, Array]:
    """Lower the floors of the refused rows. Their largest common factor is a max-min problem."""
    clean = harmless_unless(refused, problem)
    network = network_of(clean, "max-min")
    floors = jnp.where(network.heard, jnp.log1p(network.target), 0)
    network = network.replace(weight=floors, target=jnp.zeros_like(floors))
    fixed = jax.lax.stop_gradient(rows_first(network))
    start = stages.blank_iterate(fixed, jnp.ones_like(fixed.own))
    found = run_batched(MAX_MIN, fixed, start, refused, stages.direct_workload(fixed))
    found = lanes_last(found._replace(power=jnp.nan_to_num(found.power)))
    power = optimal_power(network, found)
    errors = None if found.errors is None else differentiable(network, power, found.errors)
    largest = common_level(under(network, errors), power)
    # A refusal that no dropped floor explains means a factor under 1, even where rounding says otherwise.
    dropped = (~network.heard.T & (clean.min_rate > 0)).any(1)
    lowered = refused & ((largest < 1) | ~dropped)
    scale = jnp.where(lowered, _RELAXED_SHARE * jnp.where(lowered, jnp.minimum(largest, 1), 1), 1)
    kept = network.heard.T | ~refused[:, None]
    return changed(problem, min_rate=jnp.where(kept, problem.min_rate * scale[:, None], 0)), scale


def _best_start(network: Network, iterate: Iterate, starts: int) -> Iterate:
    """The best start of each problem. A solved one is not given up for a gain within the tolerance."""
    tolerance = kkt.tolerance(iterate.power)
    by_start = jax.tree.map(lambda x: x.reshape(-1, starts, *x.shape[1:]), iterate)
    value = jax.vmap(stages.standing, in_axes=(None, 1), out_axes=1)(network, by_start)
    best = jnp.argmax(value - jnp.where(by_start.residual <= tolerance, 0, tolerance), axis=1)
    return jax.tree.map(lambda x: x[jnp.arange(len(best)), best], by_start)


def _tidied(network: Network, iterate: Iterate) -> Iterate:
    """Settle what the KKT residual barely feels: useless streams get nothing, and free power is all used."""
    useful = (network.weight > 0) | (network.target > 0)
    iterate = iterate._replace(power=jnp.where(useful, iterate.power, 0))
    if network.objective == "efficiency":
        return iterate
    fullest = network.cells.total(iterate.power).max(0)
    power, budget_price = iterate.power / fullest, iterate.budget_price * fullest
    residual, _ = kkt.residual(under(network, iterate.errors), power, iterate.floor_price, budget_price)
    full = iterate._replace(power=power, budget_price=budget_price, residual=residual)
    return tree_where(residual <= kkt.goal(residual), full, iterate)


def _answer(network: Network, verdict: Verdict, iterate: Iterate, options: Options) -> Iterate:
    """One iterate a problem, lanes last; `converged` now means solved."""
    if options.starts > 1:
        iterate = _best_start(rows_first(network), iterate, options.starts)
    if options.objective in SMOOTH:
        iterate = rows_first(_tidied(network, lanes_last(iterate)))
        # The least powers are optimal when nothing is at stake, and the last resort otherwise.
        idle = ~(network.weight > 0).any(0)
        stranded = jnp.isinf(iterate.residual) & (options.solver == "fixed-point") & (network.links is None)
        least = iterate._replace(power=verdict.least, residual=jnp.where(idle, 0, iterate.residual))
        iterate = rows_where(idle | stranded, least, iterate)
    solved = verdict.feasible & (iterate.residual <= kkt.tolerance(iterate.power))
    return lanes_last(iterate._replace(converged=solved))


@kernel("options")
def _report(
    problem: Problem, network: Network, verdict: Verdict, iterate: Iterate, relaxation: tuple | None, options: Options
) -> tuple[Solution, Array | None]:
    problem = harmless_unless(verdict.valid, problem)
    answer = _answer(lanes_last(jax.lax.stop_gradient(network)), verdict, iterate, options)
    found = verdict.feasible & jnp.isfinite(answer.power).all(0)
    usable = answer._replace(trace=None, converged=answer.converged & found)
    usable = jax.tree.map(lambda x: jnp.where(found, jnp.nan_to_num(x), jnp.zeros_like(x)), usable)
    share = optimal_power(lanes_last(network), usable).T
    power, rate = share * user_budgets(problem), rate_at(problem, sinr_of(network, share, rows_first(usable.errors)))

    # Whatever a solver believes, only powers that pass the constraints in the caller's units are shown.
    relaxed, scale = relaxation or (jnp.zeros_like(found), jnp.ones_like(answer.residual))
    shown = found & meets_constraints(problem, power, rate) & (answer.converged | ~relaxed)
    status = jnp.select(
        [~verdict.valid, ~verdict.feasible & ~relaxed, ~(shown & answer.converged), relaxed],
        [Status.INVALID, Status.INFEASIBLE, Status.UNCONVERGED, Status.RELAXED],
        Status.SOLVED,
    )
    solution = solution_of(
        problem,
        options.objective,
        power,
        rate,
        shown,
        status=status,
        iterations=answer.iterations,
        kkt_residual=jnp.where(shown, answer.residual, jnp.nan),
        floor_scale=scale,
    )
    if answer.trace is None:
        return solution, None
    trace = answer.trace.T * efficiency_unit(problem)[:, None]
    trace /= 1 + problem.traffic_power[:, None] * trace
    final = solution.energy_efficiency[:, None]
    return solution, jnp.where(jnp.isnan(trace) | jnp.isnan(final), final, trace).at[:, -1:].set(final)
