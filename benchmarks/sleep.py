"""What choosing the access points that are awake costs, in solves with all awake, and what it gains."""

import numpy as np

import mimo_jax as mj
from benchmarks.harness import in_turns, report


def _compare(trials: int, objective: str = "efficiency", **keys: object) -> None:
    problem = mj.draw("ngo-2017", trials=trials, min_rate="5 Mbit/s", **keys)
    found = {}

    def solve(sleep: bool) -> None:
        found[sleep] = mj.solve(problem, objective, sleep=sleep)

    awake, asleep = in_turns(lambda: solve(False), lambda: solve(True), rounds=3) / trials
    gain = np.nanmean(found[True].energy_efficiency / found[False].energy_efficiency)
    _, aps, users = problem.serves.shape
    report(
        f"sleep, {aps} APs and {users} users, {objective}, {keys.get('power_control', 'per-link')}",
        f"{asleep / awake:.1f} solves",
        f"{1e3 * asleep:.3g} ms against {1e3 * awake:.3g} ms; {gain:.2f} times the efficiency",
    )


_SMALL = {"access_points": 12, "users": 4, "pilots": 3, "antennas": 4, "area_side": 400}


def sleep() -> None:
    _compare(512, **_SMALL)


def sleep_large() -> None:
    _compare(32, access_points=200, users=40, pilots=40)


def sleep_per_stream() -> None:
    _compare(512, **_SMALL, power_control="per-stream")


def sleep_min_power() -> None:
    _compare(512, "min-power", **_SMALL)
