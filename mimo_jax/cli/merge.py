"""Join the shards of a sweep into one results file."""

import argparse
import sys
from pathlib import Path

from mimo_jax.cli.arguments import Parser
from mimo_jax.scenario.options import SIMPLE_OPTIONS


def configure(parser: Parser) -> None:
    parser.add_argument(
        "shards", nargs="+", type=Path, metavar="SHARD", help="every shard's results file, in any order"
    )
    parser.add_argument("-o", "--out", type=Path, required=True, metavar="FILE", help="The results file to write.")
    parser.add_argument("--force", action="store_true", help="Overwrite it if it exists.")
    parser.add_argument("--allow-changed-solver", action="store_true", help=SIMPLE_OPTIONS["allow_changed_solver"].help)


def execute(arguments: argparse.Namespace) -> None:
    from mimo_jax.store.merge import merge

    schema = merge(arguments.shards, arguments.out, arguments.force, arguments.allow_changed_solver)
    if schema is None:
        print(f"Nothing to do: {arguments.out} already holds these results.", file=sys.stderr)
        return
    trials = schema.study.options.trials
    print(
        f"Wrote {arguments.out}: {len(arguments.shards)} shard(s), {trials:,} trials a point.",
        file=sys.stderr,
    )
