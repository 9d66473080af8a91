"""`mj.read`, and the fields beyond one downlink budget a cell, against problems made from the arrays themselves."""

import numpy as np
import pytest

import mimo_jax as mj
from tests.cases import channels
from tests.files.files import save

RANDOM = np.random.default_rng(0)
GAIN = RANDOM.uniform(0, 0.1, (5, 6, 6)) + np.eye(6)
ESTIMATE = channels(3, users=3)
BUDGET = {"noise": 0.05, "max_power": 1, "circuit_power": 2}


def assert_same(found, expected):
    assert found.cell == expected.cell
    for name in ("gain", "noise", "max_power", "min_rate", "self_interference", "circuit_power", "constraint_matrix"):
        if getattr(expected, name) is not None:
            np.testing.assert_allclose(
                getattr(found, name), getattr(expected, name), rtol=1e-9, atol=1e-15, strict=True
            )


def test_channels_come_whole_from_chunks_with_their_balls(monkeypatch, capsys):
    monkeypatch.setattr("mimo_jax.sources.file.trials.CHUNK_BYTES", 1)
    save("v73.mat", {"H": ESTIMATE.T, "sigma2": 0.05, "spare": 1.0})
    fields = {
        "noise": "sigma2",
        "max_power": "30dBm",
        "circuit_power": 2,
        "error_bound": 0.01,
        "min_rate": np.arange(6),
    }
    found = mj.read("v73.mat", ["antenna", "user", "cell", "bs", "trial"], precoder="zf", **fields)
    expected = mj.Problem.from_channels(ESTIMATE, 0.01, precoder="zf", min_rate=np.arange(6), **BUDGET)
    assert_same(found, expected)
    np.testing.assert_allclose(found.uncertainty_set.projection, expected.uncertainty_set.projection, atol=1e-12)
    assert "Not used: spare" in capsys.readouterr().err
    mj.read("v73.mat", "antenna,user,cell,bs,trial", quiet=True, **BUDGET)
    assert not capsys.readouterr().err


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"noyse": 1}, "unknown field 'noyse'"),
        ({"solver": "equal"}, "give it to solve"),
        ({"weight": [[1], [1, 2]]}, "weight must be a number"),
        ({"weight": "W"}, "unknown variable 'W'"),
        ({"link": "uplink"}, "holds gains"),
        ({"cell": [0] * 6, "constraint_matrix": np.ones((1, 6))}, "not both"),
        ({"constraint_matrix": np.ones((2, 4))}, r"shape \(2, 4\), which does not fit"),
        ({"constraint_matrix": -np.ones((2, 6))}, r"\[0, 0\] is -1"),
        ({"constraint_matrix": np.eye(6)[:5]}, "limits stream 5"),
    ],
)
def test_bad_arguments_are_named(fields, message):
    save("a.npz", {"gain": GAIN})
    with pytest.raises(mj.InputError, match=message):
        mj.read("a.npz", **BUDGET | fields)


@pytest.mark.parametrize("rows", [1, 4, 5, 6])
@pytest.mark.parametrize("form", ["numpy", "matlab", "reversed", "shared"])
def test_a_constraint_matrix_follows_the_order_of_the_gains(form, rows):
    matrix, limit = RANDOM.uniform(0.1, 1, (5, rows, 6)), RANDOM.uniform(1, 2, (5, rows))
    if form == "shared":
        matrix, limit = matrix[0], limit[0]
    turn, axes = {
        "matlab": (lambda x: np.moveaxis(x, 0, -1), "receiver,stream,trial"),
        "reversed": (np.transpose, "stream,receiver,trial"),
    }.get(form, (np.asarray, None))
    path = "a.npz" if axes is None else "v5.mat"
    save(path, {"gain": turn(GAIN), "constraint_matrix": turn(matrix), "max_power": turn(limit)})
    expected = mj.Problem(gain=GAIN, noise=1, constraint_matrix=matrix, max_power=limit)
    assert_same(mj.read(path, axes, noise=1), expected)


