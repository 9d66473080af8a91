"""Which axis of a user's array is which."""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from mimo_jax.inputs.formats import Stored
from mimo_jax.scenario.errors import InputError, unknown

GAIN_AXES = ("receiver", "stream")
CHANNEL_AXES = ("bs", "cell", "user", "antenna")
_NAMES = ("trial", "draw", *GAIN_AXES, *CHANNEL_AXES)
Names = tuple[str, ...]


class Layout(NamedTuple):
    """The main array's axes. Batch axes are `trial`, `trial 2` and so on."""

    order: Names
    """As in the file."""
    sizes: dict[str, int]
    """Those in the file, and 1 for the axes that it leaves out."""

    @property
    def batch(self) -> Names:
        return tuple(name for name in self.order if name.startswith("trial"))

    @property
    def inner(self) -> Names:
        if "receiver" in self.sizes:
            return GAIN_AXES
        return ("draw", *CHANNEL_AXES) if "draw" in self.sizes else CHANNEL_AXES


class Aligned(NamedTuple):
    """A stored array with named axes, to be read in the order `wanted`."""

    stored: Stored
    names: Names
    """One for each stored axis; empty for a singleton that stands for nothing."""
    wanted: Names

    def read(self, rows: slice, check: Callable[[np.ndarray], tuple[np.ndarray, str]]) -> np.ndarray:
        """The given range of the first batch axis. `check` marks the bad entries and says what they must be."""
        where = tuple(rows if name == "trial" else slice(None) for name in self.names)
        values = self.stored.read(where)
        bad, rule = check(values)
        if bad.any():
            inside = np.unravel_index(np.argmax(bad), bad.shape)
            index = [int(place) + (part.start or 0) for place, part in zip(inside, where, strict=True)]
            name, value = self.stored.name, values[inside].item()
            theirs = f" (MATLAB's {name}({', '.join(str(i + 1) for i in index)}))" if self.stored.matlab else ""
            raise InputError(f"{name}{index or ''}{theirs} is {value:g}, but it must be {rule}")
        present = [name for name in self.names if name]
        values = values.reshape([size for size, name in zip(values.shape, self.names, strict=True) if name])
        values = values.transpose([present.index(name) for name in self.wanted if name in present])
        return values[tuple(slice(None) if name in present else None for name in self.wanted)]


def parse_axes(text: str) -> Names:
    names = [name.strip().lower() for name in text.replace(",", " ").split()]
    names = [name[:-1] if name[:-1] in _NAMES and name.endswith("s") else name for name in names]
    for name in names:
        if name not in _NAMES:
            raise unknown("axis", name, _NAMES)
        if name != "trial" and names.count(name) > 1:
            raise InputError(f"--axes names {name} twice")
    kinds = set(names) - {"trial"}
    if kinds != set(GAIN_AXES) and ("antenna" not in kinds or kinds & set(GAIN_AXES)):
        raise InputError("--axes must name receiver and stream (gains), or antenna with bs, cell and user (channels)")
    return tuple(names)


def _numbered(names: Names) -> Names:
    counts = itertools.count(1)
    return tuple(f"trial {n}" if name == "trial" and (n := next(counts)) > 1 else name for name in names)


def _guessed(array: Stored, channels: bool, named: bool) -> Names:
    """The axes, where the shape allows only one reading."""
    shape, rank = array.shape, len(array.shape)
    if not channels:
        if rank < 2 and shape in ((), (1,)):
            return GAIN_AXES[:rank]
        first, last = ("trial",) * (rank - 2) + GAIN_AXES, GAIN_AXES + ("trial",) * (rank - 2)
        fitting = {
            names for names, pair in ((first, shape[-2:]), (last, shape[:2])) if rank >= 2 and pair[0] == pair[1]
        }
        if len(fitting) == 1 or (fitting and max(shape) == 1):
            return min(fitting)
        if not fitting and rank <= 2:
            stacked = " For matrices stacked one under another, give --axes trial,receiver,stream."
            raise InputError(
                f"{array.name} has shape {shape}, but gains must be square: one row and one column a user."
                + stacked * (rank == 2 and shape[0] % shape[1] == 0)
            )
        examples = "--axes trial,receiver,stream or --axes receiver,stream,trial"
    else:
        ours = rank in (4, 5) and shape[-4] == shape[-3]
        theirs = rank >= 4 and shape[2] == shape[3] and (array.matlab or not named)
        if ours and not theirs:
            return ("trial",) * (rank - 4) + CHANNEL_AXES
        examples = "--axes trial,bs,cell,user,antenna or --axes antenna,user,cell,bs,trial"
    raise InputError(f"the axes of {array.name}, of shape {shape}, are ambiguous; name them in order, as in {examples}")


