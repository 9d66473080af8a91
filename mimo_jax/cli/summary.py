"""Print what each point promises and delivers, with confidence intervals, and the best antenna count."""

import argparse
from typing import Any

from mimo_jax.cli.arguments import Parser, parse_assignments
from mimo_jax.cli.reading import add_results, open_selected_results

_STYLES = {
    "csv": "Every variable, one row a point, in SI units.",
    "json": "The same as a list of objects.",
    "latex": "Tables for LaTeX, with the package booktabs.",
    "markdown": "Tables in Markdown.",
}


def add_trial_choice(parser: Parser) -> None:
    """Add the flags that choose which trials are summarised and compared."""
    parser.add_argument(
        "--against",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="Take paired differences from this scheme.",
    )
    parser.add_argument(
        "--over",
        type=str.lower,
        metavar="TRIALS",
        help="Use the trials that are feasible, all valid ones, or those common to every scheme: feasible, all or "
        "common. By default a trial that is not feasible counts as 0 in efficiencies and rates.",
    )
    parser.add_argument(
        "--among",
        metavar="KEY,...",
        help="With --over common, the swept keys whose values are the schemes (default: those of --against, or else "
        "the choices such as solver and bound).",
    )


def parse_trial_choice(arguments: argparse.Namespace) -> dict[str, Any]:
    """Return the arguments of `summarize` and `plot` that the flags of `add_trial_choice` give."""
    against = parse_assignments(arguments.against, "--against") or None
    return {"against": against, "over": arguments.over, "among": arguments.among}


def configure(parser: Parser) -> None:
    add_results(parser)
    add_trial_choice(parser)
    parser.add_argument("--best", metavar="KEY[,KEY]", help="Find the best value of this swept key, or of these two.")
    parser.add_argument(
        "--best-of",
        default="energy_efficiency_all",
        metavar="VARIABLE",
        help="What the best value maximises (default energy_efficiency_all).",
    )
    styles = parser.add_mutually_exclusive_group()
    for name, text in _STYLES.items():
        styles.add_argument(f"--{name}", action="store_const", dest="style", const=name, default="text", help=text)
    parser.add_argument("--columns", action="append", metavar="VARIABLE,...", help="Show these variables.")
    parser.add_argument("--all-rows", action="store_true", help="Show every point of a large sweep.")


def execute(arguments: argparse.Namespace) -> None:
    from mimo_jax.analysis.summary import summarize
    from mimo_jax.analysis.tables import as_table

    best = {"best": arguments.best, "best_of": arguments.best_of.replace("-", "_")}
    with open_selected_results(arguments.results, arguments.at) as results:
        summary = summarize(results, **parse_trial_choice(arguments), **best)
    print(as_table(summary, arguments.style, columns=arguments.columns, all_rows=arguments.all_rows))
