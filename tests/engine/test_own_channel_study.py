from pathlib import Path

import pytest


@pytest.mark.slow
def test_the_study_of_aged_rician_fading_runs_in_small(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "experiments")
    monkeypatch.chdir(tmp_path)
    import own_channel

    summary = own_channel.main(trials=16, antennas=32)
    assert Path("out/figures/own_channel.png").stat().st_size > 10_000
    robust, trusting = (summary.sel(scheme=name) for name in ("Robust ZF", "Non-robust ZF"))
    assert (robust.below_promise_share < 0.05).all() and (trusting.below_promise_share > 0.5).all()
    # A stronger line of sight leaves less of the channel to age.
    assert robust.energy_efficiency[-1] > robust.energy_efficiency[0]
