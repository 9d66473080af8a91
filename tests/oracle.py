"""The mathematics again, in plain NumPy and SciPy on one problem at a time. It shares no code with the package."""

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import linprog, minimize, nnls


def rates(problem, power):
    own = np.diagonal(problem.gain, axis1=-2, axis2=-1)
    cross = problem.gain * (1 - np.eye(own.shape[-1]))
    interference = (cross @ power[..., None])[..., 0] + problem.self_interference * power + problem.noise
    return problem.bandwidth[..., None] * np.log1p(problem.snr_gap[..., None] * own * power / interference) / np.log(2)


def membership(problem):
    if problem.cell is None:
        return problem.constraint_matrix
    return (np.unique(problem.cell)[:, None] == np.array(problem.cell)).astype(float)


def efficiency(problem, power, rate=None):
    total = (problem.weight * (rates(problem, power) if rate is None else rate)).sum(-1)
    return total / (
        problem.data_share * power.sum(-1) / problem.amplifier_efficiency
        + problem.circuit_power
        + problem.traffic_power * total
    )


def breach(problem, power):
    """The largest relative miss of a QoS constraint or a budget."""
    qos = np.where(problem.min_rate > 0, 1 - rates(problem, power) / np.maximum(problem.min_rate, 1e-300), 0)
    return np.maximum(qos.max(-1), ((membership(problem) @ power[..., None])[..., 0] / problem.max_power - 1).max(-1))


def least_power(problem):
    """By linear programming; None if there is none."""
    own = np.diag(problem.gain)
    cross = problem.gain - np.diag(own - problem.self_interference)
    target = 2 ** (problem.min_rate / problem.bandwidth) - 1
    qos = (target[:, None] * cross - np.diag(problem.snr_gap * own)) / problem.noise[:, None]
    found = linprog(np.ones(len(own)), np.vstack([qos, membership(problem)]), np.append(-target, problem.max_power))
    return found.x if found.status == 0 else None


def value(problem, objective, power, rate):
    return {
        "efficiency": lambda: np.log(efficiency(problem, power, rate)),
        "sum-rate": lambda: np.log(problem.weight @ rate),
        "proportional-fair": lambda: problem.weight @ np.log(rate) / problem.weight.sum(),
        "max-product": lambda: problem.weight @ np.log(2 ** (rate / problem.bandwidth) - 1) / problem.weight.sum(),
        "alpha-fair": lambda: -np.log(problem.weight @ (1 / rate)),
        "min-power": lambda: -np.log(power.sum()),
        "max-min": lambda: np.log(rate.min()),
    }[objective]()


def optimum(problem, objective, start, rate_of=None):
    """SLSQP's best value, on the scale of `value`, with numerical gradients in log power."""
    rate_of = rate_of or (lambda power: rates(problem, power))
    has_qos = problem.min_rate > 0

    def slack(x):
        rate, spare = rate_of(np.exp(x[:-1])), 1 - membership(problem) @ np.exp(x[:-1]) / problem.max_power
        common = np.log(rate) - x[-1] if objective == "max-min" else []
        return np.concatenate([np.log(rate[has_qos] / problem.min_rate[has_qos]), spare, common])

    def loss(x):
        return -x[-1] if objective == "max-min" else -value(problem, objective, np.exp(x[:-1]), rate_of(np.exp(x[:-1])))

    first = np.append(np.log(start), np.log(rate_of(start).min()))
    bounds = [(-40, 5)] * len(start) + [(-40, 40)]
    found = minimize(loss, first, method="SLSQP", bounds=bounds, constraints={"type": "ineq", "fun": slack}, tol=1e-12)
    assert slack(found.x).min() > -1e-6
    return -found.fun


def stationarity(problem, objective, power):
    """What is left of the objective's gradient in log power once the best multipliers have had their share."""

    def jacobian(function):
        steps = 1e-6 * np.eye(len(power))
        return np.array([function(power * np.exp(step)) - function(power * np.exp(-step)) for step in steps]) / 2e-6

    gradient = jacobian(lambda p: value(problem, objective, p, rates(problem, p)))
    qos_active = rates(problem, power) < problem.min_rate * (1 + 1e-3)
    at_budget = membership(problem) @ power > problem.max_power * (1 - 1e-3)
    qos = jacobian(lambda p: np.log(rates(problem, p)[qos_active]))
    budgets = jacobian(lambda p: -np.log((membership(problem) @ p)[at_budget]))
    return nnls(np.hstack([qos, budgets, np.zeros((len(power), 1))]), -gradient)[1]


