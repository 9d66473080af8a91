"""What a scenario key is, and how one value of it is read."""

import dataclasses
import enum
import functools
import math
import numbers
import re
from collections.abc import Callable
from decimal import Decimal
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np

from mimo_jax.core.errors import InputError, make_unknown_error
from mimo_jax.scenario.custom import GIVEN, Custom, is_label, make_storable
from mimo_jax.scenario.each import Each, is_each, parse_each
from mimo_jax.scenario.given import GivenTrials
from mimo_jax.scenario.parsing.quantities import convert_to_si, split, tidy

if TYPE_CHECKING:
    from mimo_jax.scenario.point import Point

_TRUTH = dict.fromkeys(("true", "yes", "on", "1"), True) | dict.fromkeys(("false", "no", "off", "0"), False)


@functools.lru_cache(1024)
def squeeze(word: str) -> str:
    """Return the word in lower case, without dashes, underscores and spaces."""
    return re.sub(r"[-_\s]", "", tidy(word).lower())


class Stage(enum.IntEnum):
    """The last step that reads a key, on the way from a network to its powers. A source may skip the first steps."""

    NETWORK = enum.auto()
    """Drawing a built-in network and its channels."""
    VECTORS = enum.auto()
    """Making a problem of channel vectors, be they drawn or the user's."""
    PROBLEM = enum.auto()
    """The key is a field of `Problem`, so it can also replace that of the user's own problems."""
    ALLOCATION = enum.auto()
    """Changing or solving the problem, wherever it came from."""


class Needs(NamedTuple):
    """What it takes for a key to have an effect, if only some models read it."""

    holds: Callable[["Point"], bool]
    text: str
    instead: str | None = None
    """The key that does its job in the models that ignore it."""


@dataclasses.dataclass(frozen=True)
class Key:
    """All that is known of a key. Flags, files, checks and the manual's table are made from this."""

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
    """The kind of number that it takes, where its default is a word or None."""
    stage: Stage = Stage.NETWORK
    needs: Needs | None = None
    rule: Callable[["Point"], Any] | None = None
    """It gives the key's value from the others, where the key is not stated or is `auto`."""
    each: Literal["user", "cell"] | None = None
    """What it may take one value for each of."""
    accepts: Callable[[Any], bool] | None = None
    """It tells the functions and objects of the user's that the key takes beside its words."""
    replaces: str | None = None
    """It is set on a key that goes only with the user's own channels, and names the built-in models' keys for that."""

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
        """Return one value of this key, checked, from a number, a word, text with a unit or the user's own object."""
        if self.accepts and (custom := self._parse_custom(value)):
            return custom
        if isinstance(value, np.generic) or getattr(value, "shape", None) == ():
            value = value.item()
        if self.kind is bool:
            word = squeeze(str(value))
            if word not in _TRUTH:
                raise InputError(f"{self.name} must be true or false, not {value!r}")
            return _TRUTH[word]
        if isinstance(value, str):
            for choice in (value,) if value in self.choices else self.choices:
                if squeeze(choice) == squeeze(value):
                    return choice
        if self.kind is str:
            raise make_unknown_error(self.name, value, self.choices)
        if not is_each(value):
            return self._parse_number(value)
        if not self.each:
            raise InputError(
                f"{self.name} takes one value at a point; each is for max_power and the keys of users, such as min_rate"
            )
        return self.parse_each(value)

    def parse_each(self, given: Each | str) -> Each:
        return parse_each(given, self.name, self.unit, self._parse_number)

    def _parse_custom(self, value: Any) -> Any:
        """Return the `Custom` that `value` stands for, or None if it is no such thing."""
        assert self.accepts is not None
        if value is None and len(self.choices) == 1:
            return self.default
        if isinstance(value, Custom):
            return value
        if self.accepts(value):
            is_given = isinstance(value, GivenTrials)
            return Custom(GIVEN + make_storable(value.name), value) if is_given else Custom.wrap(value)
        if is_label(value):
            return Custom(value)
        if isinstance(value, str) and ":" in value:
            raise InputError(
                f"{self.name} {value!r}: a {self.name} is imported only by the flag --{self.name} module:function"
            )
        return None

    def _parse_number(self, value: Any) -> float:
        if isinstance(value, str):
            try:
                value = convert_to_si(*split(value, self.unit))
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
