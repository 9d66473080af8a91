"""Write results as .mat for MATLAB and Octave, as .npz, or as a long .csv."""

import argparse
import sys
from pathlib import Path

from mimo_jax.cli.arguments import Parser
from mimo_jax.cli.reading import add_results, open_selected_results
from mimo_jax.core.errors import check_output


def configure(parser: Parser) -> None:
    add_results(parser)
    parser.add_argument(
        "-o", "--out", type=Path, metavar="FILE", help="A .mat, .npz or .csv (default: the results' name, as .mat)."
    )
    parser.add_argument("--force", action="store_true", help="Overwrite it if it exists.")
    parser.add_argument("--datasets", default="", metavar="NAME,...", help="Write only these datasets.")


def execute(arguments: argparse.Namespace) -> None:
    from mimo_jax.store.export import check_export_name, export

    datasets = arguments.datasets.replace(",", " ").replace("-", "_").split()
    with open_selected_results(arguments.results, arguments.at) as results:
        source = arguments.results.expanduser()
        out = (arguments.out or source.with_suffix(".mat")).expanduser()
        check_export_name(out)
        check_output(out, arguments.force, inputs=[source])
        export(results, out, datasets)
    print(f"Wrote {out}.", file=sys.stderr)
