"""Channels with one user axis, against formulas that know nothing of padding."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mimo_jax as mj
from tests import oracle
from tests.cases import channels
from tests.files.files import read, refusal, save

HOME = np.array([1, 0, 1, 1])
RNG = np.random.default_rng(3)
H = oracle.normal(RNG, 3, 2, 4, 4) * np.where(np.arange(2)[:, None] == HOME, 1, 0.25)[..., None]
TRUE = H + 0.05 * oracle.normal(RNG, *H.shape)
BOUND = RNG.uniform(0.001, 0.01, (3, 2, 4))
COVARIANCE = BOUND[..., None, None] * np.eye(4)
FIELDS = {"noise": [0.05, 0.1, 0.02, 0.2], "weight": [1, 2, 0.5, 1.5], "max_power": [1, 3], "circuit_power": 2}
FLAGS = "--axes trial,bs,user,antenna --cell 2,1,2,2"


def make_beams(precoder):
    """[trial, user, antenna]."""
    beams = np.empty((3, 4, 4), complex)
    for bs in range(2):
        own, everyone = H[:, bs, bs == HOME].swapaxes(1, 2), H[:, bs].swapaxes(1, 2)
        if precoder in ("zf", "rzf"):
            own = own @ np.linalg.inv(
                own.conj().swapaxes(1, 2) @ own + 0.1 * (precoder == "rzf") * np.eye(own.shape[2])
            )
        if precoder == "m-mmse":
            spread = everyone @ everyone.conj().swapaxes(1, 2) + COVARIANCE[:, bs].sum(1)
            own = np.linalg.solve(spread + 0.1 * np.eye(4), own)
        beams[:, bs == HOME] = oracle.unit(own.swapaxes(1, 2))
    return beams


def received(beams, channel):
    """[trial, receiver, stream]."""
    return np.einsum("tjm,tjkm->tkj", beams.conj(), channel[:, HOME])


def solved(command, flags):
    status, _, message = command("solve", "h.npz", *f"{FLAGS} {flags} -o out.npz --force".split())
    assert status == 0 and "warning" not in message, message
    return dict(np.load("out.npz"))


@pytest.mark.parametrize("precoder", ["mr", "zf", "rzf", "m-mmse", "beams"])
def test_gains_of_unequal_unordered_cells(precoder):
    beams = make_beams(precoder.replace("beams", "zf"))
    design = {"beams": 3 * beams, "regularization": 0.1, "error_covariance": COVARIANCE}
    save("h.npz", {"estimate": H, "error_bound": BOUND} | design | FIELDS)
    problem = read("h.npz", FLAGS + ("" if precoder == "beams" else f" --precoder {precoder}")).problem
    size, radius = np.abs(received(beams, H)), np.sqrt(BOUND[:, HOME]).swapaxes(1, 2)
    assert_allclose(problem.gain, np.where(np.eye(4), np.maximum(size - radius, 0), size + radius) ** 2, rtol=1e-9)
    assert problem.cell == (2, 1, 2, 2) and problem.noise[0].tolist() == FIELDS["noise"]


def test_draws_give_the_hardening_bound():
    save("h.npz", {"estimate": np.tile(H, (7, 1, 1, 1)), "channel": np.tile(TRUE, (7, 1, 1, 1))} | FIELDS)
    problem = read("h.npz", FLAGS.replace("trial", "draw")).problem
    assert problem.on_true_channels() is None
    through = received(make_beams("mr"), TRUE)
    own, mean_square = np.abs(through.mean(0)) ** 2, (np.abs(through) ** 2).mean(0)
    assert_allclose(problem.gain, np.where(np.eye(4), own, mean_square), rtol=1e-9)
    assert_allclose(problem.self_interference, np.diag(mean_square - own), rtol=1e-9)


def test_equal_power_goes_to_real_users_and_true_rates_follow(command):
    save("h.npz", {"estimate": H, "channel": TRUE} | FIELDS)
    found = solved(command, "--solver equal --max-power 2,3 --uncertainty 0.001")
    assert_allclose(found["power"], [[1, 2, 1, 1]] * 3)
    true = mj.Problem(gain=np.abs(received(make_beams("mr"), TRUE)) ** 2, cell=HOME, **FIELDS)
    assert_allclose(found["true_rate"], oracle.rates(true, found["power"]), rtol=1e-9)
    assert found["cell"].tolist() == [2, 1, 2, 2]


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["equal", "equal-scaled", "auto"])
def test_the_exact_bound_without_errors_is_the_plain_problem(command, solver):
    save("h.npz", {"estimate": H, "min_rate": [0.1, 0.3, 0, 0.2]} | FIELDS)
    starts = " --starts 1" if solver == "auto" else ""
    exact, plain = (solved(command, f"--solver {solver} --bound {bound}{starts}") for bound in ("exact", "none"))
    for name in ("power", "rate", "energy_efficiency", "status"):
        assert_allclose(exact[name], plain[name], rtol=1e-4, atol=1e-7)


@pytest.mark.slow
def test_the_cells_budgets_as_a_matrix_give_the_same_worst_case():
    save("h.npz", {"estimate": H, "error_bound": BOUND} | FIELDS)
    fields = {"axes": "trial,bs,user,antenna", "cell": HOME, "bound": "exact", "quiet": True}
    matrices = None, np.arange(2)[:, None] == HOME
    cells, matrix = (mj.solve(mj.read("h.npz", constraint_matrix=x, **fields), solver="equal") for x in matrices)
    assert_allclose(matrix.rate, cells.rate, rtol=1e-7)


def test_exact_rates_are_the_worst_case(command):
    save("h.npz", {"estimate": H, "error_bound": BOUND} | FIELDS)
    found = solved(command, "--solver equal --bound exact")
    order, place = [1, 1, 1, 0, 2, 3], [3, 0, 4, 5]
    real = np.isin(np.arange(6), place)
    estimate, radius = H[0][:, order].reshape(2, 2, 3, 4), np.sqrt(BOUND[0][:, order]).reshape(2, 2, 3)
    beams, power = make_beams("mr")[0, order].reshape(2, 3, 4), (found["power"][0, order] * real).reshape(2, 3)
    for user, at in enumerate(place):
        sinr = oracle.worst_sinr(estimate, beams, radius, power, FIELDS["noise"][user], *divmod(at, 3), "all", RNG)
        assert found["rate"][0, user] == pytest.approx(np.log2(1 + sinr), rel=1e-5)
    assert_allclose(mj.worst_rate(read("h.npz", FLAGS).problem, found["power"]), found["rate"], rtol=1e-7)


@pytest.mark.parametrize("link", ["downlink", pytest.param("uplink", marks=pytest.mark.slow)])
def test_errors_with_a_law_are_designed_for_by_default(command, link):
    """Fresh errors of that law must leave each user under its rate nearly as often as `outage`, and no more."""
    budget = {"max_power": [1, 3] if link == "downlink" else 1}
    save("h.npz", {"estimate": H, "error_variance": BOUND, "outage": 0.05, "min_rate": 0.2} | FIELDS | budget)
    found = solved(command, f"--link {link}")
    assert "true_rate" not in found
    channel = H[0] + np.sqrt(BOUND[0])[..., None] * oracle.normal(np.random.default_rng(0), 40_000, 2, 4, 4)
    gain = np.abs(np.einsum("jm,tjkm->tkj", make_beams("mr")[0].conj(), channel[:, HOME])) ** 2
    power = (gain if link == "downlink" else gain.swapaxes(1, 2)) * found["power"][0]
    signal = np.diagonal(power, axis1=1, axis2=2)
    missed = (np.log2(1 + signal / (power.sum(2) - signal + FIELDS["noise"])) < found["rate"][0]).mean(0)
    assert ((missed > 0.038) & (missed < 0.05)).all()  # the design keeps a margin for its approximation

    problem = read("h.npz", f"{FLAGS} --link {link}").problem
    assert problem.on_true_channels() is None
    assert_allclose(mj.outage_probability(problem, found["power"], found["rate"])[0], missed, atol=0.004)
    assert command("run", "h.npz", *FLAGS.split(), "--link", link, "-o", "run.h5")[0] == 0
    with mj.load("run.h5") as results:
        assert_allclose(results.energy_efficiency, found["energy_efficiency"], rtol=1e-9)
        assert "true_rate" not in results


def test_matlabs_order_and_what_is_needed():
    grid = channels(1)[0]
    save("v5.mat", {"H": grid.reshape(2, 4, 4).T, "noise": 1, "max_power": 1, "serving_bs": [1, 1, 2, 2]})
    expected = mj.Problem.from_channels(grid, noise=1, max_power=1).gain
    for cells in ("1,1,2,2", "0,0,1,1", "serving_bs"):
        assert_allclose(read("v5.mat", f"--axes antenna,user,bs --cell {cells}").problem.gain, expected)
    assert "--cell serving_bs" in refusal("v5.mat", "--axes antenna,user,bs")
    assert "each of the 4 users" in refusal("v5.mat", "--axes antenna,user,bs --cell 1,2")
    assert "bs axis of length 2" in refusal("v5.mat", "--axes antenna,user,bs --cell 1,2,3,3")


def test_a_station_without_users_is_silent():
    save("h.npz", {"estimate": np.concatenate([H[:, :1], H], 1)} | FIELDS | {"max_power": [9, 1, 3]})
    assert "--first-cell" in refusal("h.npz", FLAGS)
    for flags in (f"{FLAGS} --first-cell 0", "--axes trial,bs,user,antenna --cell 3,2,3,3"):
        problem, notes = read("h.npz", flags)
        assert_allclose(problem.gain, np.abs(received(make_beams("mr"), H)) ** 2)
        assert problem.max_power[0].tolist() == [1, 3] and "1 of the 3 stations" in notes
