"""What impaired hardware costs in distortion and in power, as far as that needs no arrays."""

import math

MOST_BITS = 32
ALLOWED_BITS = f"a whole number from 1 to {MOST_BITS}, or inf"
_FEW_BITS = {1: 0.3634, 2: 0.1175, 3: 0.03454, 4: 0.009497, 5: 0.002499}
"""The mean squared errors of Lloyd and Max's quantisers for a Gaussian input of power 1."""


def describe_uncovered(feature: str, advice: str) -> str:
    """Return the refusal of a feature that would ignore the distortion."""
    return f"{feature} does not cover the distortion of station_evm, user_evm and converter_bits; {advice}"


def compute_station_distortion(evm: float, bits: float) -> float:
    """Return the share 1 − (1 − EVM²)(1 − ρ) of the power that a station turns into distortion.

    ρ is the converters' relative error. Beyond five bits it is (π√3/2)·4⁻ᵇ, and with infinitely many it is 0.
    """
    error = _FEW_BITS[int(bits)] if bits in _FEW_BITS else math.pi * math.sqrt(3) / 2 * 4.0**-bits
    return evm**2 + error * (1 - evm**2)


def compute_converter_power(bits: float, energy: float, bandwidth: float) -> float:
    """Return what the two converters of one antenna draw, in W: 2·energy·2ᵇ·bandwidth. Ideal ones draw nothing."""
    return 2 * energy * 2**bits * bandwidth if math.isfinite(bits) else 0.0
