"""Keys that follow from others, and how files record them."""

import math
import pickle
import tomllib

import pytest

import mimo_jax as mj
from mimo_jax.scenario.study import Study, from_toml, preset


def make_study(**keys):
    return Study().overridden(keys.items())


def make_point(**keys):
    return make_study(**keys).scenario.point(())


def test_the_gap_is_that_of_qam_unless_the_papers_is_asked_for():
    assert make_point().snr_gap == pytest.approx(-1.5 / math.log(0.005), rel=1e-15)
    assert preset("paper").scenario.point((0, 0)).snr_gap == pytest.approx(-2 / (3 * math.log(0.005)), rel=1e-15)


@pytest.mark.parametrize(
    ("keys", "bound", "scale"),
    [
        ({}, "triangle", "large-scale"),
        ({"estimator": "paper"}, "triangle", "large-scale"),
        ({"estimator": "mmse"}, "quantile", "outage"),
        ({"estimator": "ls", "link": "uplink", "bound": "auto", "uncertainty_scale": "auto"}, "quantile", "outage"),
        ({"estimator": "mmse", "bound": "exact"}, "exact", "outage"),
        ({"estimator": "mmse", "uncertainty": 0.02}, "triangle", "large-scale"),
        ({"estimator": "mmse", "uncertainty_scale": "outage"}, "triangle", "outage"),
        ({"estimator": "mmse", "rate_model": "hardening"}, "none", "large-scale"),
        ({"layout": "cell-free"}, "none", "large-scale"),
    ],
)
def test_the_bound_follows_the_law_of_the_error_unless_a_ball_is_asked_for(keys, bound, scale):
    point = make_point(**keys)
    assert (point.bound, point.uncertainty_scale) == (bound, scale)


def test_pilots_have_the_users_power_and_averaging_is_conditional_where_it_applies():
    assert (
        make_point(user_max_power=0.4).pilot_power == make_point(user_max_power=mj.each([0.1, 0.4])).pilot_power == 0.4
    )
    assert make_point(layout="cell-free", user_max_power=0.4).pilot_power == 0.4
    correlated = {"rate_model": "hardening", "fading": "local-scattering", "estimator": "ls"}
    assert make_point(**correlated).averaging == "conditional"
    for other in ({"estimator": "perfect"}, {"layout": "cell-free"}, {"precoder": abs}, {"fading": "iid"}):
        assert make_point(**correlated | other).averaging == "sampled"


def test_a_file_records_resolved_values_also_where_they_differ_between_points():
    text = make_study(antennas=[8, 16], estimator=["perfect", "mmse"], user_max_power=0.4).scenario.to_toml()
    table = tomllib.loads(text)
    assert (table["pilot_power"], table["averaging"], table["snr_gap"]) == (0.4, "sampled", make_point().snr_gap)
    assert table["resolved"]["bound"] == {"over": ["estimator"], "values": ["triangle", "quantile"]}
    assert from_toml(text).scenario.to_toml() == text


def test_a_stored_study_that_is_changed_resolves_its_keys_again():
    stored = from_toml(make_study().scenario.to_toml())
    changed = stored.overridden({"estimator": "mmse", "user_max_power": 0.4}.items())
    assert changed.scenario.point(()) == make_point(estimator="mmse", user_max_power=0.4)


def test_a_stored_default_holds_although_it_is_not_todays():
    point = from_toml('min_rate = 14e3\npilot_power = 10\nunstated = ["min_rate", "pilot_power"]').scenario.point(())
    assert (point.min_rate, point.pilot_power, point.stated) == (14e3, 10, frozenset())


def test_a_point_keeps_parameters_apart_from_its_attributes():
    point = pickle.loads(pickle.dumps(make_point(parameters={"items": 3, "stated": 4}, antennas=8)))
    assert (point["items"], point["stated"], dict(point.items())["antennas"]) == (3, 4, 8)
    assert "antennas" in point.stated
    with pytest.raises(AttributeError):
        point.antennas = 9
