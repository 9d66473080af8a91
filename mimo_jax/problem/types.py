"""The public types: an allocation problem and its solution."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, NotRequired, TypeAlias, TypedDict, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from mimo_jax.backend.chunks import extremes
from mimo_jax.backend.context import eagerly, is_traced
from mimo_jax.backend.devices import is_on_card
from mimo_jax.core.choices import (
    BoundName,
    CellFreePrecoderName,
    InterferenceName,
    LinkName,
    PrecoderName,
    ProcessingName,
)
from mimo_jax.core.errors import InputError, refuse_where
from mimo_jax.phy import from_arrays
from mimo_jax.phy.cell_free import from_arrays as cell_free
from mimo_jax.phy.cell_free.clusters import Clusters
from mimo_jax.phy.uncertainty import UncertaintySet
from mimo_jax.problem.batches import Batched

Array: TypeAlias = np.ndarray | jax.Array
"""NumPy's from an eager call, and JAX's under a transformation or on a GPU."""
ArrayLike: TypeAlias = complex | np.number | Sequence | Array

# The axes of each numeric field that follow the batch axes.
AXES = {
    "gain": ("receiver", "stream"),
    "noise": ("receiver",),
    "max_power": ("cell",),
    "min_rate": ("receiver",),
    "weight": ("receiver",),
    "self_interference": ("receiver",),
    "circuit_power": (),
    "bandwidth": (),
    "snr_gap": (),
    "amplifier_efficiency": (),
    "traffic_power": (),
}
_OPTIONAL_AXES = {"beta": ("bs", "cell", "user"), "constraint_matrix": ("constraint", "stream")}
_CHILDREN = (*AXES, "beta", "uncertainty_set", "constraint_matrix", "clusters")
_UNDER_BOUND = "under bound = {}, where rates follow from the channels themselves"


class _SharedFields(TypedDict):
    noise: ArrayLike
    max_power: ArrayLike
    min_rate: NotRequired[ArrayLike]
    weight: NotRequired[ArrayLike]
    circuit_power: NotRequired[ArrayLike]
    bandwidth: NotRequired[ArrayLike]
    snr_gap: NotRequired[ArrayLike]
    amplifier_efficiency: NotRequired[ArrayLike]
    traffic_power: NotRequired[ArrayLike]
    beta: NotRequired[ArrayLike]
    constraint_matrix: NotRequired[ArrayLike]


class Fields(_SharedFields):
    """The arguments of `Problem` that channels do not decide."""

    self_interference: NotRequired[ArrayLike]


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, init=False)
class Problem(Batched):
    """A batch of power allocation problems, in SI units.

    Stream j carries the power p[j] to user j. User i then has

        SINR = snr_gap · gain[i, i] · p[i] / (Σ_{j≠i} gain[i, j] · p[j] + self_interference[i] · p[i] + noise[i])
        rate = bandwidth · log2(1 + SINR)

    Each rate must reach `min_rate` (the QoS constraints), and each cell's powers may sum to at most `max_power`. With a
    `constraint_matrix` A in place of cells, the limits are A·p ≤ `max_power`. The network consumes
    Σp / amplifier_efficiency + circuit_power + traffic_power · (sum rate).

    Every argument may be a number, a list or an array, and is broadcast to the batch shape, which is written `...`.
    Shapes are checked here, and values when the problem is solved. A problem is a JAX pytree, and is
    indexed along its batch axes like an array.

    `dataclasses.replace` changes a field. A problem that was drawn or made from channels forgets them when its `gain`
    is replaced. Under `bound = exact` its rates come from those channels, so `gain` and `cell` cannot be replaced.
    Nor can `gain` under `quantile`. Under both it holds conservative gains, from which the solvers start.

    Raises:
        InputError: if an argument is not numeric, or its shape does not fit.

    Examples:
        >>> problem = Problem(gain=[[1, 0.1], [0.2, 2]], noise=[[0.01], [0.1], [1]], max_power=1)
        >>> problem.gain.shape
        (3, 2, 2)
        >>> problem[1:].batch_shape
        (2,)
    """

    gain: Float[Array, "... receiver stream"]
    """[..., receiver, stream]: the power gain from each stream to each user."""
    noise: Float[Array, "... receiver"]
    """[..., receiver]: the noise power, in W."""
    max_power: Float[Array, "... _cell"]
    """[..., cell]: each cell's budget, in W, in the order of the cells' labels. Or the limit of each constraint."""
    cell: tuple[int, ...] | None
    """One whole-numbered label for each user, the same for the whole batch. By default each link is its own cell.

    It is None in a problem that has a `constraint_matrix`.
    """
    constraint_matrix: Float[Array, "... _constraint stream"] | None
    """[..., constraint, stream]: A ≥ 0 of the limits A·p ≤ `max_power`. Each stream needs a row that limits it."""
    min_rate: Float[Array, "... receiver"]
    """[..., receiver]: the rate that each user must get, in bit/s."""
    weight: Float[Array, "... receiver"]
    """[..., receiver]: the weight of each user in the objective."""
    self_interference: Float[Array, "... receiver"]
    """[..., receiver]: the gain by which a stream disturbs its own user, as under the hardening bound."""
    circuit_power: Float[Array, "..."]
    """[...]: the whole network's, in W. The efficiency needs one above 0."""
    bandwidth: Float[Array, "..."]
    """[...]: in Hz. With the default of 1, rates are in bit/s/Hz."""
    snr_gap: Float[Array, "..."]
    """[...]: the factor on the SINR by which a practical code falls short of capacity."""
    amplifier_efficiency: Float[Array, "..."]
    """[...]: radiated over consumed power."""
    traffic_power: Float[Array, "..."]
    """[...]: the energy for coding and backhaul, in J/bit."""
    beta: Float[Array, "... _bs _cell _user"] | None
    """[..., bs, cell, user]: large-scale gains, for a user's solver to read. No rate depends on them."""
    uncertainty_set: UncertaintySet | None = dataclasses.field(repr=False)
    _gain_of_channels: Array | None = dataclasses.field(repr=False)
    """The `gain` that came with `uncertainty_set`, by which `dataclasses.replace` is seen to have changed it."""
    clusters: Clusters | None = dataclasses.field(repr=False)

    def __init__(
        self,
        *,
        gain: ArrayLike,
        noise: ArrayLike,
        max_power: ArrayLike,
        cell: ArrayLike | None = None,
        min_rate: ArrayLike = 0.0,
        weight: ArrayLike = 1.0,
        self_interference: ArrayLike = 0.0,
        circuit_power: ArrayLike = 0.0,
        bandwidth: ArrayLike = 1.0,
        snr_gap: ArrayLike = 1.0,
        amplifier_efficiency: ArrayLike = 1.0,
        traffic_power: ArrayLike = 0.0,
        beta: ArrayLike | None = None,
        constraint_matrix: ArrayLike | None = None,
        uncertainty_set: UncertaintySet | None = None,
        _gain_of_channels: Array | None = None,
        clusters: Clusters | None = None,
    ) -> None:
        given = {name: value for name, value in locals().items() if name in AXES}
        if uncertainty_set is not None and _gain_of_channels is not None and not _same(gain, _gain_of_channels):
            if uncertainty_set.decides_rates:
                under = _UNDER_BOUND.format(uncertainty_set.bound)
                raise InputError(f"gain cannot be replaced {under}; change the channels and use Problem.from_channels")
            uncertainty_set = None  # the channels no longer describe this problem
        traced = is_traced(given, beta, constraint_matrix, uncertainty_set, clusters)
        values = {name: real_array(name, given[name], traced) for name in AXES}
        shape = values["gain"].shape
        if len(shape) < 2 or shape[-1] != shape[-2] or shape[-1] == 0:
            raise InputError(f"gain must have shape [..., receiver, stream] with equal sizes, not {shape}")
        labels = _labels(cell, shape[-1]) if constraint_matrix is None else None
        vars(self).update(cell=labels, beta=None, constraint_matrix=None, uncertainty_set=uncertainty_set)
        if labels and is_exact(self) and tuple(np.unique(labels, return_inverse=True)[1]) != stations_of(self):
            under = _UNDER_BOUND.format("exact")
            raise InputError(f"cell cannot be replaced {under}, and each station has its own users and budget")
        sizes = {"receiver": shape[-1], "stream": shape[-1], "cell": len(set(labels or ()))}
        tails = {name: tuple(sizes[axis] for axis in axes) for name, axes in AXES.items()}
        if constraint_matrix is not None:
            values["constraint_matrix"] = matrix = _constraint_matrix(constraint_matrix, cell, shape[-1], traced)
            tails |= {"constraint_matrix": matrix.shape[-2:], "max_power": matrix.shape[-2:-1]}
        if beta is not None:
            values["beta"] = real_array("beta", beta, traced)
            tails["beta"] = _beta_axes(values["beta"].shape, sizes["cell"], shape[-1])
        batch: tuple[int, ...] = ()
        for name, value in values.items():
            axes = ("constraint",) if name == "max_power" and not labels else (AXES | _OPTIONAL_AXES)[name]
            batch = _widened(batch, name, value.shape, axes, tails[name])
        vars(self).update({name: broadcast(value, batch + tails[name]) for name, value in values.items()})
        vars(self).update(_gain_of_channels=self.gain, clusters=None)
        if uncertainty_set is not None:
            vars(self).update(uncertainty_set=_spread(uncertainty_set, uncertainty_set.radius.ndim - 3, batch))
        if clusters is not None:
            vars(self).update(clusters=_spread(clusters, clusters.serves.ndim - 2, batch))

    @property
    def serves(self) -> Array | None:
        """[..., ap, user]: 1 where an access point serves a user. It is None unless the network is cell-free."""
        return None if self.clusters is None else self.clusters.serves

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The sizes of the batch axes, written `...` in the fields' shapes."""
        return self.gain.shape[:-2]

    @classmethod
    def from_channels(
        cls,
        estimate: ArrayLike,
        error_bound: ArrayLike = 0.0,
        *,
        precoder: PrecoderName | None = None,
        beams: ArrayLike | None = None,
        bound: BoundName = "triangle",
        interference: InterferenceName = "all",
        regularization: ArrayLike | None = None,
        error_covariance: ArrayLike | None = None,
        error_variance: ArrayLike | None = None,
        outage: ArrayLike | None = None,
        link: LinkName = "downlink",
        **fields: Unpack[Fields],
    ) -> "Problem":
        """Return the problem for channel estimates ĥ whose errors Δ lie in balls, ‖Δ‖² ≤ r².

        A user receives wᴴ(ĥ + Δ) from a beam w of length 1. `bound` says how the balls enter the gains: `triangle`
        takes (|wᴴĥ| ∓ r)² for the own and the interfering ones, and `exact` each user's true worst case. `quantile`
        takes Gaussian errors in place of the balls, and gives the rate that holds with the probability 1 − `outage`.

        Args:
            estimate: complex, [..., bs, cell, user, antenna]: from each station to each user.
            error_bound: r², broadcast to [..., bs, cell, user].
            precoder: how beams are made from the estimates, by default `mr`. A trial whose users `zf` cannot
                separate gets a warning, and will be `INVALID`.
            beams: [..., bs, user, antenna], in place of a precoder. They are scaled to length 1.
            bound: `none` ignores the balls, and `paper` is no guarantee.
            interference: which streams disturb a user. The k-th users of all cells share a pilot.
            regularization: the noise power over the pilot power, for `rzf` and `m-mmse`. On the uplink it may be
                left out: the combiners are then those for `noise`, with every user at its `max_power`.
            error_covariance: [..., bs, cell, user, antenna, antenna]: E ΔΔᴴ, for `m-mmse`, `quantile` and
                `outage_probability`. The last two take the errors of different links to be independent.
            error_variance: [..., bs, cell, user], in place of a covariance that is this multiple of the identity.
            outage: [...], for `quantile`: the probability with which a user may miss its rate. By default 0.01.
            link: on the `uplink` the beams are combiners, a station receives wᴴ(ĥ + Δ) from each user, and `max_power`
                is each user's, as [..., stream].
            **fields: `noise`, `max_power` and any other argument of `Problem` but `gain` and `cell`.
        """
        design = from_arrays.Design(precoder, beams, regularization, error_covariance, link, *_link_budget(fields))
        design = design._replace(error_variance=error_variance)
        gain, balls = from_arrays.with_balls(estimate, error_bound, design, bound, interference, outage)
        return cls(gain=gain, cell=_cells_of(balls.radius.shape[-2:], link, fields), uncertainty_set=balls, **fields)

    @classmethod
    def from_realizations(
        cls,
        estimate: ArrayLike,
        channel: ArrayLike,
        *,
        precoder: PrecoderName | None = None,
        beams: ArrayLike | None = None,
        interference: InterferenceName = "all",
        regularization: ArrayLike | None = None,
        error_covariance: ArrayLike | None = None,
        link: LinkName = "downlink",
        **fields: Unpack[_SharedFields],
    ) -> "Problem":
        """Return the problem of the hardening bound, with its means taken over the given fading draws.

        A user's own gain is |E wᴴh|², its self-interference the variance of wᴴh, and each other gain E|wᴴh|²
        (Björnson, Hoydis and Sanguinetti, "Massive MIMO Networks", 2017, chapter 4).

        Args:
            estimate: complex, [..., draw, bs, cell, user, antenna]. Beams are made from these.
            channel: the true channels h, in the same shape.
            precoder: as for `from_channels`.
            beams: [..., draw, bs, user, antenna], in place of a precoder.
            interference: as for `from_channels`.
            regularization: as for `from_channels`.
            error_covariance: as for `from_channels`, with no draw axis.
            link: as for `from_channels`. On the uplink this is the use-and-then-forget bound.
            **fields: `noise`, `max_power` and any other argument of `Problem` but `gain`, `cell` and
                `self_interference`.
        """
        design = from_arrays.Design(precoder, beams, regularization, error_covariance, link, *_link_budget(fields))
        gain, variance, grid = from_arrays.hardened(estimate, channel, design, interference)
        return cls(gain=gain, self_interference=variance, cell=_cells_of(grid, link, fields), **fields)

    @classmethod
    def from_cell_free(
        cls,
        estimate: ArrayLike,
        channel: ArrayLike,
        serves: ArrayLike,
        *,
        link: LinkName = "downlink",
        processing: ProcessingName = "centralized",
        precoder: CellFreePrecoderName = "p-mmse",
        regularization: ArrayLike | None = None,
        error_covariance: ArrayLike | None = None,
        fractional_exponent: float | Literal["auto"] = "auto",
        **fields: Unpack[_SharedFields],
    ) -> "Problem":
        """Return the use-and-then-forget problem of a cell-free network, with its means taken over the given draws.

        On the downlink `max_power` is each access point's, as [..., ap], and `constraint_matrix` holds the share of
        each stream that each access point sends. On the uplink `max_power` is each user's, as [..., user].

        Args:
            estimate: complex, [..., draw, ap, user, antenna]. Beams are made from these.
            channel: the true channels, in the same shape.
            serves: 1 where an access point serves a user and 0 elsewhere, broadcast to [..., ap, user].
            link: `downlink` or `uplink`.
            processing: under `distributed`, each access point makes its beams from its own estimates.
            precoder: how the beams are made.
            regularization: the noise power over the uplink power for which the beams are made, broadcast to
                [..., user]. On the uplink it is `noise`/`max_power` by default, and `mr` on the downlink needs none.
            error_covariance: [..., ap, user, antenna, antenna], for `p-mmse` and `m-mmse`. By default 0.
            fractional_exponent: on a distributed downlink, the υ that shares each stream among its access points.
            **fields: `noise`, `max_power` and any other argument of `Problem` that channels do not decide. `beta` is
                [..., ap, user] here, and by default the mean of |channel|² over the draws and the antennas.
        """
        design = cell_free.Design(link, processing, precoder, regularization, error_covariance, fractional_exponent)
        return cls(**cell_free.fields_of(estimate, channel, serves, design, fields))


