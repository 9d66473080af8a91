"""A user's function, solver or trials as the value of a key. Files hold only its label."""

import dataclasses
import inspect
import itertools
import uuid
from collections.abc import Iterable
from typing import Any, NamedTuple

from mimo_jax.core.errors import InputError
from mimo_jax.core.wording import choose_wording

CUSTOM, GIVEN = "custom:", "given:"


def make_storable(name: object) -> str:
    """Return the name with escapes for what HDF5 cannot store: a NUL, and half of a surrogate pair."""
    return str(name).replace("\0", "\\x00").encode(errors="backslashreplace").decode()


class ChannelTraits(NamedTuple):
    """What a sweep learns of a user's channel function or trials before it starts."""

    reads: tuple[str, ...] = ()
    """The keys that it reads. Points that agree on them are put side by side."""
    bytes_a_link: float = 0
    """The memory that a draw needs, for each link and antenna."""
    has_vectors: bool = False
    """Whether it gives channel vectors, of which the keys make the problem. If not, it gives problems."""
    has_estimate: bool = True
    """Whether it gives the estimates too. If not, the key `estimator` makes them."""
    has_error_law: bool = False
    has_error_bound: bool = False
    has_beams: bool = False
    bound: str | None = None
    """The bound under which its problems were made, if it gives problems."""
    has_truth: bool = True
    """Whether it gives the true channels, or problems whose true gains are known."""


@dataclasses.dataclass(eq=False)
class Custom:
    """A user's own value of a key. Two are equal if their labels are, which is all that a file can tell."""

    label: str
    """It is `custom:NAME`, or `given:NAME` for trials."""
    value: Any = None
    """The function, the instance or the `GivenTrials`. It is None if a file has only named it."""
    traits: ChannelTraits = ChannelTraits()
    use: str = dataclasses.field(default_factory=lambda: uuid.uuid4().hex)
    """This names one use of the value in every process, so that what is learnt of it outlives no sweep."""

    @classmethod
    def wrap(cls, value: Any) -> "Custom":
        """Return a function or an instance under its own name, or that of its class."""
        name = getattr(getattr(value, "func", value), "__name__", type(value).__name__)
        return cls(CUSTOM + make_storable(str(name).strip("<>")), value)

    @property
    def name(self) -> str:
        return self.label.partition(":")[2]

    @property
    def is_given(self) -> bool:
        return self.label.startswith(GIVEN)

    def __str__(self) -> str:
        return self.label

    def __eq__(self, other: object) -> bool:
        return self.label == (other.label if isinstance(other, Custom) else other)

    def __hash__(self) -> int:
        return hash(self.label)

    def __getstate__(self) -> dict[str, Any]:
        """Given trials stay with the process that reads them. A task carries its own piece of them."""
        return vars(self) | {"value": None} if self.is_given else vars(self)


def is_label(text: Any) -> bool:
    """Return whether this is the text under which a file holds a `Custom`."""
    return isinstance(text, str) and text.startswith((CUSTOM, GIVEN))


def is_function(value: Any) -> bool:
    """Return whether a key's value is a user's function, as opposed to a word, an instance or trials."""
    return isinstance(value, Custom) and callable(value.value)


def require_value(value: Any, key: str) -> None:
    """Refuse the stored label of a user's function or trials where the thing itself is needed."""
    if not isinstance(value, Custom) or value.value is not None:
        return
    if value.is_given:
        how = choose_wording("as in mimo-jax run FILE --scenario RESULTS.h5", "as channel=problem")
        raise InputError(f"these trials came from {value.name}; give it again, {how}")
    how = choose_wording(f"--{key} module:function", f"{key}=function")
    anywhere = choose_wording("--function module:function", "functions=[function]")
    raise InputError(
        f"{key} {value} is someone's own function; give it again, as {how}, or under its name with {anywhere}"
    )


def _is_same(first: Any, second: Any) -> bool:
    """Compare by identity, as two solvers may be equal but for attributes. A method is a new object at each access."""
    return first is second or (inspect.ismethod(first) and first == second)


def number_namesakes(values: Iterable[Any]) -> list:
    """Return the values with a number on each user's function whose name another has taken, as with lambdas."""
    values = list(values)
    seen: dict[str, list[Custom]] = {}
    labels = set(map(str, values))
    for place, value in enumerate(values):
        if not isinstance(value, Custom) or value.value is None:
            continue
        namesakes = seen.setdefault(value.label, [])
        same = next((other for other in namesakes if _is_same(other.value, value.value)), None)
        if same is None:
            free = (label for number in itertools.count(2) if (label := f"{value}-{number}") not in labels)
            same = Custom(next(free), value.value) if namesakes else value
            namesakes.append(same)
            labels.add(same.label)
        values[place] = same
    return values
