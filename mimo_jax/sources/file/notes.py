"""What `mimo-jax solve` says of a file before it solves."""

import math
from collections.abc import Iterator, Mapping

from mimo_jax.core.errors import listing
from mimo_jax.core.wording import either
from mimo_jax.files.aligned import Aligned
from mimo_jax.files.axes import Names
from mimo_jax.files.request import Request
from mimo_jax.files.units import unit_of
from mimo_jax.files.variables import flag, leaf, resembled
from mimo_jax.sources.file.selection import COMPANIONS, FOR_CHANNELS, Selection


def notes_on(selection: Selection) -> Iterator[str]:
    """How the file was understood, and what of it is left out."""
    sizes, parts = selection.layout.sizes, selection.parts
    request, limit = selection.request, "constraint" if selection.has_matrix else "cell"
    limits = (sizes["bs"], "access point") if selection.cell_free else (sizes[limit], limit)
    counts = [(math.prod(selection.batch), "problem"), limits, (len(selection.cell), "user")]
    counts += [(sizes[name], name) for name in ("antenna", "draw") if name in sizes]
    kind = "Channels" if selection.layout.channels else "Gains in dB" if selection.in_decibels else "Gains"
    kind = "Cell-free channels" if selection.cell_free else kind
    counted = ", ".join(f"{count:,} {word}{'s' * (count != 1)}" for count, word in counts)
    yield f"{kind} from {_spelled(selection.main, selection.layout.order, selection.cell_free)}: {counted}."
    in_file = [
        _spelled(part, part.names, selection.cell_free)
        + (f" in {unit}" if (unit := unit_of(part.stored)) else "")
        + f" as {name}" * (name in selection.request.variables)
        for name, part in parts.items()
        if name not in selection.request.numbers
    ]
    if selection.cells_from and "cell" not in selection.request.numbers:
        in_file.append(selection.cells_from.name + " as cell" * ("cell" in selection.request.variables))
    if in_file:
        yield f"Also from the file: {', '.join(in_file)}."
    yield from notes_on_lists(request, parts)
    yield from selection.contents.notes
    yield from _unused(selection)
    if selection.flat and (silent := sizes["bs"] - sizes["cell"]):
        yield f"No user is served by {silent} of the {sizes['bs']} stations, so their channels are not used."
    if selection.cell_free and "serves" not in parts:
        yield "No clusters are given as serves, so every access point serves every user."
    if "bandwidth" not in parts and not request.gives("bandwidth"):
        yield "No bandwidth is given, so rates are in bit/s/Hz."
    if selection.draws:
        yield "Rates are the hardening bound over the draws."
    elif request.values("bound") == ("quantile",):
        yield "CSI errors are taken as Gaussian, and independent of the estimates and of each other."
    elif "error_bound" in (*parts, *request.swept):
        yield f"Error ball: r² is {parts['error_bound'].stored.name if 'error_bound' in parts else 'error_bound'}."
    elif "uncertainty" in (*parts, *request.swept):
        scale = "beta" if "beta" in parts else "‖ĥ‖², the squared norm of each estimate"
        yield f"Error ball: r² is uncertainty × {scale}."
    elif selection.layout.channels:
        yield "Error ball: none, as neither error_bound nor --uncertainty is given."


def notes_on_lists(request: Request, parts: Mapping[str, Aligned] | None = None) -> Iterator[str]:
    """What each list of numbers runs over, as `run` would sweep the same list."""
    words = {"receiver": "user", "bs": "station"}
    for name, values in request.numbers.items():
        if values.ndim == 1 and values.size > 1 and name != "cell":
            part = (parts or {}).get(name) or (parts or {}).get("user_max_power")
            axis = part.names[0] if part else "cell" if name == "max_power" else "receiver"
            how = either("To sweep a list, give it to `mimo-jax run`.", "To sweep a list, give it to sweep.")
            each = words.get(axis, axis)
            yield f"{either(flag(name), name)} lists {values.size} values, taken as one for each {each}. {how}"


def _unused(selection: Selection) -> Iterator[str]:
    fields = [name for name in COMPANIONS if selection.layout.channels or name not in FOR_CHANNELS]
    alike, others = [], []
    for name in selection.unused:
        field = resembled(name, fields)
        if field and selection.request.gives(field):
            alike.append(f"{name} ({flag(field)} is given)")
        elif field and leaf(name) != leaf(field):
            alike.append(f"{name} (if it is {field}, give {flag(field)} {name})")
        else:
            others.append(name)
    if alike or others:
        yield f"Not used: {listing(alike + others)}."


def _spelled(array: Aligned, names: Names, cell_free: bool) -> str:
    """The variable with our names for its axes."""
    other = {"bs": "ap"} if cell_free else {"receiver": "stream"} if "constraint" in array.wanted else {}
    names = tuple(other.get(name, name) for name in names)
    stored, axes = array.stored, ", ".join(filter(None, names))
    text = stored.name + f"[{axes}]" * bool(axes)
    if stored.outer:
        text = stored.in_matlab(other.get(name, name) or 1 for name in array.names)
    return text + (f" = {stored.parts[0]} + i·{stored.parts[1]}" if stored.parts else "")
