"""Time the draw, the solvers and a sweep on every device, and check that the devices agree."""

import argparse
import json

from mimo_jax.cli.arguments import Parser
from mimo_jax.cli.setup import use_compilation_cache
from mimo_jax.scenario.options import SIMPLE_OPTIONS
from mimo_jax.scenario.scenario import parse_setting


def configure(parser: Parser) -> None:
    parser.add_argument("--json", action="store_true", help="Print the measurements as JSON.")
    parser.add_argument("--batches", metavar="N,...", help="Batch sizes (default 256,4096, and 65536 with a GPU).")


def execute(arguments: argparse.Namespace) -> None:
    use_compilation_cache()
    from mimo_jax.engine import timing

    batches = parse_setting(SIMPLE_OPTIONS["trials"], arguments.batches).values if arguments.batches else None
    report = timing.measure(batches)
    print(json.dumps(report, indent=1) if arguments.json else timing.as_table(report))
    if not all(row["agrees"] for row in report["agreement"]):
        raise SystemExit(1)
