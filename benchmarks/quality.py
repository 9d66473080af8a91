"""How often the solver converges, and how near it comes to the global optimum."""

import functools
import os
from pathlib import Path

import numpy as np

import mimo_jax as mj
from benchmarks.harness import report

sweep = functools.partial(mj.sweep, progress=False)


def _solved(results: object) -> str:
    return f"{float((results.status == 0).sum() / (results.status != 1).sum()):.4%}"


def convergence() -> None:
    min_rates = {"min_rate": [0, 14e3, 100e3, 250e3]}
    for objective in ("efficiency", "sum-rate"):
        for name, keys in {"paper": {}, "mmse, all interference": {"estimator": "mmse", "interference": "all"}}.items():
            results = sweep("paper", objective=objective, **min_rates, **keys)
            report(
                f"solved: {name}, {objective}, four minimum rates",
                _solved(results),
                f"{int((results.status == 2).sum())} unconverged",
            )
    double = sweep("paper")
    for name, keys in {"float32": {"precision": "float32"}, "Algorithm 1": {"solver": "subgradient"}}.items():
        other = sweep("paper", **keys)
        apart = float(np.abs(other.energy_efficiency.mean("trial") / double.energy_efficiency.mean("trial") - 1).max())
        verdicts = int(((other.status == 1) != (double.status == 1)).sum())
        report(f"solved: paper, {name}", _solved(other), f"means within {apart:.1e}, {verdicts} other verdicts")
    results = sweep("robust", antennas=100, trials=9216)
    users = int(results.rate.count())
    report(
        "robust preset: users under their design rate",
        f"{int((results.true_rate < results.rate).sum())}",
        f"of {users:,}, where 1% may be",
    )


def certified_share(data: np.lib.npyio.NpzFile, objective: str, links: int) -> float:
    """The share of the certified optima of this size that n + 1 starts reach, within the certificates' tolerance."""
    efficiency = objective == "efficiency"
    fields = {"noise": 1, "circuit_power": 1, "amplifier_efficiency": 1 / 15} if efficiency else {"noise": 0.01}
    solution = mj.solve(
        mj.Problem(gain=data["gain"][:, :links, :links], max_power=1, **fields), objective, starts=links + 1
    )
    reached = solution.energy_efficiency if efficiency else solution.sum_rate
    return (np.abs(reached - data[f"{objective.replace('-', '_')}_{links}"]) <= 0.01).mean()


def optimality() -> None:
    for name, keys in {
        "250 kbit/s": {"min_rate": 250e3},
        "14 kbit/s": {},
        "no QoS": {"min_rate": 0},
        "no QoS, all interference": {"min_rate": 0, "interference": "all"},
    }.items():
        found = sweep(
            "paper", antennas=100, uncertainty=0.01, starts=[1, 4, 16, 64], trials=256, **keys
        ).energy_efficiency
        shares = (found / found.sel(starts=64)).mean("trial").values
        report(f"1, 4 and 16 starts against 64: {name}", "", ", ".join(f"{share:.4f}" for share in shares[:3]))
    folder = os.environ.get("MIMO_JAX_REFERENCE_DATA")
    if not folder:
        print("Certified optima are skipped: MIMO_JAX_REFERENCE_DATA is not set.")
        return
    data = np.load(Path(folder, "global-optima", "optima.npz"))
    for objective, most in {"efficiency": 10, "sum-rate": 20}.items():
        shares = [certified_share(data, objective, links) for links in range(2, most + 1)]
        report(
            f"certified {objective} reached with n + 1 starts",
            f"{np.mean(shares):.1%}",
            f"{min(shares):.0%} at the worst size",
        )
