"""The solvers on the gains of the cell-free book's own code."""

import numpy as np
import pytest

import mimo_jax as mj


def book_problems(reference, size, kind):
    data = np.load(reference / "uplink-cell-free" / f"cellfree_{size}.npz")
    fields = {name: data[f"{kind}_{name}"] for name in ("gain", "self_interference", "noise")}
    limits = {"max_power": data["user_max_power"]}
    if kind == "dl_central":
        limits = {"constraint_matrix": data["dl_central_constraint"], "max_power": data["ap_max_power"]}
    return mj.Problem(**fields, **limits, bandwidth=1 - data["pilots"] / data["coherence_block"]), data


@pytest.mark.parametrize(
    "kind", ["dl_central", *(pytest.param(x, marks=pytest.mark.slow) for x in ("ul_central", "ul_local"))]
)
@pytest.mark.parametrize("size", ["drops", pytest.param("large", marks=pytest.mark.slow)])
def test_max_min_is_exact_and_the_sum_rate_is_the_best_known(reference, size, kind):
    problem, data = book_problems(reference, size, kind)
    fair, total = mj.solve(problem, "max-min"), mj.solve(problem, "sum-rate", starts=4)
    assert (fair.status == mj.Status.SOLVED).all() and (total.status == mj.Status.SOLVED).all()
    np.testing.assert_allclose(fair.objective_value, data[f"own_{kind}_maxmin_se"], rtol=1e-6)
    assert (total.sum_rate / data[f"own_{kind}_sum_se"]).mean() > 0.999
