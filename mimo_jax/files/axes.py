"""Telling which axis is which in a file's main array, the one that holds its gains or its channel estimates."""

import itertools
import math
import re
from typing import NamedTuple

from mimo_jax.core.errors import InputError, make_unknown_error
from mimo_jax.files.formats.stored import Stored
from mimo_jax.files.generators import GENERATORS

GAIN_AXES = ("receiver", "stream")
CHANNEL_AXES = ("bs", "cell", "user", "antenna")
FLAT_AXES = ("bs", "user", "antenna")
_NAMES = ("trial", "draw", *GAIN_AXES, *CHANNEL_AXES)
_WITHIN_DROP = ("symbol", "subcarrier", "snapshot")
"""These are trial axes too, along which each user keeps its station."""
_TRIALS = "trial drop sample batch snapshot setup"
# What files call the axes, for gains and for channels.
_SYNONYMS = {
    False: {
        "trial": _TRIALS,
        "receiver": "receiver rx user ue to destination victim",
        "stream": "stream tx transmitter beam from source interferer",
    },
    True: {
        "trial": _TRIALS,
        "draw": "draw",
        "bs": "bs station basestation ap gnb tx transmitter",
        "cell": "cell",
        "user": "user ue rx receiver",
        "antenna": "antenna ant txant txantenna bsant bsantenna",
    },
}
Names = tuple[str, ...]


class MainAxes(NamedTuple):
    """The main array's axes. Batch axes are `trial`, `trial 2` and so on."""

    order: Names
    """The axes in the file's order."""
    sizes: dict[str, int]
    """The length of each axis, which is 1 for those that the file leaves out."""
    names: Names
    """The name of each stored axis. It is empty for an axis of length 1 that stands for nothing."""
    by_dim: dict[str, str]
    """Our name for each axis that the file names."""
    flat: bool
    """Whether the channels' user axis runs over the whole network."""
    within_drop: dict[str, str]
    """The trial axes that the user calls `symbol`, `subcarrier` or `snapshot`, each with that name."""

    @property
    def batch(self) -> Names:
        return tuple(name for name in self.order if name.startswith("trial"))

    @property
    def channels(self) -> bool:
        return "antenna" in self.sizes

    @property
    def inner(self) -> Names:
        """The axes of one trial, in our order."""
        if not self.channels:
            return GAIN_AXES
        axes: Names = FLAT_AXES if self.flat else CHANNEL_AXES
        if self.sizes.get("user_antenna", 1) > 1:
            axes = (*axes[:-1], "user_antenna", "antenna")
        return ("draw", *axes) if "draw" in self.sizes else axes

    @property
    def users(self) -> int:
        """The number of users in the whole network."""
        if not self.channels:
            return self.sizes["receiver"]
        return self.sizes["user"] * (1 if self.flat else self.sizes["cell"])


def is_axis_name(name: str) -> bool:
    return name.lower().removesuffix("s") in _NAMES or name == "bs"


def translate_axis(dim: str, channels: bool) -> str:
    """Return our name for an axis that the file calls `dim`, or an empty one if we do not know it."""
    word = re.sub(r"^(num|n)_|_?(id|idx|index)$|[-_ ]", "", dim.lower())
    for name, synonyms in _SYNONYMS[channels].items():
        if {word, word.removesuffix("s")} & set(synonyms.split()):
            return name
    return ""


def names_channels(axes: Names | None) -> bool:
    """Return whether the axes that a user has named are those of channel vectors."""
    return not {"antenna", *GENERATORS}.isdisjoint(axes or ())


def parse_axes(text: str) -> Names:
    """Return the names of axes that `text` lists. `ap` stands for `bs` in a cell-free network."""
    known = (*_NAMES, "ap", "user_antenna", "complex", *_WITHIN_DROP, *GENERATORS)
    text = re.sub(r"access[-_ ]?point", "ap", text.lower()).replace("user-antenna", "user_antenna")
    names = re.sub("[,+]", " ", text).split()
    names = [name[:-1] if name[:-1] in known and name.endswith("s") else name for name in names]
    if "ap" in names and {"bs", "cell"} & set(names):
        raise InputError("cell-free channels have the axes draw, ap, user and antenna, but no bs or cell")
    for name in names:
        if name not in known:
            raise make_unknown_error("axis", name, known)
    kinds = set(names) - {"trial", "complex", *_WITHIN_DROP}
    if len(kinds & GENERATORS.keys()) > 1:
        raise InputError(f"--axes can name only one of {', '.join(GENERATORS)}")
    is_large_scale = set(names) - {"trial"} == {"ap", "user"}
    if kinds != set(GAIN_AXES) and not is_large_scale and (not names_channels(tuple(names)) or kinds & set(GAIN_AXES)):
        raise InputError(
            "--axes must name receiver and stream (gains), or antenna with bs, cell and user (channels), "
            "or ap and user (large-scale gains)"
        )
    _refuse_repeats(tuple(names))
    return tuple(names)


