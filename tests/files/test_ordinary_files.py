"""Files as public repositories hold them, and settings that are missing."""

import errno
import os
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mimo_jax as mj
from mimo_jax.cli import solve
from tests import oracle
from tests.cases import channels
from tests.files.files import cell, read, refusal, save

RNG = np.random.default_rng(0)
FLAGS = "--noise 1 --max-power 1"
TABLE = f"--axes trial,receiver,stream {FLAGS}"
ESTIMATE = channels(20, users=3)
GAIN = (
    abs(np.einsum("tbjm,tbckm->tckbj", oracle.make_beams("mr", ESTIMATE, 0, 0).conj(), ESTIMATE)).reshape(20, 6, 6) ** 2
)
AXES = f"--axes trial,bs,cell,user,antenna {FLAGS}"


def make_gains(count, users, serving=30):
    return RNG.uniform(0.01, 0.02, (count, users, users)) * np.where(np.eye(users), serving, 1)


def write_table(values, header=""):
    np.savetxt("g.csv", values, delimiter=",", header=header, comments="")
    return "g.csv"


@pytest.mark.parametrize(("count", "users"), [(1, 2), (3, 2), (4, 2), (100, 2), (7, 3), (18, 3), (100, 10)])
def test_one_flattened_matrix_in_each_row(count, users):
    gain = make_gains(count, users)
    rows = gain.reshape(count, -1)
    for header in ("", ",".join(map(str, range(users**2))), ",".join(f"g{i}_{j}" for i, j in np.ndindex(users, users))):
        assert_allclose(read(write_table(rows, header), TABLE).problem.gain, gain)
    np.save("g.npy", rows)
    assert_allclose(read("g.npy", f"--axes trial,stream,receiver {FLAGS}").problem.gain, gain.mT)


@pytest.mark.parametrize(("count", "users"), [(1, 4), (25, 4), (2, 9)])
def test_stacked_matrices_whose_rows_could_be_flattened_ones(count, users):
    gain = make_gains(count, users)
    assert_allclose(read(write_table(gain.reshape(-1, users)), TABLE).problem.gain, gain)


def test_a_table_that_shows_neither_form_must_be_told_and_a_cut_stack_is_refused():
    rows = make_gains(100, 2, serving=1).reshape(100, 4)
    assert "trial,receiver+stream for the first" in refusal(write_table(rows), TABLE)
    assert_allclose(read("g.csv", f"--axes trial,receiver+stream {FLAGS}").problem.gain, rows.reshape(100, 2, 2))
    assert_allclose(read("g.csv", f"--axes trial+receiver,stream {FLAGS}").problem.gain, rows.reshape(25, 4, 4))
    assert "has shape (99, 4)" in refusal(write_table(make_gains(25, 4).reshape(-1, 4)[:-1]), TABLE)


def test_headers_that_list_a_flattened_matrix_in_another_order():
    gain = make_gains(3, 2)
    assert "sort them" in refusal(write_table(gain.reshape(3, 4), "g22,g21,g12,g11"), TABLE)
    with pytest.warns(mj.ModelWarning, match="--axes trial,stream,receiver"):
        read(write_table(gain.mT.reshape(3, 4), "g_1_1,g_2_1,g_1_2,g_2_2"), TABLE)
    assert_allclose(read("g.csv", f"--axes trial,stream,receiver {FLAGS}").problem.gain, gain)


