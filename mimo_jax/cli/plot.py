"""Draw curves with confidence bands, rate CDFs, convergence or one drop's network."""

import argparse
import sys
from pathlib import Path

from mimo_jax.cli.arguments import Parser
from mimo_jax.cli.reading import add_results, results_at


def configure(parser: Parser) -> None:
    add_results(parser)
    parser.add_argument(
        "-o",
        "--out",
        type=Path,
        metavar="FILE",
        help="A .png, .pdf or .svg (default: the results' name, as .png).",
    )
    parser.add_argument("--kind", default="curve", help="curve (default), cdf, convergence or network.")
    parser.add_argument("--x", metavar="KEY", help="The swept key along a curve's x axis.")
    parser.add_argument("--y", metavar="VARIABLE", help="For a curve, a variable of the summary; for a CDF, a dataset.")
    parser.add_argument("--force", action="store_true", help=argparse.SUPPRESS)


def execute(arguments: argparse.Namespace) -> None:
    from mimo_jax.results.plotting.plots import plot

    with results_at(arguments.results, arguments.at) as results:
        out = (arguments.out or arguments.results.with_suffix(".png")).expanduser()
        plot(results, out, kind=arguments.kind.lower(), x=arguments.x, y=arguments.y)
    print(f"Wrote {out}.", file=sys.stderr)
