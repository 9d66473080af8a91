import pytest

from mimo_jax.core.errors import InputError, make_unknown_error
from mimo_jax.scenario.keys import KEYS, canonicalize


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("antenas", "antennas"),
        ("antena", "antennas"),
        ("ntennas", "antennas"),
        ("usres", "users"),
        ("max_powre", "max_power"),
        ("uncertainity", "uncertainty"),
        ("precodor", "precoder"),
    ],
)
def test_a_slip_gets_a_suggestion(typed, meant):
    with pytest.raises(InputError, match=f"did you mean '{meant}'"):
        canonicalize(typed)


@pytest.mark.parametrize(
    ("typed", "choices"),
    [
        *((typed, list(KEYS)) for typed in ("max_station_power", "min_power", "max_rate", "")),
        *((typed, KEYS["precoder"].choices) for typed in ("mr,zf", "mf")),
        ("nakagami", KEYS["fading"].choices),
    ],
)
def test_another_word_gets_the_choices(typed, choices):
    assert (
        str(make_unknown_error("word", typed, choices)) == f"unknown word {typed!r}. Choose from {', '.join(choices)}."
    )
