"""From presets, scenario files and arguments to a scenario and its run options."""

import dataclasses
import re
import tomllib
from collections.abc import Iterable
from importlib import resources
from pathlib import Path
from typing import Any, NamedTuple

from mimo_jax.core.errors import InputError, make_unknown_error
from mimo_jax.core.wording import choose_wording
from mimo_jax.scenario.each import each
from mimo_jax.scenario.key import squeeze
from mimo_jax.scenario.keys import ALL_KEYS, EXTRA_KEYS, KEYS, canonicalize
from mimo_jax.scenario.options import COMMAND_ONLY, OPTION_NAMES, RunOptions, parse_option
from mimo_jax.scenario.parameters import SCHEME
from mimo_jax.scenario.parsing.text import decode_text
from mimo_jax.scenario.scenario import Scenario
from mimo_jax.scenario.settings import Setting, bind_functions, parse_parameters, parse_schemes, parse_setting

PRESETS = ("paper", "robust", "textbook", "cell-free", "ngo-2017", "outage")
MOST_FILE_BYTES = 2**22
_SECTIONS = ("parameters", "schemes")
_OTHER_NAMES = (*OPTION_NAMES, *EXTRA_KEYS, *_SECTIONS, "functions")


class Study(NamedTuple):
    """A scenario and how to run it."""

    scenario: Scenario = Scenario({})
    options: RunOptions = RunOptions()

    def overridden(self, given: Iterable[tuple[str, Any]], by_user: bool = True) -> "Study":
        named = _canonicalize(given, _OTHER_NAMES)
        options = {name: parse_option(name, value) for name, value in named.items() if name in OPTION_NAMES}
        parameters = parse_parameters(named.get("parameters", {}), (*_OTHER_NAMES, "preset", "dimensions", "unstated"))
        settings: dict[str, Setting] = {}
        for name, value in named.items():
            if name == "parameters":
                settings |= parameters
            elif name == "schemes":
                settings[SCHEME] = parse_schemes(value, [*self.scenario.parameters, *parameters])
            elif name in ALL_KEYS:
                settings[name] = parse_setting(ALL_KEYS[name], value)._replace(by_user=by_user)
        merged = bind_functions(
            self.scenario.overridden(settings).settings, _list_functions(named.get("functions", []))
        )
        return Study(Scenario(merged), dataclasses.replace(self.options, **options))


def _list_functions(given: Any) -> list:
    functions = list(given) if isinstance(given, list | tuple) else [given]
    if not all(any(key.accepts and key.accepts(x) for key in KEYS.values()) for x in functions):
        raise InputError(f"functions must list functions, or instances of solvers and objectives, not {given!r:.60}")
    return functions


def _canonicalize(given: Iterable[tuple[str, Any]], others: tuple[str, ...]) -> dict[str, Any]:
    named: dict[str, Any] = {}
    for spelling, value in given:
        name = canonicalize(spelling, others)
        if name in named:
            raise InputError(f"{name} is given twice" + (f" (once as {spelling})" if spelling != name else ""))
        named[name] = value
    return named


def match_preset(name: Any) -> str | None:
    return next((known for known in PRESETS if isinstance(name, str) and squeeze(known) == squeeze(name)), None)


def preset(name: Any) -> Study:
    if not (known := match_preset(name)):
        raise make_unknown_error("preset", name, PRESETS)
    text = resources.files("mimo_jax.scenario").joinpath(f"presets/{known}.toml").read_text("utf-8")
    return Study().overridden(tomllib.loads(text).items(), by_user=False)


def _read_each(value: Any) -> Any:
    """Return a file's value, with each inline table `{each = [...]}` in it as an `Each`."""
    if isinstance(value, dict):
        is_each = list(value) == ["each"] and isinstance(value["each"], list)
        return each(value["each"]) if is_each else {name: _read_each(item) for name, item in value.items()}
    return list(map(_read_each, value)) if isinstance(value, list) else value


def _parse_table(text: str) -> dict[str, Any]:
    try:
        return {name: _read_each(value) for name, value in tomllib.loads(text).items()}
    except InputError:
        raise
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
    table = _parse_table(text)
    order, unstated = table.pop("dimensions", []), table.pop("unstated", [])
    table.pop("resolved", None)  # a record for people, as the rules give the same again
    for name, value in table.items():
        if isinstance(value, dict) and name not in _SECTIONS:
            raise InputError(
                f"[{name}] is a section, but scenario keys all stand at the top level, "
                "and the only sections are [parameters] and [schemes.NAME]"
            )
    named = _canonicalize(table.items(), (*_OTHER_NAMES, "preset"))
    for name in (*COMMAND_ONLY, "functions"):
        if name in named:
            how = choose_wording(f"--{name.replace('_', '-')}", f"the argument {name}")
            raise InputError(f"{name} cannot be set in a file; give it as {how}")
    base = preset(named.pop("preset")) if "preset" in named else Study()
    # A file with every key is a stored scenario: nobody chose the keys that its model ignores.
    scenario, options = base.overridden(named.items(), by_user=not named.keys() >= KEYS.keys())
    if not isinstance(order, list) or not all(isinstance(name, str) and name in scenario.axes for name in order):
        raise InputError(f"dimensions must list swept names ({', '.join(scenario.axes)}) in order, not {order!r:.60}")
    if not isinstance(unstated, list) or not all(isinstance(name, str) and name in KEYS for name in unstated):
        raise InputError(f"unstated must list the names of keys, not {unstated!r:.60}")
    scenario = Scenario({name: scenario.settings[name] for name in (*order, *scenario.settings)})
    return Study(_restore_defaults(scenario, unstated), options)


def _restore_defaults(scenario: Scenario, unstated: list[str]) -> Scenario:
    """Return the stored scenario with the `unstated` keys left to their defaults, wherever those give the same.

    So a key that follows from others follows them again when a stored study is changed.
    """
    recorded = {name: x for name, x in scenario.settings.items() if name in unstated and not x.swept}
    kept = {name: x for name, x in scenario.settings.items() if name not in recorded}
    for is_ruled in (False, True):
        bare = Scenario(dict(kept))
        for name, setting in recorded.items():
            if bool(KEYS[name].rule) == is_ruled and setting.values != (bare.record(name),):
                kept[name] = setting._replace(by_user=False, stated=False)
    return Scenario(kept)


def from_file(path: Path) -> Study:
    try:
        with path.open("rb") as file:
            data = file.read(MOST_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > MOST_FILE_BYTES:
        raise InputError(f"{path} is over the limit of {MOST_FILE_BYTES >> 20} MiB for a scenario file")
    text = decode_text(data, path)
    if not text.strip():
        raise InputError(f"{path} is empty")
    try:
        return from_toml(text.replace("\N{NO-BREAK SPACE}", " "))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
