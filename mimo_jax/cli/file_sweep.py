"""`mimo-jax run FILE`: telling a file of gains or channels from a scenario, and sharing the flags between the two."""

import argparse
import contextlib
import math
import re
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mimo_jax.cli.arguments import Parser, add_keys
from mimo_jax.cli.file_flags import READING, add_fields, add_reading, parse_file_flags
from mimo_jax.core.errors import InputError, check_output
from mimo_jax.files.request import ARRAYS, CHOICES, NUMBERS, is_variable_name, split_file_name
from mimo_jax.files.units import split_density
from mimo_jax.files.variables import spell_flag
from mimo_jax.scenario.each import is_each
from mimo_jax.scenario.keys import ALL_KEYS, EXTRA_KEYS
from mimo_jax.scenario.parsing.ranges import expand
from mimo_jax.scenario.scenario import Scenario
from mimo_jax.scenario.study import Study, match_preset

Pairs = list[tuple[str, Any]]
_FILE_ONLY = tuple(name for name in (*NUMBERS, *ARRAYS) if name not in ALL_KEYS)
"""The fields that are no keys, and so cannot be swept."""


def add_file_flags(parser: Parser) -> None:
    """Add the flags of `run` that go only with the user's own gains or channels."""
    group = parser.add_argument_group("With a file of gains or channels, or with --channel")
    add_keys(group, (key for key in EXTRA_KEYS.values() if not key.name.startswith("total_")))
    group = parser.add_argument_group(
        "Reading a file of gains or channels",
        "As for `mimo-jax solve`, a flag such as --noise or --channel also takes the name of a variable or of a "
        "file. --users draws that many users for each cell from the file's, in each of --trials trials.",
    )
    add_reading(group)
    add_fields(group, _FILE_ONLY)
    group.add_argument("--scenario", metavar="FILE", help="A scenario file, or results to extend, for its trials.")


def _holds_data(path: Path) -> bool:
    """Return whether a file holds gains or channels, by its suffix. HDF5 does unless it is, or will be, results."""
    from mimo_jax.files.formats.opening import READERS
    from mimo_jax.store.allocations import is_allocation
    from mimo_jax.store.reading import is_results

    if path.suffix.lower() in (".h5", ".hdf5"):
        return path.is_file() and not is_results(path) and not is_allocation(path)
    return path.suffix.lower() in READERS


def find_data_file(arguments: argparse.Namespace) -> Path | None:
    """Return the command's source if it is a file of gains or channels."""
    source = arguments.source
    if source and not match_preset(source) and _holds_data(path := Path(source).expanduser()):
        return path
    typed = [name for name in (*READING, "scenario") if str(getattr(arguments, name)) not in ("None", "False")]
    for name in typed + [name for name, _ in arguments.given if name in _FILE_ONLY]:
        raise InputError(f"{spell_flag(name)} goes with a file of gains or channels, as in mimo-jax run channels.mat")
    return None


def _describes_file(name: str, value: Any) -> bool:
    """Return whether a flag says where the file holds a field, and so is no setting of the sweep."""
    if name in (*NUMBERS, *ARRAYS) and isinstance(value, str) and split_file_name(value):
        return True
    if name == "channel" and (not isinstance(value, str) or ":" in value):
        raise InputError("the file gives the channels, so --channel can only name the variable with the true ones")
    if name in _FILE_ONLY and name in NUMBERS and name not in ("cell", "pilot") and re.search("[,:]", value):
        raise InputError(f"{spell_flag(name)} cannot be swept; for several values, name a variable of the file")
    if name not in (*NUMBERS, *ARRAYS) or is_each(value):
        return False
    is_one_density = name == "noise" and split_density(value)[1] and not re.search("[,:]", value)
    return name in _FILE_ONLY or is_one_density or is_variable_name(name, value)


def _convert_densities(settings: Pairs, source: str | None) -> Pairs:
    """Return the settings with a list of noise densities as the powers in the one bandwidth that they set."""
    from mimo_jax.engine.study import read_study

    others = dict(settings)
    powers, is_density = split_density(others.pop("noise", ""))
    if not is_density:
        return settings
    scenario = read_study(source, others.items())[0].scenario
    if "bandwidth" not in scenario.stated or "bandwidth" in scenario.varying or is_each(powers):
        raise InputError("a list of noises in one hertz is swept, and needs one --bandwidth; or give them in dBm")
    hertz = scenario.values("bandwidth")[0]
    listed = ", ".join(f"{10 * math.log10(float(x) * hertz) + 30!r} dBm" for x in expand(powers, "W").values)
    return [(name, listed if name == "noise" else value) for name, value in settings]


def _list_drawing(study: Study) -> dict[str, Any]:
    """Return the keys by which the sweep draws groups of users, if it sets `users`."""
    scenario, options = study
    if "users" in scenario.varying:
        raise InputError("users cannot be swept over a file; run it once for each count")
    if "users" not in scenario.settings or not scenario.settings["users"].by_user:  # results record theirs
        return {}
    return {"users": scenario.values("users")[0], "seed": options.seed}


def _list_swept(scenario: Scenario) -> dict[str, tuple]:
    """Return the values of each field and choice that the sweep sets, with None if a scheme leaves it alone."""
    found = {}
    for name in (*NUMBERS, *CHOICES):
        outside = scenario.settings[name].values if name in scenario.settings else (None,)
        inside = [(x.settings[name],) if name in x.settings else outside for x in scenario.schemes] or [outside]
        if (values := tuple(dict.fromkeys(value for part in inside for value in part))) != (None,):
            found[name] = values
    return found


@contextlib.contextmanager
def open_file_study(path: Path, arguments: argparse.Namespace, given: Pairs) -> Iterator[tuple[Study, Path | None]]:
    """Open the file, and give the sweep over its trials with the results that this extends, if any."""
    from mimo_jax.engine.study import read_study
    from mimo_jax.files.sources import open_sources
    from mimo_jax.sources.file.trials import FileTrials, count_trials_as_in_file

    fields = {name: value for name, value in given if _describes_file(name, value)}
    settings = [(name, value) for name, value in given if name not in fields]
    with warnings.catch_warnings(action="ignore"):  # the study is read again, with its trials
        settings = _convert_densities(settings, arguments.scenario)
        scenario, options = study = read_study(arguments.scenario, settings)[0]
    swept = _list_swept(scenario)
    for name in fields.keys() & swept.keys():
        raise InputError(f"{spell_flag(name)} describes the file, but {arguments.scenario} sets {name} too")
    has_unit = "b" in dict(settings).get("min_rate", "").lower()
    request = parse_file_flags(arguments, fields | _list_drawing(study))._replace(
        swept=swept, min_rate_has_unit=has_unit
    )
    with open_sources(path, request) as sources, count_trials_as_in_file():
        check_output(Path(arguments.out).expanduser(), force=True, inputs=[watch.path for watch in sources.watches])
        with_vectors = not {"channel", "beams"}.isdisjoint(options.save)
        trials = FileTrials(sources, request, with_vectors, groups=options.trials)
        print("\n".join(trials.notes), file=sys.stderr, flush=True)
        yield read_study(arguments.scenario, [*settings, ("channel", trials)])
