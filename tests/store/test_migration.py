"""Files that releases wrote. `fixtures/0.1.0/summaries.json` holds what that release's `summarize` made of its own."""

import json
import math
import os
import shutil
import tomllib
from contextlib import closing
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr

import mimo_jax as mj
from mimo_jax.scenario.keys import KEYS
from mimo_jax.store.migration import migrate_scenario
from mimo_jax.store.reading import ResultsFile

FIXTURES = Path(__file__).parents[1] / "fixtures"
OLD = FIXTURES / "0.1.0"
SUMMARIES = json.loads((OLD / "summaries.json").read_text())
SWEEPS = ("default", "swept-ber", "shard-0", "hardening", "cell-free", "own-channel", "schemes")
LATER_DIGESTS = "consumed_power true_energy_efficiency true_sum_rate mean_user_rate jain_index served_share rate_sample"


def assert_summary_is_the_releases(results, name):
    summary = mj.summarize(results)
    # Which point is called best is a method of the summary, and no fact of the file.
    for variable in (variable for variable in SUMMARIES[name] if not variable.startswith("best_")):
        found = summary[variable]
        if variable == "rate_5th_percentile_low":  # the release wrote 0 for an end that few drops do not give
            found = found.where(found.notnull() | summary.rate_5th_percentile_high.isnull(), 0)
        np.testing.assert_allclose(found, SUMMARIES[name][variable], rtol=1e-9, err_msg=variable)


def read_points(path):
    with closing(ResultsFile(path)) as file:
        scenario = file.schema.study.scenario
    assert not scenario.meaningless
    return [point for _, point in scenario.points()]


def copy_shards():
    return [shutil.copy(OLD / f"shard-{index}.h5", f"{index}.h5") for index in range(2)]


@pytest.mark.parametrize("name", [*SWEEPS, "solve", "solve-sweep"])
def test_an_old_file_keeps_its_summary_and_can_be_drawn_and_exported(command, name):
    path = OLD / f"{name}.h5"
    with mj.load(path) as results:
        assert_summary_is_the_releases(results, name)
    assert command("plot", path, "-o", "x.png")[0] == 0
    assert command("export", path, "-o", "x.npz")[0] == 0
    with np.load("x.npz") as exported, h5py.File(path) as file:
        np.testing.assert_array_equal(exported["sum_rate"].ravel(), file["sum_rate"][...].ravel())
        assert json.loads(str(exported["settings"]))["starts"] == 1


@pytest.mark.parametrize("path", [FIXTURES / "format-1.h5", *(OLD / f"{name}.h5" for name in SWEEPS)], ids=str)
def test_an_old_file_opens_whole_and_means_the_same_through_xarray(path):
    with mj.load(path) as migrated, xr.open_dataset(path) as raw:
        xr.testing.assert_equal(migrated, raw)
        assert (raw.format_version, migrated.format_version, migrated.model_version) == (1, 2, 2)
        xr.testing.assert_equal(mj.summarize(raw), mj.summarize(migrated))
        assert raw.format_version == 1


def test_omitted_keys_get_the_defaults_of_their_time():
    for path in (FIXTURES / "format-1.h5", OLD / "default.h5"):
        with mj.load(path) as results:
            keys = tomllib.loads(results.scenario)
            assert keys.keys() == KEYS.keys() and (keys["averaging"], keys["snr_gap"]) == ("sampled", "paper")
            assert read_points(path)[0].snr_gap == pytest.approx(results.problem_snr_gap.values.flat[0], rel=1e-12)
    gaps = [point.snr_gap for point in read_points(OLD / "swept-ber.h5")]
    assert gaps == pytest.approx([-2 / (3 * math.log(5 * rate)) for rate in (1e-2, 1e-5)])
    assert tomllib.loads(migrate_scenario('snr_gap = ["auto"]'))["snr_gap"] == ["paper"]


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ('layout = "cell-free"', {"users": 40, "pilot_power": 0.1, "snr_gap": 1, "bound": "none"}),
        ('rate_model = "hardening"', {"uncertainty": 0, "bound": "none", "averaging": "sampled"}),
        ('rate_model = "hardening"\nbound = "paper"', {"uncertainty": 0.01, "bound": "paper"}),
        ('channel = "given:x"\nmin_rate = 3', {"uncertainty": 0, "bound": "triangle", "min_rate": 3, "starts": 1}),
    ],
)
def test_the_defaults_that_followed_from_other_keys_are_spelled_out(keys, expected):
    assert tomllib.loads(migrate_scenario(keys)).items() >= expected.items()


def test_hardening_beside_instantaneous_rates_still_has_no_ball():
    found = [(point.bound, point.uncertainty) for point in read_points(OLD / "hardening.h5")]
    assert found == [("triangle", 0.01), ("none", 0)]


