"""From a user's file and flags to batches of problems of bounded size."""

import math
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from mimo_jax.allocation.problem import AXES, Problem
from mimo_jax.allocation.validity import AT_LEAST_ZERO, RULES, Rule
from mimo_jax.inputs.axes import Aligned, Names, companion, layout_of, main_array
from mimo_jax.inputs.formats import Contents, Stored, from_array
from mimo_jax.links import user_channels
from mimo_jax.scenario.errors import InputError, unknown, warn
from mimo_jax.scenario.keys import squeezed

_CHUNK_BYTES = 2**26
_FIELDS = [name for name in AXES if name != "gain"]
_LINK = ("bs", "cell", "user")
_FOR_CHANNELS = (
    "error_bound",
    "uncertainty",
    "beta",
    "regularization",
    "channel",
    "beams",
    "error_covariance",
)
_CHANNEL_CHOICES = ("precoder", "bound", "interference")
_COMPANIONS = (*_FIELDS, "cell", *_FOR_CHANNELS)
Check = Callable[[np.ndarray], tuple[np.ndarray, str]]


class Request(NamedTuple):
    """What the user said besides the file's name."""

    variable: str | None
    axes: Names | None
    db: bool
    numbers: dict[str, np.ndarray]
    """They override the file's variables."""
    variables: dict[str, str]
    """The file's own names for `channel`, `beams` and the like."""
    choices: dict[str, Any]
    floor_has_unit: bool


class Piece(NamedTuple):
    """Some of a file's problems."""

    where: tuple
    """Their place in the whole batch."""
    problem: Problem
    true_gain: np.ndarray | None = None
    choices: dict[str, Any] = {}
    """How the file says to solve them."""


def _real(rule: Rule, advice: str = "") -> Check:
    def check(values: np.ndarray) -> tuple[np.ndarray, str]:
        if values.dtype.kind == "c" and (values.imag != 0).any():
            return values.imag != 0, "real, not complex" + (
                "; for channel vectors, name the axes with --axes" if advice else ""
            )
        return ~rule[0](values.real), rule[1] + (advice if (values.real < 0).any() else "")

    return check


def _finite(values: np.ndarray) -> tuple[np.ndarray, str]:
    return ~np.isfinite(values), "finite"


def _leaf(name: str) -> str:
    """A variable's name without its struct or group, in the form in which names are compared."""
    return squeezed(re.split(r"[./]", name)[-1])


def _find(contents: Contents, name: str, exactly: bool = False) -> Stored | None:
    """The variable called `name`, in any case, or the only field of a struct or a group that is."""

    def matches(candidate: str) -> bool:
        return _leaf(candidate) == squeezed(name)

    found = [name] if name in contents.arrays else [candidate for candidate in contents.arrays if matches(candidate)]
    if len(found) > 1:
        raise InputError(f"the file has several variables for {name}: {', '.join(found)}")
    if not found and (useless := next(filter(matches, contents.unusable), None)):
        raise InputError(f"{useless} is {contents.unusable[useless]}")
    if not found and exactly:
        raise unknown("variable", name, contents.arrays)
    return contents.arrays[found[0]] if found else None


def _main(contents: Contents, request: Request) -> Stored:
    if request.variable:
        return _find(contents, request.variable, exactly=True)  # type: ignore[return-value]
    named = [array for name in ("gain", "estimate") if (array := _find(contents, name))]
    others = {squeezed(name) for name in (*_COMPANIONS, *request.variables.values())} - {"channel"}
    arrays = [array for name, array in contents.arrays.items() if _leaf(name) not in others]
    candidates = named or [array for array in arrays if sum(size > 1 for size in array.shape) > 1] or arrays
    if len(candidates) == 1:
        return candidates[0]
    if not candidates:
        reasons = "".join(f"; {name} is {what}" for name, what in contents.unusable.items())
        raise InputError(f"the file holds no array of gains or channels{reasons}")
    listing = ", ".join(f"{array.name} {array.shape}" for array in candidates)
    raise InputError(f"the file holds several arrays; pick one with --variable: {listing}")


def _stacked(array: Stored, axes: Names) -> Stored:
    """Square matrices that a text file holds one under another."""
    rows, columns = array.shape
    if axes[0] != "trial" or rows % columns:
        raise InputError(
            f"gain has shape {array.shape}; a text file holds square matrices one under another, trial first"
        )
    return from_array(array.name, array.read((slice(None),)).reshape(-1, columns, columns))


