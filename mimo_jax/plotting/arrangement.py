"""Which swept keys become panels, colours and dashes, and what each is called."""

import itertools
import math
import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from mimo_jax.analysis.units import as_text, displayed, key_title
from mimo_jax.core.errors import InputError, listing, warn
from mimo_jax.core.wording import either, option
from mimo_jax.plotting.request import Request
from mimo_jax.plotting.style import DASHES
from mimo_jax.plotting.text import column_name, plain, written
from mimo_jax.scenario.key import squeezed
from mimo_jax.scenario.keys import KEYS, SYMBOLS
from mimo_jax.store.points import Points

VERSION = "design or delivered"
"""A dimension that a figure adds, to show what a design promises beside what the true channel delivers."""
VERSIONS = ("design", "delivered")
_MOST_LINES = 12
_MOST_PANELS = 12
"""Beyond a dozen lines or panels a figure cannot be read, so they are thinned."""
_NAME_WIDTH = 40

Places = dict[str, int]


def swept_key(points: Points, spelling: Any) -> str | None:
    """The dimension that this spells, in any case or by its symbol, if there is one."""
    if spelling in points.axes:
        return spelling
    names = {squeezed(symbol): name for symbol, name in SYMBOLS.items()} | {squeezed(n): n for n in points.axes}
    name = names.get(squeezed(spelling))
    return name if name in points.axes else None


def required_key(points: Points, spelling: str, role: str) -> str:
    if name := swept_key(points, spelling):
        return name
    raise InputError(f"{spelling} is not swept, so it cannot be {role} (swept: {listing([*points.axes]) or 'none'})")


def is_numeric(coordinate: xr.DataArray) -> bool:
    """Whether a key's values have places on a number line."""
    values = displayed(coordinate)[0]
    return values.dtype.kind in "if" and bool(np.isfinite(values).all())


def _as_shown(value: Any) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    return as_text(value) if isinstance(value, str | numbers.Real) else repr(value)


def _is_choice(word: str) -> bool:
    return any(word in (key.name, *key.choices) for key in KEYS.values())


def _key_word(name: str, style: str) -> str:
    """What stands before a value in a legend. A journal's readers get words in the place of a key's name."""
    symbols = {key: symbol for symbol, key in SYMBOLS.items()}
    if name in (VERSION, "scheme"):
        return ""
    return symbols.get(name) or (key_title(name).split(", ")[0] if style == "ieee" and "_" in name else name)


