"""Gains from a user's own channel vectors, [..., bs, cell, user, antenna]."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, get_args

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from mimo_jax.backend.context import eagerly, is_traced, to_numpy, tracing
from mimo_jax.backend.kernel import kernel
from mimo_jax.core.choices import InterferenceName, LinkName
from mimo_jax.core.errors import InputError, ModelWarning, refuse_where, unknown
from mimo_jax.core.outage import LARGEST_OUTAGE
from mimo_jax.phy.beamforming import MULTICELL, PRECODERS, LocalCSI, beams_of, in_own_span, unit_columns
from mimo_jax.phy.gaussian_errors import check_covariance, independent_errors
from mimo_jax.phy.given_arrays import broadcastable, checked_array
from mimo_jax.phy.uncertainty import (
    BOUNDS,
    GainMatrix,
    InterferenceSet,
    UncertaintySet,
    bound_on,
    bounded_gain,
    hardened_gain,
    root,
    squared,
)

_LINK_AXES = ("bs", "cell", "user", "antenna")
_Channels = Complex[Array, "*batch bs cell user antenna"]
_Draws = Complex[Array, "*batch draw bs cell user antenna"]
_Beams = Complex[Array, "*batch bs antenna beam"]


class Design(NamedTuple):
    """How the beams are chosen: by name, or as given."""

    precoder: str | None
    beams: Any
    regularization: Any
    error_covariance: Any
    link: str = "downlink"
    noise: Any = None
    max_power: Any = None
    """With `noise`, each as [..., user]: what the uplink's combiners are made for if `regularization` is None."""
    error_variance: Any = None
    """In place of `error_covariance`, for errors that are white across the antennas."""


class _PrecoderInputs(NamedTuple):
    """A `Design`'s checked arrays, lined up with the estimates. Those that the precoder does not read are None."""

    beams: Any = None
    regularization: Any = None
    error_covariance: Any = None
    power: Any = None
    """[..., 1, cell, user, 1]: the weight of each user's estimate in an uplink combiner."""


def _vectors(name: str, value: Any, axes: tuple[str, ...]) -> Any:
    array = checked_array(name, value, complex)
    if array.ndim < len(axes) or array.shape[-4] != array.shape[-3] or 0 in array.shape[-len(axes) :]:
        raise InputError(
            f"{name} must have shape [..., {', '.join(axes)}] with as many stations as cells, not {array.shape}"
        )
    return array


def _full_power(design: Design, shape: tuple[int, ...], draws: bool) -> tuple[Any, Any]:
    """Return each station's noise and each user's budget, with the axes that `_beams` needs.

    A station's combiners share one matrix, so they take the mean of its receivers' noise.
    """
    batch, (cells, users) = shape[: -5 if draws else -4], shape[-3:-1]

    def by_cell(name: str) -> Any:
        array = broadcastable(name, checked_array(name, getattr(design, name), float), (*batch, cells * users), "user")
        return (array * np.ones(cells * users)).reshape(*array.shape[:-1], *(1,) * draws, cells, users)

    return by_cell("noise").mean(-1)[..., None, None], by_cell("max_power")[..., None, :, :, None]


def _error_covariance(design: Design, shape: tuple[int, ...], draws: bool) -> Any:
    """Each link's covariance, or None. A variance becomes a 1 × 1 matrix, which stands for that multiple of I."""
    batch, antennas, axes = shape[: -5 if draws else -4], shape[-1], "bs, cell, user, antenna, antenna"
    if design.error_variance is not None:
        if design.error_covariance is not None:
            raise InputError("give either error_variance or error_covariance, not both")
        variance = checked_array("error_variance", design.error_variance, float)
        variance = broadcastable("error_variance", variance, (*batch, *shape[-4:-1]), "bs, cell, user")
        covariance = variance[..., None, None]
    elif design.error_covariance is not None:
        covariance = checked_array("error_covariance", design.error_covariance, complex)
        if covariance.shape[-2:] != (antennas, antennas):
            raise InputError(f"error_covariance must have shape [..., {axes}], not {covariance.shape}")
        covariance = broadcastable("error_covariance", covariance, (*batch, *shape[-4:], antennas), axes)
    else:
        return None
    return covariance[..., None, :, :, :, :, :] if draws else covariance


