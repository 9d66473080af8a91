"""Run a Monte Carlo sweep into an HDF5 file."""

import argparse
import contextlib
import math
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

from mimo_jax.cli.arguments import Given, Parser, add_keys, add_own_flags
from mimo_jax.cli.file_sweep import add_file_flags, find_data_file, open_file_study
from mimo_jax.cli.setup import import_functions, prepare_jax
from mimo_jax.scenario.keys import GROUPS
from mimo_jax.scenario.options import ON_REQUEST, SIMPLE_OPTIONS
from mimo_jax.scenario.study import PRESETS

if TYPE_CHECKING:
    from mimo_jax.store.schema import Schema

_SWITCHES = ("force", "allow_changed_solver")


def configure(parser: Parser) -> None:
    parser.usage = "mimo-jax run [PRESET | FILE.toml | RESULTS.h5 | CHANNELS.mat] [--KEY VALUE]... [-o results.h5]"
    parser.epilog = (
        "Give any scenario key a list to sweep it: 0,0.01,0.02 or 20,30,...,200 or 20:10:200. "
        "Numbers are in SI units unless they carry one: 250kbps, 30dBm. Repeat an interrupted command to resume it."
    )
    parser.add_argument(
        "source",
        nargs="?",
        help=f"a preset ({', '.join(PRESETS)}), a scenario file, results to repeat or extend, "
        "or a file of gains or channels whose problems are the trials",
    )
    group = parser.add_argument_group("Run options")
    group.add_argument(
        "-o", "--out", default="results.h5", metavar="FILE", help="The results file (default results.h5)."
    )
    for name in _SWITCHES:
        group.add_argument(f"--{name.replace('_', '-')}", action="store_true", help=SIMPLE_OPTIONS[name].help)
    group.add_argument(
        "--dry-run", action="store_true", help="Print the scenario, its points, memory, disk and time, and stop."
    )
    add_keys(group, (key for key in SIMPLE_OPTIONS.values() if key.name not in _SWITCHES))
    group.add_argument("--save", action=Given, metavar="NAME,...", help=f"Further datasets: {', '.join(ON_REQUEST)}.")
    group.add_argument("--shard", action=Given, metavar="I/N", help="Compute only share I, counted from 0, of N.")
    group.add_argument("--scheduler", action=Given, metavar="ADDRESS", help="Run on a Dask cluster; local starts one.")
    for title, keys in GROUPS.items():
        add_keys(parser.add_argument_group(title), keys)
    add_own_flags(parser)
    add_file_flags(parser)


def format_duration(seconds: float) -> str:
    """Return a rough time in its largest unit."""
    for unit, size in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:,.0f} {unit}"
    return f"{max(seconds, 1):.0f} s"


def _describe(schema: "Schema") -> str:
    from mimo_jax.core.limits import core_count, format_bytes
    from mimo_jax.engine.needs import estimate_needs

    scenario, options = schema.study
    needs, points = estimate_needs(schema, to_file=True), math.prod(scenario.shape)
    cores = options.workers or core_count()
    grid = " × ".join(f"{len(values)} {name}" for name, values in scenario.axes.items()) or "nothing swept"
    return (
        f"{scenario.to_toml(trials=options.trials, seed=options.seed)}\n"
        f"# {points:,} points ({grid}), {points * len(options.trial_range):,} trials in all\n"
        f"# datasets: {', '.join(schema.names)}\n"
        f"# memory: about {format_bytes(needs.memory)}\n"
        f"# disk: {format_bytes(needs.disk)}\n"
        f"# time: roughly {format_duration(needs.computing / cores)} on {cores} CPU core(s), "
        f"after about {format_duration(needs.compiling / min(cores, 2))} of compiling the first time"
    )


def _device(scenario: str | None, arguments: argparse.Namespace) -> str:
    """From the flag, or else from the scenario. A user's solver is not imported yet, as it could start JAX."""
    from mimo_jax.engine.study import read_study

    with warnings.catch_warnings(action="ignore"):  # the study is read again, whole
        return read_study(scenario, [pair for pair in arguments.given if pair[0] == "device"])[0].options.device


def execute(arguments: argparse.Namespace) -> None:
    data = find_data_file(arguments)
    prepare_jax(_device(arguments.scenario if data else arguments.source, arguments))
    from mimo_jax.core.errors import check_output
    from mimo_jax.engine.needs import check_needs
    from mimo_jax.engine.progress import Progress
    from mimo_jax.engine.run import plan_schema, run
    from mimo_jax.engine.study import read_study
    from mimo_jax.store.files import check_results_name

    given = [*import_functions(arguments.given), ("out", Path(arguments.out))]
    given += [(name, getattr(arguments, name)) for name in _SWITCHES]
    with contextlib.ExitStack() as files:
        if data:
            study, earlier = files.enter_context(open_file_study(data, arguments, given))
        else:
            study, earlier = read_study(arguments.source, given)
        if not arguments.dry_run:
            run(study, earlier, Progress(shown=True))
            return
        schema = plan_schema(study)
    print(_describe(schema), flush=True)
    check_output(study.options.out or Path(arguments.out), force=True)
    check_results_name(Path(arguments.out))
    check_needs(schema)
