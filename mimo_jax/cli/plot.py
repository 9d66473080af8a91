"""Draw curves with confidence intervals, heatmaps, CDFs, convergence or one drop's network."""

import argparse
import sys
from pathlib import Path
from typing import Any

from mimo_jax.cli.arguments import Parser
from mimo_jax.cli.reading import add_results, open_selected_results
from mimo_jax.cli.summary import add_trial_choice, parse_trial_choice
from mimo_jax.core.errors import check_output

_NAMES = {
    "x": "A swept key; for a curve also a variable of the summary; for convergence, iterations, seconds or outer.",
    "y": "For a curve, a variable of the summary; for a CDF, a dataset; for a heatmap, the second key.",
    "z": "The variable of the summary that colours a heatmap.",
    "hue": "The swept key whose values differ in colour and marker.",
    "dash": "The swept key whose values differ in their dashes.",
    "panel": "The swept key whose values each get a panel.",
    "along": "Where --x is a variable, the swept key that traces each line.",
}
_TEXTS = {
    "title": "In place of the caption that says which trials the figure rests on.",
    "xlabel": "If it names a unit, as in 'Rate (Mbit/s)', the numbers are shown in it; otherwise their unit is added.",
    "ylabel": "The same for the y axis.",
    "zlabel": "The same for a heatmap's colours.",
}
_SWITCHES = {
    "percent": "Show the difference from --against in per cent.",
    "delivered": "Draw the value on the true channel beside the design value (default: where bounds are compared).",
    "peak": "Mark the peak (default: of an efficiency against antennas, access points or users).",
    "feasible": "Show the feasible share (default: wherever a trial has failed).",
    "logx": "A logarithmic x axis (default: for values spread over two decades).",
    "logy": "A logarithmic y axis.",
    "legend": "A legend (default).",
}
_PAIRS = {
    "size": ("WIDTH,HEIGHT", "In inches."),
    "xlim": ("LOW,HIGH", "The ends of the x axis, in the unit that it shows."),
    "ylim": ("LOW,HIGH", "The same for the y axis."),
}


def _parse_pair(text: str) -> tuple[float, float]:
    try:
        first, second = map(float, text.split(","))
    except ValueError:
        raise argparse.ArgumentTypeError(f"give two numbers with a comma between them, not {text!r}") from None
    return first, second


def configure(parser: Parser) -> None:
    add_results(parser)
    parser.add_argument(
        "-o",
        "--out",
        type=Path,
        metavar="FILE",
        help="A .png, .pdf, .eps or .svg (default: the results' name, as .png).",
    )
    parser.add_argument(
        "--data", type=Path, metavar="FILE.csv", help="Also write the plotted numbers, as for pgfplots."
    )
    parser.add_argument(
        "--kind", type=str.lower, help="curve (the default if a key is swept), heatmap, cdf, convergence or network."
    )
    for name, text in _NAMES.items():
        parser.add_argument(f"--{name}", metavar="NAME", help=text)
    add_trial_choice(parser)
    parser.add_argument(
        "--style", type=str.lower, help="ieee is one column wide, with 8 pt serif text, error bars and no title."
    )
    for name, text in _TEXTS.items():
        parser.add_argument(f"--{name}", metavar="TEXT", help=text)
    parser.add_argument(
        "--label",
        action="append",
        nargs=2,
        default=[],
        metavar=("NAME", "TEXT"),
        help="Your words for a key or a value, as in --label none Non-robust.",
    )
    for name, text in _SWITCHES.items():
        parser.add_argument(f"--{name}", action=argparse.BooleanOptionalAction, help=text)
    for name, (metavar, text) in _PAIRS.items():
        parser.add_argument(f"--{name}", type=_parse_pair, metavar=metavar, help=text)
    parser.add_argument("--force", action="store_true", help="Overwrite the figure and the --data file if they exist.")


def execute(arguments: argparse.Namespace) -> None:
    from mimo_jax.plotting.plots import plot

    names = ("kind", "style", "data", "force", *_NAMES, *_TEXTS, *_SWITCHES, *_PAIRS)
    chosen: dict[str, Any] = {name: getattr(arguments, name) for name in names} | parse_trial_choice(arguments)
    chosen |= {"labels": dict(arguments.label) or None}
    out = (arguments.out or arguments.results.with_suffix(".png")).expanduser()
    with open_selected_results(arguments.results, arguments.at) as results:
        for output in filter(None, (out, arguments.data)):
            check_output(output.expanduser(), arguments.force, [arguments.results.expanduser()])
        figure = plot(results, out, **{name: value for name, value in chosen.items() if value is not None})
    if figure.get_label() and (arguments.style == "ieee" or arguments.title is not None):
        print(f"For your caption: {figure.get_label()}.", file=sys.stderr)
    print(f"Wrote {out}{f' and {arguments.data}' if arguments.data else ''}.", file=sys.stderr)