def _checked(design: Design, shape: tuple[int, ...], draws: bool) -> tuple[str, _PrecoderInputs]:
    """The precoder's name, and the arrays that it needs for estimates of this shape."""
    users, antennas = shape[-2:]
    if design.link not in get_args(LinkName):
        raise unknown("link", design.link, get_args(LinkName))
    if design.beams is not None:
        if design.precoder is not None:
            raise InputError("give either precoder or beams, not both")
        beams = checked_array("beams", design.beams, complex)
        if beams.shape[-3:] != shape[-3:]:
            raise InputError(f"beams must have shape [..., bs, user, antenna] = {shape[-3:]}, not {beams.shape}")
        return "", _PrecoderInputs(broadcastable("beams", beams, shape[:-4] + shape[-3:], "bs, user, antenna"))
    precoder = design.precoder or "mr"
    if precoder not in PRECODERS:
        raise unknown("precoder", precoder, PRECODERS)
    if precoder == "zf" and antennas < users:
        raise InputError(f"precoder zf needs at least as many antennas ({antennas}) as users ({users})")
    if precoder in ("mr", "zf"):
        return precoder, _PrecoderInputs(regularization=0.0)
    covariance = _error_covariance(design, shape, draws) if precoder in MULTICELL else None
    if design.regularization is None:
        if design.link == "downlink" or design.noise is None or design.max_power is None:
            power = "pilot" if design.link == "downlink" else "users'"
            raise InputError(f"precoder {precoder} needs regularization: the noise power over the {power} power")
        noise, max_power = _full_power(design, shape, draws)
        return precoder, _PrecoderInputs(None, noise, covariance, max_power)
    batch = shape[: -5 if draws else -4]
    ridge = broadcastable("regularization", checked_array("regularization", design.regularization, float), batch, "")
    # One number a problem, lined up with [..., (draw,) bs, row, column].
    return precoder, _PrecoderInputs(None, ridge.reshape(*ridge.shape, *(1,) * (3 + draws)), covariance)


def _beams(estimate: _Channels, arrays: _PrecoderInputs, precoder: str) -> _Beams:
    """Return the unit-length beams: the given ones, or else the precoder's, from the estimates."""
    given, ridge, error_covariance, power = arrays
    if given is not None:
        beams = unit_columns(given.swapaxes(-1, -2))
        return jnp.broadcast_to(beams, estimate.shape[:-4] + beams.shape[-3:])
    if power is not None:  # (Σ p(ĥĥᴴ + C) + σ²I)⁻¹ĥ points the same way as the unweighted form does for √p·ĥ and pC
        estimate = estimate * root(power)
        error_covariance = None if error_covariance is None else error_covariance * power[..., None]
    covariance = None
    if precoder in MULTICELL:
        covariance = jnp.einsum("...bckm,...bckn->...bmn", estimate, estimate.conj())
        if error_covariance is not None:
            links = error_covariance.shape[:-4] + estimate.shape[-3:-1] + error_covariance.shape[-2:]
            total = jnp.broadcast_to(error_covariance, links).sum((-4, -3))
            covariance += total if total.shape[-1] > 1 else total * np.eye(estimate.shape[-1], dtype=bool)
    return beams_of(precoder, LocalCSI(jnp.einsum("...bbkm->...bmk", estimate), ridge, covariance))


def _project(beams: _Beams, vectors: _Channels) -> Complex[Array, "*batch bs cell user beam"]:
    """Return wᴴh for every beam w of a station and every channel h from that station."""
    return jnp.einsum("...bmj,...bckm->...bckj", beams.conj(), vectors)


def _zero_missing_beams(beams: _Beams, inner_axes: int) -> tuple[_Beams, Bool[Array, "... bs"]]:
    """The beams with 0 for those that do not exist, and [..., bs]: the stations that lack theirs in some draw."""
    missing = jnp.isnan(beams)
    return jnp.where(missing, 0, beams), missing.any((-2, -1, -4)[:inner_axes])


def _is_outage(outage: Any) -> Any:
    return (outage > 0) & (outage <= LARGEST_OUTAGE)


