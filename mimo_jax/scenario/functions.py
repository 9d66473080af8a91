"""SHIM"""

# ruff: noqa
from typing import Any
from mimo_jax.scenario.custom import CUSTOM, GIVEN, Custom, is_label
from mimo_jax.scenario.custom import Custom as CustomFunction
from mimo_jax.scenario.custom import require_value
from mimo_jax.scenario.keys import CUSTOM_KEYS as FUNCTION_KEYS


def is_own(value: Any) -> bool:
    return isinstance(value, Custom) or is_label(value)


def own_values(point: Any) -> dict:
    return {name: point[name] for name in FUNCTION_KEYS if is_own(point.get(name))}


def require_function(value: Any, name: str = "solver") -> None:
    require_value(value, name)
