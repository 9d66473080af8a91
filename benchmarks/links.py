"""A power for each access point and user, against the same iteration in plain NumPy and bisection with CVXPY."""

import itertools
import time
from typing import Any, NamedTuple

import numpy as np

import mimo_jax as mj
from benchmarks.harness import in_turns, report
from mimo_jax.backend.compiler import compiler

NOISE, PILOT_POWER, AMPLIFIER, MIN_RATE = 6.36e-13, 0.2, 0.4, 1.0


class Network(NamedTuple):
    """One drop, or a batch of them, with 1 W at each access point."""

    beta: np.ndarray
    pilot: np.ndarray
    antennas: int

    @property
    def circuit_power(self) -> float:
        return self.beta.shape[-2] * (0.825 + 0.2 * self.antennas)

    def make_problem(self, min_rate: float) -> mj.Problem:
        power_model = {"circuit_power": self.circuit_power, "amplifier_efficiency": AMPLIFIER}
        training = {"antennas": self.antennas, "pilot_power": PILOT_POWER}
        return mj.Problem.from_large_scale(
            self.beta, self.pilot, **training, **power_model, noise=NOISE, max_power=1, min_rate=min_rate
        )

    def compute_moments(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """β over the noise, the mean gains b, and who shares a pilot with whom."""
        beta, same = self.beta / NOISE, self.pilot[:, None] == self.pilot
        energy = PILOT_POWER * (self.pilot.max() + 1)
        return beta, beta * np.sqrt(self.antennas * energy / (energy * beta @ same + 1)), same - np.eye(len(same))


def draw_network(aps: int, users: int, pilots: int, antennas: int, seed: int = 0) -> Network:
    """A wrapped square of 1 km under the three-slope path loss."""
    random = np.random.default_rng(seed)
    offset = random.random((aps, 1, 2)) - random.random((users, 2))
    km = np.maximum(np.linalg.norm(offset - offset.round(), axis=-1), 0.01)
    far = 35 * np.log10(km) + 8 * random.normal(size=km.shape)
    loss = 140.7 + np.where(km > 0.05, far, 15 * np.log10(0.05) + 20 * np.log10(km))
    return Network(10 ** (-loss / 10), np.arange(users) % pilots, antennas)


def iterate_in_numpy(network: Network, tolerance: float = 1e-6) -> tuple[float, int]:
    """The efficiency and the count of iterations, without acceleration. It stops when no stream's power still moves."""
    beta, mean, shares_pilot = network.compute_moments()
    target, is_contaminated = 2**MIN_RATE - 1, shares_pilot.any()
    amplitude, limit = np.sqrt(np.sqrt(beta) / np.sqrt(beta).sum(1, keepdims=True)), np.zeros(len(beta))
    held, power = np.zeros(len(shares_pilot)), np.zeros(len(shares_pilot))
    for count in range(1, 20_000):
        square = amplitude**2
        load, last, power = square.sum(1), power, square.sum(0)
        coherent = shares_pilot * (mean.T @ amplitude) if is_contaminated else 0 * shares_pilot
        interference = load @ beta + (coherent**2).sum(1) + 1
        sinr = (mean * amplitude).sum(0) ** 2 / interference
        eta = np.log1p(sinr).sum() / (load.sum() + AMPLIFIER * network.circuit_power)
        if abs(last / power - 1).max() < tolerance:
            return eta * AMPLIFIER / np.log(2), count
        slope = sinr / (1 + sinr)
        sensitivity = np.maximum(slope / interference, held)
        diagonal = beta @ sensitivity + eta + limit
        limit = np.maximum(0, limit + 0.5 * diagonal * (np.sqrt(load) - 1))
        if is_contaminated:
            product = diagonal[:, None] * amplitude + mean @ (sensitivity[:, None] * coherent)
            direction = amplitude * mean / (product + 1e-300)
        else:
            direction = mean / diagonal[:, None]
        worth = (mean * direction).sum(0)
        held = target / worth
        amplitude = direction * np.sqrt(np.maximum(slope, held * interference) / worth)
    raise RuntimeError("the iteration in NumPy has not converged")


def bisect_with_cvxpy(network: Network, tolerance: float = 1e-3) -> float:
    """The max-min SINR, by bisection over cone programs that are compiled once (Ngo et al., 2017, algorithm 2)."""
    import cvxpy as cp

    beta, mean, shares_pilot = network.compute_moments()
    amplitude, level = cp.Variable(beta.shape, nonneg=True), cp.Variable(len(beta))
    slack = cp.Parameter(nonneg=True)
    limits: list[Any] = [cp.norm(amplitude, axis=1) <= level, level <= 1]
    for user, others in enumerate(shares_pilot > 0):
        parts = [cp.multiply(np.sqrt(beta[:, user]), level), np.ones(1)]
        parts += [mean[:, user] @ amplitude[:, others]] if others.any() else []
        limits.append(cp.norm(cp.hstack(parts)) <= slack * (mean[:, user] @ amplitude[:, user]))
    program = cp.Problem(cp.Minimize(0), limits)
    low, high = 0.0, float((mean**2 / beta).sum(0).min())
    while high - low > tolerance * high:
        middle = (low + high) / 2
        slack.value = middle**-0.5
        try:
            program.solve(solver=cp.CLARABEL)
        except cp.SolverError:  # next to the edge
            high = middle
            continue
        low, high = (middle, high) if program.status == cp.OPTIMAL else (low, middle)
    return low


def _solve_when_tuned(problem: mj.Problem, objective: str) -> mj.Solution:
    """Solve a problem until tuned code has taken over from the code that was quick to compile."""
    for _ in range(2):
        in_turns(lambda: mj.solve(problem, objective), rounds=40 if not problem.batch_shape else 1)
        while compiler.begun > compiler.ended:
            time.sleep(0.1)
    return mj.solve(problem, objective)


def _compare_efficiency(sizes: tuple[int, ...], drops: int, rounds: int) -> None:
    networks = [draw_network(*sizes, seed) for seed in range(drops)]
    batch = networks[0]._replace(beta=np.stack([network.beta for network in networks]))
    problem = (batch if drops > 1 else networks[0]).make_problem(MIN_RATE)
    found = _solve_when_tuned(problem, "efficiency")
    is_solved = np.ravel(found.status == mj.Status.SOLVED)  # the plain iteration cannot tell an infeasible drop
    networks = list(itertools.compress(networks, is_solved))
    expected, counts = np.transpose([iterate_in_numpy(network) for network in networks])
    ours, theirs = in_turns(lambda: mj.solve(problem), lambda: list(map(iterate_in_numpy, networks)), rounds=rounds)
    ours, theirs = ours / drops, theirs / len(networks)
    report(
        "efficiency, {} drop(s) of {} × {} on {} pilots, against NumPy".format(drops, *sizes),
        f"{theirs / ours:.1f}×",
        f"{1e3 * ours:.1f} ms a drop against {1e3 * theirs:.1f} ms and {counts.mean():.0f} iterations; at least "
        f"{(np.ravel(found.energy_efficiency)[is_solved] / expected).min():.6f} of its value, {is_solved.sum()} solved",
    )


def links(sizes: tuple[int, ...] = (200, 40, 40, 1), rounds: int = 3) -> None:
    """A batch on orthogonal pilots."""
    _compare_efficiency(sizes, 64, rounds)


def links_shared_pilots(sizes: tuple[int, ...] = (60, 12, 6, 4), rounds: int = 3) -> None:
    """A batch with two users on each pilot."""
    _compare_efficiency(sizes, 64, rounds)


def links_alone(sizes: tuple[int, ...] = (200, 40, 40, 1), rounds: int = 15) -> None:
    """One drop in a call, which then pays for all the stages' overhead."""
    _compare_efficiency(sizes, 1, rounds)


def links_max_min(sizes: tuple[int, ...] = (60, 12, 6, 4), rounds: int = 3) -> None:
    """The bisection stops at a gap of 0.1%, and ours at 1e-6."""
    network = draw_network(*sizes)
    problem, expected = network.make_problem(0), bisect_with_cvxpy(network)
    found = _solve_when_tuned(problem, "max-min")
    calls = lambda: mj.solve(problem, "max-min"), lambda: bisect_with_cvxpy(network)
    ours, theirs = in_turns(*calls, rounds=rounds, warm_up=False)
    report(
        "max-min, {} APs × {} users on {} pilots, against CVXPY".format(*sizes),
        f"{theirs / ours:.0f}×",
        f"{1e3 * ours:.1f} ms against {theirs:.2f} s; {found.sinr.min() / expected:.5f} of its SINR",
    )
