"""Lining up a file's arrays with the axes of its main one, and reading them in our order."""

import contextlib
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from mimo_jax.core.errors import InputError
from mimo_jax.files.axes import MainAxes, Names, refuse_padding, translate_axis
from mimo_jax.files.formats.stored import Stored, report_damage

Check = Callable[[np.ndarray], tuple[np.ndarray, str]]
"""A function that marks the bad entries of an array, and says what they must be."""


def check_finite(values: np.ndarray) -> tuple[np.ndarray, str]:
    return ~np.isfinite(values), "finite"


class Aligned(NamedTuple):
    """A stored array with named axes, to be read in the order `wanted`."""

    stored: Stored
    names: Names
    """The name of each stored axis. It is empty for an axis of length 1 that stands for nothing."""
    wanted: Names
    """It leaves out an axis `complex`, whose two parts are joined."""

    def read(self, rows: slice, check: Check) -> np.ndarray:
        """Return a range of the first trial axis, checked, with length 1 for each wanted axis that it lacks."""
        stored, where = self.stored, tuple(rows if name == "trial" else slice(None) for name in self.names)
        with report_damage(stored.name):
            values = stored.read(where)
        bad, rule = check(values)
        if bad.any():
            inside = np.unravel_index(np.argmax(bad), bad.shape)
            index = [int(place) + (part.start or 0) for place, part in zip(inside, where, strict=True)]
            value = values[inside].item()
            shown = "marked as missing" if stored.marks_missing and np.isnan(value) else f"{value:g}"
            theirs = f" (MATLAB's {stored.spell_entry(i + 1 for i in index)})" if stored.matlab else ""
            raise InputError(f"{stored.name}{index or ''}{theirs} is {shown}, but it must be {rule}")
        present = [name for name in self.names if name in (*self.wanted, "complex")]
        values = values.reshape([size for size, name in zip(values.shape, self.names, strict=True) if name in present])
        if "complex" in present:
            real, imaginary = np.moveaxis(values, present.index("complex"), 0)
            values = real + 1j * imaginary
            present.remove("complex")
        values = values.transpose([present.index(name) for name in self.wanted if name in present])
        return values[(*(slice(None) if name in present else None for name in self.wanted), ...)]


def align_main(array: Stored, layout: MainAxes) -> Aligned:
    return Aligned(array, layout.names, layout.batch + layout.inner)


def _list_readings(layout: MainAxes, tail: Names) -> Iterator[Names]:
    """Yield the axes that a companion may have, likeliest first."""

    def find_place(name: str) -> int:
        stands_for = {
            "receiver": "user",
            "cell": "receiver",
            "constraint": "receiver" if "receiver" in layout.order else "bs",
            "antenna 2": "antenna",
        }.get(name, name)
        return next((layout.order.index(n) for n in (name, stands_for) if n in layout.order), -1)

    for names in (tail, layout.batch + tail, layout.batch):
        yield tuple(sorted(names, key=find_place))
    yield from (layout.batch + tail, tail + layout.batch, tail)


def _can_serve_as(declared: str, name: str, tail: Names) -> bool:
    """Return whether an axis that the file declares to be one thing can serve as the axis `name` of a companion."""
    same = {
        "receiver": ("stream", "user", "cell"),
        "cell": ("bs", "receiver", "stream"),
        "bs": ("cell",),
        "constraint": ("bs", "cell"),
        "antenna 2": ("antenna",),
    }
    stands_in = declared in same.get(name, ()) and declared not in set(tail) - {"antenna"}
    return declared in ("", name) or stands_in


def _translate_long_dims(array: Stored, layout: MainAxes) -> list[str]:
    """Return our name for each axis that is longer than 1, where the file gives it one that we know."""
    return [
        layout.by_dim.get(dim) or (dim if dim in ("cell", "constraint") else translate_axis(dim, layout.channels))
        for dim, size in zip(array.dims or ("",) * len(array.shape), array.shape, strict=True)
        if size != 1
    ]


