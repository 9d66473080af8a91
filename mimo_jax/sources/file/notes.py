"""Telling the user how a file was understood, before anything is solved."""

from collections.abc import Iterator, Mapping

from mimo_jax.core.errors import format_names
from mimo_jax.core.wording import choose_wording
from mimo_jax.files.aligned import Aligned
from mimo_jax.files.axes import Names
from mimo_jax.files.large_scale import AP_COSTS, TRAINING
from mimo_jax.files.request import FileRequest
from mimo_jax.files.units import find_unit
from mimo_jax.files.variables import guess_field, simplify_name, spell_flag
from mimo_jax.sources.file.selection import COMPANIONS, FOR_CHANNELS, Selection


def describe_selection(selection: Selection) -> Iterator[str]:
    """Yield the sentences that say how the file was understood, and what of it is left out."""
    sizes, parts = selection.layout.sizes, selection.parts
    request, limit = selection.request, "constraint" if selection.has_matrix else "cell"
    limits = (sizes["bs"], "access point") if selection.cell_free else (sizes[limit], limit)
    counts = [(selection.count, "problem"), limits, (len(selection.cell), "user")]
    counts += [(sizes[name], name) for name in ("antenna", "draw") if name in sizes and not selection.large_scale]
    if selection.layout.channels and not selection.large_scale:
        kind = "Cell-free channels" if selection.cell_free else "Channels"
    else:
        kind = ("amplitudes" if selection.are_amplitudes else request.values or "gains").capitalize()
        kind = f"Large-scale {kind.lower()}" if selection.large_scale else kind
        kind += " in dB" if selection.in_decibels else ""
    counted = ", ".join(f"1 {word}" if count == 1 else f"{count:,} {word}s" for count, word in counts)
    yield f"{kind} from {_spell_array(selection.main, selection.layout.order, selection)}: {counted}."
    in_file = [
        _spell_array(part, part.names, selection)
        + (f" in {unit}" if (unit := find_unit(part.stored)) else "")
        + (f" as {name}" if name in request.variables else "")
        for name, part in parts.items()
        if part.stored.name not in map(spell_flag, request.numbers)
    ]
    if selection.cells_from and "cell" not in selection.request.numbers:
        in_file.append(selection.cells_from.name + (" as cell" if "cell" in request.variables else ""))
    if in_file:
        yield f"Also from the file: {', '.join(in_file)}."
    yield from _describe_users(selection)
    yield from describe_lists(request, parts)
    yield from selection.contents.notes
    yield from _describe_unused(selection)
    if selection.flat and (silent := sizes["bs"] - sizes["cell"]):
        yield f"No user is served by {silent} of the {sizes['bs']} stations, so their channels are not used."
    if selection.cell_free and "serves" not in parts:
        yield "No clusters are given as serves, so every access point serves every user."
    if selection.large_scale:
        yield "Rates are those of conjugate beams on the downlink, under the hardening bound."
        for name, default in {"pilot": "each user has its own", "antennas": "each access point has one"}.items():
            if name not in parts and not request.gives(name):
                yield f"Without {spell_flag(name)}, {default}."
    if "bandwidth" not in parts and not request.gives("bandwidth"):
        yield "No bandwidth is given, so rates are in bit/s/Hz."
    if selection.draws:
        yield "Rates are the hardening bound over the draws."
    if "quantile" in selection.bounds:
        yield "Bound quantile: CSI errors are taken as Gaussian, and independent of the estimates and of each other."
    if not selection.bounds - {"quantile"}:
        return
    if "error_bound" in (*parts, *request.swept):
        yield f"Error ball: r² is {parts['error_bound'].stored.name if 'error_bound' in parts else 'error_bound'}."
    elif "uncertainty" in (*parts, *request.swept):
        scale = "beta" if "beta" in parts else "‖ĥ‖², the squared norm of each estimate"
        yield f"Error ball: r² is uncertainty × {scale}."
    elif selection.reads_law:
        yield "Error ball: it holds the Gaussian errors with the probability 1 − outage."
    else:
        yield "Error ball: none, as neither error_bound nor --uncertainty is given."