def _unknown() -> Any:
    return dataclasses.field(default_factory=lambda: np.array(np.nan))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Solution(Batched):
    """Powers and what they achieve, for each problem of a batch. Values are NaN where there are no powers.

    It is a JAX pytree, and is indexed along its batch axes like an array.
    """

    power: Float[Array, "... receiver"]
    """[..., receiver], in W."""
    rate: Float[Array, "... receiver"]
    """[..., receiver], in bit/s: the design rate, which `triangle`, `exact` and `quantile` guarantee."""
    sum_rate: Float[Array, "..."]
    """Σ weight·rate, in bit/s."""
    energy_efficiency: Float[Array, "..."]
    """The sum rate over the consumed power, in bit/J."""
    status: Int[Array, "..."]
    """A `Status`, which says how far to trust the rest."""
    iterations: Int[Array, "..."]
    """Of the start that was kept, those of the fallback included."""
    kkt_residual: Float[Array, "..."]
    """The largest relative violation of the optimality conditions. NaN where no optimum was sought or found."""
    floor_scale: Float[Array, "..."]
    """The factor on the minimum rates: 1 unless the problem was relaxed."""
    objective_value: Float[Array, "..."] = _unknown()
    """The objective that was asked for, at these powers, in SI units. For `min-power` it is the total power."""
    sinr: Float[Array, "... receiver"] = _unknown()
    """[..., receiver]: the design SINR, with `snr_gap` in it, so that rate = bandwidth · log2(1 + sinr)."""
    consumed_power: Float[Array, "..."] = _unknown()
    """Σp / amplifier_efficiency + circuit_power + traffic_power · (sum rate), in W."""
    violation: Float[Array, "..."] = _unknown()
    """Σ (1 − rate/min_rate)⁺ + Σ (A·p/max_power − 1)⁺: 0 for feasible powers, and differentiable, for a penalty.

    Power beyond a budget of 0 counts in W. A `RELAXED` or `PARTIAL` problem is measured against what was kept of it.
    """
    admitted: Bool[Array, "... receiver"] = dataclasses.field(default_factory=lambda: np.array(True))
    """[..., receiver]: false for the users whom `when_infeasible="admit"` left out, and where there are no powers."""
    upper_bound: Float[Array, "..."] = _unknown()
    """With `certify`, a proved bound on the global optimum, in the units of `objective_value`. Otherwise NaN."""

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The sizes of the batch axes."""
        return np.shape(self.status)


def cell_by_cell(cells: int, users: int) -> tuple[int, ...]:
    """Return the labels of equal cells whose users are consecutive."""
    return tuple(user // users for user in range(cells * users))


def _cells_of(grid: tuple[int, ...], link: str, fields: Mapping[str, Any]) -> tuple[int, ...] | None:
    """The labels for channels of [cell, user]. Users on the uplink, and a constraint matrix, need none."""
    return cell_by_cell(*grid) if link == "downlink" and fields.get("constraint_matrix") is None else None


def _link_budget(fields: Mapping[str, Any]) -> tuple[Any, Any]:
    """The noise and, where it is each user's own, the largest power."""
    return fields.get("noise"), fields.get("max_power") if fields.get("constraint_matrix") is None else None


