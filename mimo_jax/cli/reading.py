"""What the commands that read results have in common."""

import contextlib
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from mimo_jax.cli.arguments import Parser, parse_assignments
from mimo_jax.core.errors import InputError
from mimo_jax.scenario.settings import parse_setting
from mimo_jax.scenario.solver_names import split_names

if TYPE_CHECKING:
    import xarray as xr


def add_results(parser: Parser) -> None:
    """Add the results file and the flag that chooses among its points."""
    parser.add_argument("results", type=Path, help="a results file, or the output of an unfinished run")
    parser.add_argument(
        "--at",
        action="append",
        default=[],
        metavar="KEY=VALUE,...",
        help="Use only these values of a swept key.",
    )


def _select_points(results: "xr.Dataset", at: list[str]) -> "xr.Dataset":
    if not at:
        return results
    from mimo_jax.store.points import Points

    with warnings.catch_warnings(action="ignore"):  # the command reads the chosen points again
        points = Points(results)
    places = {}
    for spelling, text in parse_assignments(at, "--at").items():
        name = points.dimension(spelling)
        if name not in points.axes:
            raise InputError(f"--at {name}: that key is not swept")
        held, key = points.axes[name], points.key(name)
        values = split_names(text, held, key) if key.kind is str else parse_setting(key, text).values
        if missing := [value for value in values if value not in held]:
            raise InputError(f"--at {name}: the sweep has no {missing[0]}, only {', '.join(map(str, held))}")
        places[name] = sorted(map(held.index, values))
    return results.isel(places)


@contextlib.contextmanager
def open_selected_results(path: Path, at: list[str]) -> Iterator["xr.Dataset"]:
    """Open the chosen points of the results, after saying so if they are only part of a sweep."""
    from mimo_jax.store.journal import open_run

    with open_run(path.expanduser()) as results:
        if "trials_done" in results.attrs:
            done, total = int(results.attrs["trials_done"]), results["status"].size
            print(
                f"Unfinished run: {done:,} of {total:,} trials are done ({done / total:.1%}).",
                file=sys.stderr,
            )
        if "shard" in results.attrs:
            print(f"This is shard {results.attrs['shard']} alone.", file=sys.stderr)
        yield _select_points(results, at)