def test_complex_links_between_single_antennas():
    h = oracle.normal(RNG, 5, 3, 3) + 3 * np.eye(3)
    save("v5.mat", {"H": h[0]})
    problem, notes = read("v5.mat")
    assert_allclose(problem.gain, abs(h[0]) ** 2)
    assert "|H|²" in notes
    assert_allclose(read(write_table(h.reshape(5, 9)), TABLE).problem.gain, abs(h) ** 2)
    options = {"noise": 1, "max_power": 1, "quiet": True}
    assert_allclose(mj.read(h, **options).gain, abs(h) ** 2)
    assert_allclose(mj.read(h.real, values="amplitudes", **options).gain, h.real**2)
    assert_allclose(mj.read([h.real, h.imag], "complex,trial,receiver,stream", **options).gain, abs(h) ** 2)
    assert_allclose(mj.read(abs(h) + 0j, **options).gain, abs(h))
    for powers in (abs(h) + 1e-17j, {"gain": h}):
        with pytest.raises(mj.InputError, match="--values amplitudes"):
            mj.read(powers, **options)


def test_a_noise_density_takes_the_bandwidth(command):
    path = write_table(1e-11 * make_gains(1, 2)[0])
    for density in ("-169dBm/Hz", "-199dBW/hz", "1.258925e-20W/Hz"):
        assert_allclose(read(path, f"--noise {density} --bandwidth 5MHz --max-power 1").problem.noise, 6.2946e-14, 1e-5)
    assert "needs a bandwidth" in refusal(path, "--noise -169dBm/Hz --max-power 1")

    def assert_rates(noise, bandwidth, watts):
        words = f"--noise {noise} --bandwidth {bandwidth} --max-power 1 --solver equal -o r.h5 --force".split()
        assert command("run", path, *words)[0] == 0
        with mj.load("r.h5") as results:
            hertz = results.bandwidth.values if "bandwidth" in results.dims else np.full(2, 5e6)
            gain = np.loadtxt(path, delimiter=",")
            problem = mj.Problem(gain=gain, noise=np.c_[watts], bandwidth=hertz, max_power=1)
            assert_allclose(results.rate.values.reshape(2, 2), oracle.rates(problem, np.ones((2, 2))), rtol=1e-5)

    assert_rates("-169dBm/Hz", "5MHz,10MHz", [6.29463e-14, 1.258925e-13])
    assert_rates("-169,-159dBm/Hz", "5MHz", [6.29463e-14, 6.29463e-13])


@pytest.mark.parametrize("place", [0, 1, 5])
def test_real_and_imaginary_parts_on_an_axis(place):
    estimate, true = (np.stack([x.real, x.imag], place) for x in (ESTIMATE, 2 * ESTIMATE))
    save("a.npz", {"estimate": estimate, "channel": true})
    axes = ["trial", "bs", "cell", "user", "antenna"]
    axes.insert(place, "complex")
    problem = read("a.npz", f"--axes {','.join(axes)} {FLAGS}").problem
    assert_allclose(problem.gain, GAIN)
    assert_allclose(problem.true_gain, 4 * GAIN)
    swapped = [{"complex": "antenna", "antenna": "complex"}.get(name, name) for name in axes]
    assert "its length is 2" in refusal("a.npz", f"--axes {','.join(swapped)} {FLAGS}")


def test_fields_in_other_files(command):
    beams = oracle.make_beams("zf", ESTIMATE, 0, 0)
    np.save("h.npy", ESTIMATE)
    np.save("w.npy", beams)
    save("v5.mat", {"Htrue": 2 * ESTIMATE, "noise_dBm": 20})
    Path("weights.csv").write_text("1,2,3,1,1,1\n")
    Path("budgets.csv").write_text("1,2\n")
    expected = mj.Problem.from_channels(ESTIMATE, beams=beams, noise=1, max_power=1).gain
    flags = "--axes trial,bs,cell,user,antenna --beams ./w.npy --channel v5.mat:Htrue --noise v5.mat:noise_dBm"
    flags += " --weight weights.csv --max-power budgets.csv"
    problem = read("h.npy", flags).problem
    assert_allclose(problem.gain, expected)
    assert_allclose(problem.true_gain, 4 * expected, atol=1e-20)
    assert_allclose([*problem.noise[0, :1], *problem.weight[0], *problem.max_power[0]], [0.1, 1, 2, 3, 1, 1, 1, 1, 2])
    assert_allclose(mj.read(ESTIMATE, beams=Path("w.npy"), noise=1, max_power=1, quiet=True).gain, expected)
    assert "pick one, as in v5.mat:Htrue" in refusal("h.npy", f"{AXES} --channel v5.mat")
    assert "--beams: cannot read lost.npy" in refusal("h.npy", f"{AXES} --beams lost.npy")

    words = ["h.npy", *flags.split(), "--solver", "equal"]
    for name in ("solve", "run"):
        status, _, message = command(name, *words, "-o", "v5.mat", "--force")
        assert status == 2 and "also an input" in message
    assert command("run", *words, "-o", "r.h5")[0] == 0
    assert_allclose(mj.load("r.h5").rate.values.reshape(20, 6), mj.solve(problem, solver="equal").rate, rtol=1e-9)
    np.save("w.npy", oracle.make_beams("mr", ESTIMATE, 0, 0))
    assert "Reused" not in command("run", *words, "--scenario", "r.h5", "-o", "again.h5")[2]


