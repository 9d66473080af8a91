"""Gains from the channel vectors that a caller passes to `Problem`, [..., bs, cell, user, antenna]."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, get_args

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex

from mimo_jax.backend.context import eagerly, is_traced, to_numpy, tracing
from mimo_jax.backend.kernel import kernel
from mimo_jax.core.choices import InterferenceName, LinkName
from mimo_jax.core.errors import InputError, ModelWarning, make_unknown_error, refuse_where
from mimo_jax.core.hardware import describe_uncovered
from mimo_jax.core.outage import LARGEST_OUTAGE
from mimo_jax.phy.antenna_gains import compute_fluctuation, observe_antennas
from mimo_jax.phy.antenna_limits import compute_antenna_loads
from mimo_jax.phy.beam_span import Span, find_basis, reduce_to_span
from mimo_jax.phy.beamforming import PRECODERS, make_network_beams, normalize_columns
from mimo_jax.phy.channels import Channels, read_channels
from mimo_jax.phy.convention import check_beams, convert_channels
from mimo_jax.phy.gains import ChannelGains, HardeningMoments, apply_bound, apply_hardening, average_draws, observe
from mimo_jax.phy.gaussian_errors import (
    check_covariance,
    compute_largest_variance,
    compute_outage_scale,
    project_independent_errors,
)
from mimo_jax.phy.given_arrays import align_axes, read_array
from mimo_jax.phy.hardware import Hardware, read_hardware
from mimo_jax.phy.rounding import Rounding
from mimo_jax.phy.uncertainty import BOUNDS, InterferenceSet, by_receiver, resolve_bound, root, squared

_DEFAULT_OUTAGE = 0.01
_Beams = Complex[Array, "*batch bs antenna beam"]


class Design(NamedTuple):
    """How the beams are chosen: the arguments of `Problem.from_channels` that have these names."""

    precoder: str | None = None
    beams: Any = None
    regularization: Any = None
    error_covariance: Any = None
    """This and `error_variance` are for `design_beams`. Elsewhere they are part of the `Channels`."""
    link: str = "downlink"
    noise: Any = None
    max_power: Any = None
    """With `noise`, each as [..., user]: what the uplink's combiners are made for if `regularization` is None."""
    error_variance: Any = None
    convention: str | None = None
    limits_antennas: bool = False
    station_evm: Any = 0.0
    user_evm: Any = 0.0


class _PrecoderInputs(NamedTuple):
    """A `Design`'s checked arrays, lined up with the estimates. Those that the precoder does not read are None."""

    beams: Any = None
    regularization: Any = None
    power: Any = None
    """[..., 1, cell, user, 1]: the weight of each user's estimate in an uplink combiner."""


class BeamChoice(NamedTuple):
    """What the beams leave to a problem's limits and to its solver."""

    antenna_loads: Any = None
    """The rows of the antennas' limits, if they have any."""
    span: Span | None = None
    """Where the beams are to be sought, under the precoder `optimal`."""
    has_errors: bool | None = None


class _Result(NamedTuple):
    gains: ChannelGains
    rounding: Rounding | None
    lacks_beams: Bool[Array, "... bs"]
    choice: BeamChoice = BeamChoice()


class DependentUsersWarning(ModelWarning):
    """Zero-forcing beams do not exist in some trials, which are therefore `INVALID`."""


def warn_of_dependent_users(places: list[str], count: int) -> None:
    """Warn that `count` trials have no zero-forcing beams. `places` names the first few of them."""
    more = f", and {count - len(places):,} more" if count > len(places) else ""
    message = (
        f"zero-forcing cannot separate users whose channels are linearly dependent, so {count:,} trial(s) are "
        f"INVALID: {', '.join(places)}{more}. Use precoder rzf, with a regularization above 0"
    )
    warnings.warn(message, DependentUsersWarning, stacklevel=2)


def _average_by_trial(name: str, value: Any, batch: tuple[int, ...]) -> Any:
    """Return the mean of a field over its last axis, and over the batch axes that the channels do not have."""
    array = read_array(name, value, float)
    array = array.reshape((1,) * (len(batch) + 1 - array.ndim) + array.shape).mean(-1)
    array = array.mean(tuple(range(array.ndim - len(batch))))
    return array.mean(tuple(axis for axis, size in enumerate(batch) if array.shape[axis] != size), keepdims=True)


