"""Cell-free gains in plain NumPy, user by user and on the antennas, straight from the book's formulas."""

import numpy as np
from scipy.linalg import block_diag


def outer(x):
    return x @ x.conj().swapaxes(-1, -2)


def neighbours(serves, user):
    return np.flatnonzero(serves[serves[:, user]].any(0))


def combiner(precoder, local, error, power, suppressed, user):
    """`local` is [draw, antenna, user], and `error` gives a user's error covariance on those antennas."""
    if precoder == "mr":
        return local[..., user]
    matrix = np.eye(local.shape[1]) + outer(local[..., suppressed] * np.sqrt(power[suppressed]))
    if precoder != "p-rzf":
        matrix = matrix + sum(power[i] * error(i) for i in suppressed)
    return np.linalg.solve(matrix, local[..., user, None])[..., 0]


def centralized(estimate, channel, error, serves, power, precoder):
    """Return E|vᴴh|² and |E vᴴh|² at [beam, user], and E‖v‖² at [ap, beam]."""
    draws, aps, users, _ = estimate.shape
    second, first, norm = np.zeros((users, users)), np.zeros((users, users)), np.zeros((aps, users))
    for k in range(users):
        cluster = serves[:, k]
        local, true = (x[:, cluster].swapaxes(2, 3).reshape(draws, -1, users) for x in (estimate, channel))
        suppressed = np.arange(users) if precoder == "m-mmse" else neighbours(serves, k)
        v = combiner(precoder, local, lambda i, c=cluster: block_diag(*error[c, i]), power, suppressed, k)
        received = np.einsum("dm,dmi->di", v.conj(), true)
        second[k], first[k] = (abs(received) ** 2).mean(0), abs(received.mean(0)) ** 2
        norm[cluster, k] = (abs(v.reshape(draws, cluster.sum(), -1)) ** 2).sum(2).mean(0)
    return second, first, norm


def local_moments(estimate, channel, error, serves, power, precoder):
    """Return m and s at [beam, user, ap], and f at [beam, ap]."""
    _, aps, users, _ = estimate.shape
    m, s, f = np.zeros((users, users, aps), complex), np.zeros((users, users, aps)), np.zeros((users, aps))
    for ap, k in np.argwhere(serves):
        suppressed = np.arange(users) if precoder == "m-mmse" else np.flatnonzero(serves[ap])
        v = combiner(precoder, estimate[:, ap].swapaxes(1, 2), lambda i, ap=ap: error[ap, i], power, suppressed, k)
        received = np.einsum("dm,dim->di", v.conj(), channel[:, ap])
        m[k, :, ap], s[k, :, ap], f[k, ap] = received.mean(0), (abs(received) ** 2).mean(0), (abs(v) ** 2).sum(1).mean()
    return m, s, f


def distributed(estimate, channel, error, serves, power, precoder, link_power=None):
    """The same three, for LSFD, or for a downlink on which the APs send `link_power`."""
    m, s, f = local_moments(estimate, channel, error, serves, power, precoder)
    users, aps = f.shape
    second, first, norm = np.zeros((users, users)), np.zeros((users, users)), np.zeros((aps, users))
    for k in range(users):
        cluster = serves[:, k]
        mean = m[k][:, cluster]
        if link_power is not None:
            mean[k] = mean[k].real
        quadratic = outer(mean[..., None])
        for i in range(users):
            np.fill_diagonal(quadratic[i], s[k, i, cluster])
        if link_power is None:
            suppressed = np.arange(users) if precoder == "m-mmse" else neighbours(serves, k)
            a = np.linalg.solve(sum(power[i] * quadratic[i] for i in suppressed) + np.diag(f[k, cluster]), mean[k])
        else:
            a = np.sqrt(link_power[cluster, k] / f[k, cluster])
        second[k], first[k] = (a.conj() @ quadratic @ a).real, abs(mean @ a.conj()) ** 2
        norm[cluster, k] = abs(a) ** 2 * f[k, cluster]
    return second, first, norm


def fields(estimate, channel, error, serves, power, link, processing, precoder, link_power=None):
    """Return `gain`, `self_interference` and, on the downlink, `constraint_matrix`. The noise is 1."""
    arrays = estimate, channel, error, serves, power, precoder
    if processing == "centralized":
        second, first, norm = centralized(*arrays)
    else:
        second, first, norm = distributed(*arrays, link_power if link == "downlink" else None)
    total = norm.sum(0)
    gain, variance = second / total[:, None], np.diag(second - first) / total
    np.fill_diagonal(gain, np.diag(first) / total)
    if link == "uplink":
        return {"gain": gain, "self_interference": variance}
    return {"gain": gain.T, "self_interference": variance, "constraint_matrix": norm / total}


def spectral_efficiency(gain, self_interference, power, noise=1):
    signal = np.diag(gain) * power
    return np.log2(1 + signal / (gain @ power - signal + self_interference * power + noise))


def max_min_sinr(gain, self_interference, matrix, limit, noise=1):
    """The closed form: 1 over the largest spectral radius that any limit gives."""
    coupling = gain - np.diag(np.diag(gain) - self_interference)
    rows = matrix / np.reshape(limit, (-1, 1))
    return 1 / max(abs(np.linalg.eigvals((coupling + noise * row) / np.diag(gain)[:, None])).max() for row in rows)
