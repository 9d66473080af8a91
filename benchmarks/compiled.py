"""The fastest peer on the sum rate: WMMSE in plain loops, compiled by Numba. Each link has a budget of its own."""

import functools

import numba
import numpy as np

import mimo_jax as mj
from benchmarks.harness import in_turns, report

_SAMPLE, _MOST_STARTS = 512, 512
"""The restarted peer is judged and timed on so many of the problems, with at most so many starts."""


@numba.njit(fastmath=True)
def wmmse(gain: np.ndarray, noise: float, start: np.ndarray, iterations: int) -> np.ndarray:
    """Return the powers, each at most 1, after so many iterations from the `start` (Shi, Razaviyayn, Luo and He)."""
    problems, links = start.shape
    power, cost, linear = start.copy(), np.empty(links), np.empty(links)
    for problem in range(problems):
        g, p = gain[problem], power[problem]
        for _ in range(iterations):
            cost[:] = 0
            for i in range(links):
                received = noise
                for j in range(links):
                    received += g[i, j] * p[j]
                signal = g[i, i] * p[i]
                linear[i] = g[i, i] * np.sqrt(p[i]) / (received - signal)  # w·u·√g
                squared = signal / (received * (received - signal))  # w·u²
                for j in range(links):
                    cost[j] += squared * g[i, j]
            for j in range(links):
                p[j] = min(linear[j] / cost[j], 1.0) ** 2
    return power


@numba.njit(fastmath=True)
def compute_sum_rate(gain: np.ndarray, noise: float, power: np.ndarray) -> np.ndarray:
    total = np.zeros(len(power))
    for problem in range(len(power)):
        for i in range(power.shape[1]):
            received = noise + (gain[problem, i] * power[problem]).sum()
            total[problem] += np.log2(received / (received - gain[problem, i, i] * power[problem, i]))
    return total


def _restart(gain: np.ndarray, noise: float, iterations: int, starts: int, goal: float = np.inf) -> tuple[int, float]:
    """Start from full power and then from random powers. Return the starts taken, and the mean best sum rate."""
    rng, best = np.random.default_rng(1), np.zeros(len(gain))
    for count in range(1, starts + 1):
        start = np.ones(gain.shape[:2]) if count == 1 else rng.random(gain.shape[:2]) ** 2
        best = np.maximum(best, compute_sum_rate(gain, noise, wmmse(gain, noise, start, iterations)))
        if best.mean() >= goal:
            break
    return count, best.mean()


def _draw_links(links: int, count: int, noise: float) -> mj.Problem:
    return mj.Problem(
        gain=np.random.default_rng(links).exponential(size=(count, links, links)), noise=noise, max_power=1
    )


def numba_wmmse() -> None:
    for links, count in ((16, 4096), (8, 4096), (48, 1024)):
        problem = _draw_links(links, count, 1)
        ours = functools.partial(mj.solve, problem, "sum-rate", "wmmse", max_iterations=30)
        theirs = functools.partial(wmmse, np.array(problem.gain), 1.0, np.ones((count, links)), 30)
        mine, its = in_turns(ours, theirs, rounds=15) / count
        detail = f"{mine * 1e6:.1f} and {its * 1e6:.1f} µs; powers differ by {abs(ours().power - theirs()).max():.0e}"
        report(f"wmmse against Numba, 30 iterations, {links} links", f"{its / mine:.2f}×", detail)


def numba_restarts() -> None:
    """The peer gets the count of iterations with which it comes within 0.1% of our mean for the least work."""
    for snr in (0, 10, 20):
        noise = 10 ** (-snr / 10)
        problem = _draw_links(16, 4096, noise)
        gain, ours = np.array(problem.gain[:_SAMPLE]), functools.partial(mj.solve, problem, "sum-rate")
        mean = ours().sum_rate[:_SAMPLE].mean()
        tries = {n: _restart(gain, noise, n, _MOST_STARTS, 0.999 * mean) for n in (10, 20, 40, 80)}
        reached = [n for n in tries if tries[n][1] >= 0.999 * mean]
        iterations = min(reached, key=lambda n: n * tries[n][0]) if reached else max(tries, key=lambda n: tries[n][1])
        starts, value = tries[iterations]
        theirs = functools.partial(_restart, gain, noise, iterations, starts)
        mine, its = in_turns(ours, theirs, rounds=3) / (len(problem), _SAMPLE)
        detail = f"{mine * 1e6:.0f} and {its * 1e6:,.0f} µs; {starts} starts of {iterations} reach {value / mean:.4f}"
        report(f"default sum rate against Numba restarted, {snr} dB", f"{its / mine:.1f}×", detail)