def stations_of(problem: Problem) -> tuple[int, ...]:
    """The station that serves each user of a problem that knows its channels, whatever its `cell` says of budgets."""
    assert problem.uncertainty_set is not None
    return cell_by_cell(*problem.uncertainty_set.radius.shape[-2:])


def _same(new: Any, old: Any) -> bool:
    """Whether `new` is known to be `old`, or copies of it along further batch axes."""
    if new is old or is_traced(new, old):
        return new is old
    try:
        new = np.asarray(real_array("gain", new))
        return np.array_equal(new, np.broadcast_to(old, new.shape), equal_nan=True)
    except ValueError:
        return False


def is_exact(problem: Problem) -> bool:
    return problem.uncertainty_set is not None and problem.uncertainty_set.exact


def replace_unchecked(problem: Problem, **fields: Any) -> Problem:
    """`dataclasses.replace` for fields that already have their full shapes: no checks, no conversion."""
    return _unflatten(
        fields.get("cell", problem.cell), [fields.get(name, getattr(problem, name)) for name in _CHILDREN]
    )


def flattened(problem: Problem) -> tuple[Problem, Callable[[Any], Any]]:
    """The problem with one batch axis, and the function that gives results the batch shape back."""
    batch = problem.batch_shape
    flat = jax.tree.map(lambda x: x.reshape(math.prod(batch), *x.shape[len(batch) :]), problem)
    return flat, lambda tree: jax.tree.map(lambda x: x.reshape(batch + x.shape[1:])[()], tree)


