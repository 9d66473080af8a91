"""`precoder = optimal` in sweeps and files: every route to the channels gives the optimum of the same trials."""

import numpy as np
import pytest

import mimo_jax as mj
from benchmarks import beam_peers as peers
from tests import oracle

SIZES = {"cells": 2, "users": 2, "antennas": 6, "trials": 8}
KEYS = SIZES | {"precoder": "optimal", "estimator": "perfect", "bound": "triangle", "uncertainty_scale": "large-scale"}


def test_a_sweep_stores_the_chosen_beams_and_is_judged_by_them():
    with pytest.warns(mj.ModelWarning, match="equivalent"):
        stored = mj.sweep("robust", **KEYS, objective="min-power", save=["beams", "channel", "beta"], progress=False)
    problem = mj.draw("robust", **KEYS)
    noise, target = problem.noise[0, 0], 2 ** (problem.min_rate[0, 0] / problem.bandwidth[0]) - 1
    assert (stored.status == mj.Status.SOLVED).all()
    cone = peers.ConeProgram(stored.estimate.values[0] / noise**0.5, (0.01 * stored.beta.values[0] / noise) ** 0.5, 1)
    assert stored.power[0].sum() == pytest.approx(cone.minimize_power(target), rel=1e-4)
    gain = np.stack([*map(peers.compute_gains, stored.channel.values, stored.beams.values)])
    true = mj.Problem(gain=gain, noise=noise, max_power=1, bandwidth=problem.bandwidth)
    delivered = oracle.rates(true, stored.power.values.reshape(8, -1))
    np.testing.assert_allclose(stored.true_rate.values.reshape(8, -1), delivered)

    # Without stored vectors only their coordinates in the span are drawn.
    reduced = mj.sweep("robust", **KEYS, objective="min-power", progress=False)
    np.testing.assert_allclose(reduced.power, stored.power, rtol=1e-4)
    np.testing.assert_allclose(reduced.true_rate, stored.true_rate, rtol=1e-4)


@pytest.mark.parametrize("keys", [{}, {"fading": "local-scattering", "link": "uplink", "bound": "quantile"}])
def test_the_start_is_m_mmse_with_the_same_law_of_errors(keys):
    optimal, start = (mj.draw("robust", **SIZES, precoder=name, **keys) for name in ("optimal", "m-mmse"))
    np.testing.assert_allclose(optimal.true_gain, start.true_gain, rtol=1e-9)
    blocks = start.uncertainty_set.error_covariance
    np.testing.assert_allclose(optimal.uncertainty_set.error_covariance, blocks, atol=1e-9 * abs(blocks).max())
    with pytest.raises(mj.InputError, match="give the Solution"):
        mj.evaluate(optimal.on_true_channels(), 0.01)


@pytest.mark.slow
def test_a_file_with_unequal_cells_gives_the_optimum_of_its_users(tmp_path):
    estimate = peers.draw_network(0, 3, 2, 2, 6)[0]
    np.savez(tmp_path / "a.npz", estimate=estimate.reshape(3, 2, 4, 6)[:, :, [2, 0, 1]], cell=[2, 1, 1])
    fields = {"precoder": "optimal", "noise": 1, "max_power": 5}
    solution = mj.solve(mj.read(tmp_path / "a.npz", "trial,bs,user,antenna", min_rate=2, **fields), "min-power")
    full = mj.solve(mj.Problem.from_channels(estimate, min_rate=[2, 2, 2, 0], **fields), "min-power")
    assert (solution.status == mj.Status.SOLVED).all()
    np.testing.assert_allclose(solution.power, full.power[:, [2, 0, 1]], rtol=1e-4)
