"""The usual ways to optimise downlink beams, in CVXPY and NumPy. They share no code with the package.

Each takes one network whose noise is 1: estimates [bs, cell, user, antenna], radii [bs, cell, user], one SINR target
for all, and limits in W. Tests use them as oracles.
"""

import warnings

import cvxpy as cp
import numpy as np


def draw_network(seed: int, trials: int, cells: int, users: int, antennas: int) -> tuple[np.ndarray, np.ndarray]:
    """Return Rayleigh channels and their large-scale gains: 5 to 15 dB within a cell, and −10 to 5 dB between cells."""
    rng, links = np.random.default_rng(seed), (trials, cells, cells, users)
    beta = 10 ** np.where(np.eye(cells)[..., None], rng.uniform(0.5, 1.5, links), rng.uniform(-1, 0.5, links))
    return np.sqrt(beta / 2)[..., None] * (rng.normal(size=(*links, antennas, 2)) @ [1, 1j]), beta


def _solve(problem: cp.Problem) -> float:
    """Return the optimum, or infinity for a problem that is infeasible."""
    with warnings.catch_warnings(action="ignore"):
        problem.solve(solver=cp.CLARABEL)
    return float(problem.value)


class ConeProgram:
    """Least power without errors or under the triangle inequality, as a second-order cone program.

    Source: A. Wiesel, Y. Eldar and S. Shamai, "Linear precoding via conic optimization for fixed MIMO receivers", IEEE
    Trans. Signal Process., 2006. Each amplitude here also has the allowance r·‖c‖.
    """

    def __init__(self, estimate: np.ndarray, radius: np.ndarray, budget: float, antenna_limit: float = 0) -> None:
        cells, _, users, antennas = estimate.shape
        self.inverse_root_target, self.fill = cp.Parameter(nonneg=True), cp.Variable()
        beams = [cp.Variable((antennas, users), complex=True) for _ in range(cells)]
        heard = cp.hstack([h.reshape(-1, antennas).conj() @ c for h, c in zip(estimate, beams, strict=True)])
        others, signal = 1 - np.eye(cells * users), cp.real(cp.diag(heard))
        if radius.any():
            lengths = cp.hstack([cp.norm(c, axis=0) for c in beams])
            radii = radius.reshape(cells, -1).T.repeat(users, 1)
            leaks = cp.multiply(others, cp.abs(heard) + cp.multiply(radii, cp.vstack([lengths] * len(radii))))
            signal -= cp.multiply(np.diag(radii), lengths)
        else:
            leaks = cp.hstack([cp.multiply(others, part(heard)) for part in (cp.real, cp.imag)])
        disturbance = cp.norm(cp.hstack([leaks, np.ones((len(others), 1))]), axis=1)
        rules = [disturbance <= self.inverse_root_target * signal]
        rules += [cp.norm(c, "fro") <= self.fill * budget**0.5 for c in beams]
        if antenna_limit:
            rules += [cp.norm(c, axis=1) <= self.fill * antenna_limit**0.5 for c in beams]
        self._least_power = cp.Problem(cp.Minimize(cp.norm(cp.vstack(beams), "fro")), [*rules, self.fill <= 1])
        self._least_fill = cp.Problem(cp.Minimize(self.fill), rules)

    def minimize_fill(self, target: float) -> float:
        """Return the least factor on all limits that reaches the target. It is 1 at the max-min SINR."""
        self.inverse_root_target.value = target**-0.5
        return _solve(self._least_fill) ** 2

    def minimize_power(self, target: float) -> float:
        """Return the least total power, or infinity if no beams reach the target."""
        self.inverse_root_target.value = target**-0.5
        return _solve(self._least_power) ** 2


