"""What a user's file and flags mean together: the main array, its axes, the cells and the other fields."""

import math
from typing import Any, NamedTuple

import numpy as np

from mimo_jax.core.errors import InputError
from mimo_jax.inputs.aligned import Aligned, Check, companion, main_array
from mimo_jax.inputs.axes import Names, axis_called, layout_of
from mimo_jax.inputs.flat_users import FlatUsers, stations_of
from mimo_jax.inputs.size import check_counts
from mimo_jax.inputs.stored import Contents, Stored, from_array, reading
from mimo_jax.inputs.units import gains_in_decibels, in_si, is_per_hertz, unit_of
from mimo_jax.inputs.variables import Variables, flag, leaf, resembled
from mimo_jax.problem.types import AXES
from mimo_jax.problem.validation import Rule

CHANNEL_CHOICES = ("precoder", "bound", "interference")
FOR_CHANNELS = ("error_bound", "uncertainty", "beta", "regularization", "channel", "beams", "error_covariance")
COMPANIONS = (*(name for name in AXES if name != "gain"), "cell", *FOR_CHANNELS)
_WHOLE: Rule = (lambda x: (x >= 0) & (x < 2.0**53) & (x == np.round(x)), "a whole number, at least 0")


class Request(NamedTuple):
    """What the user said besides the file's name."""

    variable: str | None
    axes: Names | None
    db: bool
    numbers: dict[str, np.ndarray]
    """They override the file's variables."""
    variables: dict[str, str]
    """The file's own names for fields."""
    choices: dict[str, Any]
    min_rate_has_unit: bool
    first_cell: int | None = None

    def gives(self, name: str) -> bool:
        return name in self.numbers or name in self.variables


def real(rule: Rule, advice: str = "") -> Check:
    def check(values: np.ndarray) -> tuple[np.ndarray, str]:
        if values.dtype.kind == "c" and (values.imag != 0).any():
            return values.imag != 0, "real, not complex" + (
                "; for channel vectors, name the axes with --axes" if advice else ""
            )
        return ~rule[0](values.real), rule[1] + (advice if (values.real < 0).any() else "")

    return check


def _stacked(array: Stored, axes: Names) -> Stored:
    """Square matrices that a text file holds one under another."""
    rows, columns = array.shape
    if axes[0] != "trial" or rows % columns:
        raise InputError(
            f"gain has shape {array.shape}; a text file holds square matrices one under another, trial first"
        )
    stack = from_array(array.name, array.read((slice(None),)).reshape(-1, columns, columns))
    return stack._replace(units=array.units, dims=("", *array.dims) if array.dims else ())


def _holds_channels(array: Stored) -> bool:
    if any(axis_called(dim, channels=True) == "antenna" for dim in array.dims):
        return True
    shape, role = array.shape, leaf(array.name)
    squares = len(shape) == 3 and shape[1] in (shape[0], shape[2])
    return role in ("estimate", "channel") or (role != "gain" and array.is_complex and len(shape) > 2 and not squares)


