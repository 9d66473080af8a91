"""With no rate floor, powers span more decades than float32 holds. The answers must still be those of float64."""

import numpy as np
import pytest

import mimo_jax as mj

pytestmark = pytest.mark.filterwarnings("ignore::mimo_jax.ModelWarning")


@pytest.mark.parametrize(("solver", "status"), [("subgradient", mj.Status.SOLVED), ("wmmse", mj.Status.FEASIBLE)])
def test_users_that_switch_off_neither_overflow_nor_underflow(solver, status):
    keys = {"antennas": 100, "uncertainty": 0.01, "min_rate": 0, "trials": 64, "workers": 1, "progress": False}
    single, double = (mj.sweep("paper", solver=solver, precision=name, **keys) for name in ("float32", "float64"))
    assert (single.status == status).all()
    np.testing.assert_allclose(single.energy_efficiency, double.energy_efficiency, rtol=1e-3)