def upward_curvature(problem, power):
    """The efficiency's largest curvature in log power along the active QoS constraints: above 0 at a saddle.

    For equal weights, minimum rates for all users and slack budgets.
    """
    cross = problem.gain - np.diag(np.diag(problem.gain))
    interference, rate = cross @ power + problem.noise, rates(problem, power)
    alpha = -np.expm1(-rate * np.log(2) / problem.bandwidth)
    share = cross * power / interference[:, None]
    jacobian, binds = np.eye(len(power)) - share, rate < problem.min_rate * (1 + 1e-5)
    power_penalty = power * -np.log1p(-alpha).sum() / (power.sum() + problem.circuit_power)
    sensitivity = alpha.copy()
    sensitivity[binds] -= np.linalg.lstsq(jacobian[binds].T, alpha @ jacobian - power_penalty)[0]
    hessian = (
        (jacobian.T * alpha * (1 - alpha)) @ jacobian
        + (share.T * sensitivity) @ share
        - np.diag(sensitivity @ share + power_penalty)
    )
    free = null_space(jacobian * binds[:, None])
    return np.linalg.eigvalsh(free.T @ hessian @ free).max(initial=-np.inf)


def normal(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def heard_by(interference, cells, users, cell, user):
    """[bs, beam]: the streams that interfere at this user."""
    other_cell, other_pilot = np.meshgrid(np.arange(cells) != cell, np.arange(users) != user, indexing="ij")
    return {"all": other_cell | other_pilot, "other-pilots": other_pilot, "inter-cell": other_cell & other_pilot}[
        interference
    ]


def worst_sinr(estimate, beams, radius, power, noise, cell, user, interference, rng, tries=6):
    """One user's least SINR by local search from random errors. Beams are [bs, beam, antenna]."""
    cells, users, antennas = beams.shape
    power, mask = power.reshape(cells, users), heard_by(interference, cells, users, cell, user)

    def log_sinr(x):
        error = radius[:, cell, user, None] * unit(np.ascontiguousarray(x).view(complex).reshape(cells, antennas))
        received = power * np.abs(np.einsum("bkm,bm->bk", beams.conj(), estimate[:, cell, user] + error)) ** 2
        return np.log(received[cell, user] / (received[mask].sum() + noise))

    starts = rng.standard_normal((tries, 2 * cells * antennas))
    return np.exp(min(minimize(log_sinr, start, method="BFGS", options={"gtol": 1e-7}).fun for start in starts))


def make_beams(precoder, csi, ridge, error_covariance):
    """[..., bs, beam, antenna] from [..., bs, cell, user, antenna]; ΣC is [..., bs, antenna, antenna]."""
    own = np.einsum("...bbkm->...bmk", csi)
    if precoder in ("zf", "rzf"):
        gram = own.conj().swapaxes(-1, -2) @ own + (precoder == "rzf") * ridge * np.eye(own.shape[-1])
        own = own @ np.linalg.inv(gram)
    if precoder == "m-mmse":
        spread = np.einsum("...bckm,...bckn->...bmn", csi, csi.conj())
        own = np.linalg.solve(spread + error_covariance + ridge * np.eye(own.shape[-2]), own)
    return unit(own.swapaxes(-1, -2))


def full_length_draw(rng, correlation, beta, estimator, precoder, group, pilot_noise, ridge):
    """Estimates, true channels (None where the error is the ball's), error covariances and beams, for a batch of drops.

    `correlation` is [trial, bs, cell, user, antenna, antenna].
    """
    antennas = correlation.shape[-1]
    values, vectors = np.linalg.eigh(correlation)
    channel = (vectors @ (np.sqrt(np.maximum(values, 0)) * normal(rng, *values.shape))[..., None])[..., 0]
    sharing = (group[:, None] == group).astype(float)
    if estimator in ("paper", "perfect"):
        scale = np.sqrt(np.einsum("cd,tbdk->tbck", sharing, beta) + 1) if estimator == "paper" else np.ones_like(beta)
        estimate = scale[..., None] * channel
        return estimate, None, None, make_beams(precoder, estimate, ridge, 0)
    noise = np.sqrt(pilot_noise) * normal(rng, *channel.shape)[:, :, group]
    received_pilot = np.einsum("cd,tbdkm->tbckm", sharing, channel) + noise
    covariance = np.einsum("cd,tbdkmn->tbckmn", sharing, correlation) + pilot_noise * np.eye(antennas)
    weights = correlation @ np.linalg.inv(covariance)
    estimate, error = (weights @ received_pilot[..., None])[..., 0], correlation - weights @ correlation
    csi, error_covariance = (received_pilot, covariance - correlation) if estimator == "ls" else (estimate, error)
    return estimate, channel, error, make_beams(precoder, csi, ridge, error_covariance.sum((2, 3)))


def local_scattering(beta, bearing, spread, antennas):
    lag = np.arange(antennas) - np.arange(antennas)[:, None]
    beta, bearing = beta[..., None, None], bearing[..., None, None]
    return beta * np.exp(1j * np.pi * lag * np.sin(bearing) - (spread * np.pi * lag * np.cos(bearing)) ** 2 / 2)