class FileProblems:
    """The problems in a file of gains or channels. `notes` says how it was understood."""

    def __init__(self, contents: Contents, request: Request) -> None:
        self._request, main = request, _main(contents, request)
        if contents.is_text and request.axes and len(request.axes) == 3:
            main = _stacked(main, request.axes)
        role = _leaf(main.name)
        guess = role in ("estimate", "channel") or (
            role != "gain" and main.is_complex and len(main.shape) > 2 and not self._stack_of_squares(main)
        )
        self._channels = "antenna" in request.axes if request.axes else guess
        layout = layout_of(main, request.axes, self._channels, role in ("estimate", "channel"))
        self._main, self._draws = main_array(main, layout), "draw" in layout.sizes
        self._refuse_misfits()

        given = {name: from_array(f"--{name.replace('_', '-')}", value) for name, value in request.numbers.items()}
        given |= {name: _find(contents, theirs, exactly=True) for name, theirs in request.variables.items()}  # type: ignore[misc]
        names = [name for name in _COMPANIONS if (name not in _FOR_CHANNELS if not self._channels else name != "cell")]
        found = {name: array for name in names if (array := given.get(name) or _find(contents, name))}
        found = self._without_overridden(found, main)
        self.cell = self._cells(found.pop("cell", None), layout.sizes)
        self._layout = layout._replace(sizes={"cell": len(set(self.cell))} | layout.sizes)
        self._parts = {name: self._aligned(name, array) for name, array in found.items()}
        self._require()
        self.batch = tuple(layout.sizes[name] for name in layout.batch)
        self.batch_names = layout.batch
        self.notes = list(self._describe(contents))

    @staticmethod
    def _stack_of_squares(array: Stored) -> bool:
        return len(array.shape) == 3 and array.shape[1] in (array.shape[0], array.shape[2])

    def _refuse_misfits(self) -> None:
        request = self._request
        asked = [*request.numbers, *request.variables, *request.choices, *["db"] * request.db]
        misfits: Names = ("cell", "db") if self._channels else (*_FOR_CHANNELS, *_CHANNEL_CHOICES)
        if self._draws:
            misfits += ("error_bound", "uncertainty", "bound", "self_interference")
        for name in filter(asked.__contains__, misfits):
            holds = (
                "fading draws, whose hardening bound takes no error ball"
                if self._draws
                else "channels"
                if self._channels
                else "gains"
            )
            raise InputError(f"--{name.replace('_', '-')} does not apply: {self._main.stored.name} holds {holds}")
        if {"error_bound", "uncertainty"} <= request.numbers.keys():
            raise InputError("give either --error-bound or --uncertainty, not both")

    def _without_overridden(self, found: dict[str, Stored], main: Stored) -> dict[str, Stored]:
        """Leave out what a flag overrides, and what would then have no use."""
        unused = set()
        if "precoder" in self._request.choices and "beams" not in self._request.variables:
            unused.add("beams")
        if "uncertainty" in self._request.numbers:
            unused.add("error_bound")
        elif "error_bound" in found:
            unused.add("uncertainty")
        if self._draws:
            unused |= {"error_bound", "uncertainty", "self_interference"}
        elif "channel" in found and found["channel"].name == main.name:
            unused.add("channel")
        return {name: array for name, array in found.items() if name not in unused}

    def _cells(self, given: Stored | None, sizes: dict[str, int]) -> list[int]:
        if self._channels:
            return np.repeat(np.arange(sizes["cell"]), sizes["user"]).tolist()
        if given is None:
            return list(range(sizes["receiver"]))
        if math.prod(given.shape) != sizes["receiver"] or max(given.shape, default=1) != sizes["receiver"]:
            raise InputError(
                f"{given.name} has shape {given.shape}, but must list the cell of each of the {sizes['receiver']} users"
            )
        whole: Rule = (lambda x: np.isfinite(x) & (x >= 0) & (x == np.round(x)), "a whole number, at least 0")
        names = tuple("receiver" * (size > 1) for size in given.shape)
        return Aligned(given, names, ("receiver",)).read(slice(None), _real(whole)).real.astype(int).tolist()

    def _aligned(self, name: str, array: Stored) -> Aligned:
        inner = self._layout.inner
        tails = {
            "error_bound": _LINK,
            "beta": _LINK,
            "channel": inner,
            "beams": tuple(axis for axis in inner if axis != "cell"),
            "error_covariance": (*_LINK, "antenna", "antenna 2"),
        }
        tail = tails.get(name, AXES.get(name, ()))
        by_cell = [("cell", "user")] if self._channels and tail == ("receiver",) else []
        return companion(array, self._layout, tail, *by_cell)

    def _require(self) -> None:
        for name in ("noise", "max_power", *["channel"] * self._draws):
            if name not in self._parts:
                raise InputError(f"{name} is required: put it in the file, or give --{name.replace('_', '-')}")
        if self._request.floor_has_unit and "bandwidth" not in self._parts:
            raise InputError(
                "a rate floor with a unit needs a bandwidth: give --bandwidth, or the "
                "floor in bit/s/Hz as a bare number"
            )

    def _describe(self, contents: Contents) -> Iterator[str]:
        sizes, main = self._layout.sizes, self._main.stored
        counts = [(math.prod(self.batch), "problem"), (sizes["cell"], "cell"), (len(self.cell), "user")]
        counts += [(sizes[name], name) for name in ("antenna", "draw") if name in sizes]
        kind = "Channels" if self._channels else "Gains in dB" if self._request.db else "Gains"
        counted = ", ".join(f"{count:,} {word}{'s' * (count != 1)}" for count, word in counts)
        yield f"{kind} from {main.name}[{', '.join(self._layout.order)}]: {counted}."
        if in_file := [part for part in self._parts.values() if part.stored.name in contents.arrays]:
            shown = (
                part.stored.name + (f"[{', '.join(axes)}]" if (axes := [n for n in part.names if n]) else "")
                for part in in_file
            )
            yield f"Also from the file: {', '.join(shown)}."
        if "bandwidth" not in self._parts:
            yield "No bandwidth is given, so rates are in bit/s/Hz."
        if self._draws:
            yield "Rates are the hardening bound over the draws."
        elif "error_bound" in self._parts:
            yield f"Error ball: r² is {self._parts['error_bound'].stored.name}."
        elif "uncertainty" in self._parts:
            yield (
                "Error ball: r² is uncertainty × "
                f"{'beta' if 'beta' in self._parts else '‖ĥ‖², the squared norm of each estimate'}."
            )
        elif self._channels:
            yield "Error ball: none, as neither error_bound nor --uncertainty is given."

    def __iter__(self) -> Iterator[Piece]:
        count = self.batch[0] if self.batch else 1
        values = sum(
            math.prod(part.stored.shape) for part in (self._main, *self._parts.values()) if "trial" in part.names
        )
        step = max(_CHUNK_BYTES * count // (16 * values + 48 * math.prod(self.batch) * len(self.cell) ** 2), 1)
        for first in range(0, count, step):
            rows = slice(first, min(first + step, count))
            piece = self._from_channels(rows) if self._channels else self._from_gains(rows)
            yield piece._replace(where=(rows,) if self.batch else ())

    def _fields(self, rows: slice) -> dict[str, Any]:
        fields = {}
        for name, part in self._parts.items():
            if name in ("channel", "beams", "error_covariance"):
                fields[name] = part.read(rows, _finite).astype(complex)
                continue
            values = part.read(rows, _real(RULES.get(name, AT_LEAST_ZERO))).real.astype(float)
            if part.wanted[-2:] == ("cell", "user") and name in AXES:
                grid = np.broadcast_to(
                    values, (*values.shape[:-2], self._layout.sizes["cell"], self._layout.sizes["user"])
                )
                values = grid.reshape(*values.shape[:-2], -1)
            fields[name] = values
        return fields

    def _from_gains(self, rows: slice) -> Piece:
        if self._request.db:
            gain = 10 ** (
                self._main.read(rows, _real((lambda x: x < 3000, "a number of dB, or -inf"))).real.astype(float) / 10
            )
        else:
            gain = self._main.read(rows, _real(AT_LEAST_ZERO, "; if the gains are in dB, give --db")).real.astype(float)
        if rows.start == 0:
            _check_orientation(gain, np.eye(gain.shape[-1], dtype=bool))
        return Piece((), Problem(gain=gain, cell=self.cell, **self._fields(rows)))

    def _from_channels(self, rows: slice) -> Piece:
        estimate, fields = self._main.read(rows, _finite).astype(complex), self._fields(rows)
        strength = (np.abs(estimate) ** 2).sum(-1)
        if rows.start == 0:
            _check_orientation(np.moveaxis(strength, -1, 0), np.eye(strength.shape[-2], dtype=bool))
        choices = {name: value for name, value in self._request.choices.items() if name in _CHANNEL_CHOICES}
        channel = fields.pop("channel", None)
        if channel is not None:
            channel = np.broadcast_to(channel, estimate.shape)
        if self._draws:
            return Piece((), Problem.from_realizations(estimate, channel, **choices, **fields))
        if "uncertainty" in fields:
            fields["error_bound"] = fields.pop("uncertainty")[..., None, None, None] * fields.get("beta", strength)
        design = user_channels.Design(
            choices.get("precoder"), *map(fields.get, ("beams", "regularization", "error_covariance"))
        )
        problem = Problem.from_channels(estimate, **choices, **fields)
        return Piece((), problem, None if channel is None else user_channels.true_gain(estimate, channel, design))


def _check_orientation(strength: np.ndarray, own: np.ndarray) -> None:
    mine, others = strength[..., own], strength[..., ~own]
    if others.size and np.median(mine) < np.median(others):
        warn("users' own links come out weaker than the others, so the axes may be swapped; check --axes")
