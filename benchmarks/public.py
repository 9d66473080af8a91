"""Every public function and command, on a small and on a large input that nothing was tuned to."""

import functools
import io
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import mimo_jax as mj
from benchmarks.harness import command, in_turns, report, seconds

_BUDGET = {"noise": 0.05, "max_power": 1, "circuit_power": 2}
_AXES = "trial,bs,cell,user,antenna"


class Size(NamedTuple):
    trials: int
    cells: int
    users: int
    antennas: int
    points: int


SIZES = {"small": Size(2, 1, 6, 12, 2), "large": Size(1500, 4, 6, 48, 12)}


def _list_keys(size: Size) -> dict[str, Any]:
    return {"cells": size.cells, "layout": "grid", "users": size.users, "trials": size.trials, "starts": 1}


def _draw_estimates(size: Size) -> np.ndarray:
    white = np.random.default_rng(0).standard_normal((size.trials, size.cells, *size[1:3], 2 * size.antennas))
    return white.view(complex) * np.where(np.eye(size.cells), 0.3, 0.05)[:, :, None, None]


def _list_functions(size: Size, folder: Path) -> Iterator[tuple[str, Callable[[], Any]]]:
    """Yield each call once its inputs are made. It leaves channels.npy and results.h5 in the folder."""
    estimate, keys, path = _draw_estimates(size), _list_keys(size), folder / "results.h5"
    np.save(folder / "channels.npy", estimate)
    make = functools.partial(
        mj.Problem.from_channels, estimate, 0.02, error_variance=1e-3, bound="triangle", min_rate=1, **_BUDGET
    )
    yield "Problem.from_channels", make
    problem, power = make(), 0.5 / size.users
    yield "Problem", lambda: mj.Problem(gain=problem.gain, **_BUDGET)
    yield "Channels", lambda: mj.Channels(estimate=estimate)
    yield "each", lambda: mj.each(np.ones(size[1:3]))
    yield "read", lambda: mj.read(folder / "channels.npy", _AXES, quiet=True, **_BUDGET)
    yield "solve", lambda: mj.solve(problem, starts=1)
    yield "evaluate", lambda: mj.evaluate(problem, power)
    yield "worst_rate", lambda: mj.worst_rate(problem, power)
    yield "outage_probability", lambda: mj.outage_probability(problem, power, 2)
    yield "explain", lambda: mj.explain(problem)
    yield "draw", lambda: mj.draw(antennas=size.antennas, **keys)
    antennas = [size.antennas + 8 * point for point in range(size.points)]
    yield "sweep", lambda: mj.sweep(antennas=antennas, **keys, out=path, force=True, progress=False)
    yield "load", lambda: mj.load(path).load().close()
    with mj.load(path) as results:
        yield "summarize", lambda: mj.summarize(results)
        yield "as_table", functools.partial(mj.as_table, mj.summarize(results))
        yield "plot", lambda: mj.plot(results).savefig(io.BytesIO(), format="png")


def _list_commands(size: Size, folder: Path) -> Iterator[tuple[str, list]]:
    """Yield each command but `bench`, which is a timing itself."""
    results, shards = folder / "results.h5", [folder / f"shard-{number}.h5" for number in (0, 1)]
    keys = [f"--{name}={value}" for name, value in _list_keys(size).items()]
    keys.append(f"--antennas={size.antennas}:8:{size.antennas + 8 * (size.points - 1)}")
    budget = [f"--{name}={value}" for name, value in _BUDGET.items()]
    for number, shard in enumerate(shards):
        yield f"run, shard {number}", ["run", *keys, f"--shard={number}/2", "-o", shard]
    yield "merge", ["merge", *shards, "-o", folder / "merged.h5"]
    yield "summary", ["summary", results]
    yield "plot", ["plot", results, "-o", folder / "figure.png"]
    for suffix in ("mat", "csv"):
        yield f"export to .{suffix}", ["export", results, "-o", folder / f"results.{suffix}"]
    yield "solve", ["solve", folder / "channels.npy", f"--axes={_AXES}", "--starts=1", *budget, "-o", folder / "p.npz"]


def public(sizes: dict[str, Size] = SIZES) -> None:
    """A function's time is that of a second call. A command's is that of its whole process, run once."""
    for label, size in sizes.items():
        print(f"{label}: {size}", flush=True)
        with tempfile.TemporaryDirectory() as folder:
            for name, call in _list_functions(size, Path(folder)):
                first, (warm,) = seconds(call), in_turns(call, rounds=1, warm_up=False)
                report(f"mj.{name}", f"{1e3 * warm:,.1f} ms", f"the first call took {first:.2f} s")
            for name, words in _list_commands(size, Path(folder)):
                report(f"mimo-jax {name}", f"{1e3 * command('-m', 'mimo_jax', *words, cores=1)[0]:,.0f} ms")
