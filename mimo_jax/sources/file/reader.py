"""The numbers of a file's trials, in our order of axes and checked, a range of trials at a time."""

import math
from typing import NamedTuple

import numpy as np

from mimo_jax.core.errors import InputError, warn
from mimo_jax.core.hardware import ALLOWED_BITS, MOST_BITS
from mimo_jax.core.limits import PROGRAM_BYTES, check_memory
from mimo_jax.files.aligned import check_finite
from mimo_jax.files.axes import Names
from mimo_jax.files.formats.stored import report_damage
from mimo_jax.files.other_tables import describe_other_table
from mimo_jax.files.plausibility import LEAST_LOSS_DB, MOST_COMPARED, are_clearly_weaker, are_like_losses
from mimo_jax.files.variables import simplify_name
from mimo_jax.phy.convention import check_beams
from mimo_jax.problem.types import AXES
from mimo_jax.problem.validation import AT_LEAST_ZERO, RULES, Rule
from mimo_jax.sources.file.flat_users import FlatUsers
from mimo_jax.sources.file.selection import VECTORS, Selection, make_real_check
from mimo_jax.sources.file.users import combine_antennas, find_directions

_PEAK_COPIES = 4
"""This many copies of a trial's arrays are held at once: as read, converted, checked and on the device."""
_JUDGED_BYTES, _MOST_JUDGED = 2**26, 1000
"""A file's channels are judged by the first trials that take this much memory, and by no more than this many."""
_RULES: dict[str, Rule] = RULES | {
    "serves": (lambda x: (x == 0) | (x == 1), "0 or 1"),
    **dict.fromkeys(("station_evm", "user_evm"), (lambda x: (x >= 0) & (x < 1), "at least 0 and under 1")),
    "converter_bits": (lambda x: np.isin(x, (*range(1, MOST_BITS + 1), np.inf)), ALLOWED_BITS),
    "outage": (lambda x: (x > 0) & (x < 1), "above 0 and under 1"),
}
_MAIN_CHECKS = {
    (False, False): make_real_check(AT_LEAST_ZERO, "; if the gains are in dB, give --db"),
    (False, True): make_real_check((lambda x: x < 3000, "a number of dB, or -inf")),
    (True, False): make_real_check((lambda x: x >= 1, "a loss of at least 1, or inf")),
    (True, True): make_real_check((lambda x: x >= 0, "a loss of at least 0 dB, or inf")),
}
"""What a real main array must hold, by whether it holds losses and whether it is in dB."""


class Numbers(NamedTuple):
    """The arrays of some trials. Each has one trial axis, of length 1 where they all share a value."""

    main: np.ndarray
    """The gains, or the estimates h with one antenna a user."""
    fields: dict[str, np.ndarray]
    flat: FlatUsers | None


