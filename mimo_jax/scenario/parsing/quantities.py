"""Numbers with units, as people write them. Arithmetic is decimal, so that 0.3 stays 0.3."""

import math
import re
import unicodedata
from decimal import Decimal, InvalidOperation
from typing import NamedTuple

from mimo_jax.core.errors import InputError


class Unit(NamedTuple):
    kind: str
    """The SI unit that it measures."""
    factor: Decimal = Decimal(1)
    decibels: bool = False


_PREFIXES = {
    "": 0,
    "k": 3,
    "K": 3,
    "M": 6,
    "G": 9,
    "g": 9,
    "T": 12,
    "m": -3,
    "u": -6,
    "μ": -6,
    "n": -9,
    "p": -12,
    "f": -15,
}
# Spellings of each kind, in lower case, and the prefixes that occur with it.
_KINDS = {
    "W": (("w", "watt", "watts"), "kKmuμnpf"),
    "bit/s": (("bit/s", "bits/s", "b/s", "bps", "bit/sec", "bits/sec"), "kKMGg"),
    "Hz": (("hz",), "kKMGg"),
    "m": (("m", "meter", "meters", "metre", "metres"), "kK"),
    "J": (("j", "joule", "joules"), "muμnpf"),
    "J/bit": (("j/bit", "j/b"), "muμnpf"),
    "flop/s/W": (("flops/w", "flop/s/w", "flop/j"), "kKMGgT"),
}
_WHOLE = {
    "dbm": Unit("W", Decimal("0.001"), decibels=True),
    "dbw": Unit("W", decibels=True),
    "db": Unit("dB"),
    "dbm/hz": Unit("dBm/Hz"),
    "deg": Unit("deg"),
    "degrees": Unit("deg"),
    "°": Unit("deg"),
    "%": Unit("1", Decimal("0.01")),
}
_NUMBER = re.compile(
    r"([+-]?(?:(?:\d+(?:_\d+)*\.?\d*|\.\d+)(?:[eE][+-]?\d{1,4})?|(?i:infinity|inf)))\s*(.*)",
    re.ASCII | re.DOTALL,
)


def tidy(text: str) -> str:
    """Text without the look-alikes that word processors put in."""
    # Compatibility folding would turn 10³ into 103, so superscripts and fractions are kept, and refused.
    folded = (c if unicodedata.category(c) == "No" else unicodedata.normalize("NFKC", c) for c in text)
    return "".join(folded).replace("\N{MINUS SIGN}", "-").strip()


def _unit(word: str, kind: str) -> Unit:
    spelled = word.replace(" ", "")
    if kind == "dBm/Hz" and spelled.lower() == "dbm":
        return Unit(kind)
    if spelled.lower() in _WHOLE:
        return _WHOLE[spelled.lower()]
    for found, (spellings, prefixes) in _KINDS.items():
        for prefix in ("", spelled[:1]):
            rest = spelled[len(prefix) :]
            if rest.lower() not in spellings or prefix not in _PREFIXES:
                continue
            if rest in ("B/s", "Bps"):
                raise InputError(f"{word!r} could mean bytes or bits; write {prefix}bit/s")
            if prefix in prefixes:
                return Unit(found, Decimal(10) ** _PREFIXES[prefix])
            if prefix in "mM" and prefix.swapcase() in prefixes:
                meant = prefix.swapcase() + found
                raise InputError(f"{word!r} is ambiguous, as m is milli and M is mega; write {meant} or plain {found}")
    raise InputError(f"unknown unit {word!r}; " + _expected(kind))


def _expected(kind: str) -> str:
    return "it takes a plain number" if kind == "1" else f"it takes {kind}"


def split(text: str, kind: str) -> tuple[Decimal, Unit | None]:
    """The number in `text` and its unit, which must measure `kind`."""
    match = _NUMBER.fullmatch(tidy(text))
    try:
        number = Decimal(match[1] if match else "")
    except InvalidOperation:
        raise InputError(f"{text!r} is not a number") from None
    assert match is not None
    if not match[2]:
        return number, None
    if match[2][0] in ",.0123456789":
        raise InputError(f"{text!r} is not one number; write decimals with a point, and no spaces or commas inside")
    unit = _unit(match[2], kind)
    if unit.kind != kind:
        raise InputError(f"{match[2]!r} is the wrong kind of unit; " + _expected(kind))
    return number, unit


def convert_to_si(number: Decimal, unit: Unit | None) -> Decimal:
    if unit is None:
        return number
    if not unit.decibels:
        return number * unit.factor
    if number > 3000:
        return Decimal(math.inf)
    return Decimal(10) ** (max(number, Decimal(-4000)) / 10) * unit.factor
