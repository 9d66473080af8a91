"""Which swept keys become panels, colours and dashes, and what each is called."""

import itertools
import math
import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from mimo_jax.analysis.units import describe_key, display_values, format_value
from mimo_jax.core.errors import InputError, format_names, warn
from mimo_jax.core.wording import choose_wording, spell_option
from mimo_jax.plotting.request import PlotRequest
from mimo_jax.plotting.style import DASHES
from mimo_jax.plotting.text import check_mathematics, escape_text, italicize, name_column
from mimo_jax.scenario.key import squeeze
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


def find_swept_key(points: Points, spelling: Any) -> str | None:
    """Return the dimension that this spells, in any case or by its symbol, if there is one."""
    if spelling in points.axes:
        return spelling
    names = {squeeze(symbol): name for symbol, name in SYMBOLS.items()} | {squeeze(n): n for n in points.axes}
    name = names.get(squeeze(spelling))
    return name if name in points.axes else None


def require_swept_key(points: Points, spelling: str, role: str) -> str:
    if name := find_swept_key(points, spelling):
        return name
    raise InputError(
        f"{spelling} is not swept, so it cannot be {role} (swept: {format_names([*points.axes]) or 'none'})"
    )


def is_numeric(coordinate: xr.DataArray) -> bool:
    """Return whether a key's values have places on a number line."""
    values = display_values(coordinate)[0]
    return values.dtype.kind in "if" and bool(np.isfinite(values).all())


def _spell_label_key(value: Any) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    return format_value(value) if isinstance(value, str | numbers.Real) else repr(value)


def _is_choice(word: str) -> bool:
    return any(word in (key.name, *key.choices) for key in KEYS.values())


def _split_symbol(name: str) -> tuple[str, str]:
    """Return a key's name in words, and its symbol if it has one."""
    words, _, symbol = describe_key(name).partition(", ")
    return words, symbol


def _name_bounds(bounds: list[str]) -> dict[str, str]:
    """Return a journal's words for the values of `bound`, where designs with a bound are set against one without."""
    if "none" not in bounds or len(bounds) < 2:
        return {}
    robust = {f"bound={name}": "Robust" if len(bounds) == 2 else f"Robust ({name})" for name in bounds}
    return robust | {"bound=none": "Non-robust"}


def _name_key(name: str, style: str) -> str:
    """Return what stands before a value in a legend. A journal's readers get words in the place of a key's name."""
    symbols = {key: symbol for symbol, key in SYMBOLS.items()}
    if name in (VERSION, "scheme"):
        return ""
    if style != "ieee":
        return escape_text(symbols.get(name, name))
    if symbol := _split_symbol(name)[1]:
        return italicize(symbol)
    return escape_text(describe_key(name) if "_" in name else name)