def _read_design(design: Design, shape: tuple[int, ...], has_draws: bool) -> tuple[str, _PrecoderInputs]:
    """Return the precoder's name, which is empty for given beams, and its arrays for estimates of this shape."""
    cells, users, antennas = shape[-3:]
    batch, draw_axis = (shape[:-5], (1,)) if has_draws else (shape[:-4], ())
    if design.link not in get_args(LinkName):
        raise make_unknown_error("link", design.link, get_args(LinkName))
    if design.beams is not None:
        if design.precoder is not None:
            raise InputError("give either precoder or beams, not both")
        beams = read_array("beams", design.beams, complex)
        if beams.shape[-3:] != shape[-3:]:
            raise InputError(f"beams must have shape [..., bs, user, antenna] = {shape[-3:]}, not {beams.shape}")
        return "", _PrecoderInputs(align_axes("beams", beams, shape[:-4] + shape[-3:], "bs, user, antenna"))
    precoder = design.precoder or "mr"
    if precoder not in (names := (*PRECODERS, "optimal")):
        raise make_unknown_error("precoder", precoder, names)
    if precoder == "optimal" and has_draws:
        raise InputError(
            "precoder optimal chooses the beams of one fading draw, so it cannot serve the hardening bound; use m-mmse"
        )
    if precoder == "zf" and antennas < users:
        raise InputError(f"precoder zf needs at least as many antennas ({antennas}) as users ({users})")
    if precoder in ("mr", "zf"):
        return precoder, _PrecoderInputs(regularization=0.0)
    if design.regularization is not None:
        ridge = align_axes("regularization", read_array("regularization", design.regularization, float), batch, "")
        return precoder, _PrecoderInputs(regularization=ridge.reshape(*ridge.shape, *draw_axis, 1, 1, 1))
    if (design.link == "downlink" and precoder != "optimal") or design.noise is None or design.max_power is None:
        power = "pilot" if design.link == "downlink" else "users'"
        raise InputError(f"precoder {precoder} needs regularization: the noise power over the {power} power")

    def by_cell(name: str) -> Any:
        array = align_axes(name, read_array(name, getattr(design, name), float), (*batch, cells * users), "user")
        return (array * np.ones(cells * users)).reshape(*array.shape[:-1], *draw_axis, cells, users)

    if design.link == "downlink":  # the search for optimal beams starts from those for equal powers
        noise, budget = (_average_by_trial(name, getattr(design, name), batch) for name in ("noise", "max_power"))
        return precoder, _PrecoderInputs(
            regularization=(users * noise / (budget + (budget == 0)))[..., None, None, None]
        )
    # A station's combiners share one matrix, so they take the mean of its receivers' noise.
    noise = by_cell("noise").mean(-1)[..., None, None]
    return precoder, _PrecoderInputs(None, noise, by_cell("max_power")[..., None, :, :, None])


def _make_beams(estimate: Array, covariance: Array | None, arrays: _PrecoderInputs, precoder: str) -> _Beams:
    """Return the unit-length beams: the given ones, or else the precoder's, from the estimates."""
    given, ridge, power = arrays
    if given is not None:
        beams = normalize_columns(given.mT)
        return jnp.broadcast_to(beams, estimate.shape[:-4] + beams.shape[-3:])
    if power is not None:  # (Σ p(ĥĥᴴ + C) + σ²I)⁻¹ĥ points the same way as the unweighted form does for √p·ĥ and pC
        estimate = estimate * root(power)
        covariance = None if covariance is None else covariance * power[..., None]
    return make_network_beams("m-mmse" if precoder == "optimal" else precoder, estimate, ridge, covariance)


def _estimate_rounding(squared_length: Array, precoder: str, link: str, variance_roundings: int) -> Rounding | None:
    """Return the rounding errors of gains from channels of these ‖h‖², or None in double precision."""
    if squared_length.dtype != jnp.float32:
        return None
    eps = jnp.finfo(jnp.float32).eps
    if precoder == "mr":  # it cancels nothing
        return Rounding(variance_share=variance_roundings * eps)
    amplitude = jnp.repeat(eps * jnp.sqrt(squared_length)[..., None], squared_length.shape[-1], -1)
    return Rounding(by_receiver(amplitude, link), variance_roundings * eps)


def _is_outage(outage: Any) -> Any:
    return (outage > 0) & (outage <= LARGEST_OUTAGE)