def find_joined(text: str) -> int | None:
    """Return the place of the axis that shares one of a table's with the next, as in `trial,receiver+stream`."""
    if "+" not in text:
        return None
    if text.count("+") > 1 or parse_axes(text) not in (("trial", *GAIN_AXES), ("trial", *GAIN_AXES[::-1])):
        raise InputError("a + in --axes is for a table of gains, as in trial,receiver+stream or trial+receiver,stream")
    return len(text.partition("+")[0].replace(",", " ").split()) - 1


def _refuse_repeats(names: Names) -> None:
    for name in names:
        if name not in ("", "trial") and names.count(name) > 1:
            raise InputError(f"--axes names {name} twice")


def _number_trial_axes(names: Names) -> Names:
    """Return the names with each further trial axis told apart by its number."""
    counts = itertools.count(1)
    names = tuple("trial" if name in _WITHIN_DROP else name for name in names)
    return tuple(f"trial {n}" if name == "trial" and (n := next(counts)) > 1 else name for name in names)


def refuse_padding(array: Stored, names: Names = ()) -> None:
    """Refuse a cell array whose elements differ in shape, unless only their counts of antennas do."""
    if not all(names and "antenna" in names[axis] for axis in array.padded):
        raise InputError(
            f"{array.name} is {array.unequal}; for cells of unequal size, join their users along one axis and give "
            "--cell. Only axes that --axes calls antenna or user_antenna may differ"
        )


def _translate_dims(array: Stored, channels: bool) -> Names | None:
    """Return the axes by the file's names for them, or None if those say too little."""
    names = [translate_axis(dim, channels) for dim in array.dims]
    known = [name for name in names if name not in ("", "trial")]
    if len(set(known)) < len(known) or not any(names):
        return None
    unnamed = [place for place, name in enumerate(names) if not name]
    if channels:
        complete = "antenna" in names and all(array.shape[place] == 1 for place in unnamed)
        return tuple(names) if complete else None
    if len(known) == 1:
        partners = [place for place in unnamed if array.shape[place] == array.shape[names.index(known[0])]]
        if len(partners) != 1:
            return None
        names[partners[0]] = "stream" if known == ["receiver"] else "receiver"
    elif not known:
        if len(unnamed) != 2:
            return None
        names[unnamed[0]], names[unnamed[1]] = GAIN_AXES
    return tuple(name or "trial" for name in names)


def _describe_ambiguity(array: Stored, channels: bool) -> InputError:
    examples = "--axes trial,receiver,stream or --axes receiver,stream,trial"
    if channels:
        examples = "--axes trial,bs,cell,user,antenna or --axes antenna,user,cell,bs,trial"
        if len(array.shape) < 4 or array.outer:
            examples = "--axes bs,user,antenna or --axes antenna,user,bs, with --cell"
        elif len(array.shape) == 7 or array.shape[-4] != array.shape[-3]:
            examples += f", or name their generator: {', '.join(GENERATORS)}"
        if len(array.shape) == 2 and array.shape[0] == array.shape[1]:
            examples = "--axes receiver,stream for links between single antennas, or --axes user,antenna for a station"
    if array.outer:
        examples += f"; the indices of {array.indexing.replace('#', ':')} come first"
    elif any(array.dims):
        examples += f"; the file calls them {', '.join(dim or '?' for dim in array.dims)}"
    return InputError(
        f"the axes of {array.name}, of shape {array.shape}, are ambiguous; name them in order, as in {examples}"
    )


def _guess_axes(array: Stored, channels: bool, named: bool) -> Names:
    """Return the axes of an array whose shape allows only one reading, and refuse any other."""
    shape, rank = array.shape, len(array.shape)
    if channels:
        ours = rank in (4, 5) and shape[-4] == shape[-3]
        theirs = rank >= 4 and shape[2] == shape[3] and (array.matlab or not named)
        if ours and not theirs and not array.outer:
            return ("trial",) * (rank - 4) + CHANNEL_AXES
        raise _describe_ambiguity(array, channels)
    if rank < 2 and shape in ((), (1,)):
        return GAIN_AXES[:rank]
    if array.outer == 1 and rank == 3 and shape[1] == shape[2]:
        return ("trial", *GAIN_AXES)
    first, last = ("trial",) * (rank - 2) + GAIN_AXES, GAIN_AXES + ("trial",) * (rank - 2)
    fitting = {names for names, pair in ((first, shape[-2:]), (last, shape[:2])) if rank >= 2 and pair[0] == pair[1]}
    if array.outer and rank > 2:
        fitting = set()  # the elements may be blocks of one matrix, or its rows
    if len(fitting) == 1 or (fitting and max(shape) == 1):
        return min(fitting)
    if not fitting and rank <= 2:
        message = f"{array.name} has shape {shape}, but gains must be square: one row and one column a user."
        if rank == 2 and shape[0] % shape[1] == 0:
            message += " For matrices stacked one under another, give --axes trial,receiver,stream."
        elif rank == 2 and math.isqrt(shape[1]) ** 2 == shape[1]:
            message += " For one flattened matrix in each row, give --axes trial,receiver,stream."
        if array.is_complex:
            message += " For channel vectors, name the axes with --axes."
        raise InputError(message)
    raise _describe_ambiguity(array, channels)


