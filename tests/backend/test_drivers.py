"""The drivers and loops alone, on a method whose answers are known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.useful import useful_share
from mimo_jax.backend import loops, ops
from mimo_jax.backend.context import eagerly
from mimo_jax.backend.drivers import CompactingDriver, Cost, Method, RefillDriver, Workload
from tests import oracle

DRIVERS = [RefillDriver(), CompactingDriver(), CompactingDriver(2**10, 2, 3), CompactingDriver(levels=1)]
# Adds 1 + 2 + ... + n, for each row's own n, to its start.
SUM = Method(lambda n, total: jnp.zeros_like(n), lambda n, total, k: (total + k + 1, k + 1, k + 1 >= n))


@pytest.mark.parametrize("driver", DRIVERS, ids=str)
@pytest.mark.parametrize("cost", [Cost.PRODUCTS, Cost.NEWTON])
@pytest.mark.parametrize("rows", [1, 70, 1500])
def test_every_pending_row_is_run_to_its_end_and_no_other(driver, cost, rows):
    rng = np.random.default_rng(rows)
    run = jax.jit(lambda *arrays: driver.run(SUM, *arrays, Workload(3, cost)))
    for share in (0, 0.01, 0.3, 1):
        for steps in (np.minimum(rng.zipf(2, rows), 200), np.ones(rows, int), np.full(rows, 3)):
            start, pending = rng.integers(100, size=rows), rng.random(rows) < share
            np.testing.assert_array_equal(run(steps, start, pending), start + pending * steps * (steps + 1) // 2)


@pytest.mark.parametrize("solver", ["fixed-point", "subgradient"])
@pytest.mark.slow
def test_most_of_the_gpu_drivers_iterations_are_useful(solver):
    iterations, rows = useful_share(solver, trials=250)
    assert 0.7 <= iterations < 1 and rows >= 0.9


def test_a_loop_in_blocks_stops_where_a_plain_one_does(backend):
    with eagerly():
        for limit in (0, 1, 7, 8):
            assert loops.while_in_blocks(lambda x, limit=limit: x < limit, lambda x: x + 1, 0, block=4) == limit


def test_grouped_maps_give_each_member_its_group(backend):
    with eagerly():
        found = loops.map_grouped(lambda g: 10 * (g + 1), jnp.add, jnp.array([0, 2, 3, 6, 6], jnp.int32), 8)
        assert found[:6].tolist() == [10, 11, 22, 33, 34, 35]


def test_qr_stays_orthogonal_on_nearly_dependent_columns(backend):
    vectors = oracle.normal(np.random.default_rng(0), 5, 9, 4)
    vectors[..., 3] = vectors[..., 0] + 1e-11 * vectors[..., 3]
    with eagerly():
        basis, triangle = map(np.asarray, ops.qr(jnp.asarray(vectors)))
    np.testing.assert_allclose(basis.conj().mT @ basis, np.eye(4) + np.zeros((5, 1, 1)), atol=1e-14)
    np.testing.assert_allclose(basis @ np.triu(triangle), vectors, atol=1e-14)
    np.testing.assert_allclose(np.abs(triangle[:, 3, 3]), np.abs(np.linalg.qr(vectors, "r")[:, 3, 3]), rtol=1e-3)


@pytest.mark.parametrize("size", [5, 33, 48, 100])
def test_a_product_in_a_loop_takes_every_term_once(size):
    rng = np.random.default_rng(size)
    matrix, vector = rng.integers(9, size=(3, size, 2)).astype("f"), rng.integers(9, size=(1, size, 2)).astype("f")
    np.testing.assert_array_equal(ops.contract_in_loop(matrix, vector, 1), (matrix * vector).sum(1))
