"""The arguments of `summarize`, checked against the sweep that they are for."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, get_args

from mimo_jax.analysis.quantities import QUANTITIES, Over, choose_quantity
from mimo_jax.core.errors import InputError, make_unknown_error
from mimo_jax.store.points import Points

Keys = str | Iterable[str] | None
SIZE_KEYS = ("antennas", "access_points", "users")
"""More of these gives more rate and costs more power, so their best values are sought unasked.

The first two are searched each alone, and the first two that are swept are searched jointly.
"""


class SummaryRequest(NamedTuple):
    """What a summary is to compute."""

    reference: dict[str, int]
    """The place on each swept key of the scheme to compare with."""
    over: Over | None
    among: tuple[str, ...] | None
    """Under `over = common`, the keys along which the schemes lie."""
    searches: list[tuple[str, ...]]
    """Each key, or pair of keys, whose best value is sought."""
    best_of: str
    """The quantity that the searches maximise."""


def _parse_swept_key(points: Points, spelling: Any, purpose: str) -> str:
    if not isinstance(spelling, str):
        raise InputError(f"cannot {purpose} {spelling!r:.60}: name a swept key")
    name = points.dimension(spelling)
    if name not in points.axes:
        raise InputError(f"cannot {purpose} {name}: it is not swept (swept: {', '.join(points.axes) or 'none'})")
    return name


def _parse_swept_keys(points: Points, given: Any, purpose: str) -> tuple[str, ...]:
    spellings = given.replace(",", " ").split() if isinstance(given, str) else given
    spellings = spellings if isinstance(spellings, Iterable) else [spellings]
    return tuple(dict.fromkeys(_parse_swept_key(points, spelling, purpose) for spelling in spellings))


def _is_choice(points: Points, name: str) -> bool:
    return any(isinstance(value, str | bool) for value in points.axes[name])


def _place_reference(points: Points, against: Mapping[str, Any]) -> dict[str, int]:
    if not isinstance(against, Mapping):
        raise InputError(f"against must name a key and its value, as in {{'solver': 'equal'}}, not {against!r}")
    places = {}
    for spelling, given in against.items():
        name = _parse_swept_key(points, spelling, "compare against")
        places[name] = points.place(name, given)
    return places


def _choose_schemes(points: Points, given: Keys, reference: dict[str, int]) -> tuple[str, ...]:
    if given is not None:
        return _parse_swept_keys(points, given, "take common trials among")
    varied = [name for name, values in points.axes.items() if len(values) > 1]
    return tuple(reference or [name for name in varied if _is_choice(points, name) or name == "rate_margin"] or varied)


def _choose_searches(points: Points, best: Keys) -> list[tuple[str, ...]]:
    if best is None:
        sizes = tuple(name for name in SIZE_KEYS if len(points.axes.get(name, ())) > 1)
        alone: list[tuple[str, ...]] = [(name,) for name in (*SIZE_KEYS[:2], "converter_bits") if name in points.axes]
        return [*alone, sizes[:2]] if len(sizes) > 1 else alone
    names = _parse_swept_keys(points, best, "find the best")
    if len(names) > 2:
        raise InputError(f"best takes one key or two, not {', '.join(names)}")
    if choices := [name for name in names if _is_choice(points, name)]:
        raise InputError(f"best needs a key whose values are numbers; compare those of {choices[0]} with against")
    return [names] if names else []


def parse_request(
    points: Points,
    against: Mapping[str, Any] | None = None,
    over: Over | None = None,
    among: Keys = None,
    best: Keys = None,
    best_of: str = "energy_efficiency_all",
) -> SummaryRequest:
    """Check the arguments of `summarize`, which describes them, and fill in their defaults."""
    if over not in (None, *get_args(Over)):
        raise make_unknown_error("value of over", over, get_args(Over))
    if among is not None and over != "common":
        raise InputError("among chooses the schemes whose common trials are taken, so it needs over = common")
    curves = [name for name, quantity in QUANTITIES.items() if quantity.statistic != "percentile"]
    if best_of not in curves:
        raise make_unknown_error("mean or share for best_of", best_of, curves)
    reference = _place_reference(points, against) if against else {}
    schemes = _choose_schemes(points, among, reference) if over == "common" else None
    return SummaryRequest(reference, over, schemes, _choose_searches(points, best), choose_quantity(best_of, over))
