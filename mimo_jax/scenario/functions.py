"""A user's function, or given trials, as the value of a key. Files hold only its name."""

import itertools
import uuid
from collections.abc import Iterable, Mapping
from typing import Any

from mimo_jax.core.errors import InputError
from mimo_jax.core.wording import either
from mimo_jax.scenario.given import GivenTrials

CUSTOM, GIVEN = "custom:", "given:"
FUNCTION_KEYS = ("solver", "objective", "precoder", "channel", "transform")


def storable(name: object) -> str:
    """HDF5 can store neither a NUL nor half of a surrogate pair."""
    return str(name).replace("\0", "\\x00").encode(errors="backslashreplace").decode()


class CustomFunction(str):
    """A user's function. As text it is `custom:NAME`, and given trials are `given:NAME`."""

    function: Any
    use: str
    """Names this one use of the function, in every process, so that what is learnt of it outlives no sweep."""
    reads: tuple[str, ...] = ()
    """Of a channel: the keys that it was seen to read. Points that agree on them are put side by side."""
    bytes_a_link: float = 0
    """Of a channel: the memory that a draw needs, for each link and antenna."""

    @classmethod
    def of(cls, function: Any, text: str | None = None) -> "CustomFunction":
        if isinstance(function, GivenTrials):
            text = text or GIVEN + storable(function.name)
        name = getattr(getattr(function, "func", function), "__name__", type(function).__name__)
        value = cls(text or CUSTOM + storable(str(name).strip("<>")))
        value.function, value.use = function, uuid.uuid4().hex
        return value

    def __getstate__(self) -> dict[str, Any]:
        """Given trials stay with the process that reads them. A task carries its own piece of them."""
        return vars(self) | ({"function": None} if self.startswith(GIVEN) else {})


def is_own(value: Any) -> bool:
    """Whether a key's value is a user's function or trials, or the stored name of either."""
    return isinstance(value, str) and value.startswith((CUSTOM, GIVEN))


def own_values(point: Mapping[str, Any]) -> dict[str, str]:
    """Those of the point's keys that hold a user's function or trials."""
    return {name: point[name] for name in FUNCTION_KEYS if is_own(point.get(name))}


def require_function(value: str, name: str = "solver") -> None:
    """Refuse the stored name of a user's function where the function itself is needed."""
    if isinstance(value, CustomFunction) or not is_own(value):
        return
    if value.startswith(GIVEN):
        how = either("as in mimo-jax run FILE --scenario RESULTS.h5", "as channel=problem")
        raise InputError(f"these trials came from {value.removeprefix(GIVEN)}; give it again, {how}")
    how = either(f"--{name} module:function", f"{name}=function")
    anywhere = either("--function module:function", "functions=[function]")
    raise InputError(
        f"{name} {value} is someone's own function; give it again, as {how}, or under its name with {anywhere}"
    )


def told_apart(values: Iterable[Any]) -> list:
    """Number the user's functions that share a name, as lambdas do."""
    values = list(values)
    seen: dict[str, list[CustomFunction]] = {}
    names = set(values)
    for place, value in enumerate(values):
        if isinstance(value, CustomFunction):
            namesakes = seen.setdefault(value, [])
            same = next((other for other in namesakes if other.function == value.function), None)
            if same is None:
                free = (name for number in itertools.count(2) if (name := f"{value}-{number}") not in names)
                same = CustomFunction.of(value.function, next(free)) if namesakes else value
                namesakes.append(same)
                names.add(same)
            values[place] = same
    return values
