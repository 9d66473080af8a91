"""Print means, confidence intervals and the best antenna count."""

import argparse

from mimo_jax.cli.arguments import Parser, assignments
from mimo_jax.cli.encoding import escaped
from mimo_jax.cli.reading import add_results, results_at


def configure(parser: Parser) -> None:
    add_results(parser)
    style = parser.add_mutually_exclusive_group()
    style.add_argument("--csv", action="store_true", help="Every variable, one row a point, in SI units.")
    style.add_argument("--json", action="store_true", help="The same as a list of objects.")
    parser.add_argument(
        "--against",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="Add paired differences from this scheme.",
    )


def execute(arguments: argparse.Namespace) -> None:
    from mimo_jax.results import tables
    from mimo_jax.results.summary import summarize

    with results_at(arguments.results, arguments.at) as results:
        summary = summarize(results, assignments(arguments.against, "--against"))
    if arguments.csv:
        print(escaped(tables.as_csv(summary)))
    else:
        print((tables.as_json if arguments.json else tables.as_table)(summary))
