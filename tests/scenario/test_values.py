import contextlib
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mimo_jax as mj
from mimo_jax.core.errors import InputError
from mimo_jax.scenario.keys import KEYS
from mimo_jax.scenario.settings import parse_setting


def values(name, given):
    return parse_setting(KEYS[name], given).values


@pytest.mark.parametrize(
    ("name", "spellings", "expected"),
    [
        (
            "min_rate",
            ["250kbps", "250 kbit/s", "250 kb/s", "0.25 Mbps", "250 Kbps", "2.5e5", "250_000", "250\u00a0kbit/s"],
            [250e3],
        ),
        ("max_power", ["30dBm", "30 dbm", "0 dBW", "1000mW", "1 w", "1e6 µW", "1e6 uW", 1, np.float32(1)], [1]),
        ("noise_density_dbm", ["\u2212174", "-174 dBm/Hz", "-174dBm"], [-174]),
        ("bandwidth", ["180 kHz", "0.18MHz", "180khz"], [180e3]),
        ("cell_radius", ["0.5km", "500 m"], [500]),
        ("traffic_power", ["1.15 nJ/bit"], [1.15e-9]),
        ("outage", ["1%", "1 %"], [0.01]),
        ("antennas", ["1e3", "1000.0", 1e3, np.int64(1000)], [1000]),
        (
            "antennas",
            [
                "20:10:50",
                "20,30,...,50",
                "20, 30, …, 50",
                "[20,30,40,50]",
                "20:10:55",
                range(20, 60, 10),
                ["20:10:40", 50],
            ],
            [20, 30, 40, 50],
        ),
        ("antennas", ["50,100", "50:50:100"], [50, 100]),
        ("users", ["3:5", "3,4,...,5"], [3, 4, 5]),
        ("uncertainty", ["0:0.1:0.3", "0,0.1,...,0.3", "0,0.1,0.2,0.3"], [0, 0.1, 0.2, 0.3]),
        ("uncertainty", ["0.2:-0.1:0"], [0.2, 0.1, 0]),
        (
            "max_power",
            ["-10:20:30dBm", "-10dBm:20:30dBm", "-10,10,30 dBm", "0.1mW,10mW,1W", ["-10dBm", 0.01, "1 W"]],
            [1e-4, 0.01, 1],
        ),
        ("min_rate", ["0,250kbps", "0,250000", "0,0.25Mbps"], [0, 250e3]),
        ("coherence_block", ["inf", math.inf], [math.inf]),
        ("objective", ["Sum_Rate", "SUM-RATE", "sum rate"], ["sum-rate"]),
        ("wrap_around", ["false,True", [False, 1]], [False, True]),
    ],
)
def test_spellings_of_one_value_agree(name, spellings, expected):
    for spelling in spellings:
        assert list(values(name, spelling)) == expected, spelling


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("max_power", "100 MW", "ambiguous"),
        ("min_rate", "1 mbps", "ambiguous"),
        ("min_rate", "1 MB/s", "bytes or bits"),
        ("uncertainty", "0,01", "ambiguous"),
        ("uncertainty", "0,5", "ambiguous"),
        ("max_power", "1,5 W", "ambiguous"),
        ("min_rate", "250,000", "ambiguous"),
        ("antennas", "1,024", "ambiguous"),
        ("max_power", "180 kHz", "wrong kind"),
        ("max_power", "30 dB", "wrong kind"),
        ("max_power", "1W,2", "only some"),
        ("max_power", "0dBm:1W:2W", "mixes decibels"),
        ("max_power", -1, "above 0"),
        ("antennas", "20:200:10", "as in 20:10:200"),
        ("antennas", "20:0:30", "not 0"),
        ("antennas", "20,30,...,55", "do not land"),
        ("antennas", "1:1e9", "more than"),
        ("antennas", 2.5, "whole number"),
        ("antennas", "10³", "unknown unit"),
        ("antennas", True, "must be a number"),
        ("antennas", [], "empty"),
        ("antennas", 10**400, "at most"),
        ("uncertainty", math.nan, "at least 0"),
        ("bound", "triangel", "did you mean 'triangle'"),
        ("solver", "os:getcwd", "only by the flag"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_refused_by_name(name, text, message):
    with pytest.raises(InputError, match=f"{name}.*{message}"):
        values(name, text)


def test_repeats_run_once_and_order_is_kept():
    with pytest.warns(mj.ModelWarning, match="more than once"):
        assert values("antennas", "100,50,100") == (100, 50)


PIECES = st.sampled_from(
    [
        *"0123456789.,:-+e _[]%",
        "...",
        "inf",
        "nan",
        "dBm",
        "W",
        "mW",
        "k",
        "bps",
        "1e9999",
        "1e-9999",
        "\u0663",
        "\n",
        "auto",
    ]
)


@pytest.mark.filterwarnings("ignore:.*more than once")
@settings(max_examples=3000)
@given(
    st.sampled_from(["max_power", "antennas", "min_rate", "coherence_block", "snr_gap", "bound"]),
    st.lists(PIECES, max_size=12).map("".join) | st.text(max_size=8),
)
def test_any_text_is_understood_or_refused(name, text):
    with contextlib.suppress(InputError):
        parsed = values(name, text)
        assert parsed and values(name, list(parsed)) == parsed


@given(st.integers(0, 999), st.integers(1, 99), st.integers(1, 40))
def test_ranges_step_in_decimal(start, step, count):
    expected = tuple((start + step * i) / 1000 for i in range(count + 1))
    assert values("uncertainty", f"{start / 1000}:{step / 1000}:{expected[-1]}") == expected
