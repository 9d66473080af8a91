"""The local scattering model in azimuth and elevation, for a half-wavelength line array (eq. 2.18)."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

_Angles = Float[Array, "*links"]


def _tabulate_bessel(antennas: int) -> np.ndarray:
    """Return J_m(πn/2) at [m, n] for every order m ≥ 0 that matters: the Fourier coefficients of exp(iz·sin t)."""
    argument = np.pi / 2 * np.arange(antennas)
    orders = math.ceil(argument[-1] + 12 * argument[-1] ** (1 / 3)) + 8
    angle = 2 * np.pi * np.arange(2 * orders) / (2 * orders)
    return np.fft.fft(np.exp(1j * argument * np.sin(angle)[:, None]), axis=0)[:orders].real / (2 * orders)


def _average_phase(angle: _Angles, variance: Float[Array, ""], antennas: int) -> Complex[Array, "*links antenna"]:
    """Return E exp(iπn/2 · sin(angle + u)) for a Gaussian u and each n, by the Jacobi-Anger expansion.

    It is Σ J_m(πn/2) · exp(im·angle − m²·variance/2) over all whole m, in which J_(−m) = (−1)^m J_m.
    """
    table = _tabulate_bessel(antennas)
    order = np.arange(len(table))
    terms = (np.where(order, 2, 1) * jnp.exp(-(order**2) * variance / 2))[:, None] * table
    phase = angle[..., None] * order
    return jnp.cos(phase[..., ::2]) @ terms[::2] + 1j * (jnp.sin(phase[..., 1::2]) @ terms[1::2])


def compute_first_row(
    azimuth: _Angles, elevation: _Angles, spread: Float[Array, ""], antennas: int
) -> Complex[Array, "*links antenna"]:
    """Return R[0, n]/β = E exp(iπn · sin(φ + a) · cos(θ + e)), for independent a and e from N(0, spread²).

    sin A · cos B = (sin(A + B) + sin(A − B))/2, and a + e is independent of a − e. So the double integral is a product
    of two single ones, whose series are exact for any spread and any number of antennas.
    """
    total, difference = (_average_phase(azimuth + sign * elevation, 2 * spread**2, antennas) for sign in (1, -1))
    return total * difference