class Selection:
    """The arrays that make up the problems. No more than the list of cells has been read."""

    def __init__(self, contents: Contents, request: Request) -> None:
        self.request, self.contents, self._variables = request, contents, Variables(contents)
        given = {name: self._named(name, text) for name, text in request.variables.items()}
        main = self._main(given)
        channels = "antenna" in request.axes if request.axes else _holds_channels(main)
        layout = layout_of(
            main, request.axes, channels, leaf(main.name) in ("estimate", "channel"), request.gives("cell")
        )
        self.layout, self.draws = layout, "draw" in layout.sizes
        self.batch = tuple(layout.sizes[name] for name in layout.batch)
        check_counts(main.name, math.prod(self.batch), layout.users, layout.sizes.get("antenna", 1))
        self.in_decibels = not channels and gains_in_decibels(main, request.db)
        self.main = main_array(in_si("estimate", main) if channels else main, layout)
        self._refuse_misfits()
        self._refuse_other_orders()

        given |= {name: from_array(flag(name), value) for name, value in request.numbers.items()}
        found = self._found(given)
        self.unused = self._variables.unused([main, *found.values()])
        self.cells_from = found.pop("cell", None)
        self.cell, self.flat = self._cells(self.cells_from)
        self.layout = layout._replace(sizes=layout.sizes | {"cell": len(set(self.cell))})
        self.parts = {name: self._aligned(name, in_si(name, array)) for name, array in found.items()}
        self._require()

    def _named(self, field: str, text: str) -> Stored:
        try:
            return self._variables.named(text)
        except InputError as error:
            raise InputError(f"{flag(field)}: {error}") from None

    def _main(self, given: dict[str, Stored]) -> Stored:
        variable, axes = self.request.variable, self.request.axes
        main = self._variables.named(variable) if variable else self._variables.main(axes, COMPANIONS, given.values())
        if self.contents.is_text and axes and len(axes) > len(main.shape) and "antenna" not in axes:
            return _stacked(main, axes)
        return main

    def _refuse_misfits(self) -> None:
        request, layout = self.request, self.layout
        asked = [*request.numbers, *request.variables, *request.choices, *["db"] * request.db]
        asked += ["first_cell"] * (request.first_cell is not None)
        misfits = dict.fromkeys((*FOR_CHANNELS, *CHANNEL_CHOICES, "first_cell"), "gains")
        if layout.channels:
            misfits = {"db": "channels"}
            misfits |= {} if layout.flat else dict.fromkeys(("cell", "first_cell"), "channels with their own cells")
        if self.draws:
            ball = ("error_bound", "uncertainty", "bound", "self_interference")
            misfits |= dict.fromkeys(ball, "fading draws, whose hardening bound takes no error ball")
        for name in filter(asked.__contains__, misfits):
            raise InputError(f"{flag(name)} does not apply: {self.main.stored.name} holds {misfits[name]}")
        if request.gives("error_bound") and request.gives("uncertainty"):
            raise InputError("give either --error-bound or --uncertainty, not both")

    def _refuse_other_orders(self) -> None:
        """Own links lie on the diagonal only if both of its axes list their labels in one order."""
        pair = ("bs", "cell") if self.layout.channels else ("receiver", "stream")
        dims = [dim for dim, name in self.layout.by_dim.items() if name in pair and dim in self.contents.labels]
        with reading(" or ".join(dims)):
            labels = [list(map(str, self.contents.labels[dim]())) for dim in dims]
        if len(dims) == 2 and labels[0] != labels[1] and sorted(labels[0]) == sorted(labels[1]):
            raise InputError(f"{dims[0]} and {dims[1]} have the same labels in different orders; sort both alike")

    def _found(self, given: dict[str, Stored]) -> dict[str, Stored]:
        """Each field's array, but for those that a flag overrides or that would have no use."""
        request, layout = self.request, self.layout
        unused = set(FOR_CHANNELS) if not layout.channels else set() if layout.flat else {"cell"}
        if "precoder" in request.choices:
            unused.add("beams")
        if request.choices.get("precoder") not in ("rzf", "m-mmse"):
            unused.add("regularization")
        if request.choices.get("precoder") != "m-mmse":
            unused.add("error_covariance")
        if request.gives("uncertainty"):
            unused.add("error_bound")
        if self.draws:
            unused |= {"error_bound", "uncertainty", "self_interference"}
        elif leaf(self.main.stored.name) == "channel" and "channel" not in self.contents.arrays:
            unused.add("channel")
        found = {}
        for name in COMPANIONS:
            if name == "uncertainty" and "error_bound" in found:
                continue
            if array := given.get(name) or (
                None if name in unused else self._variables.find(name, self.main.stored.name)
            ):
                found[name] = array
        if not self.draws and "channel" in found and found["channel"].name == self.main.stored.name:
            del found["channel"]
        return found

    def _cells(self, given: Stored | None) -> tuple[list[int], FlatUsers | None]:
        layout, users = self.layout, self.layout.users
        if layout.channels and not layout.flat:
            return np.repeat(np.arange(layout.sizes["cell"]), layout.sizes["user"]).tolist(), None
        if given is None and layout.flat:
            raise InputError(
                f"{self.main.stored.name} has {layout.sizes['bs']} stations and no cell axis, so say which serves each "
                f"of its {users} users: give --cell with one number a user, as in --cell 1,1,2,2, or with a variable's "
                f"name{self._hint('cell')}"
            )
        if given is None:
            return list(range(users)), None
        if math.prod(given.shape) != users or max(given.shape, default=1) != users:
            raise InputError(
                f"{given.name} has shape {given.shape}, but must list the cell of each of the {users} users"
            )
        names = tuple("receiver" * (size > 1) for size in given.shape)
        cell = Aligned(given, names, ("receiver",)).read(slice(None), real(_WHOLE)).real.astype(int).tolist()
        if not layout.flat:
            return cell, None
        return cell, FlatUsers(cell, stations_of(cell, layout.sizes["bs"], self.request.first_cell))

    def _aligned(self, name: str, array: Stored) -> Aligned:
        inner, flat = self.layout.inner, self.layout.flat
        link = tuple(axis for axis in inner if axis not in ("draw", "antenna"))
        tails: dict[str, list[Names]] = {
            "error_bound": [link, *[("user",)] * flat],
            "beta": [link],
            "channel": [inner],
            "beams": [tuple(axis for axis in inner if axis != ("bs" if flat else "cell"))],
            "error_covariance": [(*link, "antenna", "antenna 2")],
            "max_power": [("cell",), *[("bs",)] * flat],
        }
        tail = AXES.get(name, ())
        by_cell = [("cell", "user")] if self.layout.channels and not flat and tail == ("receiver",) else []
        return companion(array, self.layout, *tails.get(name, [tail, *by_cell]))

    def _hint(self, field: str) -> str:
        names = [name for name in self.unused if resembled(name, COMPANIONS) == field]
        return f" (for the file's {names[0]}, {flag(field)} {names[0]})" if names else ""

    def _require(self) -> None:
        for name in ("noise", "max_power", *["channel"] * self.draws):
            if name not in self.parts:
                raise InputError(f"{name} is required: put it in the file, or give {flag(name)}{self._hint(name)}")
        unit = unit_of(self.parts["min_rate"].stored) if "min_rate" in self.parts else ""
        if (self.request.min_rate_has_unit or (unit and not is_per_hertz(unit))) and "bandwidth" not in self.parts:
            raise InputError(
                "a minimum rate with a unit needs a bandwidth: give --bandwidth, or the "
                "rate in bit/s/Hz as a bare number"
            )
