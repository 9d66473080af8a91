"""Gains from given channels, against the book's own output and against the NumPy oracle."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mimo_jax as mj
from tests.cell_free import oracle

SCHEMES = list(
    itertools.product(("downlink", "uplink"), ("centralized", "distributed"), ("mr", "p-rzf", "p-mmse", "m-mmse"))
)
QUICK = [("downlink", "centralized", "p-rzf"), ("uplink", "distributed", "m-mmse")]


@pytest.fixture(scope="module")
def book(reference):
    return dict(np.load(reference / "uplink-cell-free" / "cellfree_small.npz"))


def from_book(book, link, processing, **others):
    arrays = {"error_covariance": book["error_covariance"], "beta": 10 ** (book["beta_db"] / 10), "noise": 1}
    arrays |= {"max_power": 100} if link == "uplink" else {"max_power": 200, "regularization": 0.01}
    arrays["bandwidth"] = 1 - book["pilots"] / book["coherence_block"]
    return mj.Problem.from_cell_free(
        book["estimate"], book["channel"], book["serves"], link=link, processing=processing, **arrays | others
    )


BOOK_SCHEMES = {
    "ul_central": ("uplink", "centralized"),
    "ul_local": ("uplink", "distributed"),
    "dl_central": ("downlink", "centralized"),
}


@pytest.mark.parametrize("name", BOOK_SCHEMES)
def test_gains_are_the_books(book, name):
    problem, noise = from_book(book, *BOOK_SCHEMES[name]), book[f"{name}_noise"]
    np.testing.assert_allclose(problem.gain, book[f"{name}_gain"] / noise[:, None], rtol=1e-8)
    np.testing.assert_allclose(problem.self_interference, book[f"{name}_self_interference"] / noise, rtol=1e-8)
    if name == "dl_central":
        np.testing.assert_allclose(problem.constraint_matrix, book["dl_central_constraint"], rtol=1e-8)


def test_fractional_powers_are_the_books(book):
    problem = from_book(book, "downlink", "centralized")
    for row, (exponent, share) in enumerate([(0.5, 1), (-0.5, 1), (0.5, 0.5), (-0.5, 0.5), (-0.5, 0)]):
        found = mj.solve(problem, solver="fractional", fractional_exponent=exponent, fractional_share_exponent=share)
        np.testing.assert_allclose(found.power, book["dl_central_fractional_power"][row], rtol=1e-8)
        np.testing.assert_allclose(found.rate, book["dl_central_fractional_se"][row], rtol=1e-8)
        assert found.status == mj.Status.FEASIBLE
    np.testing.assert_allclose(mj.solve(problem, solver="fractional").rate, book["se_dl_pmmse"], rtol=1e-8)


@pytest.mark.parametrize("name", ["ul_central", "ul_local"])
def test_the_books_fractional_uplink_has_combiners_for_its_powers(book, name):
    for row, exponent in enumerate([0.5, -0.5]):
        power = mj.solve(from_book(book, *BOOK_SCHEMES[name]), solver="fractional", fractional_exponent=exponent).power
        np.testing.assert_allclose(power, book["ul_fractional_power"][row], rtol=1e-8)
        again = from_book(book, *BOOK_SCHEMES[name], regularization=1 / power)
        np.testing.assert_allclose(mj.evaluate(again, power).rate, book[f"{name}_fractional_se"][row], rtol=1e-8)


@pytest.mark.slow
def test_the_distributed_downlink_is_the_books(book):
    for row, exponent in enumerate([0.5, -0.5]):
        problem = from_book(book, "downlink", "distributed", fractional_exponent=exponent)
        found = mj.solve(problem, solver="fractional")
        by_link = problem.constraint_matrix * found.power
        np.testing.assert_allclose(by_link, book["dl_local_fractional_power"][row], rtol=1e-8)
        np.testing.assert_allclose(found.rate, book["dl_local_fractional_se"][row], rtol=1e-8)
        other = mj.solve(problem, solver="fractional", fractional_exponent=-exponent)
        assert other.status == found.status == mj.Status.FEASIBLE and not np.allclose(other.power, found.power)


@pytest.mark.slow
def test_optimal_decoding_is_the_books(book):
    problem = from_book(book, "uplink", "distributed", precoder="m-mmse")
    np.testing.assert_allclose(mj.solve(problem, solver="equal").rate, book["se_ul_lmmse_opt"], rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("name", BOOK_SCHEMES)
def test_optima_are_the_best_known(book, name):
    problem = from_book(book, *BOOK_SCHEMES[name], power_control="per-stream")
    np.testing.assert_allclose(mj.solve(problem, "max-min").rate.min(), book[f"own_{name}_maxmin_se"], rtol=1e-6)
    assert mj.solve(problem, "sum-rate", starts=4).sum_rate >= (1 - 1e-3) * book[f"own_{name}_sum_se"]


def network(seed=0, draws=23, aps=5, users=4, antennas=2):
    """Unequal powers, an access point that serves nobody, users that share none, and draws that fill no whole batch."""
    random = np.random.default_rng(seed)

    def normal(*shape):
        return random.normal(size=shape) + 1j * random.normal(size=shape)

    beta = 10 ** random.uniform(-1, 1, (aps, users))
    estimate = np.sqrt(beta)[..., None] * normal(draws, aps, users, antennas)
    factor = 0.3 * normal(aps, users, antennas, antennas)
    channel = estimate + (factor @ normal(draws, aps, users, antennas, 1))[..., 0]
    serves = np.array([[1, 1, 0, 0], [1, 0, 0, 0], [0, 1, 1, 0], [0, 0, 1, 1], [0, 0, 0, 0]], bool)
    fields = {"error_covariance": oracle.outer(factor), "regularization": random.uniform(0.1, 1, users), "beta": beta}
    return (estimate, channel, serves), fields | {"noise": 1, "max_power": 2}


def check_against_oracle(link, processing, precoder):
    (estimate, channel, serves), fields = network()
    scheme = {"link": link, "processing": processing, "precoder": precoder}
    problem = mj.Problem.from_cell_free(estimate, channel, serves, **scheme, **fields)
    wanted = serves * np.sqrt(fields["beta"])
    link_power = wanted / np.maximum(wanted.sum(1, keepdims=True), 1e-300)
    arrays = estimate, channel, fields["error_covariance"], serves, 1 / fields["regularization"]
    for name, expected in oracle.fields(*arrays, **scheme, link_power=link_power).items():
        np.testing.assert_allclose(getattr(problem, name), expected, rtol=1e-10, err_msg=name)
    assert problem.max_power.shape == ((4,) if link == "uplink" else (5,))
    np.testing.assert_array_equal(problem.serves, serves)


@pytest.mark.parametrize(
    "scheme", [pytest.param(s, marks=[] if s in QUICK else pytest.mark.slow) for s in SCHEMES], ids="-".join
)
def test_gains_are_the_oracles(scheme):
    check_against_oracle(*scheme)


@pytest.mark.parametrize("processing", ["centralized", pytest.param("distributed", marks=pytest.mark.slow)])
def test_the_gpu_backend_gives_the_oracles_gains(gpu_backend, processing):
    check_against_oracle("uplink", processing, "p-mmse")


def test_a_batch_holds_each_drops_own_problem():
    drops = [network(seed) for seed in range(2)]
    arrays, fields = jax.tree.map(lambda *xs: np.stack(xs), *drops)
    batch = mj.Problem.from_cell_free(*arrays, precoder="p-rzf", **fields | {"noise": 1, "max_power": 2, "beta": None})
    alone = mj.Problem.from_cell_free(*drops[1][0], precoder="p-rzf", **drops[1][1])
    np.testing.assert_array_equal(batch[1].gain, alone.gain)
    np.testing.assert_allclose(batch.beta[:, :, 0], (abs(arrays[1]) ** 2).mean((1, 4)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("link", "processing", "solver"), [("downlink", "centralized", "auto"), ("uplink", "distributed", "fractional")]
)
def test_gradients_reach_the_channels(link, processing, solver):
    (estimate, channel, serves), fields = network()

    def worst_rate(scale):
        scheme = {"link": link, "processing": processing}
        problem = mj.Problem.from_cell_free(estimate * scale, channel * scale, serves, **scheme, **fields)
        return mj.solve(problem, "max-min", solver).rate.min()

    scale, step = np.ones((5, 4, 1)), 1e-4 * np.random.default_rng(1).normal(size=(5, 4, 1))
    with jax.enable_x64(True):
        slope = np.asarray(jax.jit(jax.grad(worst_rate))(jnp.asarray(scale)))
    np.testing.assert_allclose(
        (slope * step).sum(), (worst_rate(scale + step) - worst_rate(scale - step)) / 2, rtol=1e-4
    )


def test_a_user_with_no_channel_gets_no_gain():
    (estimate, channel, serves), fields = network()
    estimate[:, :, 3] = channel[:, :, 3] = 0
    problem = mj.Problem.from_cell_free(estimate, channel, serves, precoder="p-rzf", **fields)
    assert not problem.gain[3].any() and not problem.gain[:, 3].any() and (np.diag(problem.gain)[:3] > 0).all()
    np.testing.assert_allclose(problem.constraint_matrix.sum(0), 1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"serves": np.eye(5, 4, 1)}, "no access point in serves serves user 0"),
        ({"serves": 0.5}, "must be 0 or 1"),
        ({"serves": np.ones((4, 5))}, r"serves has shape \(4, 5\)"),
        ({"estimate": np.ones((5, 4, 2))}, r"\[..., draw, ap, user, antenna\]"),
        ({"channel": np.ones((22, 5, 4, 2))}, "channel has shape"),
        ({"channel": np.full((23, 5, 4, 2), np.nan)}, "finite"),
        ({"precoder": "zf"}, "unknown precoder 'zf'"),
        ({"processing": "local"}, "unknown processing"),
        ({"regularization": None}, "p-mmse needs regularization"),
        ({"regularization": 0}, "regularization.* must be above 0"),
        ({"error_covariance": -np.eye(2)}, "Hermitian and positive semidefinite"),
        ({"error_covariance": np.eye(3)}, "error_covariance must have shape"),
        ({"cell": [0, 0, 1, 1]}, "cell follows from"),
        ({"fractional_exponent": 1}, "only a distributed downlink"),
        ({"fractional_exponent": "half", "processing": "distributed"}, "must be a number or auto"),
    ],
)
def test_bad_input_is_refused_by_name(change, message):
    arrays, fields = network()
    with pytest.raises(mj.InputError, match=message):
        mj.Problem.from_cell_free(**dict(zip(("estimate", "channel", "serves"), arrays, strict=True)) | fields | change)