class Wording:
    """The words for each value of each dimension, with the caller's `labels` in the place of ours."""

    def __init__(self, points: Points, request: PlotRequest) -> None:
        self._style, self._values = request.style, {VERSION: (list(VERSIONS), "")}
        self._labels = {_spell_label_key(old): new for old, new in (request.labels or {}).items()}
        known = set(VERSIONS)
        # A key that `sel` has fixed is known too, so that one set of labels serves several figures.
        for name in (
            str(name) for name, values in points.results.coords.items() if name in points.axes or not values.ndim
        ):
            values, unit = display_values(points.results[name])
            self._values[name] = [format_value(value) for value in np.ravel(values).tolist()], unit
            known |= {word for text in self._values[name][0] for word in (name, text, f"{name}={text}")}
        if strange := [old for old in self._labels if old not in known and not _is_choice(old)]:
            raise InputError(
                f"cannot relabel {strange[0]!r}: it is neither a swept key nor one of its values as the figure shows it"
            )

    def _get_value_label(self, name: str, place: int) -> str | None:
        text = self._values[name][0][place]
        return self._labels.get(f"{name}={text}", self._labels.get(text))

    def _choose_value_label(self, name: str, place: int) -> str | None:
        """Return the caller's word for a value, or else that of the style."""
        is_ours = self._style == "ieee" and name == "bound" and name not in self._labels
        ours = _name_bounds(self._values[name][0]) if is_ours else {}
        return self._get_value_label(name, place) or ours.get(f"{name}={self._values[name][0][place]}")

    def find_value(self, name: str, text: str) -> int | None:
        """Return the place of a key's value, if it has that one."""
        return self._values[name][0].index(text) if text in self._values[name][0] else None

    def get_label(self, name: str) -> str | None:
        """Return the caller's word for a key, or for a journal ours with its symbol in italics, or None."""
        words, symbol = _split_symbol(name)
        return self._labels.get(name, f"{words}, {italicize(symbol)}" if symbol and self._style == "ieee" else None)

    def name_value(self, name: str, place: int) -> str:
        """Return the word for one value of a key, as plain text."""
        return str(self._get_value_label(name, place) or self._values[name][0][place])

    def make_tick(self, name: str, place: int) -> str:
        """Return the word for one value of a key, for a tick of an axis."""
        label = self._choose_value_label(name, place)
        return check_mathematics(label) if label else escape_text(self.name_value(name, place), _NAME_WIDTH // 2)

    def _describe_value(self, name: str, place: int) -> str:
        if label := self._choose_value_label(name, place):
            return check_mathematics(label)
        texts, unit = self._values[name]
        value = escape_text(f"{texts[place]} {unit}".rstrip(), _NAME_WIDTH)
        word = check_mathematics(self._labels[name]) if name in self._labels else _name_key(name, self._style)
        return f"{word} = {value}" if word else value

    def describe(self, places: Places) -> str:
        """Return the words for some keys' values, for a legend or a panel's title."""
        return ", ".join(self._describe_value(name, place) for name, place in places.items())

    def name_column(self, places: Places) -> str:
        """Return the words for some keys' values, for the heading of a column of numbers."""
        words = [("" if name == VERSION else name, self._values[name][0][place]) for name, place in places.items()]
        return name_column(*itertools.chain(*words))


class Line(NamedTuple):
    """Which points a line shows, how it differs from the others, and what it is called."""

    places: Places
    """Its place on every dimension that the figure does not run along."""
    hue: int
    dash: int | None
    hue_label: str
    dash_label: str
    column: str

    @property
    def delivered(self) -> bool:
        return self.places.get(VERSION) == 1


class Panel(NamedTuple):
    """The lines of one pair of axes."""

    title: str
    lines: list[Line]


def _thin(items: list, most: int, what: str) -> list:
    if len(items) <= most:
        return items
    warn(
        f"showing {most} of {len(items)} {what}, evenly spread; "
        f"choose points with {choose_wording('--at KEY=VALUE', '.sel')}"
    )
    return [items[place] for place in np.linspace(0, len(items) - 1, most).round().astype(int)]


def _combine(names: list[str], choices: Mapping[str, list[int]]) -> list[Places]:
    return [dict(zip(names, places, strict=True)) for places in itertools.product(*(choices[name] for name in names))]


def _assign_roles(sizes: dict[str, int], request: PlotRequest, dashed: bool) -> tuple[list[str], list[str], list[str]]:
    """Return the keys of the panels, colours and dashes. Those without a role become panels until lines are few."""
    split, hues, dashes = ([name] if name else [] for name in (request.panel, request.hue, request.dash))
    chosen = [*split, *hues, *dashes]
    for name in chosen:
        if name not in sizes or chosen.count(name) > 1:
            raise InputError(f"{name} can have only one place in a figure: an axis, the hue, the dash or the panels")
    free = [name for name, size in sizes.items() if size > 1 and name not in (*chosen, VERSION)]
    if request.style == "ieee" and dashed and "bound" in free and not dashes and len(free) + len(hues) > 1:
        free.remove("bound")  # a journal's column has room for one panel
        dashes.append("bound")
    spare_dash = not dashes and VERSION not in sizes
    can_split = request.ax is None or (len(request.ax) > 1 and not split)
    spare_roles = sum([not hues, spare_dash])

    def is_crowded() -> bool:
        many = not chosen and len(free) > 1 and math.prod(sizes[name] for name in free) > _MOST_LINES // 2
        return many or len(free) > spare_roles

    while can_split and is_crowded():
        split.append(max(free, key=lambda name: (name == "antennas", -sizes[name])))
        free.remove(split[-1])
    if spare_dash and len(free) + len(hues) > 1:
        dashes.append(min(reversed(free), key=sizes.__getitem__))
        free.remove(dashes[0])
    hues, dashes = (hues + free, dashes) if dashed else (hues + free + dashes, [])
    return split, hues, [*dashes, VERSION] if VERSION in sizes else dashes


def _choose_versions(patterns: list[Places], colours: int, wording: Wording) -> list[Places]:
    """Keep what each bound delivers and, if there is room, what the robust ones promise. The other promises nothing."""
    none = wording.find_value("bound", "none")
    delivered = sorted((places for places in patterns if places[VERSION]), key=lambda places: places["bound"] == none)
    promised = [places for places in patterns if not places[VERSION] and places["bound"] != none]
    return promised + delivered if colours * len(promised + delivered) <= _MOST_LINES else delivered


def arrange(
    sizes: dict[str, int], wording: Wording, request: PlotRequest, dashed: bool = True, skipped: Places | None = None
) -> list[Panel]:
    """Give each combination of these dimensions a panel and a line.

    Args:
        sizes: The dimensions that the figure does not run along.
        wording: Their words.
        request: The roles that the caller has chosen.
        dashed: Whether there are lines whose dashes could be seen, and not dots alone.
        skipped: A value that is not drawn: that of the scheme which all others are compared with.
    """
    choices = {name: [i for i in range(size) if (skipped or {}).get(name) != i] for name, size in sizes.items()}
    split, hues, dashes = _assign_roles({name: len(places) for name, places in choices.items()}, request, dashed)
    # The only scheme that is left beside the reference needs no role, but it does need its name.
    hues += [name for name in skipped or () if name in sizes and name not in (*split, *hues, *dashes)]
    colours = _thin(_combine(hues, choices), _MOST_LINES, "lines")
    patterns = _combine(dashes, choices)
    if dashes == ["bound", VERSION] and not (request.dash or request.delivered):
        patterns = _choose_versions(patterns, len(colours), wording)
    patterns = _thin(patterns, len(DASHES), "dashes")
    prefix = [] if request.label is None else [check_mathematics(request.label)]

    def make_line(panel: Places, hue: int, dash: int) -> Line:
        places = panel | colours[hue] | patterns[dash]
        label = ", ".join(filter(None, [*prefix, wording.describe(colours[hue])]))
        every = dict.fromkeys(sizes, 0) | places
        return Line(
            every, hue, dash if dashes else None, label, wording.describe(patterns[dash]), wording.name_column(places)
        )

    pairs = list(itertools.product(range(len(colours)), range(len(patterns))))
    return [
        Panel(wording.describe(at), [make_line(at, *pair) for pair in pairs])
        for at in list_panels(split, choices, request)
    ]


def list_panels(split: list[str], choices: Mapping[str, list[int]], request: PlotRequest) -> list[Places]:
    """Return the places of each panel on the keys `split`, which are to be taken from `choices`."""
    panels = _combine(split, choices)
    if request.ax is None:
        return _thin(panels, _MOST_PANELS, "panels")
    if len(request.ax) != len(panels):
        raise InputError(
            f"the figure has {len(panels)} panel(s), but ax holds {len(request.ax)} axes; "
            f"give one for each value of {format_names(split) or spell_option('panel', 'KEY')}"
        )
    return panels
