"""What `bound = quantile` costs beside the other guarantees, and how nearly it meets its outage."""

import functools

import numpy as np

import mimo_jax as mj
from benchmarks.harness import in_turns, report

sweep = functools.partial(mj.sweep, "robust", antennas=100, starts=1, progress=False)


def quantile(trials: int = 1024) -> None:
    runs = [functools.partial(sweep, bound=bound, trials=trials) for bound in ("triangle", "exact", "quantile")]
    *others, time = in_turns(*runs, rounds=2)
    *rivals, results = (run() for run in runs)
    feasible = results.status != mj.Status.INFEASIBLE
    solved = results.status == mj.Status.SOLVED
    shares = f"{float(feasible.mean()):.1%} feasible, {float(solved.sum() / feasible.sum()):.2%} of those solved"
    report("a quantile trial of the robust preset, M = 100", f"{time / trials * 1e6:.0f} µs", shares)
    for name, other, rival in zip(("triangle", "exact"), others, rivals, strict=True):
        both = solved & (rival.status == mj.Status.SOLVED)
        ratio = float(results.energy_efficiency[both].mean() / rival.energy_efficiency[both].mean())
        report(f"its time over that of {name}", f"{time / other:.2f}×", f"{ratio:.3f} times the design efficiency")


def outage(trials: int = 8192) -> None:
    for allowed in (0.1, 0.01, 0.001):
        results = sweep(bound="quantile", outage=allowed, trials=trials)
        users, missed = int(results.rate.count()), int((results.true_rate < results.rate).sum())
        some = results.isel(trial=slice(1024))
        problem = mj.draw("robust", antennas=100, bound="none", trials=some.sizes["trial"])
        power, rate = (some[name].values.reshape(problem.noise.shape) for name in ("power", "rate"))
        each = mj.outage_probability(problem, power, rate)[rate > 0] / allowed
        report(
            f"users under their design rate, over outage = {allowed}",
            f"{missed / users / allowed:.2f}",
            f"{missed:,} of {users:,}; single users have {np.min(each):.2f} to {np.max(each):.2f}",
        )