class Names:
    """The words for each value of each dimension, with the caller's `labels` in the place of ours."""

    def __init__(self, points: Points, request: Request) -> None:
        self._style, self._values = request.style, {VERSION: (list(VERSIONS), "")}
        self._labels = {_as_shown(old): new for old, new in (request.labels or {}).items()}
        known = set(VERSIONS)
        # A key that `sel` has fixed is known too, so that one set of labels serves several figures.
        for name in (
            str(name) for name, values in points.results.coords.items() if name in points.axes or not values.ndim
        ):
            values, unit = displayed(points.results[name])
            self._values[name] = [as_text(value) for value in np.ravel(values).tolist()], unit
            known |= {word for text in self._values[name][0] for word in (name, text, f"{name}={text}")}
        if strange := [old for old in self._labels if old not in known and not _is_choice(old)]:
            raise InputError(
                f"cannot relabel {strange[0]!r}: it is neither a swept key nor one of its values as the figure shows it"
            )

    def _own(self, name: str, place: int) -> str | None:
        text = self._values[name][0][place]
        label = self._labels.get(f"{name}={text}", self._labels.get(text))
        return None if label is None else written(label)

    def key(self, name: str) -> str | None:
        """The caller's word for a key, if any."""
        return self._labels.get(name)

    def tick(self, name: str, place: int) -> str:
        return self._own(name, place) or plain(self._values[name][0][place], _NAME_WIDTH // 2)

    def _entry(self, name: str, place: int) -> str:
        texts, unit = self._values[name]
        value = plain(f"{texts[place]} {unit}".rstrip(), _NAME_WIDTH)
        word = written(self._labels[name]) if name in self._labels else plain(_key_word(name, self._style))
        return self._own(name, place) or (f"{word} = {value}" if word else value)

    def entry(self, places: Places) -> str:
        """For a legend or a panel's title."""
        return ", ".join(self._entry(name, place) for name, place in places.items())

    def column(self, places: Places) -> str:
        """For the heading of a column of numbers."""
        words = [("" if name == VERSION else name, self._values[name][0][place]) for name, place in places.items()]
        return column_name(*itertools.chain(*words))


class Line(NamedTuple):
    places: Places
    """On every dimension that the figure does not run along."""
    hue: int
    dash: int | None
    hue_label: str
    dash_label: str
    column: str

    @property
    def delivered(self) -> bool:
        return self.places.get(VERSION) == 1


class Panel(NamedTuple):
    title: str
    lines: list[Line]


def _thinned(items: list, most: int, what: str) -> list:
    if len(items) <= most:
        return items
    warn(f"showing {most} of {len(items)} {what}, evenly spread; choose points with {either('--at KEY=VALUE', '.sel')}")
    return [items[place] for place in np.linspace(0, len(items) - 1, most).round().astype(int)]


def _combinations(names: list[str], choices: Mapping[str, list[int]]) -> list[Places]:
    return [dict(zip(names, places, strict=True)) for places in itertools.product(*(choices[name] for name in names))]


def _roles(sizes: dict[str, int], request: Request, dashed: bool) -> tuple[list[str], list[str], list[str]]:
    """The keys of the panels, colours and dashes. Those without a role become panels until the lines are few."""
    split, hues, dashes = ([name] if name else [] for name in (request.panel, request.hue, request.dash))
    chosen = [*split, *hues, *dashes]
    for name in chosen:
        if name not in sizes or chosen.count(name) > 1:
            raise InputError(f"{name} can have only one place in a figure: an axis, the hue, the dash or the panels")
    free = [name for name, size in sizes.items() if size > 1 and name not in (*chosen, VERSION)]
    spare_dash = not dashes and VERSION not in sizes
    can_split = request.ax is None or (len(request.ax) > 1 and not split)

    def crowded() -> bool:
        many = not chosen and len(free) > 1 and math.prod(sizes[name] for name in free) > _MOST_LINES // 2
        return many or len(free) > (not hues) + spare_dash

    while can_split and crowded():
        split.append(max(free, key=lambda name: (name == "antennas", -sizes[name])))
        free.remove(split[-1])
    if spare_dash and len(free) + len(hues) > 1:
        dashes.append(min(reversed(free), key=sizes.__getitem__))
        free.remove(dashes[0])
    hues, dashes = (hues + free, dashes) if dashed else (hues + free + dashes, [])
    return split, hues, dashes + [VERSION] * (VERSION in sizes)


def arrange(
    sizes: dict[str, int], names: Names, request: Request, dashed: bool = True, skipped: Places | None = None
) -> list[Panel]:
    """Give each combination of these dimensions a panel and a line.

    Args:
        sizes: The dimensions that the figure does not run along.
        names: Their words.
        request: The roles that the caller has chosen.
        dashed: Whether there are lines whose dashes could be seen, and not dots alone.
        skipped: A value that is not drawn: that of the scheme which all others are compared with.
    """
    choices = {name: [i for i in range(size) if (skipped or {}).get(name) != i] for name, size in sizes.items()}
    split, hues, dashes = _roles({name: len(places) for name, places in choices.items()}, request, dashed)
    # The only scheme that is left beside the reference needs no role, but it does need its name.
    hues += [name for name in skipped or () if name in sizes and name not in (*split, *hues, *dashes)]
    colours = _thinned(_combinations(hues, choices), _MOST_LINES, "lines")
    patterns = _thinned(_combinations(dashes, choices), len(DASHES), "dashes")
    prefix = [] if request.label is None else [written(request.label)]

    def line(panel: Places, hue: int, dash: int) -> Line:
        places = panel | colours[hue] | patterns[dash]
        label = ", ".join(filter(None, [*prefix, names.entry(colours[hue])]))
        every = dict.fromkeys(sizes, 0) | places
        return Line(every, hue, dash if dashes else None, label, names.entry(patterns[dash]), names.column(places))

    pairs = list(itertools.product(range(len(colours)), range(len(patterns))))
    return [Panel(names.entry(at), [line(at, *pair) for pair in pairs]) for at in panels_of(split, choices, request)]


def panels_of(split: list[str], choices: Mapping[str, list[int]], request: Request) -> list[Places]:
    panels = _combinations(split, choices)
    if request.ax is None:
        return _thinned(panels, _MOST_PANELS, "panels")
    if len(request.ax) != len(panels):
        raise InputError(
            f"the figure has {len(panels)} panel(s), but ax holds {len(request.ax)} axes; "
            f"give one for each value of {listing(split) or option('panel', 'KEY')}"
        )
    return panels
