"""The channel errors that hurt each user most.

An error Δ is held as y = WᴴΔ, its effect on the station's beams, in the layout of `Links.centre`.
With u = centre + y, the worst error towards another station maximises Σ q|u|² over the interfering
powers q. The worst towards the user's own station maximises Σ q|u|² − τ|u_own|², where τ is
Dinkelbach's ratio I/|u_own|². Both are trust-region problems with signed weights on |u|².
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mimo_jax.allocation.network import Links, Network, PerUser
from mimo_jax.allocation.trust_region import maximiser
from mimo_jax.backend.context import tracing
from mimo_jax.backend.drivers import Cost, Workload
from mimo_jax.backend.loops import masked_map, while_in_blocks
from mimo_jax.backend.ops import contract

Errors = Float[Array, "user bs part lane"]

_MOST_ASCENT_STEPS = 24
_MOST_DINKELBACH_STEPS = 40


class _View(NamedTuple):
    """Some links of every user, with all that is fixed while their errors move."""

    centre: Errors
    radius: Float[Array, "user bs lane"]
    gram: Float[Array, "#user bs part part lane"]
    load: Errors
    """The power of each beam that interferes with the user, else 0."""
    mine: Array
    """1 on the user's own beam."""
    outside: PerUser
    """Noise, self-interference and what the other stations add."""


def _grouped(x: Array, groups: int) -> Array:
    """The part axis split in two. Unlike slicing and joining, this keeps loops vectorised."""
    return x.reshape(*x.shape[:2], groups, -1, x.shape[-1])


def _for_all_parts(x: Array, links: Links) -> Array:
    """A value for each beam → one for each part."""
    copies = links.centre.shape[2] // x.shape[2]
    return jnp.broadcast_to(x[:, :, None], (*x.shape[:2], copies, *x.shape[2:])).reshape(*x.shape[:2], -1, x.shape[-1])


def _dot(a: Array, b: Array) -> Array:
    return contract(a, b, 2)