def _checked_outage(outage: Any, bound: str, error_covariance: Any, batch: tuple[int, ...]) -> Any:
    """The outage that `quantile` designs for, or None under another bound."""
    if bound != "quantile":
        if outage is not None:
            raise InputError(f"outage needs bound = quantile; under {bound}, error_bound alone sizes the balls")
        return None
    if error_covariance is None:
        raise InputError("bound = quantile needs the law of the errors: give error_variance or error_covariance")
    outage = checked_array("outage", 0.01 if outage is None else outage, float)
    if not is_traced(outage):
        refuse_where(~_is_outage(outage), "outage", outage, f"above 0 and at most {LARGEST_OUTAGE}")
    return broadcastable("outage", outage, batch, "")


@kernel("precoder", "bound", "interference", "link")
def _with_balls(
    estimate: _Channels,
    error_bound: Float[Array, "*#batch #bs #cell #user"],
    error_covariance: Array | None,
    outage: Float[Array, "*#batch"] | None,
    arrays: _PrecoderInputs,
    precoder: str,
    bound: str,
    interference: str,
    link: str,
) -> tuple[GainMatrix, UncertaintySet, Bool[Array, "*batch bs"]]:
    beams, without_beams = _zero_missing_beams(_beams(estimate, arrays, precoder), 2)
    radius = jnp.broadcast_to(jnp.where(error_bound < 0, jnp.nan, root(error_bound)), estimate.shape[:-1])
    streams = InterferenceSet(interference, link=link)
    errors = None if error_covariance is None else independent_errors(beams, error_covariance, link)
    if outage is not None:
        outage = jnp.broadcast_to(jnp.where(_is_outage(outage), outage, jnp.nan), estimate.shape[:-4])
    projection = _project(beams, estimate)
    balls = UncertaintySet(projection, radius, in_own_span(beams), streams, bound_on(link, bound), errors, outage)
    return jnp.where(without_beams.any(-1)[..., None, None], jnp.nan, bounded_gain(balls)), balls, without_beams


@kernel("precoder", "interference", "link")
def _hardened(
    estimate: _Draws, channel: _Draws, arrays: _PrecoderInputs, precoder: str, interference: str, link: str
) -> tuple[GainMatrix, Float[Array, "*batch receiver"], Bool[Array, "*batch bs"]]:
    beams, without_beams = _zero_missing_beams(_beams(estimate, arrays, precoder), 3)
    received, undefined = _project(beams, channel), without_beams.any(-1)[..., None]
    streams = InterferenceSet(interference, link=link)
    gain, variance = hardened_gain(received.mean(-5), squared(received).mean(-5), streams)
    return jnp.where(undefined[..., None], jnp.nan, gain), jnp.where(undefined, jnp.nan, variance), without_beams


class DependentUsersWarning(ModelWarning):
    """Zero-forcing beams do not exist in some trials, which are therefore `INVALID`."""


def warn_of_dependent_users(places: list[str], count: int) -> None:
    """`places` name the first few of the `count` trials."""
    more = f", and {count - len(places):,} more" * (count > len(places))
    message = (
        f"zero-forcing cannot separate users whose channels are linearly dependent, so {count:,} trial(s) are "
        f"INVALID: {', '.join(places)}{more}. Use precoder rzf, with a regularization above 0"
    )
    warnings.warn(message, DependentUsersWarning, stacklevel=2)


def _run(function: Callable[..., Any], *arrays: Any, **choices: str) -> tuple:
    """What `function` gives, but for its last result: the stations that have no beams."""
    if choices["interference"] not in get_args(InterferenceName):
        raise unknown("interference", choices["interference"], get_args(InterferenceName))
    if is_traced(arrays):
        with tracing():
            return function(*arrays, **choices)[:-1]
    with eagerly():
        *result, without_beams = to_numpy(function(*arrays, **choices))
    undefined = without_beams.any(-1) & (choices["precoder"] in ("zf", "rzf"))
    if not np.isfinite(result[0][~undefined]).all():
        raise InputError(f"precoder {choices['precoder'] or 'beams'} gives no finite gains: the numbers overflow")
    if undefined.any():
        trials = np.argwhere(undefined)[:5].tolist()
        places = [f"estimate{trial or ''} (station {np.argmax(without_beams[tuple(trial)])})" for trial in trials]
        warn_of_dependent_users(places, int(undefined.sum()))
    return tuple(result)


