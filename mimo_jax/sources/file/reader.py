"""The numbers of a file's trials, in our order of axes and checked, a range of trials at a time."""

import math

import numpy as np

from mimo_jax.core.errors import InputError, warn
from mimo_jax.core.limits import PROGRAM_BYTES, check_memory
from mimo_jax.files.formats.stored import report_damage
from mimo_jax.files.other_tables import describe_other_table
from mimo_jax.files.plausibility import LEAST_LOSS_DB, MOST_COMPARED, are_clearly_weaker, are_like_losses
from mimo_jax.files.variables import simplify_name
from mimo_jax.problem.types import AXES
from mimo_jax.problem.validation import AT_LEAST_ZERO, RULES, Rule
from mimo_jax.sources.file.selection import Selection, make_real_check

_PEAK_COPIES = 4
"""This many copies of a trial's arrays are held at once: as read, converted, checked and on the device."""
_VECTORS = ("channel", "beams", "error_covariance")
_RULES: dict[str, Rule] = RULES | {
    "serves": (lambda x: (x == 0) | (x == 1), "0 or 1"),
    "outage": (lambda x: (x > 0) & (x < 1), "above 0 and under 1"),
}
_MAIN_CHECKS = {
    (False, False): make_real_check(AT_LEAST_ZERO, "; if the gains are in dB, give --db"),
    (False, True): make_real_check((lambda x: x < 3000, "a number of dB, or -inf")),
    (True, False): make_real_check((lambda x: x >= 1, "a loss of at least 1, or inf")),
    (True, True): make_real_check((lambda x: x >= 0, "a loss of at least 0 dB, or inf")),
}
"""What a real main array must hold, by whether it holds losses and whether it is in dB."""


def _check_finite(values: np.ndarray) -> tuple[np.ndarray, str]:
    return ~np.isfinite(values), "finite"


