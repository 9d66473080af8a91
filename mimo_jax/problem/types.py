"""The public types: an allocation problem and its solution."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mimo_jax.backend.context import eagerly, is_traced
from mimo_jax.backend.devices import is_on_card
from mimo_jax.core.errors import InputError
from mimo_jax.phy import from_arrays
from mimo_jax.phy.uncertainty import UncertaintySet
from mimo_jax.problem.constraints import Cells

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
_CHILDREN = (*AXES, "beta", "_uncertainty")
_UNDER_EXACT = "under bound = exact, where rates follow from the channels themselves"


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Problem:
    """A batch of power allocation problems, in SI units.

    With I = Σ_{j≠i} gain[i, j]·p[j] + self_interference·p + noise, user i gets
    rate = bandwidth·log2(1 + snr_gap·gain[i, i]·p[i] / I). Each rate must reach `min_rate`, and each
    cell's powers must sum to at most `max_power`. The network spends
    Σp / amplifier_efficiency + circuit_power + traffic_power·(sum rate).

    Every field is broadcast to the batch shape. Shapes are checked here, values when solving.

    `dataclasses.replace` changes a field. A problem that was drawn or made from channels forgets them when its `gain`
    is replaced. Under `bound = exact` its rates come from those channels, so `gain` and `cell` cannot be replaced.
    """

    gain: Any
    """[..., receiver, stream]: the power gain from each stream to each user."""
    noise: Any
    """A scalar or [..., receiver]."""
    max_power: Any
    """A scalar or [..., cell], cells in the order of their labels."""
    cell: Any = None
    """One integer label a user, the same for the whole batch. By default each link is its own cell."""
    min_rate: Any = 0.0
    weight: Any = 1.0
    self_interference: Any = 0.0
    circuit_power: Any = 0.0
    """The whole network's."""
    bandwidth: Any = 1.0
    snr_gap: Any = 1.0
    amplifier_efficiency: Any = 1.0
    traffic_power: Any = 0.0
    beta: Any = None
    """[..., bs, cell, user]: large-scale gains, for a user's solver to read."""
    _uncertainty: UncertaintySet | None = dataclasses.field(default=None, repr=False)
    _gain_of_channels: Any = dataclasses.field(default=None, repr=False)
    """The `gain` that came with the balls, by which `dataclasses.replace` is seen to have changed it."""

    def __post_init__(self) -> None:
        if (
            self._uncertainty is not None
            and self._gain_of_channels is not None
            and not _same(self.gain, self._gain_of_channels)
        ):
            if self._uncertainty.exact:
                raise InputError(
                    f"gain cannot be replaced {_UNDER_EXACT}; change the channels and use Problem.from_channels"
                )
            object.__setattr__(self, "_uncertainty", None)  # the channels no longer describe this problem
        traced = is_traced([getattr(self, name) for name in _CHILDREN])
        values = {name: real_array(name, getattr(self, name), traced) for name in AXES}
        shape = values["gain"].shape
        if len(shape) < 2 or shape[-1] != shape[-2] or shape[-1] == 0:
            raise InputError(f"gain must have shape [..., receiver, stream] with equal sizes, not {shape}")
        cell = _labels(self.cell, shape[-1])
        if is_exact(self) and Cells.from_labels(cell).index != stations_of(self):
            raise InputError(f"cell cannot be replaced {_UNDER_EXACT}, and each station has its own users and budget")
        sizes = {"receiver": shape[-1], "stream": shape[-1], "cell": len(set(cell))}
        tails = {name: tuple(sizes[axis] for axis in axes) for name, axes in AXES.items()}
        if self.beta is not None:
            values["beta"] = real_array("beta", self.beta, traced)
            tails["beta"] = (sizes["cell"], sizes["cell"], shape[-1] // sizes["cell"])
        batch: tuple[int, ...] = ()
        for name, value in values.items():
            batch = _widened(batch, name, value.shape, tails[name])
        for name, value in values.items():
            object.__setattr__(self, name, broadcast(value, batch + tails[name]))
        object.__setattr__(self, "cell", cell)
        object.__setattr__(self, "_gain_of_channels", self.gain)
        if self._uncertainty is not None:
            own_batch = self._uncertainty.radius.ndim - 3
            balls = jax.tree.map(lambda x: broadcast(x, batch + x.shape[own_batch:]), self._uncertainty)
            object.__setattr__(self, "_uncertainty", balls)

    @classmethod
    def from_channels(
        cls,
        estimate: Any,
        error_bound: Any = 0.0,
        *,
        precoder: str | None = None,
        beams: Any = None,
        bound: str = "triangle",
        interference: str = "all",
        regularization: Any = None,
        error_covariance: Any = None,
        **fields: Any,
    ) -> "Problem":
        """The problem for channel estimates with an error ball around each.

        Args:
            estimate: complex, [..., bs, cell, user, antenna].
            error_bound: r², broadcast to [..., bs, cell, user].
            precoder: `mr` (the default), `zf`, `rzf` or `m-mmse`.
            beams: [..., bs, user, antenna] in place of a precoder. They are scaled to length 1, and a
                user receives wᴴh.
            bound: `none`, `paper`, `triangle` or `exact`.
            interference: `all`, `other-pilots` or `inter-cell`.
            regularization: noise over pilot power, for `rzf` and `m-mmse`.
            error_covariance: [..., bs, cell, user, antenna, antenna], for `m-mmse`.
            fields: `noise`, `max_power` and any other field of `Problem` but `gain` and `cell`.
        """
        design = from_arrays.Design(precoder, beams, regularization, error_covariance)
        gain, balls = from_arrays.with_balls(estimate, error_bound, design, bound, interference)
        return cls(gain=gain, cell=cell_by_cell(*balls.radius.shape[-2:]), _uncertainty=balls, **fields)

    @classmethod
    def from_realizations(
        cls,
        estimate: Any,
        channel: Any,
        *,
        precoder: str | None = None,
        beams: Any = None,
        interference: str = "all",
        regularization: Any = None,
        error_covariance: Any = None,
        **fields: Any,
    ) -> "Problem":
        """The problem of the hardening bound, averaged over fading draws.

        `estimate` and the true `channel` are complex, [..., draw, bs, cell, user, antenna]. The other
        arguments are those of `from_channels`; `beams` has a draw axis, `error_covariance` has none.
        """
        design = from_arrays.Design(precoder, beams, regularization, error_covariance)
        gain, spread, grid = from_arrays.hardened(estimate, channel, design, interference)
        return cls(gain=gain, self_interference=spread, cell=cell_by_cell(*grid), **fields)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Solution:
    """Powers and what they achieve. Every field has the problem's batch shape."""

    power: Any
    """[..., receiver], W."""
    rate: Any
    """[..., receiver], bit/s."""
    sum_rate: Any
    """Σ weight·rate, bit/s."""
    energy_efficiency: Any
    """The sum rate over all the power spent, bit/J."""
    status: Any
    """A `Status` code."""
    iterations: Any
    kkt_residual: Any
    """NaN where no optimum was sought or found."""
    floor_scale: Any
    """The factor on the rate floors: 1 unless the problem was relaxed."""
    objective_value: Any = None
    """The objective that was asked for, at these powers, in SI units. For `min-power` it is the total power."""


def cell_by_cell(cells: int, users: int) -> tuple[int, ...]:
    return tuple(user // users for user in range(cells * users))


def cells_of(problem: Problem) -> Cells:
    return Cells.from_labels(problem.cell)


def stations_of(problem: Problem) -> tuple[int, ...]:
    """The station that serves each user of a problem that knows its channels, whatever its `cell` says of budgets."""
    assert problem._uncertainty is not None
    return cell_by_cell(*problem._uncertainty.radius.shape[-2:])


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
    return problem._uncertainty is not None and problem._uncertainty.exact


def changed(problem: Problem, **fields: Any) -> Problem:
    """`dataclasses.replace` for fields that already have their full shapes: no checks, no conversion."""
    return _unflatten(
        fields.get("cell", problem.cell), [fields.get(name, getattr(problem, name)) for name in _CHILDREN]
    )


def flattened(problem: Problem) -> tuple[Problem, Callable[[Any], Any]]:
    """The problem with one batch axis, and the function that gives results the batch shape back."""
    batch = problem.gain.shape[:-2]
    flat = jax.tree.map(lambda x: x.reshape(math.prod(batch), *x.shape[len(batch) :]), problem)
    return flat, lambda tree: jax.tree.map(lambda x: x.reshape(batch + x.shape[1:])[()], tree)


def broadcast(array: Any, shape: tuple[int, ...]) -> Any:
    """`broadcast_to`, which leaves an array where it lies and in its precision."""
    if not is_on_card(array):
        return (jnp if isinstance(array, jax.Array) else np).broadcast_to(array, shape)
    with eagerly():
        return jnp.broadcast_to(array, shape)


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


def _widened(batch: tuple[int, ...], name: str, shape: tuple[int, ...], tail: tuple[int, ...]) -> tuple:
    """The batch shape once a field of this shape has joined."""
    try:
        full = np.broadcast_shapes(shape, batch + tail)
        if full[len(full) - len(tail) :] == tail:
            return full[: len(full) - len(tail)]
    except ValueError:
        pass
    axes = ", ".join(("...", *AXES.get(name, ("bs", "cell", "user"))))
    raise InputError(f"{name} has shape {shape}, which does not fit [{axes}] = {batch + tail}")


def _flatten(problem: Problem) -> tuple[list[tuple[Any, Any]], Any]:
    return [(jax.tree_util.GetAttrKey(name), getattr(problem, name)) for name in _CHILDREN], problem.cell


def _unflatten(cell: Any, children: Any) -> Problem:
    # JAX rebuilds pytrees around placeholders, so nothing may be checked here.
    problem = object.__new__(Problem)
    vars(problem).update(zip(_CHILDREN, children, strict=True), cell=cell)
    vars(problem).update(_gain_of_channels=problem.gain)
    return problem


jax.tree_util.register_pytree_with_keys(Problem, _flatten, _unflatten)
