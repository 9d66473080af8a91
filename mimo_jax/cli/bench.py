"""Check that the GPU and the CPU agree, and time both."""

import argparse
import json
from pathlib import Path

from mimo_jax.cli.arguments import Parser
from mimo_jax.cli.setup import prepare_jax
from mimo_jax.core.errors import InputError, check_output
from mimo_jax.scenario.key import Key
from mimo_jax.scenario.options import SIMPLE_OPTIONS
from mimo_jax.scenario.settings import parse_setting

_SECONDS = Key("seconds", 450.0, "The most time to take (default 450).", "s", ends="()")
_FILES = ("report.json", "cpu_against_gpu.png")


def configure(parser: Parser) -> None:
    parser.add_argument("--json", action="store_true", help="Print the measurements as JSON.")
    parser.add_argument("--batches", metavar="N,...", help="Batch sizes (default 256,4096, and 65536 with a GPU).")
    parser.add_argument(
        "--full", action="store_true", help="Every preset, solver and bound, gradients, and the GPU driver's settings."
    )
    parser.add_argument("--seconds", default=_SECONDS.default, metavar="X", help=_SECONDS.help)
    parser.add_argument("-o", "--out", type=Path, metavar="FOLDER", help=f"Write {' and '.join(_FILES)} there.")


def execute(arguments: argparse.Namespace) -> None:
    batches = parse_setting(SIMPLE_OPTIONS["trials"], arguments.batches).values if arguments.batches else None
    seconds = _SECONDS.parse(arguments.seconds)
    paths = [arguments.out / name for name in _FILES] if arguments.out else []
    for path in paths:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"cannot make the folder {path.parent}: {error.strerror}") from None
        check_output(path, force=True)
    prepare_jax("auto")
    from mimo_jax.bench import report, runner
    from mimo_jax.engine.progress import Progress

    progress = Progress(shown=True)
    found = runner.check(arguments.full, batches, seconds, progress.say)
    print(json.dumps(found, indent=1) if arguments.json else report.as_table(found))
    if paths:
        paths[0].write_text(json.dumps(found, indent=1), "utf-8")
        report.save_figure(found, paths[1])
        progress.say(f"Wrote {paths[0]} and {paths[1]}.")
    if not report.passed(found):
        raise SystemExit(1)