def with_balls(
    estimate: Any, error_bound: Any, design: Design, bound: str, interference: str, outage: Any = None
) -> tuple:
    """Compute the gains of channel estimates whose errors lie in balls.

    Args:
        estimate: ĥ, complex, [..., bs, cell, user, antenna].
        error_bound: r², the largest ‖Δ‖² of each link. It must broadcast to [..., bs, cell, user].
        design: The link, and the precoder or the beams themselves.
        bound: A key of `BOUNDS`.
        interference: The streams that count: `all`, `other-pilots` or `inter-cell`.
        outage: Under `quantile`, the probability with which a user may miss its rate, [...]. By default 0.01.

    Returns:
        The gain matrix [..., receiver, stream] under `bound`, and the `UncertaintySet`.

    Raises:
        InputError: If a name is unknown, a shape does not fit or a number is not finite.
    """
    if bound not in BOUNDS:
        raise unknown("bound", bound, BOUNDS)
    estimate = _vectors("estimate", estimate, _LINK_AXES)
    error_bound = broadcastable(
        "error_bound", checked_array("error_bound", error_bound, float), estimate.shape[:-1], "bs, cell, user"
    )
    precoder, arrays = _checked(design, estimate.shape, draws=False)
    choices = {"precoder": precoder, "bound": bound, "interference": interference, "link": design.link}
    covariance = _error_covariance(design, estimate.shape, draws=False)
    outage = _checked_outage(outage, bound, covariance, estimate.shape[:-4])
    gain, balls = _run(_with_balls, estimate, error_bound, covariance, outage, arrays, **choices)
    if bound == "quantile" and not is_traced(balls):
        check_covariance(balls.error_covariance)
    return gain, balls


def hardened(estimate: Any, channel: Any, design: Design, interference: str) -> tuple:
    """Compute the hardening bound's gains, with the means of `hardened_gain` taken over given fading draws.

    Args:
        estimate: ĥ, from which the beams are made, complex, [..., draw, bs, cell, user, antenna].
        channel: The true channels h, of the same shape.
        design: The link, and the precoder or the beams themselves.
        interference: The streams that count: `all`, `other-pilots` or `inter-cell`.

    Returns:
        The gain matrix [..., receiver, stream], the self-interference [..., receiver], and the pair (cells, users a
        cell).

    Raises:
        InputError: If a name is unknown, a shape does not fit or a number is not finite.
    """
    estimate = _vectors("estimate", estimate, ("draw", *_LINK_AXES))
    channel = _vectors("channel", channel, ("draw", *_LINK_AXES))
    if channel.shape != estimate.shape:
        raise InputError(f"channel has shape {channel.shape}, but estimate has {estimate.shape}")
    precoder, arrays = _checked(design, estimate.shape, draws=True)
    gains = _run(_hardened, estimate, channel, arrays, precoder=precoder, interference=interference, link=design.link)
    return *gains, estimate.shape[-3:-1]


def true_gain(estimate: Any, channel: Any, design: Design) -> np.ndarray:
    """Return |wᴴh|², [..., receiver, stream], for beams w made from `estimate` and the true `channel` h.

    Both are [..., bs, cell, user, antenna], and every stream interferes. This is the hardening bound of a single draw.
    """
    one_draw = design._replace(beams=None if design.beams is None else np.expand_dims(design.beams, -4))
    with warnings.catch_warnings(action="ignore", category=DependentUsersWarning):  # the design has said so
        return hardened(np.expand_dims(estimate, -5), np.expand_dims(channel, -5), one_draw, "all")[0]


@kernel("precoder")
def _beams_by_user(
    estimate: _Channels, arrays: _PrecoderInputs, precoder: str
) -> Complex[Array, "*batch bs user antenna"]:
    return _beams(estimate, arrays, precoder).swapaxes(-1, -2)


def designed_beams(estimate: np.ndarray, design: Design) -> np.ndarray:
    """Return the unit-length beams or combiners, [..., bs, user, antenna], that `with_balls` uses."""
    precoder, arrays = _checked(design, estimate.shape, draws=False)
    with eagerly():
        return to_numpy(_beams_by_user(jnp.asarray(estimate), arrays, precoder=precoder))
