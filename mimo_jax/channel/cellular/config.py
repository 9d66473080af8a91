"""A scenario's point as the channel kernels take it: static choices, and numbers that are traced."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from mimo_jax.channel.cellular.tr38901 import ENVIRONMENTS, MEAN_K_FACTOR_DB, Site, estimate_largest_gain_db
from mimo_jax.phy.hardware import Hardware
from mimo_jax.phy.uncertainty import InterferenceSet, resolve_bound
from mimo_jax.scenario.each import find_largest
from mimo_jax.scenario.layouts import Layout, build_layout
from mimo_jax.scenario.point import ESTIMATED, Point

_FLOAT32_SNR_DB = 90
"""The largest SNR for float32. Rounding lies 144 dB under the signal, so here it is 0.2% of the noise's amplitude."""


def mask_tail(values: Any, count: Any, axis: int) -> Any:
    """Return the values with 0 for all but the first `count` along an axis."""
    return jnp.where(
        jax.lax.broadcasted_iota("int32", values.shape, axis % values.ndim) < count, values, jnp.zeros_like(values)
    )


class Model(NamedTuple):
    """The choices that fix a draw's shapes and code."""

    cells: int
    users: int
    layout: str
    wrap_around: bool
    association: str
    pilot_reuse: int
    path_loss: str
    line_of_sight: str
    fading: str
    estimator: str
    precoder: str
    interference: str
    uncertainty_scale: str
    bound: str
    link: str
    realizations: int
    """The fading draws that the hardening bound averages over, or 0 for instantaneous rates."""
    antennas: int
    """0 where the antenna count is only a number, as under independent fading."""
    precision: str = "float64"
    """Of the fading. The drop and every matrix factorisation are always in float64."""
    stations_at_once: int = 1
    """How many stations' correlation matrices are held at a time, under correlated fading."""
    limited_antennas: int = 0
    """M if each antenna has a power limit of its own, and else 0."""
    averaging: str = "sampled"
    """How the hardening bound averages over the estimation errors."""
    is_padded: bool = False
    """Whether `users` and `antennas` are only the room for the true counts, which `Geometry` and `Radio` then hold."""
    optimizes_beams: bool = False
    """Whether the solver chooses the beams. `precoder` is then the one that it starts from."""
    is_impaired: bool = False
    """Whether the hardware distorts. `Radio` then says how much."""

    def count_users(self, numbers: "Geometry | Radio") -> Any:
        """Return the true number of users in a cell, which is traced in a padded model."""
        return numbers.users.astype("int32") if self.is_padded else self.users

    def count_antennas(self, radio: "Radio") -> Any:
        """Return the true number of antennas of a model that draws each, which is traced in a padded one."""
        return radio.antennas.astype("int32") if self.is_padded else self.antennas

    def mask_users(self, numbers: "Geometry | Radio", values: Any, axis: int = -1) -> Any:
        """Return the values with 0 for the users of padding along this axis."""
        return mask_tail(values, numbers.users, axis) if self.is_padded else values

    def mask_antennas(self, radio: "Radio", values: Any, axis: int = -1) -> Any:
        """Return the values with 0 for the antennas of padding along this axis."""
        return mask_tail(values, radio.antennas, axis) if self.is_padded else values

    @property
    def pilots(self) -> int:
        """τ, the number of orthogonal pilots, in a model that is not padded."""
        return self.pilot_reuse * self.users

    @property
    def sites(self) -> Layout:
        """Where the stations stand, and which cells share pilots."""
        return build_layout(self.layout, self.cells, self.wrap_around, self.pilot_reuse)

    @property
    def streams(self) -> InterferenceSet:
        """The streams that the design counts as interference."""
        return InterferenceSet(self.interference, tuple(self.sites.group.tolist()), self.link)

    @property
    def sends_pilots(self) -> bool:
        """Whether estimates come from noisy pilots. Other estimates get an error on the surface of their ball."""
        return self.estimator in ESTIMATED


class Geometry(NamedTuple):
    """The numbers that a drop of users depends on, in metres and dB. Points that agree on them share their drops."""

    users: Any
    site_distance: Any
    cell_radius: Any
    min_distance: Any
    reference_distance: Any
    reference_gain_db: Any
    path_loss_exponent: Any
    shadowing_db: Any
    site: Site | None = None
    """None under the power law."""
    k_factor_spread_db: Any = 0.0
    """The standard deviation of the links' K-factors, which only the 3GPP laws draw."""


class Radio(NamedTuple):
    """The numbers that turn a drop into estimates and beams. Points that agree on them share those too."""

    users: Any
    antennas: Any
    angular_spread: Any
    """In radians."""
    pilot_noise: Any
    """ν = σ²/(pilot power · pilot length), the noise variance on a despread pilot."""
    regularization: Any
    """ξ of RZF and M-MMSE: σ² over the pilot power, or on the uplink over `user_max_power`."""
    k_factor: Any
    """The median Rician K-factor, as a ratio of powers."""
    hardware: Hardware | None = None