@kernel("precoder", "bound", "streams", "limits_antennas")
def _bound_gains(
    channels: Channels,
    outage: Array | None,
    arrays: _PrecoderInputs,
    hardware: Hardware | None,
    precoder: str,
    bound: str,
    streams: InterferenceSet,
    limits_antennas: bool,
) -> _Result:
    estimate, covariance = channels.estimate, channels.error_covariance
    beams = _make_beams(estimate, covariance, arrays, precoder)
    lacks_beams, beams = jnp.isnan(beams).any((-2, -1)), jnp.where(jnp.isnan(beams), 0, beams)
    if outage is not None:
        outage = jnp.broadcast_to(jnp.where(_is_outage(outage), outage, jnp.nan), estimate.shape[:-4])
    error = None if channels.channel is None else channels.channel - estimate
    span = None
    if precoder == "optimal":
        basis = find_basis(estimate, beams, covariance is None or covariance.shape[-1] == 1, limits_antennas)
        span = reduce_to_span(estimate, error, beams, covariance, basis)
    if channels.error_bound is not None:
        radius = jnp.where(channels.error_bound < 0, jnp.nan, root(channels.error_bound))
    elif covariance is not None:
        assert outage is not None
        cells, users, antennas = estimate.shape[-3:]
        scale = compute_outage_scale(outage, cells, users, antennas, streams.link, users)[..., None, None, None]
        if span is None:
            radius = scale * root(compute_largest_variance(beams[..., None, None, :, :], covariance))
        else:
            radius = scale * root(span.compute_largest_variance())
    else:
        radius = jnp.zeros(())
    csi = observe(beams, estimate, error, jnp.broadcast_to(radius, estimate.shape[:-1]))
    if covariance is not None:
        csi = csi._replace(error_covariance=project_independent_errors(beams, covariance, streams.link))
    elif error is None and channels.error_bound is None:
        csi = csi._replace(error=jnp.zeros_like(csi.estimated))
    if hardware is not None:
        fluctuation = None if outage is None else compute_fluctuation(beams, estimate, covariance)
        csi = csi._replace(antenna_gains=observe_antennas(hardware, beams, estimate, error, fluctuation))
    gains = apply_bound(csi, streams, bound, 1, outage)
    gains = gains._replace(gain=jnp.where(lacks_beams.any(-1)[..., None, None], jnp.nan, gains.gain))
    rounding = _estimate_rounding(squared(estimate).sum(-1), precoder, streams.link, 0)
    loads = compute_antenna_loads(squared(beams)) if limits_antennas else None
    return _Result(gains, rounding, lacks_beams, BeamChoice(loads, span))


@kernel("precoder", "streams")
def _harden_gains(
    channels: Channels, arrays: _PrecoderInputs, hardware: Hardware | None, precoder: str, streams: InterferenceSet
) -> _Result:
    covariance = channels.error_covariance
    covariance = None if covariance is None else jnp.expand_dims(covariance, -6)
    beams = _make_beams(channels.estimate, covariance, arrays, precoder)
    lacks_beams, beams = jnp.isnan(beams).any((-4, -2, -1)), jnp.where(jnp.isnan(beams), 0, beams)
    moments = average_draws(beams, channels.channel, hardware is not None)
    gains = apply_hardening(HardeningMoments(moments, None, hardware), streams)
    undefined = lacks_beams.any(-1)[..., None]
    gains = gains._replace(
        gain=jnp.where(undefined[..., None], jnp.nan, gains.gain),
        self_interference=jnp.where(undefined, jnp.nan, gains.self_interference),
    )
    rounding = _estimate_rounding(squared(channels.channel).sum(-1).mean(-4), precoder, streams.link, 4)
    return _Result(gains, rounding, lacks_beams)


def _run(function: Callable[..., _Result], *arrays: Any, **choices: Any) -> _Result:
    """Call a kernel. On concrete arrays, also refuse an overflow and warn of the stations that have no beams."""
    if choices["streams"].name not in get_args(InterferenceName):
        raise make_unknown_error("interference", choices["streams"].name, get_args(InterferenceName))
    if is_traced(arrays):
        with tracing():
            return function(*arrays, **choices)
    with eagerly():
        gains, _, lacks_beams, choice = to_numpy(function(*arrays, **choices))
    undefined = lacks_beams.any(-1) & (choices["precoder"] in ("zf", "rzf"))
    if not np.isfinite(gains.gain[~undefined]).all():
        raise InputError(f"precoder {choices['precoder'] or 'beams'} gives no finite gains: the numbers overflow")
    if undefined.any():
        trials = np.argwhere(undefined)[:5].tolist()
        places = [f"estimate{trial or ''} (station {np.argmax(lacks_beams[tuple(trial)])})" for trial in trials]
        warn_of_dependent_users(places, int(undefined.sum()))
    return _Result(gains, None, lacks_beams, choice)


