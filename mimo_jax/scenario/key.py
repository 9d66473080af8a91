"""What a scenario key is, and how one value of it is read."""

import dataclasses
import functools
import math
import numbers
import re
from collections.abc import Callable
from decimal import Decimal
from typing import Any

import numpy as np

from mimo_jax.core.errors import InputError, unknown
from mimo_jax.core.wording import either
from mimo_jax.scenario.quantities import in_si, split, tidy

CUSTOM = "custom:"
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


class CustomSolver(str):
    """A user's solver. As text it is `custom:NAME`, which is what files store."""

    function: Callable

    @classmethod
    def of(cls, function: Callable) -> "CustomSolver":
        name = getattr(getattr(function, "func", function), "__name__", type(function).__name__)
        # HDF5 can store neither a NUL nor half of a surrogate pair.
        name = str(name).strip("<>").replace("\0", "\\x00").encode(errors="backslashreplace").decode()
        solver = cls(CUSTOM + name)
        solver.function = function
        return solver


def require_function(solver: str) -> None:
    """Refuse the stored name of a user's solver where the function itself is needed."""
    if solver.startswith(CUSTOM) and not isinstance(solver, CustomSolver):
        how = either("--solver module:function", "solver=function")
        raise InputError(f"solver {solver} is someone's own function; give it again, as {how}")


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
            for choice in self.choices:
                if squeezed(choice) == squeezed(value):
                    return choice
        return self._word(value) if self.kind is str else self._number(value)

    def _word(self, value: Any) -> str:
        if self.name == "solver" and callable(value):
            return CustomSolver.of(value)
        if self.name == "solver" and isinstance(value, str) and value.startswith(CUSTOM):
            return value
        if self.name == "solver" and ":" in str(value):
            raise InputError(f"solver {value!r}: a solver is imported only by the flag --solver module:function")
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
