import jax
import jax.numpy as jnp
import numpy as np

import mimo_jax as mj
from mimo_jax.allocation import stations, subgradient
from mimo_jax.allocation.network import rows_of
from mimo_jax.allocation.stages import blank_iterate
from mimo_jax.backend.context import eagerly
from mimo_jax.backend.trees import lanes_last
from tests import oracle
from tests.cases import paper, solved_share, uneven


def test_the_sca_bound_touches_and_stays_under():
    with eagerly():
        at, z = np.logspace(-3, 3, 7), np.logspace(-4, 4, 50)[:, None]
        alpha, offset = map(np.asarray, stations.sca_bound(jnp.asarray(at)))
    np.testing.assert_allclose(alpha * np.log(at) + offset, np.log1p(at))
    assert (alpha * np.log(z) + offset <= np.log1p(z) + 1e-12).all()


def test_stations_run_apart_give_the_solvers_iterates():
    with eagerly():
        rows = rows_of(jax.tree.map(jnp.asarray, uneven(3)), "efficiency")
        network, start = lanes_last((rows, blank_iterate(rows, jnp.full((3, 6), 1e-3))))
        together = subgradient.algorithm_1("log").init(network, start).local
        members, eta = [[0, 1, 2], [3], [4, 5]], jnp.array([0.5, 1.0, 0.0])
        cross = np.asarray(network.cross)
        # Each station is handed its own users' columns and nothing else, without the solver's padding.
        known = [
            stations.Station(
                network.own[own,], cross[:, own], network.target[own,], network.weight[own,], network.cost[own,]
            )
            for own in map(np.array, members)
        ]
        apart = [
            jax.tree.map(lambda x, cell=cell, own=own: x[cell, : len(own)] if x.ndim == 3 else x[cell], together)
            for cell, own in enumerate(members)
        ]
        for step in range(12):
            renew = jnp.full(3, step % 4 == 3)
            together, _ = subgradient.exchange(network, together, eta, renew, "log")

            air = np.einsum("ijl,jl->il", cross, np.concatenate([local.power for local in apart])) + 1
            said = [
                stations.announce(s, v, air[own], renew, "log") for s, v, own in zip(known, apart, members, strict=True)
            ]
            prices = np.concatenate([price for _, price, _ in said])
            sums = stations.Sums(*np.sum([terms for _, _, terms in said], axis=0))
            apart = [stations.respond(s, v, prices, sums, eta, "log") for s, (v, _, _) in zip(known, said, strict=True)]

            for name in ("power", "floor_price"):
                mine = np.concatenate([getattr(local, name) for local in apart])
                np.testing.assert_allclose(
                    mine, subgradient.by_user(network.cells, getattr(together, name)), rtol=1e-11
                )
        assert np.abs(np.log(apart[0].power / 1e-3)).max() > 1


def test_printed_steps_fail_openly_where_logarithmic_ones_converge():
    problem = paper(64)
    assert solved_share(mj.solve(problem, solver="subgradient")) >= 0.95
    printed = mj.solve(problem, solver="subgradient", dual_step="additive")
    assert (printed.status == mj.Status.UNCONVERGED).mean() > 0.5
    shown = ~np.isnan(printed.energy_efficiency)
    assert (oracle.breach(problem, printed.power)[shown] <= 1e-6).all()
