"""`mimo-jax run FILE`: telling a file of gains or channels from a scenario, and sharing the flags between the two."""

import argparse
import contextlib
import re
import sys
import tomllib
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mimo_jax.cli.arguments import Parser, add_keys
from mimo_jax.cli.file_flags import READING, add_fields, add_reading, request_from
from mimo_jax.core.errors import InputError
from mimo_jax.files.request import ARRAYS, CHOICES, NUMBERS, is_variable_name
from mimo_jax.files.variables import flag
from mimo_jax.scenario.each import is_each
from mimo_jax.scenario.keys import KEYS
from mimo_jax.scenario.own_keys import EXTRA_KEYS, TOTAL_USERS
from mimo_jax.scenario.parsing.text import decoded
from mimo_jax.scenario.scenario import Scenario
from mimo_jax.scenario.study import MOST_FILE_BYTES, Study, preset_named

Pairs = list[tuple[str, Any]]
_DATA_SUFFIXES = (".mat", ".npz", ".npy", ".nc", ".csv", ".tsv")
_FILE_ONLY = ("cell", "self_interference", *(name for name in ARRAYS if name not in KEYS))


def add_file_flags(parser: Parser) -> None:
    group = parser.add_argument_group("With a file of gains or channels, or with --channel")
    add_keys(group, (key for key in EXTRA_KEYS.values() if key.name != TOTAL_USERS))
    group = parser.add_argument_group(
        "Reading a file of gains or channels",
        "As for `mimo-jax solve`, a flag such as --noise or --channel also takes the name of a variable.",
    )
    add_reading(group)
    add_fields(group, _FILE_ONLY, NUMBERS | {"self_interference": "One number, or a variable's name."})
    group.add_argument("--scenario", metavar="FILE", help="A scenario file, or results to extend, for its trials.")


def _is_toml(path: Path) -> bool:
    with contextlib.suppress(OSError, ValueError, RecursionError):
        return path.stat().st_size <= MOST_FILE_BYTES and bool(tomllib.loads(decoded(path.read_bytes()) or ""))
    return False


def _file_flags(arguments: argparse.Namespace) -> list[str]:
    typed = [name for name in (*READING, "scenario") if str(getattr(arguments, name)) not in ("None", "False")]
    return typed + [name for name, _ in arguments.given if name in _FILE_ONLY]


def _holds_data(path: Path, arguments: argparse.Namespace) -> bool:
    import h5py

    from mimo_jax.store.files import open_hdf5

    if path.is_file() and h5py.is_hdf5(path):
        with contextlib.suppress(OSError), open_hdf5(path) as file:
            return "format_version" not in file.attrs
    # Text can hold no noise, so that flag tells a table from a scenario with a fault.
    meant = path.suffix.lower() in _DATA_SUFFIXES or _file_flags(arguments) or "noise" in dict(arguments.given)
    return bool(meant) and path.suffix.lower() not in (".toml", ".h5", ".hdf5") and not _is_toml(path)


def data_file(arguments: argparse.Namespace) -> Path | None:
    """The source, if it is a file of gains or channels."""
    source = arguments.source
    if source and not preset_named(source) and _holds_data(path := Path(source).expanduser(), arguments):
        return path
    for name in _file_flags(arguments):
        raise InputError(f"{flag(name)} goes with a file of gains or channels, as in mimo-jax run channels.mat")
    return None


def _describes_file(name: str, value: Any) -> bool:
    """Whether a flag says where the file holds a field, and so is no setting of the sweep."""
    if name == "channel" and (not isinstance(value, str) or ":" in value):
        raise InputError("the file gives the channels, so --channel can only name the variable with the true ones")
    if name == "self_interference" and re.search("[,:]", value):
        raise InputError("--self-interference cannot be swept; for one value a user, name a variable of the file")
    if name not in (*NUMBERS, *ARRAYS) or is_each(value):
        return False
    return name in _FILE_ONLY or is_variable_name(name, value)


def _swept(scenario: Scenario) -> dict[str, tuple]:
    """The values of each field and choice that the sweep sets, with None if some scheme leaves it alone."""
    found = {}
    for name in (*NUMBERS, *CHOICES):
        outside = scenario.settings[name].values if name in scenario.settings else (None,)
        inside = [(x.settings[name],) if name in x.settings else outside for x in scenario.schemes] or [outside]
        if (values := tuple(dict.fromkeys(value for part in inside for value in part))) != (None,):
            found[name] = values
    return found


@contextlib.contextmanager
def study_of_file(path: Path, arguments: argparse.Namespace, given: Pairs) -> Iterator[tuple[Study, Path | None]]:
    """The sweep over the file's trials, and the results that it extends. The file stays open for as long."""
    from mimo_jax.engine.study import study_from
    from mimo_jax.files.formats.opening import opened
    from mimo_jax.sources.file.problems import CHUNK_WARNING, FileProblems
    from mimo_jax.sources.file.trials import FileTrials

    out = Path(arguments.out).expanduser()
    if out.exists() and path.exists() and out.samefile(path):
        raise InputError(f"the output {out} is the input file")
    fields = {name: value for name, value in given if _describes_file(name, value)}
    settings = [(name, value) for name, value in given if name not in fields]
    with warnings.catch_warnings(action="ignore"):  # the study is read again, with its trials
        scenario, options = study_from(arguments.scenario, settings)[0]
    swept = _swept(scenario)
    for name in fields.keys() & swept.keys():
        raise InputError(f"{flag(name)} names a variable, but {arguments.scenario} sets {name} too")
    has_unit = "b" in dict(settings).get("min_rate", "").lower()
    request = request_from(arguments, fields)._replace(swept=swept, min_rate_has_unit=has_unit)
    with opened(path) as contents, warnings.catch_warnings():
        warnings.filterwarnings("ignore", CHUNK_WARNING)
        problems = FileProblems(contents, request)
        print("\n".join(problems.notes), file=sys.stderr, flush=True)
        trials = FileTrials(path, problems, with_vectors=not {"channel", "beams"}.isdisjoint(options.save))
        yield study_from(arguments.scenario, [*settings, ("channel", trials)])