def test_stations_with_different_antenna_counts():
    stations = [ESTIMATE[0, 0], ESTIMATE[0, 1, ..., :3]]
    beams = [oracle.unit(np.linalg.pinv(h[bs]).T.conj()) for bs, h in enumerate(stations)]
    expected = np.hstack([abs(h.reshape(6, -1) @ w.T.conj()) ** 2 for h, w in zip(stations, beams, strict=True)])
    save("v73.mat", {"H": cell([h.T for h in stations])})
    assert_allclose(
        read("v73.mat", f"--axes bs,antenna,user,cell --precoder zf {FLAGS}").problem.gain, expected, atol=1e-12
    )
    problem = mj.read(stations, "bs,cell,user,antenna", beams=beams, noise=1, max_power=1, quiet=True)
    assert_allclose(problem.gain, expected, atol=1e-12)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--circuit-power 1 --precoder mr,rzf", "needs regularization"),
        ("--circuit-power 1 --precoder m-mmse --link downlink,uplink --user-max-power 1", "needs regularization"),
        ("--solver equal,auto", "circuit_power must be above 0"),
        ("--circuit-power 0:1:2", "circuit_power must be above 0"),
        ("--solver equal,fractional", "no beta"),
        ("--circuit-power 1 --save beta", "no beta"),
        ("--circuit-power 1 --scenario schemes.toml", "needs regularization"),
    ],
)
def test_a_missing_setting_is_refused_before_anything_is_computed(command, flags, message):
    np.save("h.npy", ESTIMATE)
    Path("schemes.toml").write_text('[schemes]\na = {precoder = "rzf", regularization = 1}\nb = {precoder = "rzf"}\n')
    for words in ([], ["--dry-run"]):
        status, _, said = command("run", "h.npy", *f"{AXES} {flags}".split(), *words)
        assert status == 2 and message in said and "Computing" not in said
    assert sorted(os.listdir()) == ["h.npy", "schemes.toml"]


@pytest.mark.parametrize("name", ["a.h5", "a.npz", "a.mat", "a.csv"])
def test_an_output_that_cannot_be_written_gets_one_line(command, monkeypatch, name):
    """The limit on a file's size falls once the trials are solved, so that the output itself meets it."""
    resource = pytest.importorskip("resource")
    limits, review = resource.getrlimit(resource.RLIMIT_FSIZE), solve._review_statuses

    def review_then_limit(*arguments):
        counts = review(*arguments)
        resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
        return counts

    np.save("g.npy", GAIN)
    monkeypatch.setattr(solve, "_review_statuses", review_then_limit)
    try:
        status, _, message = command("solve", "g.npy", *TABLE.split(), "--solver", "equal", "-o", name)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert status == 1 and message.endswith(f"error: cannot write {name}: {os.strerror(errno.EFBIG)}.\n")
    assert os.listdir() == ["g.npy"]
