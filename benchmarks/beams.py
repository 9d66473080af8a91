"""`precoder = optimal` beside CVXPY and NumPy, on 3 cells of 5 users: its time, and how near the optimum it comes."""

import functools

import numpy as np

import mimo_jax as mj
from benchmarks import beam_peers as peers
from benchmarks.harness import in_turns, report, seconds

TARGET, BUDGET, UNCERTAINTY = 3.0, 10.0, 0.01


def _solve(estimate: np.ndarray, objective: str = "min-power", target: float = TARGET, **errors: object) -> mj.Solution:
    """Pose and solve, so that the time includes the reduction to the span."""
    fields = {"noise": 1, "max_power": BUDGET, "min_rate": np.log2(1 + target)}
    return mj.solve(mj.Problem.from_channels(estimate, precoder="optimal", **fields, **errors), objective)


def beams(trials: int = 512, antennas: int = 64, cells: int = 3, users: int = 5) -> None:
    estimate, beta = peers.draw_network(0, trials, cells, users, antennas)
    for bound, ball in (("none", 0 * beta), ("triangle", UNCERTAINTY * beta)):
        ours = functools.partial(_solve, estimate, error_bound=ball, bound=bound)

        def cone(ball: np.ndarray = ball) -> float:
            return peers.ConeProgram(estimate[0], ball[0] ** 0.5, BUDGET).minimize_power(TARGET)

        time, other = in_turns(ours, cone, rounds=2) / [trials, 1]
        miss = abs(ours().objective_value[0] / cone() - 1)
        report(f"least power under {bound}, M = {antennas}", f"{time * 1e6:.0f} µs", f"{miss:.0e} from CVXPY's")
        report("  times as fast as the cone program", f"{other / time:.0f}×")
        if bound == "none":
            (loop,) = in_turns(lambda: [peers.iterate_duality(x, TARGET) for x in estimate[:16]], rounds=3)
            report("  times as fast as the duality iteration in NumPy", f"{loop / len(estimate[:16]) / time:.1f}×")


def beams_exact(trials: int = 64, antennas: int = 6, cells: int = 3, users: int = 5) -> None:
    """The semidefinite program grows as M⁶, so it gets few antennas, and a target that they can meet."""
    estimate, beta = peers.draw_network(0, trials, cells, users, antennas)
    ours = functools.partial(_solve, estimate, target=0.3, error_bound=UNCERTAINTY * beta, bound="exact")
    (time,), power, bounds = in_turns(ours, rounds=2) / trials, ours().objective_value, []
    balls = zip(estimate[:2], (UNCERTAINTY * beta) ** 0.5, strict=False)
    other = np.mean([seconds(lambda x=x: bounds.append(peers.bound_least_power(*x, 0.3, BUDGET))) for x in balls])
    gap = np.mean(power[:2] / bounds) - 1
    report(f"least power under exact, M = {antennas}", f"{time * 1e6:.0f} µs", f"{gap:.4%} over the semidefinite bound")
    report("  times as fast as the semidefinite program", f"{other / time:.0f}×")


def beams_sum_rate(trials: int = 24, cells: int = 3, users: int = 5) -> None:
    for antennas in (4, 16):
        estimate = peers.draw_network(1, trials, cells, users, antennas)[0]
        ours, theirs = _solve(estimate, "sum-rate", 0).sum_rate, [peers.run_wmmse(x, BUDGET) for x in estimate]
        report(f"mean sum rate over that of WMMSE, M = {antennas}", f"{ours.mean() / np.mean(theirs):.4f}")


def beams_growth(trials: int = 512) -> None:
    keys = {"precoder": "optimal", "estimator": "perfect", "bound": "none", "objective": "min-power", "trials": trials}
    keys["uncertainty_scale"] = "large-scale"
    counts = (32, 256, 4096)
    runs = [functools.partial(mj.sweep, "robust", antennas=count, progress=False, **keys) for count in counts]
    for count, time in zip(counts, in_turns(*runs, rounds=3), strict=True):
        report(f"a trial of a sweep with optimal beams, M = {count}", f"{time / trials * 1e6:.0f} µs")
