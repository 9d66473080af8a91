import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import mimo_jax as mj
from mimo_jax.backend.context import eagerly
from mimo_jax.problem.objectives import EnergyEfficiency
from mimo_jax.solvers.base import cold_start
from mimo_jax.solvers.optimal import stations
from mimo_jax.solvers.optimal.dual_subgradient import DualSubgradient, join_by_user
from tests import oracle, pinned
from tests.cases import normalized, paper, solve_once, solved_share, uneven


def test_the_sca_bound_touches_and_stays_under():
    with eagerly():
        at, z = np.logspace(-3, 3, 7), np.logspace(-4, 4, 50)[:, None]
        alpha, offset = map(np.asarray, stations.sca_bound(jnp.asarray(at)))
    np.testing.assert_allclose(alpha * np.log(at) + offset, np.log1p(at))
    assert (alpha * np.log(z) + offset <= np.log1p(z) + 1e-12).all()


def test_stations_run_apart_give_the_solvers_iterates():
    with eagerly():
        problem, solver = normalized(uneven(3), EnergyEfficiency()), DualSubgradient()
        gains = problem.model.surrogate
        together = solver.init(problem, cold_start(problem, jnp.full((6, 3), 1e-3))).variables
        exchange = jax.jit(solver.exchange)
        announce = jax.jit(functools.partial(stations.announce, dual_step="log", tolerance=1e-6))
        respond = jax.jit(stations.respond, static_argnames="dual_step")
        members, eta = [[0, 1, 2], [3], [4, 5]], jnp.array([0.5, 1.0, 0.0])
        cross = np.asarray(gains.interference_gain)
        # Each station is handed its own users' columns and nothing else, without the solver's padding.
        known = [
            stations.Station(
                gains.direct_gain[own,],
                cross[:, own],
                problem.sinr_target[own,],
                problem.weight[own,],
                problem.power_cost[own,],
            )
            for own in map(np.array, members)
        ]
        apart = [
            jax.tree.map(lambda x, cell=cell, own=own: x[cell, : len(own)] if x.ndim == 3 else x[cell], together)
            for cell, own in enumerate(members)
        ]
        for step in range(12):
            renew = jnp.full(3, step % 4 == 3)
            together, _ = exchange(problem, gains, together, eta, renew)

            air = np.einsum("ijl,jl->il", cross, np.concatenate([local.power for local in apart])) + 1
            said = [announce(s, v, air[own], renew) for s, v, own in zip(known, apart, members, strict=True)]
            prices = np.concatenate([price for _, price, _ in said])
            sums = stations.Sums(*np.sum([terms for _, _, terms in said], axis=0))
            apart = [respond(s, v, prices, sums, eta, "log") for s, (v, _, _) in zip(known, said, strict=True)]

            for name in ("power", "qos_multiplier"):
                mine = np.concatenate([getattr(local, name) for local in apart])
                np.testing.assert_allclose(mine, join_by_user(problem.constraints, getattr(together, name)), rtol=1e-11)
        assert np.abs(np.log(apart[0].power / 1e-3)).max() > 1


@pytest.mark.parametrize(
    ("bound", "tolerance"), [("triangle", 1e-9), pytest.param("exact", None, marks=pytest.mark.slow)]
)
def test_slack_minimum_rates_do_not_keep_it_from_a_tight_tolerance(bound, tolerance):
    """Their multipliers rest at a floor. Were that above the tolerance, all 20,000 iterations would be spent."""
    found = solve_once(pinned.problem_under(bound)[[2, 6]], solver="subgradient", tolerance=tolerance)
    assert (found.kkt_residual <= (tolerance or 1e-6)).all() and (found.iterations < 3000).all()


@pytest.mark.slow
def test_printed_steps_fail_openly_where_logarithmic_ones_converge():
    problem = paper(64)
    assert solved_share(solve_once(problem, solver="subgradient")) >= 0.95
    printed = solve_once(problem, solver="subgradient", dual_step="additive")
    assert (printed.status == mj.Status.UNCONVERGED).mean() > 0.5
    shown = ~np.isnan(printed.energy_efficiency)
    assert (oracle.breach(problem, printed.power)[shown] <= 1e-6).all()


@pytest.mark.slow
def test_any_optax_transformation_steps_the_multipliers():
    problem = uneven(16)

    def solve(problem, dual_step):
        return solve_once(problem, solver="subgradient", starts=1, dual_step=dual_step)

    usual = solve(problem, "log")
    np.testing.assert_allclose(solve(problem, optax.sgd(1.0)).power, usual.power, rtol=1e-9)
    # It has a state, reads the multipliers, and takes a norm, which must not reach across problems.
    rule = optax.chain(optax.clip_by_global_norm(1.0), optax.add_decayed_weights(0.0), optax.sgd(0.3, momentum=0.5))
    found = solve(problem, rule)
    assert (found.status == usual.status).all() and (found.iterations != usual.iterations).any()
    np.testing.assert_allclose(found.energy_efficiency, usual.energy_efficiency, rtol=1e-4)
    np.testing.assert_array_equal(solve(problem[::-1], rule).iterations[::-1], found.iterations)


def test_a_transformation_that_needs_more_than_gradients_is_refused():
    with pytest.raises(mj.InputError, match="needs only gradients"):
        solve_once(uneven(1), solver="subgradient", dual_step=optax.lbfgs())
