import re

import jax
import numpy as np

from mimo_jax.backend import eigen
from mimo_jax.backend.context import eagerly
from tests import oracle


def test_a_gpu_decomposes_in_pieces_also_under_vmap(gpu_backend, monkeypatch):
    monkeypatch.setattr(eigen, "MOST_MATRICES", 8)
    factor = oracle.normal(np.random.default_rng(0), 5, 7, 3, 3)
    matrices = factor @ factor.mT.conj()
    with eagerly():
        traced = str(jax.make_jaxpr(jax.vmap(eigen.eigh))(matrices))
        values, vectors = map(np.asarray, jax.jit(jax.vmap(eigen.eigh))(matrices))
        total, slope = jax.jit(jax.value_and_grad(lambda x: eigen.find_largest_eigenvalue(x * matrices).sum()))(2.0)
    assert re.findall(r"f64\[(\d+),3\] = eigh", traced) == ["7"]
    np.testing.assert_allclose(values, np.linalg.eigvalsh(matrices), atol=1e-12)
    np.testing.assert_allclose(matrices @ vectors, vectors * values[..., None, :], atol=1e-12)
    np.testing.assert_allclose([float(total) / 2, float(slope)], values[..., -1].sum())
