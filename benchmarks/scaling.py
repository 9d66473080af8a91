"""How time and memory grow with cores, trials and machines."""

import functools
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.harness import command, in_turns, report, start

_SERVER = """
import sys, warnings, mimo_jax as mj
warnings.simplefilter("ignore")
for line in sys.stdin:
    mj.sweep("paper", out=line.strip(), force=True, progress=False)
    print(flush=True)
"""
_TIMED = """
import ast, resource, sys, time, mimo_jax as mj
for _ in range(2):
    begun = time.perf_counter()
    results = mj.sweep(**ast.literal_eval(sys.argv[1]), progress=False)
    taken = time.perf_counter() - begun
feasible = results.status.values != mj.Status.INFEASIBLE
solved, iterations = (x.values[feasible].mean() for x in (results.status == 0, results.iterations))
print(taken, solved, iterations, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10)
"""


def cores() -> None:
    """Two separate processes, which share no work, show how far the machine itself scales."""

    def sweep(*processes: subprocess.Popen) -> None:
        for place, process in enumerate(processes):
            print(Path(folder, f"{place}.h5"), file=process.stdin, flush=True)
        if not all(process.stdout.readline() for process in processes):
            raise RuntimeError("the sweep failed")

    server = functools.partial(start, ["-c", _SERVER], stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    with tempfile.TemporaryDirectory() as folder, server(1) as one, server(1, skip=1) as other, server(2) as two:
        alone, both, pair = in_turns(lambda: sweep(one), lambda: sweep(two), lambda: sweep(one, other), rounds=31)
    report("two cores against one, paper sweep", f"{alone / both:.2f}×", f"{alone:.2f} s and {both:.2f} s")
    report("  two separate one-core sweeps at once", f"{2 * alone / pair:.2f}×", f"{pair:.2f} s")


def _run(out: Path, *words: object) -> tuple[float, float]:
    return command("-m", "mimo_jax", "run", *words, "-o", out, "--force")


def size() -> None:
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder, "p.h5")
        rounds = [[_run(out, "paper", "--trials", trials) for trials in (1000, 10_000)] for _ in range(4)]
        small, large = np.median(rounds[1:], axis=0)  # the first compiles
        report(
            "10,000 trials a point against 1,000: time",
            f"{large[0] / small[0]:.1f}×",
            f"{large[0]:.1f} s and {small[0]:.1f} s",
        )
        report(
            "10,000 trials a point against 1,000: memory",
            f"{large[1] / small[1]:.2f}×",
            f"{large[1]:.0f} and {small[1]:.0f} MiB",
        )
        for _ in range(2):
            _, memory = _run(out, "textbook", "--antennas", 100, "--precoder", "m-mmse", "--trials", 4)
        report("textbook at M = 100 with M-MMSE: memory", f"{memory:.0f} MiB")


def growth() -> None:
    """Each size has a process of its own, whose peak memory is read after a run that found its kernels on disk."""
    for cells, users, trials in ((3, 5, 16384), (7, 10, 1024), (19, 10, 128), (49, 10, 16), (100, 15, 4)):
        layout = "line" if cells == 3 else "hex" if cells < 49 else "grid"
        words = [
            "-c",
            _TIMED,
            repr({"layout": layout, "cells": cells, "users": users, "trials": trials, "min_rate": 1e3}),
        ]
        command(*words, cores=1)
        output = start(words, 1, stdout=subprocess.PIPE).communicate()[0]
        time, solved, iterations, memory = map(float, output.split())
        detail = f"{memory:.0f} MiB, {iterations:.0f} iterations, {solved:.0%} of the feasible solved"
        report(f"a trial with {cells} cells of {users} users", f"{time / trials * 1e3:,.3f} ms", detail)


def ten_million() -> None:
    for trials in (13_200, 132_000):
        with tempfile.TemporaryDirectory() as folder:
            out, shards = Path(folder, "all.h5"), [Path(folder, f"{index}.h5") for index in range(2)]
            runs = [
                _run(path, "paper", "--trials", trials, "--shard", f"{index}/2") for index, path in enumerate(shards)
            ]
            stages = {
                "run as two shards": (sum(run[0] for run in runs), max(run[1] for run in runs)),
                "merge": command("-m", "mimo_jax", "merge", *shards, "-o", out),
                "summary": command("-m", "mimo_jax", "summary", out),
            }
        for name, (elapsed, memory) in stages.items():
            report(f"{76 * trials:,} trials: {name}", f"{elapsed:.1f} s", f"{memory:.0f} MiB")


def dask() -> None:
    from dask import config
    from distributed import Client, LocalCluster

    import mimo_jax as mj
    from mimo_jax.engine.cluster import DASK_SETTINGS

    config.set(DASK_SETTINGS)  # as --scheduler local has them
    sweep = functools.partial(mj.sweep, "paper", trials=4096, progress=False)
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with cluster, Client(cluster) as client:
        threads, spread = in_turns(
            functools.partial(sweep, workers=2), functools.partial(sweep, scheduler=client), rounds=3
        )
    report(
        "speed of two Dask workers against two threads",
        f"{threads / spread:.0%}",
        f"{spread:.1f} s and {threads:.1f} s",
    )
