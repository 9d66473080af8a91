"""What a scenario key is, and how one value of it is read."""

import dataclasses
import functools
import math
import numbers
import re
from decimal import Decimal
from typing import Any

import numpy as np

from mimo_jax.core.errors import InputError, unknown
from mimo_jax.scenario.each import EACH_KEYS, Each, is_each, parse_each
from mimo_jax.scenario.functions import CUSTOM as CUSTOM
from mimo_jax.scenario.functions import FUNCTION_KEYS, CustomFunction, is_own
from mimo_jax.scenario.given import GivenTrials
from mimo_jax.scenario.parsing.quantities import in_si, split, tidy

_TRUTH = {
    "true": True,
    "yes": True,
    "on": True,
    "1": True,
    "false": False,
    "no": False,
    "off": False,
    "0": False,
}


@functools.lru_cache(1024)
def squeezed(word: str) -> str:
    return re.sub(r"[-_\s]", "", tidy(word).lower())


@dataclasses.dataclass(frozen=True)
class Key:
    name: str
    default: Any
    help: str
    unit: str = "1"
    low: float = 0
    high: float = math.inf
    ends: str = "[)"
    """Which of `low` and `high` are themselves allowed, in interval notation."""
    choices: tuple[str, ...] = ()
    """The allowed words; for a numeric key, those allowed beside numbers."""
    label: str = ""
    """How a plot names it."""
    number: type | None = None
    """The kind of number that it takes, where its default is a word."""

    @property
    def kind(self) -> type:
        return self.number or type(self.default)

    @property
    def shown_default(self) -> str:
        return f"{self.default:g}" if isinstance(self.default, float) else str(self.default).lower()

    @property
    def allowed(self) -> str:
        if self.kind is bool:
            return "true or false"
        if self.kind is str:
            return ", ".join(self.choices)
        low = f"{'at least' if self.ends[0] == '[' else 'above'} {self.low:g}"
        high = f" and {'at most' if self.ends[1] == ']' else 'under'} {self.high:,.15g}" if self.high < math.inf else ""
        extras = [*self.choices, *(["inf"] if self.high == math.inf and self.ends[1] == "]" else [])]
        return " or ".join([low + high, *extras])

    def parse(self, value: Any) -> Any:
        """One value of this key, checked, from a number, a word or text with a unit."""
        if isinstance(value, np.generic) or getattr(value, "shape", None) == ():
            value = value.item()
        if self.kind is bool:
            word = squeezed(str(value))
            if word not in _TRUTH:
                raise InputError(f"{self.name} must be true or false, not {value!r}")
            return _TRUTH[word]
        if isinstance(value, str):
            for choice in (value,) if value in self.choices else self.choices:
                if squeezed(choice) == squeezed(value):
                    return choice
            if self.kind is not str and is_each(value):
                if self.name not in EACH_KEYS:
                    raise InputError(f"{self.name} takes one value at a point; each is for {', '.join(EACH_KEYS)}")
                return self.parse_each(value)
        return self._word(value) if self.kind is str else self._number(value)

    def parse_each(self, text: str) -> Each:
        return parse_each(text, self.name, self.unit, self._number)

    def _word(self, value: Any) -> str:
        if self.name in FUNCTION_KEYS:
            if value is None and self.name in ("channel", "transform"):
                return self.default
            if callable(value) or (self.name == "channel" and isinstance(value, GivenTrials)):
                return CustomFunction.of(value)
            if is_own(value):
                return value
            if isinstance(value, str) and ":" in value:
                raise InputError(
                    f"{self.name} {value!r}: a {self.name} is imported only by the flag --{self.name} module:function"
                )
        raise unknown(self.name, value, self.choices)

    def _number(self, value: Any) -> float:
        if isinstance(value, str):
            try:
                value = in_si(*split(value, self.unit))
            except InputError as error:
                raise InputError(f"{self.name}: {error}") from None
        if isinstance(value, bool) or not isinstance(value, numbers.Real | Decimal):
            raise InputError(f"{self.name} must be a number, not {value!r:.60}")
        exact = Decimal(value) if isinstance(value, int | Decimal) else Decimal(float(value))
        number = float(exact) + 0.0  # without the sign of a negative zero
        above = number >= self.low if self.ends[0] == "[" else number > self.low
        below = number <= self.high if self.ends[1] == "]" else number < self.high
        if not (above and below):
            unit = "" if self.unit == "1" else f" {self.unit}"
            raise InputError(f"{self.name} must be {self.allowed}, not {number:.10g}{unit}")
        if self.kind is not int:
            return number
        if exact != exact.to_integral_value():
            raise InputError(f"{self.name} must be a whole number, not {number:.10g}")
        return int(exact)