def broadcast(array: Any, shape: tuple[int, ...]) -> Any:
    """`broadcast_to`, which leaves an array where it lies and in its precision."""
    if not is_on_card(array):
        return (jnp if isinstance(array, jax.Array) else np).broadcast_to(array, shape)
    with eagerly():
        return jnp.broadcast_to(array, shape)


def _spread(tree: Any, own_axes: int, batch: tuple[int, ...]) -> Any:
    """A pytree that has `own_axes` batch axes, broadcast to the batch."""
    return jax.tree.map(lambda x: broadcast(x, batch + x.shape[own_axes:]), tree)


def real_array(name: str, value: Any, traced: bool = False) -> Any:
    """`value` as real numbers: JAX's under tracing, as they are on a GPU, and otherwise NumPy's in float64."""
    stays = is_on_card(value) and not traced
    try:
        array = value if stays else (jnp if traced else np).asarray(value)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a number or a rectangular array of numbers") from None
    if array.dtype.kind == "c":
        raise InputError(f"{name} is complex, but must be real; Problem.from_channels takes channel vectors")
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} must be a number or an array of numbers in SI units, not {value!r:.60}")
    return array if stays else array.astype(float, copy=False)


def _labels(cell: Any, users: int) -> tuple[int, ...]:
    if cell is None:
        return tuple(range(users))
    if is_traced(cell):
        raise InputError("cell fixes array shapes, so it cannot be traced: pass a list or a NumPy array")
    labels = np.asarray(real_array("cell", cell))
    if labels.shape != (users,):
        raise InputError(f"cell must list one label for each of the {users} users, not shape {labels.shape}")
    if not np.all(np.isfinite(labels) & (labels == np.round(labels)) & (labels >= 0)):
        raise InputError("cell must hold whole numbers from 0 up")
    return tuple(int(label) for label in labels)


