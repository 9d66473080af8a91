import tomllib

import pytest

import mimo_jax as mj
from mimo_jax.core.errors import InputError
from mimo_jax.scenario.keys import KEYS
from mimo_jax.scenario.review import review_scenario
from mimo_jax.scenario.study import PRESETS, Study, from_file, from_toml, preset

CLEAN = (
    'preset = "paper"\nantennas = [50, 100]\nuncertainty = 0.02\nmin_rate = 250e3\nbound = "triangle"\ntrials = 1000\n'
)
MESSY = """# étude
Preset = "Paper"
M = ["50", 100.0]
a =\u00a0"0.02"
MIN-RATE = "0.25 Mbps"
Bound = "TRIANGLE"
trials = 1e3
"""


def scenario(**keys):
    return Study().overridden(keys.items()).scenario


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_files_as_people_save_them(tmp_path, encoding):
    path = tmp_path / "mon étude.toml"
    path.write_bytes(MESSY.replace("\n", "\r\n").encode(encoding))
    assert from_file(path) == from_toml(CLEAN)


@pytest.mark.parametrize("encoding", ["cp1252", "utf-16-le"])
def test_another_encoding_gets_advice(tmp_path, encoding):
    (tmp_path / "a.toml").write_bytes(MESSY.encode(encoding))
    with pytest.raises(InputError, match="a.toml is not text in UTF-8; save it"):
        from_file(tmp_path / "a.toml")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("antennas = 1\nantennas = 2\n", "antennas is given twice"),
        ("antennas = 1\nM = 2", "antennas is given twice"),
        ("antenas = 1", "did you mean 'antennas'"),
        ("uncertainty = 0,01", "uncertainty = 0,01"),
        ("[network]\ncells = 3", "section"),
        ('preset = "papr"', "did you mean 'paper'"),
        ('scheduler = "local"', "cannot be set in a file"),
        ("trials = [1, 2]", "cannot be swept"),
        ('antennas = "1:1000"\nusers = "1:1000"', "over the limit"),
    ],
)
def test_bad_files_are_refused_by_name(text, message):
    with pytest.raises(InputError, match=message):
        from_toml(text)


@pytest.mark.parametrize("name", PRESETS)
def test_a_stored_scenario_has_every_key_and_gives_the_same_points(name):
    original = preset(name).scenario
    assert tomllib.loads(original.to_toml()).keys() - {"resolved"} == KEYS.keys() | {"unstated"}
    stored = from_toml(original.to_toml()).scenario
    review_scenario(stored)
    assert list(stored.points()) == list(original.points())


def test_dimensions_come_in_the_order_given():
    paper = preset("paper")
    assert list(paper.overridden([("a", [0]), ("M", [1])]).scenario.axes) == ["uncertainty", "antennas"]
    assert list(paper.overridden([("bound", ["none"]), ("M", [1])]).scenario.axes) == [
        "antennas",
        "uncertainty",
        "bound",
    ]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"min_distance": 600}, "min_distance.*cell_radius"),
        ({"precoder": "zf", "antennas": 4}, "precoder.*antennas"),
        ({"layout": "grid", "cells": 4, "pilot_reuse": 3}, "pilot_reuse.*layout"),
        ({"layout": "hex"}, "layout.*cells"),
        ({"rate_model": "hardening", "uncertainty": 0.01}, "hardening.*ball"),
        ({"rate_model": "hardening", "bound": "exact"}, "hardening.*ball"),
        ({"uncertainty_scale": "outage"}, "outage.*estimator"),
        ({"rate_model": "hardening", "realizations": 5}, "too few"),
        ({"coherence_block": 5}, "coherence_block"),
        ({"fixed_power": 0, "antenna_power": 0, "user_power": 0}, "circuit power"),
    ],
)
def test_combinations_without_meaning_are_refused(keys, message):
    with pytest.raises(InputError, match=message):
        review_scenario(scenario(**keys))


def test_hardening_ignores_the_default_ball():
    for models in ("hardening", ["instantaneous", "hardening"]):
        chosen = scenario(rate_model=models)
        review_scenario(chosen)
        assert list(chosen.points())[-1][1]["bound"] == "none"


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"angular_spread_deg": 5}, "angular_spread_deg has no effect"),
        ({"bound": "paper"}, "no guarantee"),
        ({"estimator": "mmse", "uncertainty": 0.01}, "does not follow the real estimation error"),
        ({"precoder": "zf", "antennas": [4, 8]}, "INVALID: antennas = 4"),
        ({"layout": "hex", "cells": 19, "wrap_around": True, "pilot_reuse": 3, "estimator": "mmse"}, "across the edge"),
    ],
)
def test_surprises_draw_a_warning(keys, message):
    with pytest.warns(mj.ModelWarning, match=message):
        review_scenario(scenario(**keys))
