"""Finding a solver or a scheme by name among those of some results. A user's name may hold commas too."""

from collections.abc import Sequence

from mimo_jax.scenario.key import Key
from mimo_jax.scenario.keys import KEYS
from mimo_jax.scenario.parsing.quantities import tidy


def find_held_name(text: str, held: Sequence[str]) -> str | None:
    """The name in `held` that is `text`, or else the only one that differs from it by look-alikes and outer spaces."""
    if text in held:
        return text
    alike = [name for name in held if tidy(name) == tidy(text)]
    return alike[0] if len(alike) == 1 else None


def split_names(text: str, held: Sequence[str], key: Key = KEYS["solver"]) -> list[str]:
    """The names of a comma-separated list. A comma belongs to a name wherever that gives one of `held`."""
    if text in held:
        return [text]
    pieces = (text[1:-1] if text[:1] + text[-1:] == "[]" else text).split(",")
    names: list[str] = []
    while pieces:
        for count in range(len(pieces), 0, -1):
            if name := find_held_name(",".join(pieces[:count]).lstrip(), held):
                break
        if name or pieces[0].strip() or not names:
            names.append(name or key.parse(pieces[0].strip()))
        pieces = pieces[count:]
    return list(dict.fromkeys(names))