def _constraint_matrix(given: Any, cell: Any, users: int, traced: bool) -> Any:
    if cell is not None:
        raise InputError(
            "give either cell or constraint_matrix, not both: the matrix states all limits (use cell=None)"
        )
    matrix = real_array("constraint_matrix", given, traced)
    if matrix.ndim < 2 or matrix.shape[-1] != users or not matrix.shape[-2]:
        raise InputError(
            f"constraint_matrix must have shape [..., constraint, stream] with {users} streams, not {matrix.shape}"
        )
    if not traced:
        check_constraint_matrix(matrix)
    return matrix


def check_constraint_matrix(matrix: Any) -> None:
    """Refuse a negative entry, and a stream that no row limits."""
    if not matrix.size:
        return
    least, largest = extremes(matrix)
    if not (least >= 0 and largest < np.inf):
        matrix = np.asarray(matrix)
        refuse_where(~((matrix >= 0) & (matrix < np.inf)), "constraint_matrix", matrix, "finite and at least 0")
    with eagerly():
        tightest = matrix.max(-2)
    if extremes(tightest)[0] == 0:
        *trial, stream = np.argwhere(np.asarray(tightest) == 0)[0].tolist()
        raise InputError(
            f"no row of constraint_matrix{trial or ''} limits stream {stream}: every column needs an entry above 0"
        )


