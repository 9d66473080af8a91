"""What the certificate achieves, and what it costs."""

import functools
import os
from pathlib import Path

import numpy as np

import mimo_jax as mj
from benchmarks.harness import report, seconds
from mimo_jax.allocation.certificate import Certification, branch_and_bound
from mimo_jax.backend.context import eagerly, to_numpy
from mimo_jax.problem.normalized import normalize
from mimo_jax.problem.objectives import OBJECTIVES
from mimo_jax.scenario.keys import KEYS

PUBLISHED_BOXES = {
    "sum-rate": {4: 770, 6: 7_700, 8: 31_000, 10: 91_000, 12: 300_000, 15: 3_000_000, 20: 23_000_000},
    "efficiency": {4: 2_800, 6: 29_000, 8: 330_000, 10: 3_500_000},
}
"""The mean counts of Matthiesen, Hellings, Jorswieck and Utschick (arXiv:1910.07853), to an absolute gap of 0.01."""
_FIELDS = {"sum-rate": {"noise": 0.01}, "efficiency": {"noise": 1, "circuit_power": 1, "amplifier_efficiency": 1 / 15}}


def _searched(problem: mj.Problem, objective: str, power: np.ndarray, gap: object, max_boxes: int) -> object:
    """Branch and bound alone, from these powers, for problems whose budgets are 1 W."""
    with eagerly(gains=2**30):
        normalized, pending = normalize(problem, OBJECTIVES[objective](0)), np.isfinite(power).all(1)
        return to_numpy(branch_and_bound(normalized, power, pending, Certification(gap, max_boxes)))


def _published_problems(sizes: tuple[int, ...], count: int = 50) -> None:
    folder = os.environ.get("MIMO_JAX_REFERENCE_DATA")
    if not folder:
        print("Skipped: MIMO_JAX_REFERENCE_DATA is not set.")
        return
    data = np.load(Path(folder, "global-optima", "optima.npz"))
    for links, objective in ((n, name) for n in sizes for name, counts in PUBLISHED_BOXES.items() if n in counts):
        problem = mj.Problem(gain=data["gain"][:count, :links, :links], max_power=1, **_FIELDS[objective])
        optimum = data[f"{objective.replace('-', '_')}_{links}"][:count]
        search = functools.partial(_searched, problem, objective, mj.solve(problem, objective, starts=1).power)
        # The true optimum is at most 0.01 above the published one, so this gap is no looser than theirs.
        absolute = search(0.01 / (optimum + 0.01), 10**7)
        results = []
        taken = seconds(lambda search=search, results=results: results.append(search(0.01, KEYS["max_boxes"].default)))
        (found,) = results
        closed = (found.upper_bound <= 1.01 * found.value).mean()
        report(
            f"{objective}, {links} links, to 1%: time a problem",
            f"{1e3 * taken / count:.1f} ms",
            f"{found.boxes.mean():,.0f} boxes, at most {found.boxes.max():,}; {closed:.0%} closed",
        )
        fewer = PUBLISHED_BOXES[objective][links] / absolute.boxes.mean()
        report("    boxes to an absolute 0.01", f"{absolute.boxes.mean():,.0f}", f"{fewer:,.0f}× fewer than published")


certify_small = functools.partial(_published_problems, (4, 6, 8))
certify_medium = functools.partial(_published_problems, (10, 12))
certify_large = functools.partial(_published_problems, (15, 20), count=10)


def certify_paper(trials: int = 32) -> None:
    for name, source, keys, count in (
        ("paper preset", "paper", {}, trials),
        ("default scenario", None, {}, trials // 2),
        ("default scenario, no floor", None, {"min_rate": 0}, trials // 8),
    ):
        problem = mj.draw(source, antennas=100, uncertainty=0.01, trials=count, **keys)
        solve = functools.partial(mj.solve, problem, starts="auto", certify=0.01, progress=False)
        solve(max_boxes=500)
        results = []
        taken = seconds(lambda solve=solve, results=results: results.append(solve()))
        gap = results[0].upper_bound / results[0].energy_efficiency - 1
        gap = gap[~np.isnan(gap)]
        report(
            f"{name}: time a trial",
            f"{taken / count:.2f} s",
            f"{(gap <= 0.01).sum()} of {len(gap)} closed to 1%; mean gap {gap.mean():.2%}, largest {gap.max():.2%}",
        )