def layout_of(array: Stored, axes: Names | None, channels: bool, named: bool) -> Layout:
    if 0 in array.shape:
        raise InputError(f"{array.name} is empty: it has shape {array.shape}")
    order = _numbered(axes or _guessed(array, channels, named))
    # MATLAB drops trailing axes of length 1, and has no arrays with fewer than two.
    fits = len(order) == len(array.shape) or (array.matlab and set(array.shape[len(order) :]) <= {1})
    if not fits:
        raise InputError(f"--axes names {len(order)} axes, but {array.name} has shape {array.shape}")
    sizes = dict.fromkeys(CHANNEL_AXES if channels else GAIN_AXES, 1) | dict(
        zip(order, array.shape + (1,) * 8, strict=False)
    )
    a, b = ("bs", "cell") if channels else GAIN_AXES
    if sizes[a] != sizes[b]:
        raise InputError(
            f"{array.name} has shape {array.shape}: its {a} axis ({sizes[a]}) and {b} axis "
            f"({sizes[b]}) must be equally long"
        )
    return Layout(order, sizes)


def main_array(array: Stored, layout: Layout) -> Aligned:
    return Aligned(array, (layout.order + ("",) * 2)[: len(array.shape)], layout.batch + layout.inner)


def _readings(layout: Layout, tail: Names) -> Iterator[Names]:
    """The axes that a companion may have, likeliest first."""

    def place(name: str) -> int:
        stands_for = {"receiver": "user", "cell": "receiver", "antenna 2": "antenna"}.get(name, name)
        return next((layout.order.index(n) for n in (name, stands_for) if n in layout.order), -1)

    for names in (tail, layout.batch + tail, layout.batch):
        yield tuple(sorted(names, key=place))
    yield from (layout.batch + tail, tail + layout.batch, tail)


def companion(array: Stored, layout: Layout, *tails: Names) -> Aligned:
    """Line up an array that goes with the main one, and may have any of `tails` after the batch axes."""
    sizes = {
        "receiver": layout.sizes.get("cell", 1) * layout.sizes.get("user", 1),
        "antenna 2": layout.sizes.get("antenna", 1),
    } | layout.sizes
    shape, wanted = array.shape, layout.batch + tails[0]
    # In our own order, NumPy's rules apply. MATLAB's vectors do not say which way they were meant.
    if (
        layout.order == layout.batch + layout.inner
        and not (array.matlab and len(shape) == 2)
        and len(shape) <= len(wanted)
    ):
        names = wanted[len(wanted) - len(shape) :]
        if all(size in (1, sizes[name]) for size, name in zip(shape, names, strict=True)):
            return Aligned(array, tuple(name * (size > 1) for size, name in zip(shape, names, strict=True)), wanted)
    long = [size for size in shape if size != 1]
    for tail in tails:
        for reading in [(), *_readings(layout, tail)]:
            names = tuple(name for name in reading if sizes[name] > 1)
            if long == [sizes[name] for name in names]:
                remaining = iter(names)
                return Aligned(
                    array, tuple(next(remaining) if size != 1 else "" for size in shape), layout.batch + tail
                )
    expected = ", ".join(f"{name} ({sizes[name]})" for name in wanted) or "a single number"
    raise InputError(f"{array.name} has shape {shape}, which does not fit {expected}")
