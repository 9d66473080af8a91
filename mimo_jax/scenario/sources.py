"""From presets, scenario files and arguments to a scenario and its run options."""

import dataclasses
import re
import tomllib
from collections.abc import Iterable
from importlib import resources
from pathlib import Path
from typing import Any, NamedTuple

from mimo_jax.core.errors import InputError, unknown
from mimo_jax.core.wording import either
from mimo_jax.scenario.key import squeezed
from mimo_jax.scenario.keys import KEYS, LATER_KEYS, canonical
from mimo_jax.scenario.options import COMMAND_ONLY, OPTION_NAMES, RunOptions, parse_option
from mimo_jax.scenario.scenario import Scenario, parse_setting
from mimo_jax.scenario.text import decoded

PRESETS = ("paper", "robust", "textbook", "cell-free")
MOST_FILE_BYTES = 2**22


class Study(NamedTuple):
    """A scenario and how to run it."""

    scenario: Scenario = Scenario({})
    options: RunOptions = RunOptions()

    def overridden(self, given: Iterable[tuple[str, Any]], by_user: bool = True) -> "Study":
        named = _by_name(given, OPTION_NAMES)
        options = {name: parse_option(name, value) for name, value in named.items() if name not in KEYS}
        settings = {
            name: parse_setting(KEYS[name], value)._replace(by_user=by_user)
            for name, value in named.items()
            if name in KEYS
        }
        return Study(self.scenario.overridden(settings), dataclasses.replace(self.options, **options))


def _by_name(given: Iterable[tuple[str, Any]], others: tuple[str, ...]) -> dict[str, Any]:
    named: dict[str, Any] = {}
    for spelling, value in given:
        name = canonical(spelling, others)
        if name in named:
            raise InputError(f"{name} is given twice" + (f" (once as {spelling})" if spelling != name else ""))
        named[name] = value
    return named


def preset_named(name: Any) -> str | None:
    return next((known for known in PRESETS if isinstance(name, str) and squeezed(known) == squeezed(name)), None)


def preset(name: Any) -> Study:
    if not (known := preset_named(name)):
        raise unknown("preset", name, PRESETS)
    text = resources.files("mimo_jax.scenario").joinpath(f"presets/{known}.toml").read_text("utf-8")
    return Study().overridden(tomllib.loads(text).items(), by_user=False)


def _table(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError("its brackets are nested too deeply") from None
    except ValueError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.rstrip().split("\n")[int(place[1]) - 1 :][:1] if place else text.rstrip().split("\n")[-1:]
        shown = "".join(line).strip()[:100]
        if "overwrite" in str(error):
            raise InputError(f"{shown.split('=')[0].strip()} is given twice") from None
        raise InputError(
            f"not valid TOML in {shown!r}: {error}. Words, units and ranges need straight quotes, "
            "lists need brackets and decimals a point"
        ) from None


def from_toml(text: str) -> Study:
    table = _table(text)
    for name, value in table.items():
        if isinstance(value, dict):
            raise InputError(f"[{name}] is a section, but scenario keys all stand at the top level")
    named = _by_name(table.items(), (*OPTION_NAMES, "preset"))
    for name in COMMAND_ONLY:
        if name in named:
            how = either(f"--{name.replace('_', '-')}", f"the argument {name}")
            raise InputError(f"{name} cannot be set in a file; give it as {how}")
    base = preset(named.pop("preset")) if "preset" in named else Study()
    # A file with every key is a stored scenario: nobody chose the keys that its model ignores.
    return base.overridden(named.items(), by_user=not named.keys() >= KEYS.keys() - set(LATER_KEYS))


def from_file(path: Path) -> Study:
    try:
        with path.open("rb") as file:
            data = file.read(MOST_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > MOST_FILE_BYTES:
        raise InputError(f"{path} is over the limit of {MOST_FILE_BYTES >> 20} MiB for a scenario file")
    text = decoded(data)
    if text is None:
        raise InputError(f"{path} is neither a scenario in TOML nor a results file")
    if not text.strip():
        raise InputError(f"{path} is empty")
    try:
        return from_toml(text.replace("\N{NO-BREAK SPACE}", " "))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
