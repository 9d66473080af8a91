"""Impaired hardware in plain NumPy, in the form of chapter 6 of "Massive MIMO Networks". The noise is 1."""

import numpy as np


def normal(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def moments(beams, channel, link):
    """E wᴴh of each user, E|wᴴh|² and E‖w ⊙ h‖² as [receiver, stream], and E‖w‖², over a first axis of draws.

    The beams are [draw, ..., bs, user, antenna] and the channels [draw, ..., bs, cell, user, antenna].
    """
    terms = beams.conj()[..., :, :, None, None, :] * channel[..., :, None, :, :, :]
    users = beams.shape[-3] * beams.shape[-2]
    terms = terms.reshape(*beams.shape[:-3], users, users, -1)
    terms = terms if link == "uplink" else terms.swapaxes(-2, -3)
    amplitude, length = terms.sum(-1), (abs(beams) ** 2).sum(-1).reshape(*beams.shape[:-3], users)
    each = np.diagonal(amplitude, axis1=-2, axis2=-1), abs(amplitude) ** 2, (abs(terms) ** 2).sum(-1), length
    return tuple(x.mean(0) for x in each)


def sinr(means, power, station, user, snr_gap=1):
    """Theorems 6.2 and 6.5, for the qualities κ of the stations and of the users."""
    own, coherent, spread, length = means
    signal, both = power * abs(own) ** 2, station * user
    received = ((coherent / user + (1 - station) / both * spread) * power[..., None, :]).sum(-1)
    return snr_gap * signal / (received - signal + length / both)


def pilot_covariance(correlation, sharers, power, pilots, station, user):
    """Ψ of each user at one array, for correlations [user, antenna, antenna] and whether users share a pilot."""
    total, eye = power * correlation.sum(0), np.eye(correlation.shape[-1])
    shared = station * user * pilots * power * np.einsum("ki,imn->kmn", sharers, correlation)
    return shared + (1 - user) * station * total + (1 - station) * total * eye + eye


def send_pilots(rng, correlation, pilot, power, pilots, station, user, draws):
    """Channels and their linear MMSE estimates, [draw, array, user, antenna], from pilots sent sample by sample."""
    arrays, users, antennas, _ = correlation.shape
    values, vectors = np.linalg.eigh(correlation)
    factor = vectors * np.sqrt(values.clip(0))[..., None, :]
    channel = np.einsum("lkmn,dlkn->dlkm", factor, normal(rng, draws, arrays, users, antennas))
    sequences = np.fft.fft(np.eye(pilots))[pilot]
    sent = np.sqrt(power) * (np.sqrt(user) * sequences + np.sqrt(1 - user) * normal(rng, draws, users, pilots))
    spread = (1 - station) * power * (abs(channel) ** 2).sum(2)[..., None]
    received = np.sqrt(station) * np.einsum("dlkm,dkt->dlmt", channel, sent)
    received += np.sqrt(spread + 1) * normal(rng, *received.shape)
    despread = np.einsum("dlmt,kt->dlkm", received, sequences.conj())
    psi = np.array([pilot_covariance(x, pilot[:, None] == pilot, power, pilots, station, user) for x in correlation])
    matrix = np.sqrt(power * station * user) * correlation @ np.linalg.inv(psi)
    return channel, np.einsum("lkmn,dlkn->dlkm", matrix, despread)