def test_a_built_in_scheme_beside_a_users_channel_keeps_the_old_defaults():
    _, built_in, ideal = read_points(OLD / "schemes.h5")
    assert (built_in.snr_gap, ideal.snr_gap) == pytest.approx((-2 / (3 * math.log(5e-3)), 1))
    assert (built_in.min_rate, built_in.reference_gain_db, built_in.estimator) == (14e3, 0, "paper")


def test_the_keys_of_an_old_file_leave_a_users_problems_alone(command):
    def faded(key, point):
        return mj.Problem(gain=np.eye(4), noise=1, max_power=9, cell=[0, 0, 1, 1], circuit_power=3, min_rate=0.5)

    problem = mj.draw(OLD / "own-channel.h5", channel=faded, max_power=2)
    assert (problem.max_power == 2).all() and (problem.min_rate == 0.5).all() and (problem.snr_gap == 1).all()


def test_old_shards_merge_with_each_other_and_not_with_new_ones(command):
    shards = copy_shards()
    status, _, message = command("merge", *shards, "-o", "all.h5")
    assert status == 0 and "warning" not in message
    with mj.load("all.h5") as merged:
        assert_summary_is_the_releases(merged, "merged")
        assert (merged.format_version, merged.model_version) == (2, 2)
    assert "model_version 2" in command("run", "all.h5", "-o", "more.h5")[2]

    Path("study.toml").write_text(command("run", "1.h5", "--dry-run")[1], encoding="utf-8")
    assert command("run", "study.toml", "--per-user", "false", "--shard", "1/2", "-o", "new.h5")[0] == 0
    status, _, message = command("merge", "0.h5", "new.h5", "-o", "mixed.h5")
    assert status == 2 and "it differs in model_version;" in message
    # The keys that --dry-run wrote out describe the same trials.
    with mj.load("new.h5") as new, mj.load("1.h5") as old:
        np.testing.assert_allclose(new.energy_efficiency, old.energy_efficiency, rtol=0.02)


def test_shards_of_the_two_old_releases_merge_though_one_lacks_digests(command):
    shards = copy_shards()
    with h5py.File(shards[0], "r+") as file:
        del file.attrs["model_version"]
        for name in (*LATER_DIGESTS.split(), "stratum"):
            del file[name]
    assert command("summary", shards[0])[0] == 0 and command("merge", *shards, "-o", "all.h5")[0] == 0
    with mj.load("all.h5") as merged, mj.load(shards[1]) as second:
        assert merged.jain_index[:, :3].isnull().all() and merged.energy_efficiency.notnull().all()
        np.testing.assert_array_equal(merged.jain_index[:, 3:], second.jain_index)
    with h5py.File(shards[0], "r+") as file:
        del file["iterations"]
    assert "not a whole results file" in command("merge", *shards, "-o", "cut.h5")[2]


def test_the_wrong_points_of_model_version_1_are_named(command):
    shards = copy_shards()
    for path in shards:
        with h5py.File(path, "r+") as file:
            text = file.attrs["scenario"].replace('interference = "all"', 'interference = "other-pilots"')
            file.attrs["scenario"] = text.replace("pilot_reuse = 1", "pilot_reuse = 2")
    with h5py.File(shards[0], "r+") as file:
        del file.attrs["model_version"]
    with pytest.warns(mj.ModelWarning, match=r"2 point\(s\) of 0.h5 are wrong"):
        mj.load(shards[0]).close()
    assert command("summary", shards[0])[2].count("are wrong") == 1 and "wrong" not in command("summary", shards[1])[2]
    assert "differs in model_version" in command("merge", *shards, "-o", "all.h5")[2]


@pytest.mark.parametrize("words", ["-o new.h5", "--trials 12 -o new.h5", "-M 16 -o new.h5", "-o old.h5 --force"])
def test_extending_an_old_file_is_refused_by_name(command, words):
    shutil.copy(OLD / "default.h5", "old.h5")
    status, _, message = command("run", "old.h5", *words.split())
    assert status == 2 and "mimo-jax 0.1.0 made it with model_version 2" in message
    assert os.listdir() == ["old.h5"] and Path("old.h5").read_bytes() == (OLD / "default.h5").read_bytes()


@pytest.mark.parametrize("folder", ["unfinished-1.h5.parts", "unfinished-0.1.0.h5.parts"])
@pytest.mark.parametrize("words", ["run --trials 6 -o out.h5", "run --trials 6 -o out.h5 --force", "summary out.h5"])
def test_an_old_unfinished_run_is_refused_and_left_untouched(command, folder, words):
    def read_all(path):
        return {file.name: file.read_bytes() for file in Path(path).iterdir()}

    shutil.copytree(FIXTURES / folder, "out.h5.parts")
    status, _, message = command(*words.split())
    assert status == 2 and "unfinished run of mimo-jax 0.1.0" in message
    assert os.listdir() == ["out.h5.parts"] and read_all("out.h5.parts") == read_all(FIXTURES / folder)