class FileReader:
    """Reads the selected arrays. A file that would not fit in memory, or that seems misread, is refused at once."""

    def __init__(self, selection: Selection) -> None:
        self.selection, self._name = selection, selection.main.stored.name
        self._are_losses = selection.request.values == "losses"
        self._with_zeros: set[str] = set()
        self.trial_bytes = self._check_memory()
        if not selection.cell_free:
            self._refuse_misreading()

    def _check_memory(self) -> int:
        """Return roughly the memory that reading one trial and making its problem takes, if there is enough."""
        selection, sizes = self.selection, self.selection.layout.sizes
        arrays = [selection.main, *selection.parts.values()]
        users = math.prod(selection.flat.grid) if selection.flat else len(selection.cell)
        draws, count = sizes.get("draw", 1), math.prod(selection.batch)
        trial_bytes = 48 * draws * users**2 if selection.layout.channels else 16 * users**2
        if "m-mmse" in selection.request.list_values("precoder") and not selection.cell_free:
            padded_links = users if selection.flat and "error_covariance" in selection.parts else 0
            trial_bytes += 16 * sizes["cell"] * sizes["antenna"] ** 2 * (draws + padded_links)
        # The fields of one struct are loaded together.
        held = sum({array.stored.name.split(".")[0]: array.stored.loaded for array in arrays}.values())
        for array in arrays:
            size = _PEAK_COPIES * 16 * math.prod(array.stored.shape) * users // len(selection.cell)
            if "trial" in array.names or not selection.batch:
                trial_bytes += size // count
            else:
                held += size
            held += array.stored.held
        least_read = trial_bytes * math.prod(selection.batch[1:])
        advice = "use fewer users or antennas; only the first trial axis is read in parts"
        if held > least_read:
            advice = "its arrays are read whole, so save them as HDF5, .npy or with -v7.3, which are read in parts"
        check_memory(PROGRAM_BYTES + held + least_read, advice)
        return trial_bytes

    def _refuse_misreading(self) -> None:
        """Refuse numbers that look like something else than they are taken for, judged by the first trials."""
        selection = self.selection
        row_size = math.prod(selection.main.stored.shape) // math.prod(selection.batch[:1])
        rows = slice(0, max(MOST_COMPARED // row_size, 1))
        if not selection.layout.channels:
            self._refuse_other_table()
            self._refuse_losses(rows)
        strength, is_serving = self._measure_links(self._read_main(rows))
        if not are_clearly_weaker(strength[:, is_serving].ravel(), strength[:, ~is_serving].ravel()):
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
        links = values[..., is_serving].ravel(), values[..., ~is_serving].ravel()
        if is_called_loss or are_like_losses(*links, min(noise, default=1), selection.in_decibels):
            in_db = "" if selection.in_decibels else ", with --db if they are in dB"
            raise InputError(
                f"{self._name} looks like path losses, as gains this large would amplify the signal; say which it "
                f"holds with --values losses{in_db}, or with --values gains"
            )

    def read(self, rows: slice) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Return the gains or the estimates, and the other fields, in a range of the first trial axis."""
        main = self._read_main(rows)
        fields = {name: self._read_field(name, rows) for name in self.selection.parts}
        vectors = {
            self.selection.parts[name].stored.name: fields[name] for name in fields.keys() & {"channel", "beams"}
        }
        if self.selection.cell_free:
            vectors[self._name] = main
        elif self._name not in self._with_zeros:
            self._warn_of_zero_links(main, rows.start * math.prod(self.selection.batch[1:]))
        for name in vectors.keys() - self._with_zeros:
            if not vectors[name].any():
                self._with_zeros.add(name)
                warn(f"{name} is all 0, so the rates that rest on it are 0; check that it was filled and saved")
        return main, fields

    def _read_main(self, rows: slice) -> np.ndarray:
        """Return the complex estimates, or else the gains as plain ratios."""
        main, in_decibels = self.selection.main, self.selection.in_decibels
        if self.selection.layout.channels:
            return main.read(rows, _check_finite).astype(complex)
        values = main.read(rows, _MAIN_CHECKS[self._are_losses, in_decibels]).real.astype(float)
        if in_decibels:
            return 10 ** ((-values if self._are_losses else values) / 10)
        return 1 / values if self._are_losses else values

    def _read_field(self, name: str, rows: slice) -> np.ndarray:
        part, sizes, flat = self.selection.parts[name], self.selection.layout.sizes, self.selection.flat
        if name in _VECTORS:
            return part.read(rows, _check_finite).astype(complex)
        values = part.read(rows, make_real_check(_RULES.get(name, AT_LEAST_ZERO))).real.astype(float)
        if part.wanted[-2:] == ("cell", "user") and name in (*AXES, "user_max_power"):
            grid = np.broadcast_to(values, (*values.shape[:-2], sizes["cell"], sizes["user"]))
            return grid.reshape(*values.shape[:-2], -1)
        if name == "max_power" and part.wanted[-1] == "bs" and flat:
            return flat.keep_active(values, -1)
        return values

    def _measure_links(self, main: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the links' gains as [trial, user, source], and [user, source], which marks the serving links.

        A source is a stream for gains, and a station for channels.
        """
        selection, users = self.selection, len(self.selection.cell)
        if not selection.layout.channels:
            return main.reshape(-1, users, users), np.eye(users, dtype=bool)
        strength, stations = (np.abs(main) ** 2).sum(-1), selection.layout.sizes["bs"]
        if selection.draws:
            strength = strength.mean(len(selection.batch))
        home = selection.flat.station if selection.flat else np.array(selection.cell)
        return strength.reshape(-1, stations, users).swapaxes(1, 2), home[:, None] == np.arange(stations)

    def _warn_of_zero_links(self, main: np.ndarray, first: int) -> None:
        strength, is_serving = self._measure_links(main)
        unserved = np.argwhere(strength[:, is_serving] == 0)
        if not unserved.size:
            return
        self._with_zeros.add(self._name)
        trial, user = unserved[0]
        if strength[trial].any():
            warn(f"user {user}'s serving link in {self._name} is 0 in trial {first + trial}, so it can get no rate")
        else:
            warn(f"{self._name} is all 0 in trial {first + trial}; check that it was filled and saved")
