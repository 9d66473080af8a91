"""The option `until`."""

import os
import re

import numpy as np
import pytest

import mimo_jax as mj
from mimo_jax.engine.until import Rounds
from tests.store.rigging import interrupt

KEYS = {"antennas": [50, 100], "trials": 1000, "starts": 1}


def half_widths(results):
    summary = mj.summarize(results)
    return summary.energy_efficiency_all_high / summary.energy_efficiency_all - 1


def count_computed(capsys):
    """Return the trials that runs have said they would compute since the last call."""
    return sum(int(count.replace(",", "")) for count in re.findall(r"Computing ([\d,]+)", capsys.readouterr().err))


def test_it_stops_when_every_interval_is_narrow_with_the_trials_of_a_plain_run(capsys):
    results = mj.sweep(until="1%", **KEYS)
    count = results.sizes["trial"]
    assert 0.008 < half_widths(results).max() <= 0.01 and 100 < count == results.attrs["trials"] < 1000
    assert count_computed(capsys) == 2 * count
    plain = mj.sweep(**KEYS).isel(trial=slice(count))
    np.testing.assert_allclose(results.energy_efficiency, plain.energy_efficiency, rtol=1e-6)


def test_failures_widen_the_interval_that_it_waits_for():
    results = mj.sweep(until="8%", **KEYS | {"antennas": 100, "min_rate": [4e5, 1e5]})
    assert 0.2 < mj.summarize(results).feasible_share[0] < 0.9 and 0.06 < half_widths(results).max() <= 0.08


def test_it_resumes_and_ends_at_the_same_count(tmp_path, monkeypatch, capsys):
    whole = mj.sweep(until=0.01, **KEYS)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Rounds, "is_last", interrupt)
        mj.sweep(until=0.01, out=tmp_path / "out.h5", **KEYS)
    assert not (tmp_path / "out.h5").exists()
    capsys.readouterr()
    mj.sweep(until=0.01, out=tmp_path / "out.h5", **KEYS)
    assert count_computed(capsys) == 2 * (whole.sizes["trial"] - 100) and os.listdir(tmp_path) == ["out.h5"]
    with mj.load(tmp_path / "out.h5") as resumed:
        np.testing.assert_allclose(resumed.true_rate, whole.true_rate, rtol=1e-6)
    # A looser demand on that file drops none of its trials.
    assert mj.sweep(tmp_path / "out.h5", until=0.5, **KEYS).sizes["trial"] == whole.sizes["trial"]
    assert not count_computed(capsys)


def test_it_says_what_it_could_not_reach():
    with pytest.warns(mj.ModelWarning, match=r"trials = 1,000 ended the run before 2 point.*antennas = 50 needs about"):
        assert mj.sweep(until=0.001, **KEYS).sizes["trial"] == 1000
    with pytest.warns(mj.ModelWarning, match="1 point.* no feasible trial"):
        assert mj.sweep(until=0.05, **KEYS | {"antennas": 100, "min_rate": [0, 1e9]}).sizes["trial"] == 100


@pytest.mark.parametrize(
    ("keys", "message"),
    [({"until": 0}, "above 0"), ({"until": 5}, "under 1"), ({"until": 0.01, "shard": "0/2"}, "cannot go with shard")],
)
def test_bad_demands_are_refused(keys, message):
    with pytest.raises(mj.InputError, match=message):
        mj.sweep(**keys)
