"""What a user's file and flags mean together: the main array, its axes, the cells and the other fields."""

import math

import numpy as np

from mimo_jax.core.errors import InputError
from mimo_jax.files.aligned import Aligned, Check, companion, constraint_rows, main_array
from mimo_jax.files.axes import Names, axis_called, layout_of
from mimo_jax.files.formats.stored import Contents, Stored, from_array, reading
from mimo_jax.files.request import CHANNEL_CHOICES, Request
from mimo_jax.files.units import gains_in_decibels, in_si, is_per_hertz, unit_of
from mimo_jax.files.variables import Variables, flag, leaf, resembled
from mimo_jax.problem.types import AXES
from mimo_jax.problem.validation import Rule
from mimo_jax.sources.file.flat_users import FlatUsers, stations_of
from mimo_jax.sources.file.size import check_counts

_OF_ERRORS = ("error_bound", "uncertainty", "error_variance", "outage")
FOR_CHANNELS = (
    *_OF_ERRORS,
    "beta",
    "regularization",
    "channel",
    "beams",
    "error_covariance",
    "user_max_power",
    "serves",
)
COMPANIONS = (*(name for name in AXES if name != "gain"), "cell", "constraint_matrix", *FOR_CHANNELS)
_WHOLE: Rule = (lambda x: (x >= 0) & (x < 2.0**53) & (x == np.round(x)), "a whole number, at least 0")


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
        asks_cell_free = request.cell_free or request.gives("serves")
        named = leaf(main.name) in ("estimate", "channel")
        layout = layout_of(main, request.axes, channels, named, request.gives("cell") or asks_cell_free)
        self.layout, self.draws = layout, "draw" in layout.sizes
        self.cell_free = layout.flat and (asks_cell_free or self._has_only_clusters(main))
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
        self.has_matrix = "constraint_matrix" in found
        self.cell, self.flat = self._cells(self.cells_from)
        self.layout = layout._replace(sizes=layout.sizes | {"cell": len(set(self.cell))})
        self.parts: dict[str, Aligned] = {}
        if matrix := found.pop("constraint_matrix", None):
            self.parts["constraint_matrix"], self.layout.sizes["constraint"] = constraint_rows(
                in_si("constraint_matrix", matrix), layout
            )
        self.parts |= {name: self._aligned(name, in_si(name, array)) for name, array in found.items()}
        self.min_rate_per_hertz = "min_rate" in self.parts and is_per_hertz(unit_of(self.parts["min_rate"].stored))
        self._require()

    @property
    def keys_applied(self) -> set[str]:
        """The keys of a sweep that are needed to make the problems. The engine sets the others afterwards."""
        keys = {"bandwidth"} if self.min_rate_per_hertz else set()
        if self.layout.channels:
            keys |= {*CHANNEL_CHOICES, *_OF_ERRORS, "regularization", "user_max_power"}
            keys |= {"fractional_exponent"} if self.cell_free else set()
        if "uplink" in self.request.values("link"):  # combiners are made for the noise and for full power
            keys |= {"noise", "max_power"}
        return keys

    def _has_only_clusters(self, main: Stored) -> bool:
        """Whether the file says which access points serve each user, and nobody says which single station does."""
        has_cells = self.request.gives("cell") or self._variables.find("cell", main.name)
        return not has_cells and self._variables.find("serves", main.name) is not None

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
        asked = [*request.numbers, *request.variables, *request.choices, *request.swept, *["db"] * request.db]
        asked += ["first_cell"] * (request.first_cell is not None)
        misfits = dict.fromkeys((*FOR_CHANNELS, *CHANNEL_CHOICES, "first_cell"), "gains")
        if self.cell_free:
            cellular = ("db", "cell", "first_cell", "beams", "interference", "constraint_matrix")
            misfits = dict.fromkeys(cellular, "cell-free channels")
        elif layout.channels:
            misfits = {"db": "channels"}
            misfits |= dict.fromkeys(("serves", "processing"), "cellular channels; cell-free ones have an axis ap")
            misfits |= {} if layout.flat else dict.fromkeys(("cell", "first_cell"), "channels with their own cells")
        if self.draws:
            ball = (*_OF_ERRORS, "bound", "self_interference")
            misfits |= dict.fromkeys(ball, "fading draws, whose hardening bound takes no error ball")
        for name in filter(asked.__contains__, misfits):
            raise InputError(f"{flag(name)} does not apply: {self.main.stored.name} holds {misfits[name]}")
        if self.cell_free and not self.draws:
            raise InputError(
                "the rates of a cell-free network are means over fading draws, so its channels need a draw axis, "
                "as in --axes draw,ap,user,antenna"
            )
        exclusive = [("error_bound", "uncertainty"), ("error_variance", "error_covariance")]
        exclusive += [("cell", "constraint_matrix")] * (not layout.channels)
        for first, second in exclusive:
            if request.gives(first) and request.gives(second):
                raise InputError(f"give either {flag(first)} or {flag(second)}, not both")
        needs = {"user_max_power": ("link", "uplink"), "outage": ("bound", "quantile")}
        needs |= {} if "m-mmse" in request.values("precoder") else {"error_variance": ("bound", "quantile")}
        for name, (choice, value) in needs.items():
            if request.gives(name) and value not in request.values(choice):
                raise InputError(f"{flag(name)} does not apply without {flag(choice)} {value}")
        for name in ("error_bound", "uncertainty"):
            if request.gives(name) and request.values("bound") == ("quantile",):
                raise InputError(f"{flag(name)} does not apply to the bound quantile, which takes --error-variance")

    def _refuse_other_orders(self) -> None:
        """Own links lie on the diagonal only if both of its axes list their labels in one order."""
        pair = ("bs", "cell") if self.layout.channels else ("receiver", "stream")
        dims = [dim for dim, name in self.layout.by_dim.items() if name in pair and dim in self.contents.labels]
        with reading(" or ".join(dims)):
            labels = [list(map(str, self.contents.labels[dim]())) for dim in dims]
        if len(dims) == 2 and labels[0] != labels[1] and sorted(labels[0]) == sorted(labels[1]):
            raise InputError(f"{dims[0]} and {dims[1]} have the same labels in different orders; sort both alike")

    def _needless(self) -> set[str]:
        """The fields that are not taken from the file, as something else sets them or as they would have no use."""
        request, layout = self.request, self.layout
        precoders, bounds = set(request.values("precoder")), set(request.values("bound"))
        unused = set(filter(request.gives, request.swept)) | (
            set(FOR_CHANNELS) if not layout.channels else set() if layout.flat else {"cell"}
        )
        if self.cell_free:
            unused |= {"cell", "beams", "constraint_matrix"}
        else:
            unused.add("serves")
            if None not in precoders:
                unused.add("beams")
            if precoders.isdisjoint(("rzf", "m-mmse")):
                unused.add("regularization")
            if "m-mmse" not in precoders and "quantile" not in bounds:
                unused |= {"error_variance", "error_covariance"}
        if "quantile" not in bounds:
            unused.add("outage")
        if request.gives("error_variance"):
            unused.add("error_covariance")
        if request.gives("uncertainty") or bounds == {"quantile"}:
            unused.add("error_bound")
        if request.gives("error_bound") or bounds == {"quantile"}:
            unused.add("uncertainty")
        if request.gives("cell") and not layout.channels:
            unused.add("constraint_matrix")
        if "uplink" not in request.values("link") or (request.gives("max_power") and self._only_uplink):
            unused.add("user_max_power")
        if self.draws:
            unused |= {*_OF_ERRORS, "self_interference"}
        elif leaf(self.main.stored.name) == "channel" and "channel" not in self.contents.arrays:
            unused.add("channel")
        return unused

    @property
    def _only_uplink(self) -> bool:
        return self.request.values("link") == ("uplink",)

    def _found(self, given: dict[str, Stored]) -> dict[str, Stored]:
        """Each field's array."""
        unused = self._needless()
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
        if "error_covariance" in found:
            found.pop("error_variance", None)
        if "constraint_matrix" in found:
            found.pop("user_max_power", None)
            if not self.layout.channels:
                found.pop("cell", None)
        elif (
            self._only_uplink and (budget := found.pop("max_power", None)) and not self.request.gives("user_max_power")
        ):
            found.setdefault("user_max_power", budget)
        return found

    def _cells(self, given: Stored | None) -> tuple[list[int], FlatUsers | None]:
        layout, users = self.layout, self.layout.users
        if self.cell_free or (self.has_matrix and not layout.channels):
            return [0] * users, None
        if layout.channels and not layout.flat:
            return np.repeat(np.arange(layout.sizes["cell"]), layout.sizes["user"]).tolist(), None
        if given is None and layout.flat:
            raise InputError(
                f"{self.main.stored.name} has {layout.sizes['bs']} stations and no cell axis, so say which serves each "
                f"of its {users} users: give --cell with one number a user, as in --cell 1,1,2,2, or with a variable's "
                f"name{self._hint('cell')}. If the network is cell-free, call the axis ap"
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
            "error_variance": [link, *[("user",)] * flat],
            "beta": [link],
            "serves": [link],
            "regularization": [("user",) * self.cell_free],
            "channel": [inner],
            "beams": [tuple(axis for axis in inner if axis != ("bs" if flat else "cell"))],
            "error_covariance": [(*link, "antenna", "antenna 2")],
            "max_power": [("bs",)] if self.cell_free else [("cell",), *[("bs",)] * flat],
        }
        if self.has_matrix:
            tails["max_power"] = [("constraint",)]
        tail = ("receiver",) if name == "user_max_power" else AXES.get(name, ())
        by_cell = [("cell", "user")] if self.layout.channels and not flat and tail == ("receiver",) else []
        return companion(array, self.layout, *tails.get(name, [tail, *by_cell]))

    def _hint(self, field: str) -> str:
        names = [name for name in self.unused if resembled(name, COMPANIONS) == field]
        return f" (for the file's {names[0]}, {flag(field)} {names[0]})" if names else ""

    def _require(self) -> None:
        links = {link or "downlink" for link in self.request.values("link")}
        budgets = ["max_power"] if self.has_matrix or "downlink" in links else []
        is_swept = "user_max_power" in self.request.swept  # perhaps only by the schemes that need it
        if "uplink" in links and not (
            self.has_matrix or is_swept or (self._only_uplink and self.request.gives("max_power"))
        ):
            budgets.append("user_max_power")
        for name in ("noise", *budgets, *["channel"] * self.draws):
            if name not in self.parts and not self.request.gives(name):
                raise InputError(f"{name} is required: put it in the file, or give {flag(name)}{self._hint(name)}")
        described = self.parts.keys() & {"error_variance", "error_covariance"} or self.request.gives("error_variance")
        if "quantile" in self.request.values("bound") and not described:
            raise InputError(
                "the bound quantile needs the errors' statistics: put error_variance or error_covariance in the file, "
                f"or give --error-variance{self._hint('error_variance')}"
            )
        unit = unit_of(self.parts["min_rate"].stored) if "min_rate" in self.parts else ""
        has_bandwidth = "bandwidth" in self.parts or self.request.gives("bandwidth")
        if (self.request.min_rate_has_unit or (unit and not self.min_rate_per_hertz)) and not has_bandwidth:
            raise InputError(
                "a minimum rate with a unit needs a bandwidth: give --bandwidth, or the "
                "rate in bit/s/Hz as a bare number"
            )