def _describe_users(selection: Selection) -> Iterator[str]:
    """Yield how the file's numbers become the links of users with one stream each."""
    request, sizes = selection.request, selection.layout.sizes
    if selection.are_amplitudes:
        advice = "" if request.axes or request.values else " For one station's channels, give --axes user,antenna."
        yield f"Each entry is a link between single antennas, so the gains are |H|².{advice}"
    if request.strongest:
        yield "Each user is served by its strongest station."
    if selection.flat and selection.flat.varies:
        yield "That differs from trial to trial, so the users keep the file's order, and all have the label 0."
    if groups := selection.groups:
        yield (
            f"Each trial draws {groups.users} users for each cell from the pool of {sizes['user']:,}, with the seed "
            f"{groups.seed}." + (f" It leaves out {groups.left_out:,} with no channel." if groups.left_out else "")
        )
    if "user_antenna" in selection.layout.inner:
        yield f"Each user has {sizes['user_antenna']} antennas, and one stream along its link's strongest direction."
    if selection.main.stored.padded:
        yield "The counts of antennas differ, so zeros fill up the smaller arrays."
    if "subcarrier" in selection.layout.within_drop.values():
        yield "Each subcarrier is a trial, so the budget, the noise and the bandwidth are those of the whole band."
    if request.generator == "deepmimo":
        yield (
            "DeepMIMO divides its power by the total count of subcarriers, 512 by default. Unless you have undone "
            "that, give the noise divided by that count too."
        )
    if selection.convention == "Hx" and "beams" in selection.parts:
        yield "The beams are taken as made for y = Hx, with no conjugate."


def describe_lists(request: FileRequest, parts: Mapping[str, Aligned] | None = None) -> Iterator[str]:
    """Yield what each list of numbers runs over, as `run` would sweep the same list."""
    words = {"receiver": "user", "bs": "station"}
    for name, values in request.numbers.items():
        if values.ndim == 1 and values.size > 1 and name != "cell":
            part = (parts or {}).get(name) or (parts or {}).get("user_max_power")
            usual_axis = "cell" if name == "max_power" else "receiver"
            axis = part.names[0] if part else usual_axis
            how = choose_wording("To sweep a list, give it to `mimo-jax run`.", "To sweep a list, give it to sweep.")
            each = words.get(axis, axis)
            typed = choose_wording(spell_flag(name), name)
            yield f"{typed} lists {values.size} values, taken as one for each {each}. {how}"


def _describe_unused(selection: Selection) -> Iterator[str]:
    fields = [name for name in COMPANIONS if selection.layout.channels or name not in FOR_CHANNELS]
    unread = (() if selection.large_scale else TRAINING) + (() if selection.cell_free else AP_COSTS)
    fields = [name for name in fields if name not in unread]
    alike, others = [], []
    for name in selection.unused:
        field = guess_field(name, fields)
        if field and selection.request.gives(field):
            alike.append(f"{name} ({spell_flag(field)} is given)")
        elif field and simplify_name(name) != simplify_name(field):
            alike.append(f"{name} (if it is {field}, give {spell_flag(field)} {name})")
        else:
            others.append(name)
    if alike or others:
        yield f"Not used: {format_names(alike + others)}."


def _spell_array(array: Aligned, names: Names, selection: Selection) -> str:
    """Return the variable's name with our names for its axes."""
    other = selection.layout.within_drop | ({"bs": "ap"} if selection.cell_free else {})
    if "constraint" in array.wanted:
        other["receiver"] = "stream"
    names = tuple(other.get(name, name) for name in names)
    stored, axes = array.stored, ", ".join(filter(None, names))
    text = f"{stored.name}[{axes}]" if axes else stored.name
    if stored.outer:
        text = stored.spell_entry(other.get(name, name) or 1 for name in array.names)
    return text + (
        f" = {stored.parts[0]} + i·{stored.parts[1]}" if stored.parts and not stored.indexing.startswith("[") else ""
    )
