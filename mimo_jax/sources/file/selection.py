"""What a user's file and flags mean together: the main array, its axes, the cells and the other fields."""

import math

import numpy as np

from mimo_jax.core.errors import InputError, warn
from mimo_jax.files.aligned import Aligned, Check, align_companion, align_constraint_matrix, align_main, align_vectors
from mimo_jax.files.axes import Names, identify_axes, names_channels, refuse_padding, translate_axis
from mimo_jax.files.formats.stored import Contents, Stored, from_array, report_damage
from mimo_jax.files.generators import expand_generator
from mimo_jax.files.large_scale import AP_COSTS, TRAINING, find_large_scale
from mimo_jax.files.plausibility import MOST_COMPARED, are_amplitudes
from mimo_jax.files.request import CHANNEL_CHOICES, HARDWARE, FileRequest
from mimo_jax.files.stacks import unstack
from mimo_jax.files.units import convert_to_si, find_unit, is_in_decibels, is_per_hertz, split_density
from mimo_jax.files.variables import Variables, guess_field, simplify_name, spell_flag
from mimo_jax.problem.types import AXES
from mimo_jax.problem.validation import Rule
from mimo_jax.scenario.checks import MOST_USERS
from mimo_jax.scenario.keys import KEYS
from mimo_jax.scenario.options import SIMPLE_OPTIONS
from mimo_jax.sources.file.flat_users import FlatUsers, find_stations
from mimo_jax.sources.file.users import Users, choose_users

BALL_FIELDS = ("error_bound", "uncertainty")
"""Each of these gives the CSI errors a ball."""
LAW_FIELDS = ("error_variance", "error_covariance")
"""Each of these gives them a Gaussian law."""
_OF_ERRORS = (*BALL_FIELDS, "error_variance", "outage")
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
COMPANIONS = (
    *(name for name in AXES if name != "gain"),
    "cell",
    "constraint_matrix",
    *FOR_CHANNELS,
    *TRAINING,
    *AP_COSTS,
    *HARDWARE,
)
"""The fields that a file may hold beside its main array."""
VECTORS = ("channel", "beams", "error_covariance")
"""The fields that are complex."""
_WHOLE: Rule = (lambda x: (x >= 0) & (x < 2.0**53) & (x == np.round(x)), "a whole number, at least 0")


def _check_counts(name: str, trials: int, users: int, antennas: int, may_draw: bool = False) -> None:
    """Refuse a variable that exceeds the limits of a sweep. `may_draw` says that its users could be a pool."""
    limits = {"users": (users, MOST_USERS), "antennas": (antennas, KEYS["antennas"].high)}
    for what, (count, most) in (limits | {"trials": (trials, SIMPLE_OPTIONS["trials"].high - 1)}).items():
        if count > most:
            advice = "; draw groups from them, as with --users 8" if may_draw and what == "users" else ""
            raise InputError(f"{name} has {count:,} {what}, over the limit of {most:,.0f} {what}{advice}")


def make_real_check(rule: Rule, advice: str = "") -> Check:
    """Return the check that values are real and follow `rule`. `advice` is for gains that are negative."""

    def check(values: np.ndarray) -> tuple[np.ndarray, str]:
        if values.dtype.kind == "c" and (values.imag != 0).any():
            for_gains = "; for the gains |H|² of single antennas, give --values amplitudes" if advice else ""
            return values.imag != 0, f"real, not complex{for_gains}"
        return ~rule[0](values.real), rule[1] + (advice if (values.real < 0).any() else "")

    return check


def _holds_channels(array: Stored) -> bool:
    """Return whether an array whose axes the user has not named holds channel vectors, and not gains."""
    if any(translate_axis(dim, channels=True) == "antenna" for dim in array.dims):
        return True
    shape, role = array.shape, simplify_name(array.name)
    squares = len(shape) == 3 and shape[1] in (shape[0], shape[2])
    return role in ("estimate", "channel") or (role != "gain" and array.is_complex and len(shape) > 2 and not squares)