def _place_names(array: Stored, order: Names) -> Names:
    """Return a name for each stored axis, where `order` may leave out some of length 1."""
    shape, rank = array.shape, len(array.shape)
    # MATLAB drops trailing axes of length 1, and has no arrays with fewer than two.
    if len(order) == rank or (array.matlab and set(shape[len(order) :]) <= {1}):
        return (order + ("",) * rank)[:rank]
    long = [place for place, size in enumerate(shape) if size > 1]
    if not len(long) <= len(order) < rank:
        raise InputError(f"--axes names {len(order)} axes, but {array.name} has shape {shape}")
    spare = [place for place in range(rank) if place not in long][:16]
    ways = [sorted((*long, *more)) for more in itertools.combinations(spare, len(order) - len(long))]

    def is_square(way: list[int]) -> bool:
        sizes = dict(zip(order, (shape[place] for place in way), strict=True))
        stations = sizes.get("bs", 1)
        return sizes.get("receiver") == sizes.get("stream") and sizes.get("cell", stations) == stations

    ways = list(filter(is_square, ways)) or ways
    ways = [way for way in ways if set(range(array.outer)) <= set(way)] or ways
    if len({tuple(shape[place] for place in way) for way in ways}) != 1:
        raise InputError(
            f"--axes names {len(order)} axes, and {array.name} of shape {shape} has several of length 1 that may be "
            f"among them; name only the {len(long)} that are longer"
        )
    return tuple(order[ways[0].index(place)] if place in ways[0] else "" for place in range(rank))


def _refuse_contradiction(array: Stored, names: Names, channels: bool) -> None:
    """Refuse names that contradict the file's, where it uses the very same words as we do."""
    for dim, name, size in zip(array.dims, names, array.shape, strict=False):
        theirs = translate_axis(dim, channels)
        ours = "trial" if name.startswith("trial") else name
        renamed = {theirs, ours} <= {"trial", "draw"} or (array.dims.count(dim) > 1) or dim.lower() == "cell"
        if size > 1 and theirs and dim.lower().startswith(theirs) and theirs != ours and not renamed:
            raise InputError(
                f"the file calls the axes of {array.name} {', '.join(dim or '?' for dim in array.dims)}, which "
                f"contradicts {', '.join(filter(None, names))}; name them in the file's order with --axes"
            )


def _refuse_indices_last(array: Stored, order: Names) -> None:
    """Refuse names in the order of MATLAB's cat(3, H{:}), which could fit a cell array's shape by chance."""
    outer, long = array.outer, sum(size > 1 for size in array.shape[array.outer :])
    if outer and ((long and order[0] == "antenna") or (long > 1 and order[0] in GAIN_AXES)):
        moved = ",".join(name.split()[0] for name in order[-outer:] + order[:-outer] if name)
        raise InputError(
            f"the indices of {array.indexing.replace('#', ':')} are the first axes of its shape {array.shape}, "
            f"so name them first, as in --axes {moved}"
        )


def identify_axes(array: Stored, axes: Names | None, channels: bool, named: bool, with_cell: bool) -> MainAxes:
    """Return the main array's axes: as the user names them, or else as the file does, or else by their lengths.

    `named` says that the array is called estimate or channel, and `with_cell` that the users' cells are given.
    """
    if 0 in array.shape:
        raise InputError(f"{array.name} is empty: it has shape {array.shape}")
    if not axes:
        refuse_padding(array)
    _refuse_repeats(axes or ())
    typed = axes or _translate_dims(array, channels) or _guess_axes(array, channels, named)
    order = _number_trial_axes(typed)
    within_drop = {name: word for name, word in zip(order, typed, strict=True) if word in _WITHIN_DROP}
    _refuse_indices_last(array, order)
    names, order = _place_names(array, order), tuple(filter(None, order))
    _refuse_contradiction(array, names, channels)
    sizes = dict.fromkeys((*(CHANNEL_AXES if channels else GAIN_AXES), *order), 1)
    sizes |= {name: size for name, size in zip(names, array.shape, strict=True) if name}
    refuse_padding(array, names)
    if "complex" in sizes and (sizes["complex"] != 2 or array.is_complex):
        kind = "is complex already" if array.is_complex else f"has shape {array.shape}"
        raise InputError(
            f"the axis complex holds a real and an imaginary part, so its length is 2, but {array.name} {kind}"
        )
    flat = channels and "cell" not in order and (sizes["bs"] > 1 or with_cell)
    a, b = ("bs", "cell") if channels else GAIN_AXES
    if sizes[a] != sizes[b] and not flat:
        raise InputError(
            f"{array.name} has shape {array.shape}: its {a} axis ({sizes[a]}) and {b} axis "
            f"({sizes[b]}) must be equally long"
        )
    by_dim = {dim: name for dim, name in zip(array.dims, names, strict=False) if dim and name}
    return MainAxes(order, sizes, names, by_dim, flat, within_drop)
