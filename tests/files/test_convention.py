"""Beams that were made for y = Hx, where we write wᴴh."""

import numpy as np
import pytest

import mimo_jax as mj
from mimo_jax.phy.convention import fits_better_conjugated


def gaussian(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def make_beams(kind, h):
    """Beams for y = Hx, as [..., user, antenna]."""
    ridge = {"zf": 0, "rzf": 0.2, "mr": 1e12}[kind]
    return (h.conj().mT @ np.linalg.inv(h @ h.conj().mT + ridge * np.eye(h.shape[-2]))).mT


@pytest.mark.parametrize("kind", ["zf", "rzf", "mr"])
@pytest.mark.parametrize(("trials", "users", "antennas"), [(1, 4, 8), (1, 1, 4), (50, 2, 2), (3, 8, 64), (20, 4, 4)])
def test_only_beams_of_the_other_convention_fit_better_conjugated(kind, trials, users, antennas):
    for seed in range(10):
        h = 1e-6 * gaussian(np.random.default_rng(seed), trials, 1, users, antennas)
        beams = make_beams(kind, 1e6 * h)
        assert fits_better_conjugated(h[:, None], beams)
        assert not fits_better_conjugated(h[:, None], beams.conj())


@pytest.mark.parametrize(("users", "antennas"), [(1, 1), (1, 2), (2, 2), (3, 1), (4, 8), (8, 64)])
def test_beams_that_ignore_the_channel_are_never_refused(users, antennas):
    rng = np.random.default_rng(users + antennas)
    for trials in (1, 2, 30) * 60:
        h, beams = gaussian(rng, trials, 1, 1, users, antennas), gaussian(rng, 1, users, antennas)
        assert not fits_better_conjugated(h, beams)
    assert not fits_better_conjugated(h.real, make_beams("mr", h[:, 0].real))
    assert not fits_better_conjugated(0 * h, beams)


def test_from_channels_refuses_the_pseudo_inverse():
    h = gaussian(np.random.default_rng(0), 4, 8)
    with pytest.raises(mj.InputError, match=r'far better conjugated.*convention="Hx"'):
        mj.Problem.from_channels(h[None, None], beams=np.linalg.pinv(h).T[None], noise=1, max_power=1)


def test_a_sweep_refuses_it_from_a_precoder_a_beamformer_and_channels():
    h = gaussian(np.random.default_rng(0), 4, 1, 1, 4, 8)

    def invert(estimate):
        return np.linalg.pinv(np.asarray(estimate)).mT

    def design(channels, point):
        return invert(channels.estimate[0])

    cases = [({}, {"precoder": invert}), ({}, {"beamformer": design}), ({"beams": invert(h[:, 0])}, {})]
    for fields, keys in cases:
        with pytest.raises(mj.InputError, match="far better conjugated"):
            mj.sweep(mj.Channels(h, **fields), solver="equal", noise=1, **keys)