class Selection:
    """The arrays that make up a file's problems, with their axes. Of their values, only the users' cells are kept."""

    def __init__(self, contents: Contents, request: FileRequest, groups: int = 0) -> None:
        self.request, self.contents, self._variables = request, contents, Variables(contents)
        given = {name: self._require_variable(name, text) for name, text in request.variables.items()}
        beta, axes = (links := find_large_scale(self._variables, request)) or (None, request.axes)
        self.large_scale = links is not None
        """Whether the main array is [ap, user]. It is laid out as cell-free channels with one antenna."""
        main = beta or (
            self._variables.find_main(axes, COMPANIONS, given.values()) if links else self._find_main(given)
        )
        channels = self.large_scale or (names_channels(axes) if axes else _holds_channels(main))
        asks_cell_free = request.cell_free or request.gives("serves") or self.large_scale
        if axes and request.generator:
            axes = expand_generator(main, axes, set(request.list_values("link")), request.gives("cell"))
        named = simplify_name(main.name) in ("estimate", "channel")
        is_flat = bool(request.gives("cell") or asks_cell_free or request.generator or request.users)
        layout = identify_axes(main, axes, channels, named, is_flat)
        self.layout, self.draws = layout, "draw" in layout.sizes
        self.cell_free = layout.flat and (asks_cell_free or self._has_only_clusters(main))
        self.batch = tuple(layout.sizes[name] for name in layout.batch)
        users = 1 if request.users and layout.flat else layout.users
        _check_counts(main.name, math.prod(self.batch), users, layout.sizes.get("antenna", 1), layout.flat)
        has_vectors = channels and not self.large_scale
        self.in_decibels = not has_vectors and is_in_decibels(main, request.db, bool(request.values))
        self.main = align_main(convert_to_si("estimate", main) if has_vectors else main, layout)
        self.are_amplitudes = not channels and self._holds_amplitudes()
        self.convention = request.convention or ("Hx" if request.generator else "wHh")
        self.bounds, self.reads_law = self._review_errors()
        self._refuse_misfits()
        self._refuse_other_orders()

        given |= {name: from_array(spell_flag(name), value) for name, value in request.numbers.items()}
        found = self._find_fields(given)
        self.unused = self._variables.list_unused([main, *found.values()])
        for name in found.keys() - set(VECTORS):
            refuse_padding(found[name])
        self.cells_from = found.pop("cell", None)
        self.has_matrix = "constraint_matrix" in found
        stated = Users(*self._read_cells(self.cells_from))
        self.cell, self.flat, self.groups, self.drops = choose_users(stated, self.main, layout, request, self.bounds)
        _check_counts("each group", 1, len(self.cell), 1)
        cells = len(self.flat.active) if self.flat else len(set(self.cell))
        self.layout = layout._replace(sizes=layout.sizes | {"cell": cells})
        self.count = self._count_trials(groups)
        self.parts: dict[str, Aligned] = {}
        if matrix := found.pop("constraint_matrix", None):
            self.parts["constraint_matrix"], self.layout.sizes["constraint"] = align_constraint_matrix(
                convert_to_si("constraint_matrix", matrix), layout
            )
        self.parts |= {name: self._align(name, convert_to_si(name, array)) for name, array in found.items()}
        self.min_rate_per_hertz = "min_rate" in self.parts and is_per_hertz(find_unit(self.parts["min_rate"].stored))
        self.noise_per_hertz = request.noise_per_hertz or (
            "noise" in self.parts and split_density(find_unit(self.parts["noise"].stored))[1]
        )
        self._refuse_missing()

    @property
    def keys_applied(self) -> set[str]:
        """The keys of a sweep that are needed to make the problems. The engine sets the others afterwards."""
        keys = {"bandwidth"} if self.min_rate_per_hertz or self.noise_per_hertz else set()
        if self.layout.channels:
            keys |= {*CHANNEL_CHOICES, *_OF_ERRORS, "regularization", "user_max_power"}
        if self.large_scale:
            keys = keys - {*CHANNEL_CHOICES, *FOR_CHANNELS, *_OF_ERRORS} | {*TRAINING[1:], "power_control", "noise"}
        if self.layout.channels:
            keys |= {*HARDWARE, *(("bandwidth", "circuit_power") if self._has_converters else ())}
        if self.cell_free:
            keys |= {"fractional_exponent", *KEYS.keys() & AP_COSTS}
        if self.cell_free and self.request.swept.keys() & {"circuit_power"}:  # the access points' own add to it
            keys.add("circuit_power")
        if "uplink" in self.request.list_values("link"):  # combiners are made for the noise and for full power
            keys |= {"noise", "max_power"}
        return keys

    @property
    def _has_converters(self) -> bool:
        """Whether some point may have converters of finitely many bits, which draw power."""
        return "converter_bits" in self.parts or bool(
            {*self.request.swept.get("converter_bits", ())} - {None, math.inf}
        )

    def _review_errors(self) -> tuple[set[str], bool]:
        """Return the bounds that the points take, with `auto` resolved, and whether any rests on the errors' law."""
        request = self.request
        if not self.layout.channels or self.draws or self.large_scale:
            return set(), False

        def list_answers(names: tuple[str, ...]) -> set[bool]:
            """Return whether the points have one of these fields. Some schemes may set what others leave out."""
            if any(request.gives(name) or self._variables.find(name, self.main.stored.name) for name in names):
                return {True}
            return {False, bool(request.swept.keys() & names)}

        laws, balls = list_answers(LAW_FIELDS), list_answers(BALL_FIELDS)
        chosen = {"quantile" if has_law and not has_ball else "triangle" for has_law in laws for has_ball in balls}
        bounds = {bound or "auto" for bound in request.list_values("bound")}
        if "auto" in bounds:
            bounds = bounds - {"auto"} | chosen
        return bounds, "quantile" in bounds | chosen  # other bounds size their balls by the law

    def _has_only_clusters(self, main: Stored) -> bool:
        """Return whether the file says which access points serve each user, and nobody says which one station does."""
        has_cells = self.request.gives("cell") or self._variables.find("cell", main.name)
        return not has_cells and self._variables.find("serves", main.name) is not None

    def _require_variable(self, field: str, text: str) -> Stored:
        try:
            return self._variables.require(text)
        except InputError as error:
            raise InputError(f"{spell_flag(field)}: {error}") from None

    def _find_main(self, given: dict[str, Stored]) -> Stored:
        variable, axes = self.request.variable, self.request.axes
        main = (
            self._variables.require(variable)
            if variable
            else self._variables.find_main(axes, COMPANIONS, given.values())
        )
        if not axes or names_channels(axes) or "complex" in axes or len(main.shape) != 2 or len(axes) != 3:
            return main
        if self.contents.is_text or (axes[0] == "trial" and main.shape[1] > 1):
            return unstack(main, axes, self.request.joined, self.contents.notes)
        return main

    def _holds_amplitudes(self) -> bool:
        """Return whether a matrix of links holds H, whose gains are |H|². Complex numbers with phases say so."""
        stored, values = self.main.stored, self.request.values
        if values == "amplitudes" or "complex" in self.layout.sizes:
            if self.in_decibels or values not in (None, "amplitudes"):
                raise InputError(f"{stored.name} holds amplitudes, which are neither in dB nor powers")
            return True
        is_called_gain = simplify_name(stored.name) == "gain" and not self.contents.is_text
        if not stored.is_complex or values or self.in_decibels or is_called_gain:
            return False
        rows = slice(max(MOST_COMPARED * math.prod(self.batch[:1]) // math.prod(stored.shape), 1))
        return are_amplitudes(self.main.read(rows, lambda x: (np.isnan(x), "a number")))

    def _refuse_misfits(self) -> None:
        """Refuse the flags that would have no effect on this kind of file, or beside each other."""
        request, layout = self.request, self.layout
        asked = [*request.numbers, *request.variables, *request.choices, *request.swept, *request.reading_flags]
        misfits = dict.fromkeys((*FOR_CHANNELS, *HARDWARE, *CHANNEL_CHOICES, "first_cell", "convention"), "gains")
        if request.strongest:
            misfits["cell"] = "gains, which do not tell a user's strongest station"
        if self.cell_free:
            cellular = ("db", "values", "cell", "first_cell", "beams", "interference", "constraint_matrix")
            misfits = dict.fromkeys(cellular, "cell-free channels")
        elif layout.channels:
            misfits = dict.fromkeys(("db", "values"), "channels")
            misfits |= dict.fromkeys(("serves", "processing"), "cellular channels; cell-free ones have an axis ap")
            if not layout.flat:
                misfits |= dict.fromkeys(("cell", "first_cell"), "channels with a cell axis")
            elif request.strongest:
                misfits["first_cell"] = "channels whose stations are chosen by their strength"
        if self.large_scale:
            of_vectors = {*misfits, *FOR_CHANNELS, *CHANNEL_CHOICES, "convention", "users", "self_interference"}
            of_vectors -= {"db", "values", "serves", "power_control"}
            misfits = dict.fromkeys(sorted(of_vectors), "large-scale gains, for a downlink with conjugate beams")
            if request.values == "amplitudes":
                misfits["values"] = "large-scale gains, which are no amplitudes"
        else:
            typed = [name for name in TRAINING if name in (*request.numbers, *request.variables)]
            misfits |= dict.fromkeys(typed, "no large-scale gains, which have the axes ap and user")
        if not self.cell_free:
            misfits |= dict.fromkeys((*AP_COSTS, "power_control"), "no cell-free network")
        if self.draws:
            ball = (*_OF_ERRORS, "bound", "self_interference")
            misfits |= dict.fromkeys(ball, "fading draws, whose hardening bound takes no error ball")
        for name in filter(asked.__contains__, misfits):
            raise InputError(f"{spell_flag(name)} does not apply: {self.main.stored.name} holds {misfits[name]}")
        if request.seed is not None and not request.users:
            raise InputError("--seed does not apply without --users, as no groups are drawn")
        if request.generator and layout.sizes.get("user_antenna", 1) > layout.sizes["antenna"]:
            advice = "check --link" if request.generator == "sionna" else "name the axes one by one"
            warn(f"the users have more antennas than the stations; if the two are swapped, {advice}")
        if self.cell_free and not (self.draws or self.large_scale):
            raise InputError(
                "the rates of a cell-free network are means over fading draws, so its channels need a draw axis, "
                "as in --axes draw,ap,user,antenna"
            )
        exclusive = [BALL_FIELDS, LAW_FIELDS]
        if not layout.channels:
            exclusive.append(("cell", "constraint_matrix"))
        for first, second in exclusive:
            if request.gives(first) and request.gives(second):
                raise InputError(f"give either {spell_flag(first)} or {spell_flag(second)}, not both")
        if request.gives("user_max_power") and "uplink" not in request.list_values("link"):
            raise InputError("--user-max-power does not apply without --link uplink")
        of_law = ["outage"] if request.may_use_m_mmse else ["outage", "error_variance"]
        for name in filter(request.gives, of_law):
            if not self.reads_law:
                raise InputError(
                    f"{spell_flag(name)} applies only to Gaussian errors with no ball, or --bound quantile"
                )
        for name in filter(request.gives, BALL_FIELDS):
            if self.bounds == {"quantile"}:
                raise InputError(f"{spell_flag(name)} does not apply to the bound quantile, which needs no ball")

    def _refuse_other_orders(self) -> None:
        """Refuse axes that list their labels in two orders, as the serving links then lie off the diagonal."""
        pair = ("bs", "cell") if self.layout.channels else ("receiver", "stream")
        dims = [dim for dim, name in self.layout.by_dim.items() if name in pair and dim in self.contents.labels]
        with report_damage(" or ".join(dims)):
            labels = [list(map(str, self.contents.labels[dim]())) for dim in dims]
        if len(dims) == 2 and labels[0] != labels[1] and sorted(labels[0]) == sorted(labels[1]):
            raise InputError(f"{dims[0]} and {dims[1]} have the same labels in different orders; sort both alike")

    def _list_needless(self) -> set[str]:
        """Return the fields that are not taken from the file, as something else sets them or they have no use."""
        request, layout = self.request, self.layout
        precoders, bounds = set(request.list_values("precoder")), self.bounds
        unused = set(filter(request.gives, request.swept))
        if not layout.channels:
            unused |= {*FOR_CHANNELS, *HARDWARE}
        elif not layout.flat or request.strongest:
            unused.add("cell")
        if self.cell_free:
            unused |= {"cell", "beams", "constraint_matrix"}
        else:
            unused.add("serves")
            if None not in precoders:
                unused.add("beams")
            if "rzf" not in precoders and not request.may_use_m_mmse:
                unused.add("regularization")
            if not request.may_use_m_mmse and not self.reads_law:
                unused |= set(LAW_FIELDS)
        unused |= {*FOR_CHANNELS, "self_interference"} - {"serves"} if self.large_scale else set(TRAINING)
        if not self.cell_free:
            unused |= set(AP_COSTS)
        if not self.reads_law:
            unused.add("outage")
        if request.gives("error_variance"):
            unused.add("error_covariance")
        if request.gives("uncertainty") or bounds == {"quantile"}:
            unused.add("error_bound")
        if request.gives("error_bound") or bounds == {"quantile"}:
            unused.add("uncertainty")
        if request.gives("cell") and not layout.channels:
            unused.add("constraint_matrix")
        if "uplink" not in request.list_values("link") or (request.gives("max_power") and self._is_only_uplink):
            unused.add("user_max_power")
        if self.draws:
            unused |= {*_OF_ERRORS, "self_interference"}
        elif simplify_name(self.main.stored.name) == "channel" and "channel" not in self.contents.arrays:
            unused.add("channel")
        return unused

    @property
    def _is_only_uplink(self) -> bool:
        return self.request.list_values("link") == ("uplink",)

    def _find_fields(self, given: dict[str, Stored]) -> dict[str, Stored]:
        """Return the array of each field that is `given` by a flag, or else is in the file and has a use."""
        unused = self._list_needless()
        found = {}
        for name in COMPANIONS:
            if name == "uncertainty" and "error_bound" in found:
                continue
            if name in given:
                found[name] = given[name]
            elif name not in unused and (array := self._variables.find(name, self.main.stored.name)):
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
            self._is_only_uplink
            and (budget := found.pop("max_power", None))
            and not self.request.gives("user_max_power")
        ):
            found.setdefault("user_max_power", budget)
        return found

    def _read_cells(self, given: Stored | None) -> tuple[list[int], FlatUsers | None]:
        """Return each user's cell and, for channels with one user axis, the users' places in the cells."""
        layout, users = self.layout, self.layout.users
        if self.cell_free or (self.has_matrix and not layout.channels):
            return [0] * users, None
        if layout.channels and not layout.flat:
            return np.repeat(np.arange(layout.sizes["cell"]), layout.sizes["user"]).tolist(), None
        if given is None and layout.flat and (layout.sizes["bs"] == 1 or self.request.strongest):
            return [0] * users, FlatUsers([0] * users, np.zeros(users, int))
        if given is None and layout.flat:
            raise InputError(
                f"{self.main.stored.name} has {layout.sizes['bs']} stations and no cell axis, so say which serves each "
                f"of its {users} users: give --cell with one number a user, as in --cell 1,1,2,2, or with a variable's "
                f"name{self._suggest_variable('cell')}, or --cell strongest. If the network is cell-free, "
                "call the axis ap"
            )
        if given is None:
            return list(range(users)), None
        if math.prod(given.shape) != users or max(given.shape, default=1) != users:
            raise InputError(
                f"{given.name} has shape {given.shape}, but must list the cell of each of the {users} users"
            )
        names = tuple("receiver" if size > 1 else "" for size in given.shape)
        cell = Aligned(given, names, ("receiver",)).read(slice(None), make_real_check(_WHOLE)).real.astype(int).tolist()
        if not layout.flat:
            return cell, None
        return cell, FlatUsers(cell, find_stations(cell, layout.sizes["bs"], self.request.first_cell))

    def _count_trials(self, groups: int) -> int:
        """Return how many trials are drawn, or else taken from the start of the file."""
        request, held = self.request, math.prod(self.batch)
        if self.groups:
            return request.trials or groups or SIMPLE_OPTIONS["trials"].default
        if (request.trials or 0) > held:
            raise InputError(f"trials = {request.trials:,}, but {self.main.stored.name} holds only {held:,}")
        return request.trials or held

    def _align(self, name: str, array: Stored) -> Aligned:
        """Line up a field's array with the main one. `tails` lists the axes that it may have after the trial's."""
        layout, flat = self.layout, self.layout.flat
        inner = tuple(axis for axis in layout.inner if axis != "user_antenna")
        if self.request.generator and name != "channel":  # no generator makes these, so they have the trials first
            layout = layout._replace(order=layout.batch + inner)
            array = self._split_trials(array)
        link = tuple(axis for axis in inner if axis not in ("draw", "antenna"))
        link_or_user = [link, ("user",)] if flat else [link]
        tails: dict[str, list[Names]] = {
            "error_bound": link_or_user,
            "error_variance": link_or_user,
            "beta": [link],
            "serves": [link],
            "pilot": [("user",)],
            **{name: [("bs",)] for name in AP_COSTS},
            "regularization": [("user",) if self.cell_free else ()],
            "channel": [layout.inner],
            "beams": [tuple(axis for axis in inner if axis != ("bs" if flat else "cell"))],
            "error_covariance": [(*link, "antenna", "antenna 2")],
            "max_power": [("cell",), ("bs",)] if flat else [("cell",)],
        }
        if self.cell_free:
            tails["max_power"] = [("bs",)]
        if self.has_matrix:
            tails["max_power"] = [("constraint",)]
        if name in VECTORS:
            return align_vectors(array, layout, *tails[name])
        tail = ("receiver",) if name == "user_max_power" else AXES.get(name, ())
        by_cell = [("cell", "user")] if self.layout.channels and not flat and tail == ("receiver",) else []
        return align_companion(array, layout, *tails.get(name, [tail, *by_cell]))

    def _split_trials(self, array: Stored) -> Stored:
        """Return a field whose first axis runs over all of a generator's trials with that axis split as theirs are."""
        count = math.prod(self.batch)
        if (
            array.shape[:1] != (count,)
            or count in (*self.batch, 1)
            or (count == self.layout.users and len(array.shape) < 3)
        ):
            return array
        with report_damage(array.name):
            values = array.read((slice(None),) * len(array.shape))
        return from_array(array.name, values.reshape(self.batch + array.shape[1:]))._replace(units=array.units)

    def _suggest_variable(self, field: str) -> str:
        names = [name for name in self.unused if guess_field(name, COMPANIONS) == field]
        return f" (for the file's {names[0]}, {spell_flag(field)} {names[0]})" if names else ""

    def _refuse_missing(self) -> None:
        links = {link or "downlink" for link in self.request.list_values("link")}
        required = ["noise", "channel"] if self.draws else ["noise"]
        if self.large_scale:
            required.append("pilot_power")
        if self.has_matrix or "downlink" in links:
            required.append("max_power")
        is_swept = "user_max_power" in self.request.swept  # perhaps only by the schemes that need it
        if "uplink" in links and not (
            self.has_matrix or is_swept or (self._is_only_uplink and self.request.gives("max_power"))
        ):
            required.append("user_max_power")
        for name in required:
            if name not in self.parts and not self.request.gives(name):
                raise InputError(
                    f"{name} is required: put it in the file, or give {spell_flag(name)}{self._suggest_variable(name)}"
                )
        described = self.parts.keys() & LAW_FIELDS or self.request.gives("error_variance")
        if "quantile" in self.request.list_values("bound") and not described:
            raise InputError(
                "the bound quantile needs the errors' statistics: put error_variance or error_covariance in the file, "
                f"or give --error-variance{self._suggest_variable('error_variance')}"
            )
        unit = find_unit(self.parts["min_rate"].stored) if "min_rate" in self.parts else ""
        has_bandwidth = "bandwidth" in self.parts or self.request.gives("bandwidth")
        if self.noise_per_hertz and not has_bandwidth:
            raise InputError("a noise in one hertz needs a bandwidth: give --bandwidth, or the noise of the whole band")
        if self._has_converters and not has_bandwidth:
            raise InputError("the power of converter_bits grows with the bandwidth, so give --bandwidth")
        if self.noise_per_hertz and "noise" in self.request.swept:
            raise InputError("the file gives the noise in one hertz, so every scheme or none must set another noise")
        if (self.request.min_rate_has_unit or (unit and not self.min_rate_per_hertz)) and not has_bandwidth:
            raise InputError(
                "a minimum rate with a unit needs a bandwidth: give --bandwidth, or the "
                "rate in bit/s/Hz as a bare number"
            )
