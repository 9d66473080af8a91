"""Run options: how a scenario is run, as opposed to what it is. None of them is swept."""

import dataclasses
import os
import re
from pathlib import Path
from typing import Any, get_args

from mimo_jax.core.choices import DeviceName
from mimo_jax.core.errors import InputError, make_unknown_error
from mimo_jax.scenario.key import Key, squeeze

ON_REQUEST = ("worst_rate", "gain", "beta", "efficiency_trace", "position", "channel", "beams", "ap_power")

SIMPLE_OPTIONS = {
    key.name: key
    for key in (
        Key("trials", 1000, "Random drops at each point.", low=1, high=2**32, ends="[)"),
        Key(
            "until",
            "off",
            "Add trials until each point's 95% interval on the mean efficiency is within this share of the mean, "
            "as in 1%. `trials` is then the most.",
            high=1,
            ends="()",
            choices=("off",),
            number=float,
        ),
        Key("seed", 0, "The same seed gives the same trials.", high=2**63),
        Key("device", "auto", "`auto` takes the GPUs if there are any.", choices=get_args(DeviceName)),
        Key(
            "precision",
            "float64",
            "Of the solver and, on a GPU, of the fading.",
            choices=("float64", "float32"),
        ),
        Key(
            "workers",
            None,
            "Threads or GPUs to use (default: all cores, or all GPUs).",
            low=1,
            high=4096,
            ends="[]",
            number=int,
        ),
        Key("per_user", True, "Store each user's power and rates."),
        Key("force", False, "Overwrite finished results, or discard another scenario's unfinished ones."),
        Key("allow_changed_solver", False, "Join trials although a function of yours has changed since it made some."),
    )
}


@dataclasses.dataclass(frozen=True)
class RunOptions:
    trials: int = 1000
    seed: int = 0
    device: str = "auto"
    precision: str = "float64"
    workers: int | None = None
    save: tuple[str, ...] = ()
    per_user: bool = True
    out: Path | None = None
    force: bool = False
    shard: tuple[int, int] | None = None
    scheduler: Any = None
    allow_changed_solver: bool = False
    until: float | str = "off"

    @property
    def trial_range(self) -> range:
        """The trials that this run computes: all of them, or its shard's."""
        index, count = self.shard or (0, 1)
        return range(self.trials * index // count, self.trials * (index + 1) // count)


OPTION_NAMES = tuple(field.name for field in dataclasses.fields(RunOptions))
COMMAND_ONLY = ("out", "force", "shard", "scheduler", "allow_changed_solver")
"""A file that is passed around must not choose what gets overwritten, contacted or left unchecked."""


def _save(given: Any) -> tuple[str, ...]:
    if not isinstance(given, str | list | tuple | set):
        raise InputError(f"save must name datasets among {', '.join(ON_REQUEST)}, not {given!r}")
    words = ",".join([given] if isinstance(given, str) else map(str, given)).replace(",", " ").split()
    known = {squeeze(name): name for name in ON_REQUEST}
    for word in words:
        if squeeze(word) not in known:
            raise make_unknown_error("dataset to save", word, ON_REQUEST)
    return tuple(name for spelling, name in known.items() if spelling in map(squeeze, words))


def _shard(given: Any) -> tuple[int, int]:
    text = "/".join(map(str, given)) if isinstance(given, tuple | list) else str(given)
    match = re.fullmatch(r"\s*([0-9]{1,9})\s*/\s*([0-9]{1,9})\s*", text)
    if not match or int(match[1]) >= int(match[2]):
        raise InputError(f"shard must be I/N with I from 0 to N - 1, not {given!r}")
    return int(match[1]), int(match[2])


def parse_option(name: str, given: Any) -> Any:
    if given is None:
        return getattr(RunOptions(), name)
    if name in SIMPLE_OPTIONS:
        if isinstance(given, list | tuple | range):
            raise InputError(f"{name} is a run option, so it cannot be swept")
        return SIMPLE_OPTIONS[name].parse(given)
    if name == "out":
        if not isinstance(given, str | os.PathLike):
            raise InputError(f"out must be a path, not {given!r}")
        return Path(given).expanduser()
    return {"save": _save, "shard": _shard, "scheduler": lambda x: x}[name](given)