def _beta_axes(shape: tuple[int, ...], cells: int, users: int) -> tuple[int, ...]:
    """The sizes of [bs, cell, user]. On the uplink and in a cell-free network, the budgets do not tell them."""
    by_budgets = (cells, cells, users // cells) if cells else (1, 1, users)
    if cells in (0, 1, users) and len(shape) >= 3 and shape[-2] * shape[-1] == users and shape[-3:-1] != (1, cells):
        return shape[-3:]
    return by_budgets


def _widened(batch: tuple[int, ...], name: str, shape: tuple[int, ...], axes: tuple[str, ...], tail: tuple) -> tuple:
    """The batch shape once a field of this shape has joined."""
    try:
        full = np.broadcast_shapes(shape, batch + tail)
        if full[len(full) - len(tail) :] == tail:
            return full[: len(full) - len(tail)]
    except ValueError:
        pass
    raise InputError(f"{name} has shape {shape}, which does not fit [{', '.join(('...', *axes))}] = {batch + tail}")


def _flatten(problem: Problem) -> tuple[list[tuple[Any, Any]], Any]:
    return [(jax.tree_util.GetAttrKey(name), getattr(problem, name)) for name in _CHILDREN], problem.cell


def _unflatten(cell: Any, children: Any) -> Problem:
    # JAX rebuilds pytrees around placeholders, so nothing may be checked here.
    problem = object.__new__(Problem)
    vars(problem).update(zip(_CHILDREN, children, strict=True), cell=cell)
    vars(problem).update(_gain_of_channels=problem.gain)
    return problem


jax.tree_util.register_pytree_with_keys(Problem, _flatten, _unflatten)