def _masks(network: Network) -> tuple[np.ndarray, np.ndarray]:
    """[user, bs, beam, 1]: the beams that interfere, and the user's own."""
    users, stations = len(network.own), network.cells.count
    assert network.interference_set is not None
    heard = network.interference_set.mask(stations, users // stations)
    return heard.reshape(users, stations, -1, 1), np.eye(users, dtype=bool).reshape(users, stations, -1, 1)


def _self_interference(network: Network) -> PerUser:
    return jnp.diagonal(network.cross).T


def under(network: Network, errors: Errors | None) -> Network:
    """The network with the gains that these errors give."""
    if network.links is None or errors is None:
        return network
    heard, mine = _masks(network)
    gain = (
        (_grouped(network.links.centre + errors, errors.shape[2] // mine.shape[2]) ** 2)
        .sum(2)
        .reshape(network.cross.shape)
    )
    heard, mine = (mask.reshape(*gain.shape[:2], 1) for mask in (heard, mine))
    own = contract(gain, mine.astype(gain.dtype), 1) * network.links.snr_gap
    cross = gain * heard.astype(gain.dtype) + network.cross * mine.astype(gain.dtype)
    return network.replace(own=jnp.where(network.heard, own, 1), cross=cross)


def _view(network: Network, power: PerUser, errors: Errors) -> _View:
    links = network.links
    assert links is not None
    heard, mine = _masks(network)
    load = _for_all_parts(heard.astype(power.dtype) * power.reshape(*mine.shape[1:3], -1), links)
    foreign = contract(_dot(load, (links.centre + errors) ** 2), (~mine.any(2)).astype(power.dtype), 1)
    outside = 1 + _self_interference(network) * power + foreign
    # A user whose signal can be cancelled has no ratio to minimise.
    mine_live = _for_all_parts(mine & network.heard[:, None, None], links).astype(power.dtype)
    return _View(links.centre, links.radius, links.gram[None], load, mine_live, outside)


def _weights(view: _View, errors: Errors) -> tuple[Errors, Array]:
    """The signed weights on |u|², and τ (0 towards other stations)."""
    squares = (view.centre + errors) ** 2
    signal = _dot(view.mine, squares)
    interference = view.outside[:, None] + _dot(view.load, squares)
    ratio = jnp.where(signal > 0, interference / jnp.where(signal > 0, signal, 1), 0)
    return view.load - ratio[:, :, None] * view.mine, ratio


def _unless_zero(square: Array) -> Array:
    """1/√square, or 0."""
    positive = square > jnp.finfo(square.dtype).tiny
    return jnp.where(positive, jnp.sqrt(jnp.where(positive, square, 1)) / jnp.where(positive, square, 1), 0)


def _ascend(view: _View, errors: Errors) -> Errors:
    """One step of power iteration, which never makes the errors milder and never leaves the ball."""
    weights, ratio = _weights(view, errors)
    pull = weights * (view.centre + errors)
    moved = contract(view.gram, pull[:, :, None], 3)
    # Adding τ‖Δ‖², constant on the sphere, makes the own link's function convex, and so the step safe.
    length2 = _dot(pull, moved + 2 * ratio[:, :, None] * errors) + (ratio * view.radius) ** 2
    moved += ratio[:, :, None] * errors
    # The error's phase is the slowest thing to converge, and its best value is known.
    turned = (_grouped(moved, 2)[:, :, ::-1] * jnp.array([-1, 1], moved.dtype)[:, None, None]).reshape(moved.shape)
    lever = weights * view.centre
    along, across = _dot(lever, moved), _dot(lever, turned)
    size = jnp.abs(along) + jnp.abs(across)
    along, across = (
        jnp.where(size > 0, along, 1) / jnp.where(size > 0, size, 1),
        across / jnp.where(size > 0, size, 1),
    )
    scale = view.radius * _unless_zero(length2 * (along**2 + across**2))
    return (along * scale)[:, :, None] * moved + (across * scale)[:, :, None] * turned


def mixable(network: Network, errors: Errors | None) -> tuple[Network, Errors]:
    """The network with room for mixtures of errors, and the errors slightly mixed.

    Where two errors are equally bad the worst rate has a kink, and optima are drawn to kinks. There the KKT
    conditions hold only for a mixture: a mean error, plus a second of random phase that just adds its gains.
    Parts then run over [real or imaginary, mean or second, beam].
    """
    links = network.links
    assert links is not None and errors is not None

    def widened(mean: Array, second: Array) -> Array:
        return jnp.stack([_grouped(mean, 2), _grouped(second, 2)], 3).reshape(*mean.shape[:2], -1, mean.shape[-1])

    stations, parts, _, lanes = links.gram.shape
    blocks = links.gram.reshape(stations, 2, 1, parts // 2, 2, 1, parts // 2, lanes)
    gram = blocks * np.eye(2, dtype=blocks.dtype).reshape(2, 1, 1, 2, 1, 1)
    wide = links._replace(centre=widened(links.centre, 0 * errors), gram=gram.reshape(stations, 2 * parts, -1, lanes))
    other = (links.gram * np.cos(np.arange(parts), dtype=errors.dtype)[:, None]).sum(2) * links.radius[:, :, None]
    return network.replace(links=wide), widened(0.9 * errors, other * (0.1 / parts))


def _remixed(network: Network, lever: Errors, errors: Errors) -> Errors:
    """The unitary mix of a mixture's two errors that hurts most. It drains a second error that is not needed."""
    lever, pair = (jax.lax.complex(*jnp.moveaxis(_grouped(x, 2), 2, 0)) for x in (lever, errors))
    mean, second = jnp.split(pair, 2, axis=2)
    a, b = ((jnp.split(lever, 2, axis=2)[0].conj() * x).sum(2, keepdims=True) for x in (mean, second))
    unit = _unless_zero(a.real**2 + a.imag**2 + b.real**2 + b.imag**2)
    a, b = network.fusion_barrier(jnp.stack([jnp.where(unit > 0, a * unit, 1), b * unit]))
    mixed = jnp.concatenate([a.conj() * mean + b.conj() * second, a * second - b * mean], 2)
    return jnp.concatenate([mixed.real, mixed.imag], 2)


def nudged(network: Network, power: PerUser, errors: Errors | None) -> tuple[Network, Errors | None]:
    """Errors one cheap step nearer the worst, and the network under them. For use between power updates."""
    if errors is not None:
        view = _view(network, power, errors)
        errors = _ascend(view, errors)
        if errors.shape[2] * network.cells.count > 2 * len(power):
            errors = _remixed(network, _weights(view, errors)[0] * view.centre, errors)
    return under(network, errors), errors


def _curvature(beams: Array, weights: Array) -> Array:
    """W diag(weights) Wᴴ, with the lanes moved ahead of the matrix."""
    products = beams[..., :, None, :, :] * beams[..., None, :, :, :]
    return jnp.moveaxis((products * weights[..., None, None, :, :]).sum(-2), -1, -3)


def _best_on_sphere(beams: Array, weights: Array, centre: Array, radius: Array) -> Array:
    """The global maximiser of Σ weights·|centre + y|². Links that broadcast share a decomposition."""
    eigenvalues, vectors = jnp.linalg.eigh(_curvature(beams, weights), symmetrize_input=False)
    rotated = (jnp.moveaxis(vectors, -3, -1)[..., None, :] * beams[..., :, None, :, :]).sum(-4)
    linear = jnp.moveaxis((rotated * (weights * centre)[..., None, :, :]).sum(-2), -1, -2)
    direction = jnp.moveaxis(maximiser(eigenvalues * radius[..., None], linear), -1, -2)
    return (rotated * direction[..., None, :]).sum(-3) * radius[..., None, :]


def _foreign_errors(network: Network, power: PerUser) -> Errors:
    """The worst errors towards other stations. Users who hear the same beams share a decomposition."""
    links, interference = network.links, network.interference_set
    assert links is not None and interference is not None
    stations, _, parts, lanes = links.beams.shape
    users = parts // 2
    centre = links.centre.reshape(stations, users, stations, parts, lanes)
    radius = links.radius.reshape(stations, users, stations, lanes)

    def hearing(heard: np.ndarray) -> Array:
        load = _for_all_parts(jnp.where(heard[:, None, :, None], power.reshape(stations, users, lanes), 0), links)
        return _best_on_sphere(links.beams, load, centre, radius)

    # A user hears all of a station's beams, or all but the one on its own pilot.
    skips_one = interference.same_group(stations) & (interference.name != "all")
    errors = hearing(~np.eye(users, dtype=bool) if skips_one.all() else np.ones((1, users), bool))
    if not skips_one.all() and (skips_one & ~np.eye(stations, dtype=bool)).any():
        errors = jnp.where(skips_one[:, None, :, None, None], hearing(~np.eye(users, dtype=bool)), errors)
    return errors.reshape(links.centre.shape)


def _certified(view: _View, beams: Array, errors: Errors) -> Array:
    """Whether a stationary error is the global worst: its multiplier must top the curvature."""
    weights, _ = _weights(view, errors)
    radius2 = jnp.where(view.radius > 0, view.radius, 1) ** 2
    multiplier = (weights * (view.centre + errors) * errors).sum(2) / radius2
    margin = multiplier[..., None, None] * jnp.eye(beams.shape[-3], dtype=errors.dtype)
    factor = jax.lax.linalg.cholesky(margin - _curvature(beams, weights), symmetrize_input=False)
    return jnp.isfinite(factor[..., -1, -1]) | (view.radius == 0)


def _own_errors(view: _View, beams: Array, heard: Array) -> Errors:
    """The worst errors towards the users' own stations: by ascent, and by Dinkelbach where that fails."""
    eps = jnp.finfo(view.centre.dtype).eps
    live = heard[:, None]

    def climb(state: tuple) -> tuple:
        errors, _, count = state
        moved = _ascend(view, errors)
        return moved, (((moved - errors) ** 2).sum(2) > 256 * eps * view.radius**2) & live, count + 1

    signal = view.mine * view.centre
    against = -(view.gram * signal[:, :, None]).sum(3) * (view.radius * _unless_zero((signal**2).sum(2)))[:, :, None]
    errors, moving, _ = while_in_blocks(
        lambda state: state[1].any() & (state[2] < _MOST_ASCENT_STEPS), climb, (against, live, 0), block=12
    )

    unsure = live & (moving | ~_certified(view, beams, errors))

    # Few links are left, so each becomes a row of its own.
    def as_rows(x: Array) -> Array:
        return jnp.moveaxis(jnp.broadcast_to(x, (*x.shape[:-1], errors.shape[-1])), -1, 0).reshape(
            -1, 1, *x.shape[1:-1]
        )

    inputs = jax.tree.map(as_rows, (view, beams, errors))
    rows = masked_map(_dinkelbach, inputs, inputs[2], as_rows(unsure).ravel(), Workload(len(errors), Cost.SINGLE_LINKS))
    return jnp.moveaxis(rows.reshape(-1, *errors.shape[:-1]), 0, -1)


def _dinkelbach(view: _View, beams: Array, errors: Errors) -> Errors:
    def improve(state: tuple) -> tuple:
        errors, rising, count = state
        weights, ratio = _weights(view, errors)
        better = _best_on_sphere(beams, weights, view.centre, view.radius)
        rise = _weights(view, better)[1] / ratio - 1
        return (
            jnp.where(rising[:, :, None], better, errors),
            rising & (rise > jnp.finfo(rise.dtype).eps ** 0.5),
            count + 1,
        )

    state = (errors, jnp.ones(view.radius.shape, bool), 0)
    return while_in_blocks(lambda s: s[1].any() & (s[2] < _MOST_DINKELBACH_STEPS), improve, state, block=3)[0]


def worst_errors(network: Network, power: PerUser) -> Errors | None:
    """The globally worst errors for these powers; None unless the bound is exact."""
    if network.links is None:
        return None
    foreign = _foreign_errors(network, power)
    whole = _view(network, power, foreign)
    user, home = np.arange(len(power)), np.array(network.cells.index)
    centre, radius, load, mine = (x[user, home][:, None] for x in (*whole[:2], *whole[3:5]))
    view = _View(centre, radius, network.links.gram[home][:, None], load, mine, whole.outside)
    own = _own_errors(view, network.links.beams[home][:, None], network.heard)
    return jnp.where(network.cells.members.T[:, :, None, None], own, foreign)


@jax.custom_jvp
def differentiable(network: Network, power: PerUser, errors: Errors) -> Errors:
    """The worst `errors` unchanged, with their derivative in the network and the powers attached."""
    return errors


@differentiable.defjvp
@tracing()
def _errors_jvp(primals: tuple, tangents: tuple) -> tuple[Errors, Errors]:
    """Differentiate the fixed point y = ascend(y), link by link."""
    network, power, errors = primals
    parts = errors.shape[2]
    view = _view(network, power, errors)
    basis = jnp.eye(parts, dtype=errors.dtype)

    def column(direction: Array) -> Array:
        return jax.jvp(lambda y: _ascend(view, y), (errors,), (jnp.broadcast_to(direction[:, None], errors.shape),))[1]

    jacobian = jax.vmap(column, out_axes=-1)(basis).swapaxes(2, 3)
    # The ridge settles errors whose phase is free, which changes no gain.
    inverse = jnp.moveaxis(jnp.linalg.inv(basis * (1 + 1e3 * jnp.finfo(errors.dtype).eps) - jacobian), 2, -1)

    def respond(others: Errors) -> Errors:
        moved = jax.jvp(lambda n, p, y: _ascend(_view(n, p, y), errors), primals, (*tangents[:2], others))[1]
        return (inverse * moved[:, :, None]).sum(3)

    # The own link feels the other links through the interference; they feel nothing back.
    return errors, respond(respond(jnp.zeros_like(errors)))