def test_the_uplink_has_a_budget_for_each_user_in_cells_of_any_size():
    budget = np.linspace(0.1, 0.6, 6)
    save("a.npz", {"estimate": ESTIMATE, "user_max_power": budget, "max_power": [5.0, 7.0]})
    fields = {"noise": 0.05, "link": "uplink", "precoder": "m-mmse"}
    assert_same(mj.read("a.npz", **fields), mj.Problem.from_channels(ESTIMATE, max_power=budget, **fields))
    assert mj.read("a.npz", noise=1).max_power[0].tolist() == [5, 7]

    kept = [4, 0, 1, 3, 2]
    flat, station, power = ESTIMATE.reshape(3, 2, 6, 4)[:, :, kept], np.array(kept) // 3, budget[kept]
    save("b.npz", {"estimate": flat, "cell": station, "max_power": power})
    found = mj.read("b.npz", "trial,bs,user,antenna", **fields)
    for user, home in enumerate(station):
        heard = flat[0, home]
        combiner = np.linalg.solve((power * heard.T) @ heard.conj() + 0.05 * np.eye(4), heard[user])
        np.testing.assert_allclose(
            found.gain[0, user], np.abs(heard @ combiner.conj()) ** 2 / np.vdot(combiner, combiner).real
        )
    np.testing.assert_array_equal(found.max_power[0], power)


@pytest.mark.slow
def test_a_sweeps_saved_gains_are_one_batch():
    results = mj.sweep(max_power=[0.5, 1], solver="equal", trials=64, save="gain", out="s.h5", progress=False)
    found = mj.read("s.h5", min_rate=0)
    np.testing.assert_array_equal(found.gain, results.gain)
    assert found.max_power[:, 0].tolist() == [[0.5] * 3, [1] * 3] and not found.min_rate.any()
    assert found.on_true_channels() is None
    mj.sweep(max_power=mj.each([1, 2, 3]), solver="equal", trials=64, save="gain", out="each.h5", progress=False)
    with pytest.raises(mj.InputError, match="cannot be rebuilt"):
        mj.read("each.h5")


@pytest.mark.slow
def test_a_saved_uplink_keeps_a_budget_for_each_user():
    results = mj.sweep(link="uplink", users=2, weight=2, starts=1, trials=8, save="gain", out="s.h5", progress=False)
    np.testing.assert_allclose(mj.solve(mj.read("s.h5"), starts=1).sum_rate, results.sum_rate, rtol=1e-6)
    assert mj.read("s.h5", user_max_power=0.3).max_power[0].tolist() == [0.3] * 6


def test_cell_free_channels_in_matlabs_order():
    estimate = channels(20, users=3)[:, :, 0]
    fields = {"regularization": [0.1, 0.2, 0.3], "noise": 0.05, "max_power": [1, 2]}
    serves = np.array([[1, 1, 0], [0, 1, 1]])
    save("v5.mat", {"estimate": estimate.T, "channel": 0.9 * estimate.T, "D": serves.T})
    found = mj.read("v5.mat", "antenna,user,ap,draw", serves="D", **fields)
    assert_same(found, mj.Problem.from_cell_free(estimate, 0.9 * estimate, serves, **fields))
    for axes, more, message in [
        ("antenna,user,ap,trial", {}, "need a draw axis"),
        ("antenna,user,ap,draw", {"bound": "exact"}, "does not apply"),
        ("antenna,user,ap,draw", {"serves": 2 * serves}, "must be 0 or 1"),
        ("antenna,user,bs,draw", {}, "call the axis ap"),
    ]:
        with pytest.raises(mj.InputError, match=message):
            mj.read("v5.mat", axes, **fields | more)


@pytest.mark.slow
def test_the_cell_free_books_file_gives_its_gains(reference):
    path = reference / "uplink-cell-free" / "cellfree_small.npz"
    book, fields = np.load(path), {"axes": "draw,ap,user,antenna", "noise": 1, "regularization": 0.01}
    down, up = mj.read(path, max_power="ap_max_power", **fields), mj.read(path, link="uplink", **fields)
    np.testing.assert_allclose(down.gain, book["dl_central_gain"], rtol=1e-8)
    np.testing.assert_allclose(down.constraint_matrix, book["dl_central_constraint"], rtol=1e-8, atol=1e-14)
    np.testing.assert_allclose(up.gain / up.noise[:, None], book["ul_central_gain"] / book["ul_central_noise"][:, None])
    np.testing.assert_array_equal(up.max_power, book["user_max_power"])


@pytest.mark.slow
def test_a_saved_cell_free_sweep_keeps_its_limits_and_clusters(command):
    keys = {"access_points": 6, "users": 4, "antennas": 2, "pilots": 2, "realizations": 50, "trials": 4}
    results = mj.sweep("cell-free", **keys, solver=["auto", "fractional"], save="gain,beta", out="s.h5", progress=False)
    assert command("solve", "s.h5", "-o", "again.h5")[0] == 0
    np.testing.assert_allclose(mj.load("again.h5").rate, results.rate, rtol=1e-5)
    np.testing.assert_array_equal(mj.read("s.h5").constraint_matrix, results.constraint_matrix)
