import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import stats

from mimo_jax.backend import ops
from mimo_jax.backend.context import eagerly
from mimo_jax.backend.threefry import threefry
from mimo_jax.channel.random import Purpose, Stream, derive_key


def test_threefry_is_jaxs_own():
    key, counts = jnp.array([123, 4_000_000_000], jnp.uint32), jnp.arange(64, dtype=jnp.uint32)
    np.testing.assert_array_equal(np.concatenate(threefry(key, counts[:32], counts[32:])), threefry_2x32(key, counts))


def test_elementary_functions_keep_their_digits():
    x, turns = np.append(np.logspace(-300, 300, 20001), np.linspace(0.5, 3, 5001)), np.linspace(0, 1, 5001)
    with eagerly():
        log, log1p, (cos, sin) = jax.tree.map(
            np.asarray,
            (ops.log(jnp.asarray(x)), ops.log1p(jnp.asarray(x)), ops.circle(jnp.asarray(turns))),
        )
    np.testing.assert_allclose(log, np.log(x), rtol=1e-15)
    np.testing.assert_allclose(log1p, np.log1p(x), rtol=1e-15)
    np.testing.assert_allclose(cos + 1j * sin, np.exp(2j * np.pi * turns), atol=1e-14, rtol=0)


def test_normals_are_normal_and_streams_independent():
    with eagerly():
        streams = [
            Stream(derive_key(seed), np.uint32(trial), part)
            for seed, trial, part in [(0, 0, 0), (0, 1, 0), (0, 0, 1), (2**32, 0, 0)]
        ]
        draws = np.array(
            [part for stream in streams for part in stream.normal_parts(Purpose.ERRORS, (50_000,))]
        ) * np.sqrt(2)
    assert stats.kstest(draws.ravel(), "norm").pvalue > 1e-3
    assert np.abs(np.corrcoef(draws) - np.eye(8)).max() < 4.5 / np.sqrt(50_000)


@pytest.mark.parametrize("order", [1, 2, 17, 10**7])
def test_gamma_variates_follow_their_law(order):
    with eagerly():
        orders = jnp.append(jnp.full(100_000, float(order)), jnp.array([0.0, -3.0]))
        drawn = np.asarray(Stream(derive_key(1), np.uint32(0)).gamma(Purpose.LENGTHS, orders))
    assert stats.kstest(drawn[:-2], stats.gamma(order).cdf).pvalue > 1e-3
    assert not drawn[-2:].any()