class FileReader:
    """Reads the selected arrays. A file that would not fit in memory, or that seems misread, is refused at once."""

    def __init__(self, selection: Selection) -> None:
        self.selection, self._name = selection, selection.main.stored.name
        self._are_losses = selection.request.values == "losses"
        self._with_zeros: set[str] = set()
        self._kept: tuple[slice, np.ndarray, dict[str, np.ndarray]] | None = None
        self.trial_bytes = self._check_memory()
        if not selection.cell_free:
            self._refuse_misreading()
        elif selection.large_scale:
            self._refuse_losses(slice(0, 1))

    def _check_memory(self) -> int:
        """Return roughly the memory that reading one trial and making its problem takes, if there is enough."""
        selection, sizes = self.selection, self.selection.layout.sizes
        arrays = [selection.main, *selection.parts.values()]
        users = math.prod(selection.flat.grid) if selection.flat else len(selection.cell)
        draws, count = sizes.get("draw", 1), math.prod(selection.batch)
        trial_bytes = 48 * draws * users**2 if selection.layout.channels else 16 * users**2
        if selection.request.may_use_m_mmse and not selection.cell_free:
            padded_links = users if selection.flat and "error_covariance" in selection.parts else 0
            trial_bytes += 16 * sizes["cell"] * sizes["antenna"] ** 2 * (draws + padded_links)
        # The fields of one struct are loaded together.
        held = sum({array.stored.name.split(".")[0]: array.stored.loaded for array in arrays}.values())
        for array in arrays:
            size = _PEAK_COPIES * 16 * math.prod(array.stored.shape) * users // len(selection.cell)
            if selection.groups:  # a pool is held whole
                held += 16 * math.prod(array.stored.shape)
                trial_bytes += size * len(selection.cell) // (count * selection.layout.users)
            elif "trial" in array.names or not selection.batch:
                trial_bytes += size // count
            else:
                held += size
            held += array.stored.held
        least_read = trial_bytes * (1 if selection.groups else math.prod(selection.batch[1:]))
        advice = "use fewer users or antennas; only the first trial axis is read in parts"
        if selection.groups:
            advice = "a pool is held whole, so keep fewer users or subcarriers"
        elif held > least_read:
            advice = "its arrays are read whole, so save them as HDF5, .npy or with -v7.3, which are read in parts"
        check_memory(PROGRAM_BYTES + held + least_read, advice)
        return trial_bytes

    def _refuse_misreading(self) -> None:
        """Refuse numbers that look like something else than they are taken for, judged by the first trials."""
        selection = self.selection
        row_size = math.prod(selection.main.stored.shape) // math.prod(selection.batch[:1])
        rows = slice(0, max(MOST_COMPARED // row_size, 1))
        if not selection.layout.channels and not selection.are_amplitudes:
            self._refuse_other_table()
            self._refuse_losses(rows)
        first = self._read_trials(range(min(selection.count, max(_JUDGED_BYTES // self.trial_bytes, 1), _MOST_JUDGED)))
        if "beams" in first.fields:
            estimate, beams = first.main, first.fields["beams"]
            if first.flat:
                estimate, beams = first.flat.pad_links(estimate, 1), first.flat.pad_to_grid(beams, 1)
            check_beams(estimate, beams, selection.request.convention, selection.convention)
        strength, is_serving = self._measure_links(first)
        if not are_clearly_weaker(strength[is_serving], strength[~is_serving]):
            return
        if selection.layout.channels or selection.batch:
            self._report_doubt("the serving links are weaker than the others, so the axes may be swapped")
        else:
            self._report_doubt("its diagonal is weaker than the rest, so rows and columns may be in different orders")

    def _report_doubt(self, doubt: str) -> None:
        """Refuse a doubtful reading that was only guessed. Where the user or the file has stated it, only warn."""
        selection = self.selection
        has_our_name = simplify_name(self._name) in ("gain", "estimate") and not selection.contents.is_text
        if selection.request.axes or selection.main.stored.dims or has_our_name:
            warn(f"{self._name} is taken as it is, although {doubt}")
            return
        axes = ",".join(name.split()[0] for name in selection.layout.order)
        raise InputError(f"{self._name} may be misread: {doubt}. If it is right as it is, say so with --axes {axes}")

    def _refuse_other_table(self) -> None:
        stored = self.selection.main.stored
        if len(stored.shape) == 2 and not self.selection.batch:
            with report_damage(stored.name):
                doubt = describe_other_table(stored.read((slice(None), slice(None))))
            if doubt:
                self._report_doubt(doubt)

    def _refuse_losses(self, rows: slice) -> None:
        """Refuse what may be losses unless the user says which they are, and losses that may be in dB but lack --db."""
        selection, request = self.selection, self.selection.request
        values = selection.main.read(rows, lambda x: (np.isnan(x), "a number")).real
        if self._are_losses and not selection.in_decibels and 1 <= values.min() and np.median(values) < 300:
            raise InputError(f"the losses in {self._name} are too small to be ratios; if they are in dB, give --db")
        if request.values:
            return
        noise = [x for x in request.list_values("noise") if isinstance(x, float)]
        if "noise" in selection.parts:
            noise.append(np.median(self._read_field("noise", rows)))
        is_serving, name = np.eye(values.shape[-1], dtype=bool), simplify_name(self._name)
        is_called_loss = ("loss" in name or name in ("pl", "pldb")) and np.median(values) > LEAST_LOSS_DB
        if selection.large_scale:  # where no link is known to be a strong one
            links = values.ravel(), np.empty(0)
            is_doubtful = min(noise, default=1) < 1e-6
            links = links if is_doubtful else (np.empty(0), np.empty(0))
        else:
            links = values[..., is_serving].ravel(), values[..., ~is_serving].ravel()
        if is_called_loss or are_like_losses(links[0], links[1], min(noise, default=1), selection.in_decibels):
            in_db = "" if selection.in_decibels else ", with --db if they are in dB"
            raise InputError(
                f"{self._name} looks like path losses, as gains this large would amplify the signal; say which it "
                f"holds with --values losses{in_db}, or with --values gains"
            )

    def _read_rows(self, rows: slice) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Return a range of the first trial axis. It is kept if it holds more trials than it has rows."""
        if self._kept and self._kept[0] == rows:
            return self._kept[1:]
        self._kept = None
        main, fields = self._read_main(rows), {name: self._read_field(name, rows) for name in self.selection.parts}
        if self.selection.groups or math.prod(self.selection.batch[1:]) > 1:
            self._kept = rows, main, fields
        return main, fields

    def _read_trials(self, trials: range) -> Numbers:
        selection, batch = self.selection, self.selection.batch
        if selection.groups:
            rows, (numbers, users) = slice(None), selection.groups.draw(trials)
        else:
            inner, numbers, users = math.prod(batch[1:]), np.arange(trials.start, trials.stop), None
            rows = slice(trials.start // inner, -(-trials.stop // inner))
        where = np.unravel_index(numbers, batch) if batch else ()

        def take(values: np.ndarray, axes: Names) -> np.ndarray:
            """Return these trials, and of a pool their users, with one trial axis."""
            offsets = (rows.start or 0, *(0,) * len(batch))
            index = [
                x - y if size > 1 else np.zeros(1, int)
                for x, y, size in zip(where, offsets, values.shape, strict=False)
            ]
            axis = next((place for place, name in enumerate(axes) if name in ("user", "receiver")), None)
            if users is None or axis is None or values.shape[axis] == 1:
                return values[*index] if batch else values[None]
            chosen = np.moveaxis(values, axis, len(batch))[*(x[:, None] for x in index), users]
            return np.moveaxis(chosen, 1, axis - len(batch) + 1)

        main, fields = self._read_rows(rows)
        main = take(main, selection.main.wanted)
        fields = {name: take(values, selection.parts[name].wanted) for name, values in fields.items()}
        flat = selection.flat
        if flat and flat.varies:
            flat = flat.take(np.broadcast_to(selection.drops, batch)[where])
        return (
            self._convert_vectors(Numbers(main, fields, flat))
            if selection.layout.channels and not selection.large_scale
            else Numbers(main, fields, flat)
        )

    def _convert_vectors(self, numbers: Numbers) -> Numbers:
        """Return the numbers with complex vectors h, of which a user receives wᴴh, and with one antenna a user."""
        selection, sizes = self.selection, self.selection.layout.sizes
        arrays = {"estimate": numbers.main} | {name: x for name, x in numbers.fields.items() if name in VECTORS}
        arrays = {name: x.astype(complex, copy=False) for name, x in arrays.items()}
        if "user_antenna" in selection.layout.inner:
            draws, count = (sizes["draw"],) if selection.draws else (), len(numbers.main)
            shape = (count, *draws, sizes["bs"], len(selection.cell), sizes["user_antenna"], sizes["antenna"])
            serves = (
                numbers.fields.get("serves", np.ones((1, 1, 1)))
                if selection.cell_free
                else self._mark_serving(numbers).mT
            )
            direction = find_directions(arrays["estimate"].reshape(shape), serves[:, None] if draws else serves)
            for name in arrays.keys() & {"estimate", "channel"}:
                links = combine_antennas(np.broadcast_to(arrays[name], numbers.main.shape).reshape(shape), direction)
                arrays[name] = links.reshape(*numbers.main.shape[:-2], -1)
        if selection.convention == "Hx":
            arrays = {name: x if name == "beams" else x.conj() for name, x in arrays.items()}
        return Numbers(arrays.pop("estimate"), numbers.fields | arrays, numbers.flat)

    def read(self, trials: range) -> Numbers:
        """Return the numbers of these trials, and warn of the first that are 0."""
        main, fields, _ = numbers = self._read_trials(trials)
        vectors = {
            self.selection.parts[name].stored.name: fields[name] for name in fields.keys() & {"channel", "beams"}
        }
        if self.selection.cell_free:
            vectors[self._name] = main
        elif self._name not in self._with_zeros:
            self._warn_of_zero_links(numbers, trials.start)
        for name in vectors.keys() - self._with_zeros:
            if not vectors[name].any():
                self._with_zeros.add(name)
                warn(f"{name} is all 0, so the rates that rest on it are 0; check that it was filled and saved")
        return numbers

    def _read_main(self, rows: slice) -> np.ndarray:
        """Return the complex estimates, or else the gains as plain ratios."""
        main, in_decibels = self.selection.main, self.selection.in_decibels
        if self.selection.layout.channels and not self.selection.large_scale:
            return main.read(rows, check_finite)
        if self.selection.are_amplitudes:
            return np.abs(main.read(rows, check_finite).astype(complex)) ** 2
        values = main.read(rows, _MAIN_CHECKS[self._are_losses, in_decibels]).real.astype(float)
        if in_decibels:
            return 10 ** ((-values if self._are_losses else values) / 10)
        return 1 / values if self._are_losses else values

    def _read_field(self, name: str, rows: slice) -> np.ndarray:
        part, sizes, flat = self.selection.parts[name], self.selection.layout.sizes, self.selection.flat
        if name in VECTORS:
            return part.read(rows, check_finite)
        values = part.read(rows, make_real_check(_RULES.get(name, AT_LEAST_ZERO))).real.astype(float)
        if part.wanted[-2:] == ("cell", "user") and name in (*AXES, "user_max_power"):
            grid = np.broadcast_to(values, (*values.shape[:-2], sizes["cell"], sizes["user"]))
            return grid.reshape(*values.shape[:-2], -1)
        if name == "max_power" and part.wanted[-1] == "bs" and flat:
            return flat.keep_active(values, -1)
        return values

    def _mark_serving(self, numbers: Numbers) -> np.ndarray:
        """Return [trial, user, source], which marks the serving links. A source is a stream or a station."""
        selection = self.selection
        if not selection.layout.channels:
            return np.eye(len(selection.cell), dtype=bool)[None]
        home = numbers.flat.station if numbers.flat else np.array([selection.cell])
        return home[..., None] == np.arange(selection.layout.sizes["bs"])

    def _measure_links(self, numbers: Numbers) -> tuple[np.ndarray, np.ndarray]:
        """Return the links' gains as [trial, user, source], and the marks of the serving ones."""
        selection, strength = self.selection, numbers.main
        if selection.layout.channels:
            strength = (np.abs(strength) ** 2).sum(-1)
            strength = strength.mean(1) if selection.draws else strength
            strength = strength.reshape(len(strength), selection.layout.sizes["bs"], -1).mT
        return strength, np.broadcast_to(self._mark_serving(numbers), strength.shape)

    def _warn_of_zero_links(self, numbers: Numbers, first: int) -> None:
        strength, is_serving = self._measure_links(numbers)
        unserved = np.argwhere(strength[is_serving].reshape(len(strength), -1) == 0)
        if not unserved.size:
            return
        self._with_zeros.add(self._name)
        trial, user = unserved[0]
        if strength[trial].any():
            warn(f"user {user}'s serving link in {self._name} is 0 in trial {first + trial}, so it can get no rate")
        else:
            warn(f"{self._name} is all 0 in trial {first + trial}; check that it was filled and saved")