def align_constraint_matrix(array: Stored, layout: MainAxes) -> tuple[Aligned, int]:
    """Line up a constraint matrix, and count its rows.

    A square one has a row for each constraint, unless the file names its axes or lists the gains' streams first.
    """
    long, declared = [size for size in array.shape if size != 1], _translate_long_dims(array, layout)
    reversed_gains = "stream" in layout.order and layout.order.index("stream") < layout.order.index("receiver")
    usual, batch = ("receiver", "constraint") if reversed_gains else ("constraint", "receiver"), layout.batch
    # A single row is taken where it has an axis of its own, or else where nothing else fits.
    has_single_row = len(array.shape) == len(batch) + 2 and 1 in array.shape
    trials_first = layout.order[: len(batch)] == batch or array.outer
    for counts, pair in itertools.product(([1], long) if has_single_row else (long, [1]), (usual, usual[::-1])):
        batched = (batch + pair, pair + batch) if trials_first else (pair + batch, batch + pair)
        for axes, count in itertools.product((pair, *batched), counts):
            sizes = layout.sizes | {"receiver": layout.users, "constraint": count}
            names = [name for name in axes if sizes[name] > 1]
            if long == [sizes[name] for name in names] and all(
                map(_can_serve_as, declared, names, itertools.repeat(pair))
            ):
                placed = tuple(names.pop(0) if size != 1 else "" for size in array.shape)
                return Aligned(array, placed, (*batch, "constraint", "receiver")), count
    expected = "".join(f"{name} ({layout.sizes[name]}), " for name in batch)
    raise InputError(
        f"{array.name} has shape {array.shape}, which does not fit {expected}constraint, stream ({layout.users})"
    )


def align_vectors(array: Stored, layout: MainAxes, tail: Names) -> Aligned:
    """Line up a complex companion. If the main array has its parts on an axis, a real one may have that axis too."""
    aligned = None
    if "complex" in layout.sizes and not array.is_complex:
        with contextlib.suppress(InputError):
            aligned = align_companion(array, layout, (*tail, "complex"))._replace(wanted=layout.batch + tail)
    aligned = aligned or align_companion(array, layout, tail)
    refuse_padding(array, aligned.names)
    return aligned


def align_companion(array: Stored, layout: MainAxes, *tails: Names) -> Aligned:
    """Line up an array that goes with the main one, and may have any of `tails` after the batch axes."""
    sizes = {"receiver": layout.users, "antenna 2": layout.sizes.get("antenna", 1)} | layout.sizes
    shape, wanted = array.shape, layout.batch + tails[0]
    declared = _translate_long_dims(array, layout)
    # In our own order, NumPy's rules apply. MATLAB's vectors do not say which way they were meant.
    if (
        layout.order == layout.batch + layout.inner
        and not (array.matlab and len(shape) == 2)
        and not any(declared)
        and len(shape) <= len(wanted)
    ):
        names = wanted[len(wanted) - len(shape) :]
        if all(size in (1, sizes[name]) for size, name in zip(shape, names, strict=True)):
            placed = tuple(name if size > 1 else "" for size, name in zip(shape, names, strict=True))
            return Aligned(array, placed, wanted)
    long = [size for size in shape if size != 1]
    # A vector is one value a user or a station before it is one a trial.
    exact = [tail for tail in tails if len(tail) == 1 and long == [sizes[tail[0]]]]
    for tail in (*exact, *tails):
        any_order = itertools.permutations(layout.batch + tail, len(long)) if any(declared) else ()
        for axes in itertools.chain([()], _list_readings(layout, tail), any_order):
            names = tuple(name for name in axes if sizes[name] > 1)
            if long == [sizes[name] for name in names] and all(
                map(_can_serve_as, declared, names, itertools.repeat(tail))
            ):
                remaining = iter(names)
                target = wanted if set(tail) <= set(tails[0]) else layout.batch + tail
                return Aligned(array, tuple(next(remaining) if size != 1 else "" for size in shape), target)
    expected = ", ".join(f"{name} ({sizes[name]})" for name in wanted) or "a single number"
    along = f" along {', '.join(name or '?' for name in declared)}" if any(declared) else ""
    raise InputError(f"{array.name} has shape {shape}{along}, which does not fit {expected}")