def _read_outage(outage: Any, bound: str, channels: Channels) -> Any:
    """Return the outage that `quantile` designs for or that sizes the balls, or None if neither reads it."""
    has_law = channels.error_covariance is not None
    if bound == "quantile" and not has_law:
        raise InputError("bound = quantile needs the law of the errors: give error_variance or error_covariance")
    if bound != "quantile" and (not has_law or channels.error_bound is not None):
        if outage is None:
            return None
        if has_law:
            raise InputError(f"outage needs bound = quantile; under {bound}, error_bound alone sizes the balls")
        raise InputError("outage needs the law of the errors: give error_variance or error_covariance")
    outage = read_array("outage", _DEFAULT_OUTAGE if outage is None else outage, float)
    if not is_traced(outage):
        refuse_where(~_is_outage(outage), "outage", outage, f"above 0 and at most {LARGEST_OUTAGE}")
    return align_axes("outage", outage, channels.estimate.shape[:-4], "")


def compute_instantaneous_gains(
    channels: Channels, design: Design, bound: str, interference: str, outage: Any
) -> tuple[ChannelGains, Rounding | None, BeamChoice]:
    """Return the gains of `Problem.from_channels`, their rounding errors in single precision, and what is left open.

    Raises:
        InputError: If a name is unknown, a shape does not fit or a number is not finite.
    """
    if bound not in ("auto", *BOUNDS):
        raise make_unknown_error("bound", bound, ("auto", *BOUNDS))
    if type(channels.error_bound) in (int, float) and channels.error_bound == 0:
        channels = dataclasses.replace(channels, error_bound=None)
    channels = read_channels(dataclasses.replace(channels, estimate=channels.vectors), has_draws=False)
    channels = convert_channels(channels, design.convention)
    precoder, arrays = _read_design(design, channels.estimate.shape, has_draws=False)
    check_beams(channels.estimate, arrays.beams, design.convention)
    if bound == "auto":
        bound = "quantile" if channels.error_covariance is not None and channels.error_bound is None else "triangle"
    hardware = read_hardware(design.station_evm, design.user_evm, channels.estimate.shape[:-4])
    if hardware is not None and bound == "exact":
        raise InputError(describe_uncovered("bound = exact", "use triangle or quantile"))
    if hardware is not None and precoder == "optimal":
        raise InputError(describe_uncovered("precoder = optimal", "use m-mmse"))
    bound = resolve_bound(design.link, bound)
    outage, streams = _read_outage(outage, bound, channels), InterferenceSet(interference, link=design.link)
    choices = {"precoder": precoder, "bound": bound, "streams": streams, "limits_antennas": design.limits_antennas}
    gains, rounding, _, choice = _run(_bound_gains, channels, outage, arrays, hardware, **choices)
    if outage is not None and bound != "none" and channels.error_covariance.shape[-1] > 1 and not is_traced(gains):
        assert gains.uncertainty_set is not None
        check_covariance(gains.uncertainty_set.error_covariance)
        if choice.span is not None:
            check_covariance(choice.span.covariance)
    has_errors = channels.error_bound is not None or channels.error_covariance is not None
    return gains, rounding, choice._replace(has_errors=has_errors)


def compute_hardening_gains(
    channels: Channels, design: Design, interference: str
) -> tuple[ChannelGains, Rounding | None]:
    """Return the gains of `Problem.from_realizations`, and their rounding errors if they are in single precision.

    Raises:
        InputError: If a name is unknown, a shape does not fit, a number is not finite or the draws are too few.
    """
    if channels.estimate is None or channels.channel is None:
        raise InputError("the hardening bound needs both the estimates and the true channels")
    channels = convert_channels(read_channels(channels, has_draws=True), design.convention)
    precoder, arrays = _read_design(design, channels.estimate.shape, has_draws=True)
    check_beams(channels.estimate, arrays.beams, design.convention)
    streams = InterferenceSet(interference, link=design.link)
    hardware = read_hardware(design.station_evm, design.user_evm, channels.estimate.shape[:-5])
    return _run(_harden_gains, channels, arrays, hardware, precoder=precoder, streams=streams)[:2]


@kernel("precoder")
def _make_beams_by_user(channels: Channels, arrays: _PrecoderInputs, precoder: str) -> Array:
    return _make_beams(channels.estimate, channels.error_covariance, arrays, precoder).mT


def design_beams(estimate: np.ndarray, design: Design) -> np.ndarray:
    """Return the unit-length beams or combiners, [..., bs, user, antenna], that `Problem.from_channels` uses."""
    given = Channels(estimate, error_covariance=design.error_covariance, error_variance=design.error_variance)
    channels = read_channels(given, has_draws=False)
    precoder, arrays = _read_design(design, channels.estimate.shape, has_draws=False)
    with eagerly():
        return to_numpy(_make_beams_by_user(channels, arrays, precoder=precoder))
