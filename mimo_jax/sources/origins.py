"""SHIM"""

from typing import Any

from mimo_jax.channel.cellular import power_model
from mimo_jax.sources.fields import simplify as plain


def budget_at(point: Any) -> dict[str, float]:
    return power_model.budget_of(plain(point))
