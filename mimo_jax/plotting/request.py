"""What a caller of `plot` asks for."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.axes import Axes

from mimo_jax.analysis.quantities import Over
from mimo_jax.plotting.style import is_set_by_user

Limits = tuple[float | None, float | None]


@dataclasses.dataclass(frozen=True)
class PlotRequest:
    """The arguments of `plot`, which describes them. A field at its default was not given."""

    x: str | None = None
    y: str | None = None
    z: str | None = None
    hue: str | None = None
    dash: str | None = None
    panel: str | None = None
    along: str | None = None
    against: Mapping[str, Any] | None = None
    percent: bool = False
    over: Over | None = None
    among: str | Sequence[str] | None = None
    delivered: bool | None = None
    peak: bool | None = None
    feasible: bool | None = None
    ax: tuple[Axes, ...] | None = None
    style: str = "default"
    size: tuple[float, float] | None = None
    title: str | None = None
    xlabel: str | None = None
    ylabel: str | None = None
    zlabel: str | None = None
    label: str | None = None
    labels: Mapping[Any, str] | None = None
    legend: bool = True
    logx: bool | None = None
    logy: bool = False
    xlim: Limits | None = None
    ylim: Limits | None = None

    def list_given(self) -> list[str]:
        """Return the names of the arguments that the caller gave."""
        return [field.name for field in dataclasses.fields(self) if getattr(self, field.name) != field.default]

    @property
    def may_grow(self) -> bool:
        """Whether the figure may get taller to hold its legend and its labels."""
        return not (self.ax or self.size) and (self.style == "ieee" or not is_set_by_user("figure.figsize"))

    @property
    def captioned(self) -> bool:
        """Whether the figure says above itself which trials it rests on."""
        return self.title is None and self.ax is None and self.style != "ieee"
