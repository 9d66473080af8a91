"""The unit in which an axis shows its numbers, and its label."""

import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from mimo_jax.analysis.units import append_unit, choose_prefix, describe_key, find_key_unit, list_multiples
from mimo_jax.plotting.text import check_mathematics, escape_text, name_column

_SPELLINGS = {"bit/s": r"b(?:its?)?/s|bps", "bit/J": r"b(?:its?)?/J(?:oule)?", "%": r"\\?%"}


class Scale(NamedTuple):
    """How an axis shows a key or a variable."""

    name: str
    """The name of the key or the variable."""
    label: str
    unit: str = ""
    factor: float = 1
    categories: tuple[str, ...] | None = None
    """For a choice, the names of the places 0, 1, …"""
    ticks: tuple[str, ...] = ()
    """The same names as Matplotlib must be given them."""

    def convert(self, values: Any) -> np.ndarray:
        """Return values in SI units as the axis shows them."""
        values = np.asarray(values, float)
        if self.unit != "dBm" or self.factor == 1:
            return values / self.factor
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.round(10 * np.log10(np.maximum(values, 0) / self.factor), 9)

    @property
    def column(self) -> str:
        """The heading of its numbers in a CSV file."""
        return name_column(self.name) if self.name.endswith("percent") else name_column(self.name, self.unit)


def _find_named_unit(label: str, unit: str) -> tuple[float, str] | None:
    """Return the multiple of `unit` that a label names in brackets or after "in", and its size."""
    for name, factor in list_multiples(unit).items():
        pattern = re.escape(name)
        for base, spellings in _SPELLINGS.items():
            if name.endswith(base):
                pattern = f"{re.escape(name.removesuffix(base))}(?:{spellings})"
        if re.search(rf"(?:[(\[]|\bin )(?:{pattern})(?![\w/])", re.sub(r"\$\\mu\$|μ", "µ", label)):
            return factor, name
    return None


def read_labels(given: Iterable[Axes] | None, axis: str) -> list[str]:
    """Return the labels of the caller's axes, and of those that share this axis with them."""
    groups = (getattr(axes, f"get_shared_{axis}_axes")().get_siblings(axes) for axes in given or ())
    return [getattr(axes, f"get_{axis}label")() for group in groups for axes in group]


def make_scale(
    name: str, title: str, unit: str, values: Any, label: str | None, present: Iterable[str] = (), dbm: bool = False
) -> Scale:
    """Choose the unit of an axis, such that the label always tells it.

    Args:
        name: The key or the variable.
        title: Its name in words.
        unit: That of `values`.
        values: What the axis will show.
        label: The caller's label. If it names a multiple of `unit`, that is taken; otherwise the unit is added to it.
        present: The labels of axes that are drawn on or shared. Their unit is kept, so that all lines agree.
        dbm: Whether watts are shown in dBm unless a label says otherwise.
    """
    if label is not None and (named := _find_named_unit(label, unit)):
        return Scale(name, check_mathematics(label), named[1], named[0])
    usual = (list_multiples(unit)["dBm"], "dBm") if dbm else choose_prefix(values, unit)
    factor, shown = next(filter(None, (_find_named_unit(other, unit) for other in present)), usual)
    words = escape_text(title) if label is None else check_mathematics(label)
    return Scale(name, words and append_unit(words, escape_text(shown)), shown, factor)


def make_key_scale(coordinate: xr.DataArray, label: str | None, present: Iterable[str] = ()) -> Scale:
    """Choose the scale of a swept key whose values are finite numbers."""
    name, dbm = str(coordinate.name), coordinate.attrs.get("display_units") == "dBm"
    return make_scale(name, describe_key(name), find_key_unit(coordinate), coordinate.values, label, present, dbm)