def compute_noise_power(point: Point) -> float:
    """Return σ² in W: the noise density times the noise figure times the bandwidth. 30 dB turns mW into W."""
    return 10 ** ((point.noise_density_dbm + point.noise_figure_db - 30) / 10) * point.bandwidth


def find_power_budget(point: Point) -> float:
    """Return each transmitter's budget in W: a station's on the downlink, and a user's on the uplink."""
    return find_largest(point.user_max_power if point.link == "uplink" else point.max_power)


def find_reference_power(point: Point) -> float:
    """Return the power in W for which RZF and M-MMSE are regularised: the pilots', or on the uplink the data's."""
    return find_largest(point.user_max_power) if point.link == "uplink" else point.pilot_power


def make_hardware(point: Point) -> Hardware | None:
    """Return the shares of the power that the stations and the users distort, or None if both are ideal."""
    return Hardware(point.station_distortion, point.user_evm**2) if point.is_impaired else None


def make_model(point: Point) -> Model:
    """Return the point's static choices. Those that it does not read are fixed, so that more points share a kernel."""
    assert isinstance(point.precoder, str)
    is_hardened = point.rate_model == "hardening"
    # Distorted pilots depend on the channel at each antenna.
    draws_antennas = point.fading != "iid" or (is_hardened and point.is_impaired)
    return Model(
        cells=point.cells,
        users=point.users,
        layout=point.layout,
        wrap_around=point.wrap_around,
        association=point.association,
        pilot_reuse=point.pilot_reuse,
        path_loss=point.path_loss,
        line_of_sight=point.line_of_sight,
        fading=point.fading,
        estimator=point.estimator,
        precoder="m-mmse" if point.optimizes_beams else point.precoder,
        interference=point.interference,
        uncertainty_scale="large-scale" if is_hardened else point.uncertainty_scale,
        bound="none" if is_hardened else resolve_bound(point.link, point.bound),
        link=point.link,
        realizations=point.realizations if is_hardened else 0,
        antennas=point.antennas if draws_antennas else 0,
        limited_antennas=point.antennas if point.limits_antennas else 0,
        averaging=point.averaging if is_hardened else "sampled",
        optimizes_beams=point.optimizes_beams,
        is_impaired=point.is_impaired,
    )


def is_float32_enough(point: Point) -> bool:
    """Return whether fading drawn in float32 gives the same trials, to rounding.

    Nulling a user, or telling correlated users apart, cancels signals down to the noise, which float32 resolves only
    so far. The test is on a user at the least distance, with three standard deviations of shadowing in its favour.
    """
    if point.precoder == "mr" and (point.fading != "local-scattering" or point.estimator == "perfect"):
        return True
    decades = math.log10(point.reference_distance / max(point.min_distance, 1))
    gain_db = point.reference_gain_db + 10 * point.path_loss_exponent * decades + 3 * point.shadowing_db
    if point.is_3gpp:
        gain_db = estimate_largest_gain_db(point.path_loss, point.carrier_frequency, max(point.min_distance, 1))
    power = max(find_power_budget(point), point.pilot_power * point.pilot_length)
    return gain_db + 10 * math.log10(power * point.antennas / compute_noise_power(point)) <= _FLOAT32_SNR_DB


def make_geometry(point: Point) -> Geometry:
    """Return the numbers that the point's drops depend on."""
    draws_k_factors = point.is_3gpp and point.k_factor_db == "auto"
    return Geometry(
        users=point.users,
        site_distance=point.site_distance,
        cell_radius=point.cell_radius,
        min_distance=point.min_distance,
        reference_distance=point.reference_distance,
        reference_gain_db=point.reference_gain_db,
        path_loss_exponent=point.path_loss_exponent,
        shadowing_db=point.shadowing_db,
        site=Site(point.carrier_frequency, point.station_height, point.user_height) if point.is_3gpp else None,
        k_factor_spread_db=ENVIRONMENTS[point.path_loss].k_factor_spread_db if draws_k_factors else 0.0,
    )


def make_radio(point: Point) -> Radio:
    """Return the numbers that the point's estimates and beams depend on."""
    k_factor_db = MEAN_K_FACTOR_DB if isinstance(point.k_factor_db, str) else point.k_factor_db
    noise = compute_noise_power(point)
    return Radio(
        users=float(point.users),
        antennas=float(point.antennas),
        angular_spread=math.radians(point.angular_spread_deg),
        pilot_noise=noise / point.pilot_power / point.pilot_length,
        regularization=noise / find_reference_power(point),
        k_factor=10 ** (k_factor_db / 10),
        hardware=make_hardware(point),
    )
