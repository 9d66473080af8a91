"""SHIM"""

# ruff: noqa
from typing import Any
from mimo_jax.scenario.functions import is_own
from mimo_jax.scenario.keys import EXTRA_KEYS, FIELD_KEYS
from mimo_jax.scenario.parameters import SCHEME

STATED, TOTAL_USERS = "keys that were set", "total_users"


def has_own_channel(point: Any) -> bool:
    return is_own(point["channel"])
