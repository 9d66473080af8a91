"""Schemes, parameters and values for each user, as they are typed and as files hold them."""

import numpy as np
import pytest

import mimo_jax as mj
from mimo_jax.scenario.each import spread_over_users
from mimo_jax.scenario.keys import KEYS
from mimo_jax.scenario.parameters import parse_parameter_text
from mimo_jax.scenario.review import review_scenario
from mimo_jax.scenario.settings import parse_setting
from mimo_jax.scenario.study import Study, from_toml


def scenario_of(**keys):
    return Study().overridden(keys.items()).scenario


def test_a_scenario_with_everything_of_ones_own_is_read_back_from_its_text():
    scenario = scenario_of(
        parameters={"k": [0, 3], "model": ["a, b", "c"], "on": True, "shares": mj.each([1, 2])},
        max_power=[1, mj.each([1, 2, 3])],
        schemes={'A "b".c': lambda problem: 0, "D": {"solver": lambda problem: 1, "on": False}, "Plain": {}},
        channel=lambda key, point: None,
    )
    again = from_toml(scenario.to_toml()).scenario
    assert list(again.axes) == ["k", "model", "max_power", "scheme"]
    assert list(again.points()) == list(scenario.points()) and again.to_toml() == scenario.to_toml()
    assert list(map(str, again.values("solver"))) == ["custom:lambda", "custom:lambda-2", "auto"]
    assert "min_rate" not in again.settings and again.values("channel")[0].value is None


@pytest.mark.parametrize(
    "given", [mj.each([0.1, 1, 10]), mj.each(np.array([0.1, 1, 10])), "each:20:10:40dBm", "Each(100 mW, 1 W, 10 W)"]
)
def test_each_has_one_value_however_it_is_spelled(given):
    assert parse_setting(KEYS["max_power"], given)[:2] == ((mj.each([0.1, 1, 10]),), False)
    assert from_toml("max_power = {each = [0.1, 1, 10]}").scenario.values("max_power") == (mj.each([0.1, 1, 10]),)


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ([1, 2], [1, 1, 1, 2, 2, 2]),
        ([1, 2, 3], [1, 2, 3, 1, 2, 3]),
        ([[1, 2, 3], [4, 5, 6]], [1, 2, 3, 4, 5, 6]),
        (range(6), range(6)),
    ],
)
def test_each_goes_to_cells_or_users_by_its_length(values, expected):
    given = KEYS["weight"].parse(mj.each(values))
    assert list(spread_over_users("weight", given, np.arange(6).reshape(2, 3))) == list(expected)


def test_a_flag_gives_a_parameter_numbers_words_or_truth_values():
    texts = ("0,3,10", "0:0.5:1", "2", "los,nlos", "true,false", "-1e-3", "3gpp")
    found = [[0, 3, 10], [0.0, 0.5, 1.0], 2, ["los", "nlos"], [True, False], -0.001, "3gpp"]
    assert repr(list(map(parse_parameter_text, texts))) == repr(found)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"parameters": {"max_power": [1]}}, "name of the setting max_power"),
        ({"parameters": {"a b": [1]}}, "letters, digits"),
        ({"parameters": {"k": [1, "x"]}}, "mixes kinds"),
        ({"parameters": {"k": [[1, 2]]}}, "takes numbers"),
        ({"parameters": {"k": []}}, "empty list"),
        ({"schemes": {"A": {"bound": ["none", "paper"]}}}, "scheme 'A': bound has 2 values"),
        ({"schemes": {"A": {"trials": 5}}}, "scheme 'A': unknown key"),
        ({"schemes": ["equal"]}, "must map names"),
        ({"antennas": mj.each([1, 2])}, "each is for max_power"),
        ({"max_power": mj.each([1, -2, 3])}, "max_power must be above 0"),
        ({"max_power": mj.each([1, 2])}, "2 values for 3 cells"),
        ({"users": 3, "weight": mj.each([1, 2, 3])}, "for each cell or for each user"),
        ({"noise": 1}, "only with your own channels"),
        ({"channel": "module:function"}, "imported only by the flag"),
        ({"functions": [len]}, "no key or scheme"),
    ],
)
def test_bad_input_is_refused_by_name(keys, message):
    with pytest.raises(mj.InputError, match=message):
        review_scenario(scenario_of(**keys))
