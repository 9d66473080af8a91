"""The layouts of Sionna, DeepMIMO and QuaDRiGa, against y = Hx worked out link by link."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose

import mimo_jax as mj
from tests import oracle
from tests.files.files import MATLAB_FORMATS, cell, read, refusal, save

RNG = np.random.default_rng(0)
HOME = np.array([1, 0, 1, 0])
BUDGET = {"noise": 0.1, "max_power": 1, "quiet": True}
FLAGS = "--noise 0.1 --max-power 1"


def make_links(home, user_antennas=2):
    """[drop, user, user antenna, bs, antenna, symbol, subcarrier], for `home` as [drop, user]."""
    strength = np.where(np.asarray(home)[..., None] == np.arange(2), 1, 0.1)
    return (
        oracle.normal(RNG, *strength.shape[:2], user_antennas, 2, 4, 2, 3) * strength[:, :, None, :, None, None, None]
    )


H = make_links([HOME, HOME])


def compute_gains(links, home, precoder="zf", true=None):
    """[receiver, stream] of the downlink, from [user, user antenna, bs, antenna]."""
    users = range(len(home))
    combiners = [np.linalg.svd(links[k, :, home[k]])[0][:, 0] for k in users]
    rows, true = (
        np.array([np.tensordot(combiners[k].conj(), x[k], 1) for k in users])
        for x in (links, links if true is None else true)
    )
    beams = np.empty(rows.shape[::2], complex)
    for bs in set(home):
        own = rows[home == bs, bs]
        beams[home == bs] = oracle.unit(np.linalg.pinv(own).T if precoder == "zf" else own.conj())
    return np.abs([[true[k, home[j]] @ beams[j] for j in users] for k in users]) ** 2


def list_gains(h, homes, precoder="zf"):
    places = np.ndindex(len(h), *h.shape[-2:])
    return np.array([compute_gains(h[d, ..., s, f], np.array(homes[d]), precoder) for d, s, f in places])


GAINS = list_gains(H, [HOME, HOME])


def assert_gains(problem, expected, rtol=1e-8):
    assert_allclose(problem.gain, expected, rtol=rtol, atol=1e-12)


class Tensor:
    """What PyTorch offers of a tensor that has a gradient."""

    detach, ndim = None, 7

    def numpy(self, force=False):
        assert force
        return H


def test_sionna_in_memory_and_in_files():
    options = BUDGET | {"cell": "strongest", "precoder": "zf"}
    for h in (H, Tensor(), {"h_freq": H, "position": np.ones((4, 3))}):
        problem = mj.read(h, "sionna", **options)
        assert_gains(problem, GAINS)
        assert problem.cell == tuple(HOME)
    assert_gains(mj.read(jnp.asarray(H, jnp.complex64), "sionna", **options), GAINS, 1e-3)
    assert_gains(mj.read(np.stack([H.real, H.imag], -1), "sionna,complex", **options), GAINS)
    np.save("h.npy", H)
    problem, notes = read("h.npy", f"--axes sionna --cell 2,1,2,1 --precoder zf {FLAGS}")
    assert_gains(problem, GAINS)
    assert "whole band" in notes and "one stream" in notes
    assert_gains(mj.read(H, "sionna", trials=5, **options), GAINS[:5])


def test_true_channels_meet_the_combiners_of_the_estimates():
    true = H + 0.1 * make_links([HOME, HOME])
    problem = mj.read(H, "sionna", channel=true, cell=HOME, precoder="zf", **BUDGET)
    assert_allclose(problem.true_gain[4], compute_gains(H[0, ..., 1, 1], HOME, true=true[0, ..., 1, 1]), rtol=1e-8)


def test_on_the_uplink_sionnas_station_is_rx():
    problem = mj.read(
        H.transpose(0, 3, 4, 1, 2, 5, 6), "sionna", link="uplink", cell="strongest", precoder="zf", **BUDGET
    )
    assert_gains(problem, GAINS.mT)


@pytest.mark.parametrize("name", [*MATLAB_FORMATS, "loadmat", "lists"])
def test_quadriga(name):
    links = [[H[0, user, :, bs].swapaxes(2, 3) for bs in range(2)] for user in range(4)]
    expected = GAINS[:6].reshape(2, 3, 4, 4).swapaxes(0, 1).reshape(6, 4, 4)
    if name != "lists":
        path = name.replace("loadmat", "v5.mat")
        save(path, {"H": cell([row[bs] for bs in range(2) for row in links], (4, 2))})
        links = scipy.io.loadmat(path) if name == "loadmat" else path
    assert_gains(mj.read(links, "quadriga", cell="strongest", precoder="zf", **BUDGET), expected)


@pytest.mark.parametrize("shape", [(1, 4), (4, 1)])
def test_quadriga_with_one_station_and_matlabs_dropped_axes(shape):
    save("v5.mat", {"H": cell([H[0, user, :1, 0, :, 0, 0] for user in range(4)], shape)})
    expected = compute_gains(H[0, :, :1, :1, :, 0, 0], np.zeros(4, int))
    assert_gains(read("v5.mat", f"--axes quadriga --precoder zf {FLAGS}").problem, expected[None])


def test_deepmimo_with_stations_of_different_sizes():
    stations = [H[0, :, :, 0, :, 0], H[0, :, :, 1, :3, 0]]
    filled = H[:1, ..., :1, :].copy()
    filled[:, :, :, 1, 3] = 0
    expected = list_gains(filled, [HOME])
    assert_gains(mj.read(stations, "deepmimo", cell="strongest", precoder="zf", **BUDGET), expected)
    np.savez("a.npz", *stations)
    flags = f"--axes deepmimo --cell strongest --precoder zf {FLAGS}"
    assert "--variable H1,H2" in refusal("a.npz", flags)
    problem, notes = read("a.npz", f"{flags} --variable arr_0,arr_1")
    assert_gains(problem, expected)
    assert "512" in notes
    save("v5.mat", {"data": cell([{"user": cell([{"channel": h} for h in station])} for station in stations])})
    assert_gains(read("v5.mat", flags).problem, expected)


def test_an_uplink_array_that_is_read_as_a_downlink_gets_a_warning():
    with pytest.warns(mj.ModelWarning, match="check --link"):
        mj.read(H.transpose(0, 3, 4, 1, 2, 5, 6), "sionna", cell=[0, 1], **BUDGET)


def test_users_who_change_stations_move_between_the_budgets(command):
    homes = [[1, 0, 1, 1], [0, 0, 0, 0]]
    h = make_links(homes)
    problem = mj.read(h, "sionna", cell="strongest", precoder="zf", **BUDGET | {"max_power": [2, 3]})
    assert_gains(problem, list_gains(h, homes))
    assert_allclose(problem.constraint_matrix[[0, 6]], np.array(homes)[:, None] == np.arange(2)[:, None])
    uplink = mj.read(
        h.transpose(0, 3, 4, 1, 2, 5, 6), "sionna", link="uplink", cell="strongest", precoder="zf", **BUDGET
    )
    assert_gains(uplink, problem.gain.mT)

    np.save("h.npy", h)
    words = [
        "h.npy",
        *["--axes", "sionna", "--cell", "strongest", "--noise", "0.1", "--solver", "equal", "--uncertainty", "0.001"],
    ]
    assert command("solve", *words, "--max-power", "2,3", "-o", "a.npz")[0] == 0
    assert command("run", *words, "--max-power", "each:2,3", "-o", "r.h5")[0] == 0
    solved = np.load("a.npz")
    assert_allclose(solved["power"][[0, 6]], [[1, 2, 1, 1], [0.5] * 4])
    assert solved["station"][[0, 6]].tolist() == homes
    assert_allclose(mj.load("r.h5").rate.values.reshape(12, 4), solved["rate"], rtol=1e-9)
    assert "Reused 12 of 12" in command("run", *words, "--scenario", "r.h5", "--max-power", "each:2,3")[2]
    status, _, message = command("run", *words, "--max-power", "1", "--bound", "exact", "--dry-run")
    assert status == 2 and "--bound triangle" in message


def make_pool():
    home = RNG.integers(2, size=(1, 30))
    pool = make_links(home)[0, ..., 0, :]
    pool[::3] = 0
    return pool, home[0]


def test_groups_are_seeded_and_come_from_the_users_who_have_a_channel(command):
    pool, home = make_pool()
    stations, noise = list(np.moveaxis(pool, 2, 0)), np.arange(1.0, 31)
    options = BUDGET | {"cell": "strongest", "precoder": "zf", "users": 2, "noise": noise}
    problem = mj.read(stations, "deepmimo", trials=12, **options)
    assert problem.gain.shape == (12, 4, 4) and problem.cell == (0, 0, 1, 1)
    assert_gains(mj.read(stations, "deepmimo", trials=5, **options), problem.gain[:5])
    assert not np.allclose(mj.read(stations, "deepmimo", trials=12, seed=1, **options).noise, problem.noise)

    np.savez("pool.npz", H=stations, noise=noise)
    words = [
        "pool.npz",
        "--axes",
        "bs,deepmimo",
        "--cell",
        "strongest",
        "--precoder",
        "zf",
        "--users",
        "2",
        "--max-power",
        "1",
        "--solver",
        "equal",
    ]
    assert command("solve", *words, "--trials", "12", "-o", "a.npz")[0] == 0
    solved = np.load("a.npz")
    assert (solved["pool_user"] + 1 == problem.noise).all()
    for gain, users, subcarrier in zip(problem.gain, solved["pool_user"], solved["pool_trial"], strict=True):
        assert len(set(users)) == 4 and (users % 3).all() and home[users].tolist() == [0, 0, 1, 1]
        assert_allclose(gain, compute_gains(pool[users, ..., subcarrier], home[users]), rtol=1e-8, atol=1e-12)
    assert command("run", *words, "--trials", "5", "-o", "r.h5")[0] == 0
    status, _, message = command("run", *words, "--trials", "12", "--scenario", "r.h5", "-o", "more.h5")
    assert status == 0 and "Reused 5 of 12" in message and "leaves out 10" in message
    assert_allclose(mj.load("more.h5").rate.values.reshape(12, 4), solved["rate"], rtol=1e-9)


def test_a_cell_free_pool_combines_along_all_serving_access_points():
    links, serves = oracle.normal(RNG, 20, 5, 2, 3, 2), np.array([[1, 1, 0, 1, 0], [0, 1, 1, 0, 0], [1, 0, 0, 1, 1]])
    options = BUDGET | {"serves": serves, "precoder": "mr", "users": 3, "trials": 2, "weight": np.arange(5)}
    problem = mj.read(links, "draw,user,user_antenna,ap,antenna", channel=links, **options)
    combiners = np.linalg.svd((links * serves.T[:, None, :, None]).reshape(20, 5, 2, 6))[0][..., 0]
    for gain, users in zip(problem.gain, problem.weight.astype(int), strict=True):
        h = np.einsum("dkn,dknam->dakm", combiners.conj(), links)[:, :, users]
        expected = mj.Problem.from_cell_free(h, h, serves[:, users], precoder="mr", noise=0.1, max_power=1)
        assert_allclose(gain, expected.gain, rtol=1e-8)


def test_every_user_of_a_large_pool_is_equally_likely():
    pool = np.zeros((6000, 1, 1, 1), complex)
    pool[::600, 0, 0, 0] = np.arange(1, 11)
    gain = mj.read(pool, "deepmimo", users=2, **BUDGET).gain
    counts = np.bincount(np.rint(np.sqrt(gain[:, :, 0])).astype(int).ravel())
    assert gain.shape == (1000, 2, 2) and counts[0] == 0 and (abs(counts[1:] - 200) < 50).all()
    with pytest.raises(mj.InputError, match=r"6,000 users, over the limit.*--users"):
        mj.read(pool, "deepmimo", **BUDGET)
    with pytest.raises(mj.InputError, match="serves only 10 with a channel"):
        mj.read(pool, "deepmimo", users=11, **BUDGET)


def test_beams_are_in_the_generators_convention_unless_another_is_stated():
    h = H[:, :, :1, :1]
    rows = np.moveaxis(h[:, :, 0, 0], (1, 2), (3, 4))
    beams, expected = np.linalg.pinv(rows).mT, list_gains(h, np.zeros((2, 4), int))
    for given in (beams, beams.reshape(12, 4, 4)):
        assert_gains(mj.read(h, "sionna", beams=given, **BUDGET), expected)
    assert_gains(mj.read(h, "sionna", beams=beams.conj(), convention="wHh", **BUDGET), expected)
    with pytest.raises(mj.InputError, match='say so with convention="wHh"'):
        mj.read(h, "sionna", beams=beams.conj(), **BUDGET)
    rows, beams = rows.reshape(12, 4, 4), beams.reshape(12, 4, 4)
    np.savez("h.npz", H=rows, beams=beams)
    assert "far better conjugated" in refusal("h.npz", f"--axes trial,user,antenna {FLAGS}")
    assert_gains(read("h.npz", f"--axes trial,user,antenna --convention Hx {FLAGS}").problem, expected)
    arrays = {"estimate": rows[:, None, None], "beams": beams[:, None], "noise": 1, "max_power": 1}
    assert_gains(mj.Problem.from_channels(**arrays, convention="Hx"), expected)
    with pytest.warns(mj.ModelWarning, match="stated convention"):
        mj.Problem.from_channels(**arrays, convention="wHh")


@pytest.mark.parametrize(
    ("source", "axes", "options", "message"),
    [
        (H[0], "sionna", {}, r"h\[None\]"),
        (H[0, ..., 0], "deepmimo", {}, "bs,deepmimo"),
        (H[0, 0, :, 0], "quadriga,deepmimo", {}, "only one of"),
        (H, "sionna", {}, "--cell strongest"),
        (H, None, {}, "name their generator"),
        (H, "sionna,complex", {}, "has shape"),
        (H, "sionna", {"cell": "strongest", "trials": 13}, "holds only 12"),
        (H, "sionna", {"cell": "strongest", "convention": "wTh"}, "unknown convention"),
        ([H[0, :, :, 0, :, 0], H[0, :3, :, 1, :, 0]], "deepmimo", {"cell": "strongest"}, "in element 2"),
        (np.eye(2), None, {"cell": "strongest"}, "holds gains"),
        (np.eye(2), None, {"users": 2}, "groups are drawn only from channels"),
        ({"a": "text"}, None, {}, "no array of gains"),
        (None, None, {}, "no array of gains"),
    ],
)
def test_what_does_not_fit_is_refused_with_its_cause(source, axes, options, message):
    with pytest.raises(mj.InputError, match=message):
        mj.read(source, axes, **BUDGET | options)
