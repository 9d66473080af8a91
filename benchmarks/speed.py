"""Speed on one core, beside the peers."""

import functools
import tempfile
from pathlib import Path

import numpy as np

import mimo_jax as mj
from benchmarks import plain, slsqp
from benchmarks.harness import in_turns, report

KINDS = {
    "tight": {"min_rate": 250e3, "trials": 4096},
    "loose": {"min_rate": 14e3, "trials": 4096},
    "large": {"min_rate": 100e3, "cells": 7, "users": 10, "antennas": 200, "trials": 1024},
}
sweep = functools.partial(mj.sweep, progress=False)


def problems(kind: str) -> mj.Problem:
    return mj.draw("paper", **{"antennas": 100, "uncertainty": 0.01} | KINDS[kind])


def _peer(solve: object, rows: list[dict], count: int, found: list) -> None:
    """Each turn takes the next problems of the batch, so that a slow peer still meets a fair sample."""
    found += [solve(row) for row in rows[len(found) : len(found) + count]]


def solver() -> None:
    from benchmarks.cvx import Sca
    from benchmarks.ipopt import Ipopt

    for kind, keys in KINDS.items():
        problem = problems(kind)
        rows, count = slsqp.rows(problem), keys["trials"]
        peers = {"SLSQP": (slsqp.solve, rows, 16 if kind == "large" else 256)}
        peers["IPOPT"] = (Ipopt(rows[0]).solve, rows, 4 if kind == "large" else 48)
        if kind != "large":
            peers["CVXPY"] = (Sca(rows[0]).solve, rows, 16)
        solvers = {"the default": {}, "one start": {"starts": 1}}
        if kind != "large":
            solvers["subgradient"] = {"solver": "subgradient", "starts": 1}
        found: dict[str, list] = {name: [] for name in peers}
        ours = {name: functools.partial(mj.solve, problem, **options) for name, options in solvers.items()}
        times = in_turns(
            *ours.values(), *(functools.partial(_peer, *peers[name], found[name]) for name in peers), rounds=5
        )
        theirs = {name: time / peers[name][2] for name, time in zip(peers, times[len(ours) :], strict=True)}
        for (name, call), time in zip(ours.items(), times, strict=False):
            solution = call()
            solved = (solution.status == 0).sum() / (solution.status != 1).sum()
            detail = f"{time / count * 1e6:.1f} µs each, {solved:.2%} solved"
            report(f"{kind}, {name}: problems a second", f"{count / time:,.0f}", detail)
            for peer, each in theirs.items():
                values = np.array([slsqp.efficiency(row, power) for row, power in zip(rows, found[peer], strict=False)])
                mine = solution.energy_efficiency[: len(values)]
                failed = (np.isnan(values) & ~np.isnan(mine)).sum()
                detail = (
                    f"{1 / each:,.1f} a second, {failed} failed; our efficiency is "
                    f"{np.nanmean(mine / values):.4f} of its"
                )
                report(f"  against {peer}", f"{each * count / time:,.0f}×", detail)


def whole_sweep() -> None:
    rng = np.random.default_rng(0)
    grid = [(antennas, uncertainty) for antennas in range(20, 201, 10) for uncertainty in (0, 0.01, 0.02, 0.03)]
    with tempfile.TemporaryDirectory() as folder:
        ours, theirs = in_turns(
            lambda: sweep("paper", out=Path(folder, "paper.h5"), force=True),
            lambda: [plain.paper_trial(rng, *point) for point in grid * 3],
            rounds=5,
        )
    ours, theirs = ours / 76_000, theirs / (3 * len(grid))
    report(
        "paper sweep against a NumPy loop with SLSQP",
        f"{theirs / ours:.0f}×",
        f"{ours * 1e6:.1f} µs and {theirs * 1e3:.1f} ms a trial",
    )
    few, many = in_turns(*(functools.partial(sweep, "paper", antennas=m, trials=4096) for m in (32, 4096)))
    report("a trial at M = 4,096 against M = 32", f"{many / few:.2f}×")


def exact() -> None:
    cases = {
        **{f"a = {a}": {"source": "paper", "interference": "all", "uncertainty": a} for a in (0.01, 0.03, 0.3)},
        "robust preset, M = 100": {"source": "robust"},
    }
    for name, keys in cases.items():
        runs = [
            functools.partial(sweep, **keys, antennas=100, starts=1, bound=bound, trials=2048)
            for bound in ("triangle", "exact")
        ]
        loose, tight = in_turns(*runs, rounds=2)
        a, b = (run() for run in runs)
        gain, solved = (
            float((b.energy_efficiency / a.energy_efficiency).mean() - 1),
            float((b.status == 0).sum() / (b.status != 1).sum()),
        )
        report(
            f"exact against triangle, {name}",
            f"{tight / loose:.1f}×",
            f"{tight / 2048 * 1e6:.0f} µs a trial, {solved:.2%} solved, {gain:+.1%} efficiency",
        )


def textbook() -> None:
    rng = np.random.default_rng(0)
    for antennas, precoder in ((20, "mr"), (20, "m-mmse"), (100, "mr"), (100, "m-mmse")):
        trials = 4 if antennas == 20 else 1
        keys = {"antennas": antennas, "precoder": precoder, "solver": "equal", "trials": trials}
        runs = {
            name: functools.partial(sweep, "textbook", **keys, averaging=name) for name in ("sampled", "conditional")
        }
        values = []
        *ours, theirs = in_turns(
            *runs.values(), lambda m=antennas, p=precoder, v=values: v.append(plain.textbook_drop(rng, m, p)), rounds=3
        )
        for (name, run), time in zip(runs.items(), ours, strict=True):
            detail = (
                f"{time / trials:.3f} s and {theirs:.2f} s; "
                f"{float(run().sum_rate.mean()) / 32e7:.1f} and {np.mean(values):.1f} bit/s/Hz"
            )
            report(f"against NumPy, M = {antennas}, {precoder}, {name}", f"{theirs * trials / time:.1f}×", detail)
