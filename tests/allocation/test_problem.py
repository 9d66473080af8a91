import dataclasses

import numpy as np
import pytest
import scipy.io

import mimo_jax as mj
from tests import oracle
from tests.cases import channels, uneven

BASE = {"gain": np.eye(2), "noise": 1, "max_power": 1, "circuit_power": 1}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"gain": np.ones((2, 3))}, r"gain must have shape"),
        ({"gain": [[1, 0], [np.nan, 1]]}, r"gain\[1, 0\] is nan"),
        ({"gain": -np.eye(2)}, r"gain\[0, 0\] is -1"),
        ({"gain": 1j * np.eye(2)}, "gain is complex"),
        ({"noise": 0}, "noise is 0"),
        ({"noise": [1, 1, 1]}, r"noise has shape \(3,\)"),
        ({"max_power": [1, 1], "cell": [0, 0]}, "max_power has shape"),
        ({"max_power": "1 W"}, "max_power must be a number"),
        ({"cell": [0, 0.5]}, "whole numbers"),
        ({"circuit_power": 0}, "circuit_power must be above 0"),
        ({"amplifier_efficiency": 2}, "at most 1"),
    ],
)
def test_bad_problems_are_refused_by_name(change, message):
    with pytest.raises(ValueError, match=message):
        mj.solve(mj.Problem(**BASE | change))


def test_bad_choices_and_powers_are_refused():
    problem = mj.Problem(**BASE)
    with pytest.raises(ValueError, match="did you mean 'sum-rate'"):
        mj.solve(problem, "sum-rat")
    with pytest.raises(ValueError, match="needs efficiency or sum-rate"):
        mj.solve(problem, "max-min", "subgradient")
    with pytest.raises(ValueError, match=r"power\[1\] is -1"):
        mj.evaluate(problem, [1, -1])
    with pytest.raises(dataclasses.FrozenInstanceError):
        problem.noise = 2


def test_batch_axes_broadcast_and_may_be_empty():
    base = uneven(4)
    problem = dataclasses.replace(base, min_rate=np.array([0, 0.1, 0.2])[:, None, None])
    solution = mj.solve(problem, starts=1)
    assert solution.power.shape == (3, 4, 6) and solution.status.shape == (3, 4)
    np.testing.assert_allclose(
        solution.power[1], mj.solve(dataclasses.replace(base, min_rate=0.1), starts=1).power, rtol=1e-9
    )
    assert mj.solve(uneven(0), starts=1).power.shape == (0, 6)
    judged = mj.evaluate(base, mj.solve(base, starts=1).power)
    assert set(judged.status) <= {mj.Status.FEASIBLE, mj.Status.INVALID}


@pytest.mark.parametrize(
    ("precoder", "bound"), [("mr", "paper"), ("zf", "none"), ("rzf", "triangle"), ("m-mmse", "triangle")]
)
def test_gains_from_channels_follow_their_formulas(precoder, bound):
    estimate, radius = channels(3), 0.2
    covariance = 0.1 * np.eye(4) * np.ones((2, 2, 2, 1, 1))
    problem = mj.Problem.from_channels(
        estimate,
        radius**2,
        precoder=precoder,
        bound=bound,
        regularization=0.3,
        error_covariance=covariance,
        noise=1,
        max_power=1,
    )
    beams = oracle.make_beams(precoder, estimate, 0.3, 0.4 * np.eye(4))
    size = np.abs(np.einsum("tbjm,tbckm->tckbj", beams.conj(), estimate)).reshape(3, 4, 4)
    own, cross = {
        "none": (size**2, size**2),
        "paper": (np.maximum(size**2 - radius**2, 0), size**2 + radius**2),
        "triangle": (np.maximum(size - radius, 0) ** 2, (size + radius) ** 2),
    }[bound]
    np.testing.assert_allclose(problem.gain, np.where(np.eye(4), own, cross), rtol=1e-9, atol=1e-20)
    assert problem.cell == (0, 0, 1, 1)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"estimate": channels(1)[:, :1]}, "as many stations as cells"),
        ({"estimate": channels(1, antennas=1), "precoder": "zf"}, "at least as many antennas"),
        ({"estimate": channels(1), "precoder": "rzf"}, "needs regularization"),
        ({"estimate": channels(1), "error_bound": -1}, "error_bound is -1"),
        ({"estimate": channels(1), "error_bound": np.ones(3)}, "error_bound has shape"),
        ({"estimate": channels(1), "bound": "exakt"}, "did you mean 'exact'"),
    ],
)
def test_bad_channels_are_refused(keys, message):
    with pytest.raises(ValueError, match=message):
        mj.Problem.from_channels(**keys, noise=1, max_power=1)


@pytest.mark.parametrize("precoder", ["mr", "zf", "rzf", "m-mmse"])
def test_the_textbooks_channels_give_its_rates(reference, precoder):
    book = scipy.io.loadmat(reference / "textbook" / "four_cells.mat")
    estimate, channel = (book[name].transpose(1, 4, 3, 2, 0) for name in ("Hhat", "H"))
    problem = mj.Problem.from_realizations(
        estimate,
        channel,
        precoder=precoder,
        regularization=0.01,
        error_covariance=book["C"].transpose(4, 3, 2, 0, 1),
        noise=1,
        max_power=300,
        bandwidth=1 - 3 / 200,
    )
    expected = book["SE_" + precoder.upper().replace("-", "")].T.ravel()
    np.testing.assert_allclose(mj.solve(problem, solver="equal").rate, expected, rtol=1e-8)