def bound_least_power(estimate: np.ndarray, radius: np.ndarray, target: float, budget: float) -> float:
    """Return the semidefinite relaxation's lower bound on the least power for the exact worst case.

    The S-procedure gives one matrix inequality for each user and station. Source: C. Shen, T.-H. Chang, K.-Y. Wang,
    Z. Qiu and C.-Y. Chi, "Distributed robust multicell coordinated beamforming with imperfect CSI", IEEE Trans. Signal
    Process., 2012.
    """
    cells, _, users, antennas = estimate.shape
    streams = [[cp.Variable((antennas, antennas), hermitian=True) for _ in range(users)] for _ in range(cells)]
    sent = [sum(station) for station in streams]
    rules = [x >> 0 for station in streams for x in station] + [cp.real(cp.trace(x)) <= budget for x in sent]
    for cell, user in np.ndindex(cells, users):
        least = cp.Variable(cells)
        rules.append(cp.sum(least) >= 1)
        for bs in range(cells):
            form = (1 + 1 / target) * streams[bs][user] - sent[bs] if bs == cell else -sent[bs]
            lift = np.column_stack([np.eye(antennas), estimate[bs, cell, user]])
            ball = np.diag([*np.ones(antennas), -(radius[bs, cell, user] ** 2)])
            corner = np.diag([*np.zeros(antennas), 1])
            rules.append(lift.conj().T @ form @ lift + cp.Variable(nonneg=True) * ball - least[bs] * corner >> 0)
    return _solve(cp.Problem(cp.Minimize(cp.real(cp.trace(sum(sent)))), rules))


def compute_gains(channel: np.ndarray, beams: np.ndarray) -> np.ndarray:
    """Return |wᴴh|² as [receiver, stream], for beams of the shape [bs, user, antenna]."""
    size = beams.shape[0] * beams.shape[1]
    return np.abs(np.einsum("bckm,bjm->ckbj", channel, beams.conj()).reshape(size, size)) ** 2


def iterate_duality(channel: np.ndarray, target: float) -> float:
    """Return the least total power without errors or limits, by the fixed point of the virtual uplink.

    Source: H. Dahrouj and W. Yu, "Coordinated beamforming for the multicell multi-antenna wireless system", IEEE Trans.
    Wireless Commun., 2010. Each user's own term is taken out of its matrix, which converges faster than as printed.
    """
    cells, _, users, antennas = channel.shape
    every, own = channel.reshape(cells, -1, antennas), channel[np.arange(cells), np.arange(cells)]
    uplink = np.zeros(cells * users)
    for _ in range(1000):
        beams = np.linalg.solve(np.eye(antennas) + every.mT * uplink @ every.conj(), own.mT).mT
        gain = (own.conj() * beams).sum(-1).real.ravel()
        uplink, before = target * (1 / gain - uplink), uplink
        if np.abs(before / uplink - 1).max() < 1e-6:
            break
    gain = compute_gains(channel, beams / np.linalg.norm(beams, axis=-1, keepdims=True))
    return np.linalg.solve(np.diag(np.diag(gain) * (1 + 1 / target)) - gain, np.ones(len(gain))).sum()


def run_wmmse(channel: np.ndarray, budget: float) -> float:
    """Return the sum rate in bit/s/Hz that beamforming WMMSE reaches from maximum ratio at equal powers.

    Source: Q. Shi, M. Razaviyayn, Z.-Q. Luo and C. He, "An iteratively weighted MMSE approach to distributed
    sum-utility maximization for a MIMO interfering broadcast channel", IEEE Trans. Signal Process., 2011.
    """
    cells, _, users, antennas = channel.shape
    every, own = channel.reshape(cells, -1, antennas), channel[np.arange(cells), np.arange(cells)]
    beams, rate = own / np.linalg.norm(own, axis=-1, keepdims=True) * (budget / users) ** 0.5, 0.0
    for _ in range(2000):
        total, signal = compute_gains(channel, beams).sum(1) + 1, (own.conj() * beams).sum(-1).ravel()
        receiver, weight = signal / total, total / (total - np.abs(signal) ** 2)
        rate, before = np.log2(weight).sum(), rate
        if rate - before < 1e-7 * rate:
            break
        values, basis = np.linalg.eigh(every.mT * (weight * np.abs(receiver) ** 2) @ every.conj())
        wanted = (own * (weight * receiver).reshape(cells, users, 1)) @ basis.conj()
        energy, low, high = (np.abs(wanted) ** 2).sum(1), np.full((cells, 1), 1e-10), np.full((cells, 1), 1e10)
        for _ in range(40):
            middle = np.sqrt(low * high)
            is_over = (energy / (values + middle) ** 2).sum(1, keepdims=True) > budget
            low, high = np.where(is_over, middle, low), np.where(is_over, high, middle)
        beams = wanted / (values + high)[:, None] @ basis.mT
    return rate
