"""The numbers of a figure of lines, apart from how they are drawn or written."""

import dataclasses
from typing import NamedTuple

import numpy as np

from mimo_jax.plotting.arrangement import Line, Panel
from mimo_jax.plotting.request import Limits
from mimo_jax.plotting.scales import Scale

NO_POWERS = "no trial has powers"
NO_FEASIBLE = "no feasible trial"
_TRIAL_SETS = {
    "feasible_trials": "its feasible trials",
    "trials_with_powers": "all its trials with powers",
    "valid_trials": "all its trials, with no rate in those without powers",
    "common_trials": "the trials that are feasible for all schemes",
    "paired_trials": "the trials that are feasible for both schemes",
    "paired_trials_with_powers": "the trials in which both schemes have powers",
}


@dataclasses.dataclass
class Series:
    """One line, in SI units. An interval is [2, point]: its low ends and its high ends."""

    line: Line
    x: np.ndarray
    y: np.ndarray
    trials: np.ndarray
    """How many each point rests on, or one count for the whole line."""
    few: np.ndarray
    """The points that are marked as resting on few trials."""
    x_interval: np.ndarray | None = None
    y_interval: np.ndarray | None = None
    at_edge: np.ndarray | None = None
    """The points that are a best value at an end of the swept values."""
    peak: np.ndarray | None = None
    """Where the line is highest along x, the two ends of that place's interval, and the height there."""
    notes: dict[int, str] = dataclasses.field(default_factory=dict)
    """Words to write beside some points."""
    markers: list[int] | None = None
    """The points that get a marker, if not all."""
    feasible: np.ndarray | None = None
    """If the figure shows it, the feasible share at each point, or one share for the whole line."""
    reference_feasible: np.ndarray | None = None
    """The same for the scheme that the line is compared with."""


class Guide(NamedTuple):
    """A line across a panel."""

    vertical: bool
    value: float
    label: str


@dataclasses.dataclass
class Chart:
    """All lines of a figure, with their axes."""

    x: Scale
    y: Scale
    panels: list[Panel]
    series: list[list[Series]]
    """The lines of each panel."""
    caption: str
    empty: str = NO_FEASIBLE
    """What a panel without points says."""
    guides: dict[int, Guide] = dataclasses.field(default_factory=dict)
    """The guide of each panel that has one, by the panel's number."""
    shared: str = "x"
    """The axis on which all lines have the same values, if there is one."""
    joined: bool = True
    """Whether the points of a line are joined, and not drawn as dots alone."""
    has_strips: bool = False
    """Whether a strip above each panel shows the feasible shares. Otherwise the legend states them."""
    least_feasible: float | None = None
    """If it is given, the legend states this one share in the place of each line's."""
    whole_x: bool = False
    """Whether the x axis counts something, so that its ticks must be whole numbers."""
    logx: bool = False
    xlim: Limits | None = None
    ylim: Limits | None = None


def describe_trials(count: str, each: str) -> str:
    """Say which trials are behind each point, curve or cell, from the summary's name for their count."""
    return f"Each {each} is over {_TRIAL_SETS.get(count, 'all its trials')}"


def count_trials_in_words(counts: np.ndarray) -> str:
    """Return the range of the counts. A point without trials is not drawn, so it does not widen the range."""
    least, most = min(filter(None, counts.tolist()), default=0), counts.max()
    if least < most:
        return f"{least:,} to {most:,} trials"
    return "1 trial" if most == 1 else f"{most:,} trials"
