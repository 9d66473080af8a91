"""Lists and ranges in text: `0,0.01,0.02`, `20,30,...,200` and MATLAB's `20:10:200`."""

import re
from decimal import Decimal
from typing import NamedTuple

from mimo_jax.core.errors import InputError
from mimo_jax.scenario.parsing.quantities import Unit, convert_to_si, split, tidy

MOST_VALUES = 100_000
# 0,01 and 1,024; a lone 0,5; a lone 1,5 W
_DECIMAL_COMMA = re.compile(r"(?<![\d.]),0\d|\d,0\d|^[+-]?0,[1-9]\d*\s*[^\d\s,.:]*$|^[+-]?\d+,[1-9]\s*[^\d\s,.:]+$")


class Expansion(NamedTuple):
    values: list[Decimal]
    """In SI units."""
    is_list: bool
    in_decibels: bool


def split_list(text: str) -> tuple[list[str], bool]:
    """The comma-separated items of `text`, and whether it was written as a list."""
    text = tidy(text)
    bracketed = text[:1] == "[" and text[-1:] == "]"
    items = [item.strip() for item in (text[1:-1] if bracketed else text).split(",")]
    is_list = bracketed or len(items) > 1
    if len(items) > 1 and not items[-1]:
        items.pop()
    if not all(items):
        raise InputError(f"{text!r} has an empty value")
    return items, is_list


def _expand_steps(start: Decimal, step: Decimal, stop: Decimal, text: str) -> list[Decimal]:
    if not all(x.is_finite() for x in (start, step, stop)) or step == 0:
        raise InputError(f"the range {text!r} needs finite ends and a step that is not 0")
    span = stop - start
    if span and (abs(step) > abs(span) or span * step < 0):
        swapped = stop and (step - start) / stop >= 1
        hint = (
            f"{start:f}:{stop:f}:{step:f}"
            if swapped
            else f"{start:f}:{abs(step).min(abs(span)).copy_sign(span):f}:{stop:f}"
        )
        raise InputError(f"the step of {text!r} does not fit its span; a range is start:step:end, as in {hint:.80}")
    if span / step >= MOST_VALUES:
        raise InputError(f"the range {text!r} has more than {MOST_VALUES:,} values")
    return [start + count * step for count in range(int(span / step) + 1)]


def _unify_units(parts: list[tuple[Decimal, Unit | None]], text: str) -> tuple[list[Decimal], Unit | None]:
    """The numbers of a range on the scale that it steps in."""
    units = {unit for _, unit in parts}
    if len(units) == 1:
        return [number for number, _ in parts], units.pop()
    if any(unit and unit.decibels for unit in units):
        raise InputError(f"the range {text!r} mixes decibels with other units")
    return [convert_to_si(*part) for part in parts], None


def _parse(words: list[str], kind: str, text: str) -> list[tuple[Decimal, Unit | None]]:
    """A unit that stands only at the end, or only on both ends of a range, belongs to every number."""
    parts = [split(word, kind) for word in words]
    units = {unit for _, unit in parts if unit}
    bare = [number for number, unit in parts if unit is None]
    if len(units) == 1 and parts[-1][1]:
        return [(number, parts[-1][1]) for number, _ in parts]
    if units and any(bare):
        raise InputError(f"only some numbers in {text!r} have a unit; give each one, or the last alone")
    return parts


def expand(text: str, kind: str, whole: bool = False) -> Expansion:
    """The numbers that `text` stands for. `whole` says that they count things, so no comma is a decimal one."""
    items, is_list = split_list(text)
    suspect = _DECIMAL_COMMA.search(tidy(text))
    if suspect and (not whole or ",0" in suspect[0]) and not _is_plain_pair(items, kind):
        raise InputError(
            f"the comma in {text!r} is ambiguous; write decimals with a point, no thousands separator, "
            "and a space after each comma of a list"
        )
    groups = [item.split(":") for item in items if item != "..."]
    parts = iter(_parse([word for group in groups for word in group], kind, text))
    parsed = iter([[next(parts) for _ in group] for group in groups])
    entries = [[] if item == "..." else next(parsed) for item in items]

    values: list[Decimal] = []
    for place, entry in enumerate(entries):
        if len(entry) == 1:
            values.append(convert_to_si(*entry[0]))
        elif len(entry) in (2, 3):
            (start, *step, stop), unit = _unify_units(entry, text)
            values += [
                convert_to_si(x, unit) for x in _expand_steps(start, step[0] if step else Decimal(1), stop, text)
            ]
        elif entry:
            raise InputError(f"{text!r} has too many colons; a range is start:step:end")
        else:
            values += _expand_ellipsis(entries[max(place - 2, 0) : place] + entries[place + 1 : place + 2], text)
        if len(values) > MOST_VALUES:
            raise InputError(f"{text!r:.80} has more than {MOST_VALUES:,} values")
    decibels = all(unit and unit.decibels for entry in entries for _, unit in entry)
    return Expansion(values, is_list or ":" in items[0], decibels)


def _is_plain_pair(items: list[str], kind: str) -> bool:
    """`0,250kbps` and `0,14000` are lists of rates: nobody wants a fraction of a bit a second."""
    return (
        kind == "bit/s"
        and len(items) == 2
        and not re.match(r"0|\d\s*[a-zA-Z]", items[1])
        and "M" not in items[1]
        and "G" not in items[1]
    )


def _expand_ellipsis(around: list[list], text: str) -> list[Decimal]:
    """The values that `...` stands for between a first, a second and a last."""
    if [len(entry) for entry in around] != [1, 1, 1]:
        raise InputError(f"in {text!r}, ... needs two values before it and one after, as in 20,30,...,200")
    (first, second, last), unit = _unify_units([entry[0] for entry in around], text)
    if not (first.is_finite() and second.is_finite()):
        raise InputError(f"the range {text!r} needs finite ends and a step that is not 0")
    values = _expand_steps(first, second - first, last, text)
    if values[-1] != last or len(values) < 2:
        raise InputError(f"the steps of {text!r} do not land on its last value")
    return [convert_to_si(value, unit) for value in values[2:-1]]
