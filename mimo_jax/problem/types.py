"""A batch of power allocation problems, and the ways to make one from channel vectors."""

import dataclasses
import math
import operator
from collections.abc import Callable, Mapping
from types import EllipsisType
from typing import Any, Literal, NamedTuple, NotRequired, TypedDict, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from mimo_jax.backend.context import is_traced
from mimo_jax.core.choices import (
    BoundName,
    CellFreePrecoderName,
    ConventionName,
    InstantaneousPrecoderName,
    InterferenceName,
    LinkName,
    PowerControlName,
    PrecoderName,
    ProcessingName,
)
from mimo_jax.core.errors import InputError
from mimo_jax.phy import from_arrays
from mimo_jax.phy.cell_free import from_arrays as cell_free
from mimo_jax.phy.cell_free import large_scale
from mimo_jax.phy.cell_free.clusters import Clusters
from mimo_jax.phy.channels import Channels
from mimo_jax.phy.gains import UNKNOWN_TRUTH, ChannelGains, Truth
from mimo_jax.phy.rounding import Rounding, is_resolved
from mimo_jax.phy.uncertainty import UncertaintySet
from mimo_jax.problem.access_points import AccessPointCosts, add_access_point_costs
from mimo_jax.problem.batches import Batched
from mimo_jax.problem.beam_fields import free_beams, limit_antennas
from mimo_jax.problem.directions.base import Directions
from mimo_jax.problem.directions.links import add_links
from mimo_jax.problem.fields import (
    AXES,
    OPTIONAL_AXES,
    Array,
    ArrayLike,
    broadcast,
    broadcast_tree,
    check_constraint_matrix,
    infer_beta_axes,
    is_unchanged,
    read_constraint_matrix,
    read_labels,
    to_real_array,
    widen_batch,
)
from mimo_jax.problem.solution import Solution

__all__ = ["AXES", "UNKNOWN_TRUTH", "Array", "ArrayLike", "Problem", "Solution", "check_constraint_matrix"]

_CHILDREN = (*AXES, "beta", "uncertainty_set", "constraint_matrix", "clusters", "truth", "directions", "ap_costs")
_UNDER_BOUND = "under bound = {}, where rates follow from the channels themselves"


class _BudgetFields(TypedDict):
    noise: ArrayLike
    max_power: ArrayLike
    min_rate: NotRequired[ArrayLike]
    weight: NotRequired[ArrayLike]
    circuit_power: NotRequired[ArrayLike]
    bandwidth: NotRequired[ArrayLike]
    snr_gap: NotRequired[ArrayLike]
    amplifier_efficiency: NotRequired[ArrayLike]
    traffic_power: NotRequired[ArrayLike]
    data_share: NotRequired[ArrayLike]
    constraint_matrix: NotRequired[ArrayLike]


class _SharedFields(_BudgetFields):
    beta: NotRequired[ArrayLike]


class Fields(_SharedFields):
    """The arguments of `Problem` that channels do not decide."""

    self_interference: NotRequired[ArrayLike]


class _Original(NamedTuple):
    """The fields with which a problem was made, by which `dataclasses.replace` is seen to have changed them."""

    gain: Any
    self_interference: Any
    constraint_matrix: Any
    cell: Any


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, init=False)
class Problem(Batched):
    """A batch of power allocation problems, in SI units.

    Stream j carries the power p[j] to user j. User i then has

        SINR = snr_gap · gain[i, i] · p[i] / (Σ_{j≠i} gain[i, j] · p[j] + self_interference[i] · p[i] + noise[i])
        rate = bandwidth · log2(1 + SINR)

    Each rate must reach `min_rate` (the QoS constraints), and each cell's powers may sum to at most `max_power`. With a
    `constraint_matrix` A in place of cells, the limits are A·p ≤ `max_power`. The network consumes
    data_share · Σp / amplifier_efficiency + circuit_power + traffic_power · (sum rate). In a cell-free network, the
    fronthaul of each access point also takes energy for the rates of the users that it serves.

    Every argument may be a number, a list or an array, and is broadcast to the batch shape, which is written `...`.
    Shapes are checked here, and values when the problem is solved. A problem is a JAX pytree, and is
    indexed along its batch axes like an array.

    Where `gain` is only what the design assumes, the arguments `true_gain` and `true_self_interference` say what holds
    on the true channels. A drawn problem has them, and `on_true_channels` returns the problem that they describe.

    `dataclasses.replace` changes a field. A problem whose `gain` is replaced forgets its channels, and its true gains
    unless they are given again. Under `bound = exact` its rates come from the channels, so `gain` and `cell` cannot be
    replaced. Nor can `gain` under `quantile`. Under both it holds conservative gains, from which the solvers start.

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
    data_share: Float[Array, "..."]
    """[...]: the share of the time in which the powers are sent. It scales their energy, and no rate."""
    beta: Float[Array, "... _bs _cell _user"] | None
    """[..., bs, cell, user]: large-scale gains, for a user's solver to read. No rate depends on them."""
    uncertainty_set: UncertaintySet | None = dataclasses.field(repr=False)
    clusters: Clusters | None = dataclasses.field(repr=False)
    ap_costs: AccessPointCosts | None = dataclasses.field(repr=False)
    """In a cell-free network, what each access point's circuits and fronthaul take."""
    truth: Truth | None = dataclasses.field(repr=False)
    """The gains of the true channels, or `UNKNOWN_TRUTH`. It is None if `gain` is itself true."""
    directions: Directions | None = dataclasses.field(repr=False)
    """What is optimised together with the powers, if anything. `gain` is then that of the directions' start."""
    _original: _Original | None = dataclasses.field(repr=False)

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
        data_share: ArrayLike = 1.0,
        true_gain: ArrayLike | EllipsisType | None = ...,
        true_self_interference: ArrayLike | None = None,
        beta: ArrayLike | None = None,
        constraint_matrix: ArrayLike | None = None,
        uncertainty_set: UncertaintySet | None = None,
        clusters: Clusters | None = None,
        ap_costs: AccessPointCosts | None = None,
        truth: Truth | None = None,
        directions: Directions | None = None,
        _original: _Original | None = None,
    ) -> None:
        given = {name: value for name, value in locals().items() if name in AXES}
        if _original is not None:
            uncertainty_set, truth = _drop_outdated(_original, gain, self_interference, uncertainty_set, truth)
            directions = _keep_directions(
                directions, _original, _Original(gain, self_interference, constraint_matrix, cell)
            )
        if true_gain is not ...:
            truth = None if true_gain is None else (truth or UNKNOWN_TRUTH)._replace(gain=true_gain)
        if true_self_interference is not None:
            if truth is None or truth.gain is None:
                raise InputError("true_self_interference needs true_gain")
            truth = Truth(truth.gain, true_self_interference)
        traced = is_traced(given, beta, constraint_matrix, uncertainty_set, clusters, truth, directions, ap_costs)
        values = {name: to_real_array(name, given[name], traced) for name in AXES}
        shape = values["gain"].shape
        if len(shape) < 2 or shape[-1] != shape[-2] or shape[-1] == 0:
            raise InputError(f"gain must have shape [..., receiver, stream] with equal sizes, not {shape}")
        labels = read_labels(cell, shape[-1]) if constraint_matrix is None else None
        vars(self).update(cell=labels, beta=None, constraint_matrix=None, uncertainty_set=uncertainty_set)
        if labels and is_exact(self) and tuple(np.unique(labels, return_inverse=True)[1]) != list_stations(self):
            under = _UNDER_BOUND.format("exact")
            raise InputError(f"cell cannot be replaced {under}, and each station has its own users and budget")
        sizes = {"receiver": shape[-1], "stream": shape[-1], "cell": len(set(labels or ()))}
        tails = {name: tuple(sizes[axis] for axis in axes) for name, axes in AXES.items()}
        if constraint_matrix is not None:
            values["constraint_matrix"] = matrix = read_constraint_matrix(constraint_matrix, cell, shape[-1], traced)
            tails |= {"constraint_matrix": matrix.shape[-2:], "max_power": matrix.shape[-2:-1]}
        if beta is not None:
            values["beta"] = to_real_array("beta", beta, traced)
            tails["beta"] = infer_beta_axes(values["beta"].shape, sizes["cell"], shape[-1])
        for name, value in zip(Truth._fields, truth or UNKNOWN_TRUTH, strict=True):
            if value is not None:
                values[f"true_{name}"], tails[f"true_{name}"] = (
                    to_real_array(f"true_{name}", value, traced),
                    tails[name],
                )
        batch: tuple[int, ...] = () if ap_costs is None else ap_costs.circuit_power.shape[:-1]
        for name, value in values.items():
            axes = ("constraint",) if name == "max_power" and not labels else (AXES | OPTIONAL_AXES)[name]
            batch = widen_batch(batch, name, value.shape, axes, tails[name])
        values = {name: broadcast(value, batch + tails[name]) for name, value in values.items()}
        if truth is not None:
            truth = Truth(values.pop("true_gain", None), values.pop("true_self_interference", None))
        original = _Original(values["gain"], values["self_interference"], values.get("constraint_matrix"), labels)
        vars(self).update(values, truth=truth, clusters=None, directions=None, ap_costs=None, _original=original)
        vars(self).update(_has_checked_shapes=not traced)
        if directions is not None:
            vars(self).update(directions=broadcast_tree(directions, len(directions.batch_shape), batch))
        if uncertainty_set is not None:
            vars(self).update(uncertainty_set=broadcast_tree(uncertainty_set, uncertainty_set.radius.ndim - 3, batch))
        if clusters is not None:
            vars(self).update(clusters=broadcast_tree(clusters, clusters.serves.ndim - 2, batch))
        if ap_costs is not None:
            vars(self).update(ap_costs=broadcast_tree(ap_costs, ap_costs.circuit_power.ndim - 1, batch))

    @property
    def true_gain(self) -> Array | None:
        """[..., receiver, stream]: the gains on the true channels, if the problem holds them apart from `gain`."""
        return None if self.truth is None else self.truth.gain

    @property
    def true_self_interference(self) -> Array | None:
        """[..., receiver]: the self-interference on the true channels, if it differs from `self_interference`."""
        return None if self.truth is None else self.truth.self_interference

    def on_true_channels(self) -> "Problem | None":
        """Return the problem on the true channels, with every stream interfering, or None if they are unknown.

        Evaluating powers on it gives the rates that they deliver. A problem of plain gains is its own truth.

        Examples:
            >>> problem = Problem(gain=[[1.0]], true_gain=[[0.8]], noise=1, max_power=1)
            >>> problem.on_true_channels().gain
            array([[0.8]])
        """
        if self.truth is None:
            return self if self.uncertainty_set is None else None
        if self.truth.gain is None:
            return None
        known = {name: value for name, value in self.truth._asdict().items() if value is not None}
        directions = self.directions and self.directions.on_true_channels()
        return replace_unchecked(self, **known, uncertainty_set=None, truth=None, directions=directions)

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
        error_bound: ArrayLike | None = None,
        *,
        channel: ArrayLike | None = None,
        precoder: InstantaneousPrecoderName | None = None,
        beams: ArrayLike | None = None,
        bound: BoundName | Literal["auto"] = "auto",
        interference: InterferenceName = "all",
        regularization: ArrayLike | None = None,
        error_covariance: ArrayLike | None = None,
        error_variance: ArrayLike | None = None,
        outage: ArrayLike | None = None,
        link: LinkName = "downlink",
        max_antenna_power: ArrayLike | None = None,
        station_evm: ArrayLike = 0.0,
        user_evm: ArrayLike = 0.0,
        convention: ConventionName | None = None,
        **fields: Unpack[Fields],
    ) -> "Problem":
        """Return the problem for channel estimates ĥ, whose errors Δ are Gaussian or lie in balls ‖Δ‖² ≤ r².

        A user receives wᴴ(ĥ + Δ) from a beam w of length 1. Under `bound = quantile` its rate holds with the
        probability 1 − `outage`. For balls, `triangle` takes (|wᴴĥ| ∓ r)² for the own and the interfering gains, and
        `exact` takes each user's true worst case.

        Args:
            estimate: complex, [..., bs, cell, user, antenna]: from each station to each user.
            error_bound: r², broadcast to [..., bs, cell, user]. Without it, the balls of Gaussian errors are sized
                for `outage`, and there are otherwise none.
            channel: the true channels, in the shape of `estimate`, which give `true_gain`. Without them the estimates
                count as true if they have no error, and the truth is otherwise unknown.
            precoder: how beams are made from the estimates, by default `mr`. A trial whose users `zf` cannot
                separate gets a warning, and will be `INVALID`. Under `optimal`, `solve` chooses the beams together with
                the powers, and `gain` is that of the M-MMSE beams from which it starts.
            beams: [..., bs, user, antenna], in place of a precoder. They are scaled to length 1.
            bound: `auto` is `quantile` for Gaussian errors without an `error_bound`, and otherwise `triangle`. `none`
                ignores the errors, and `paper` is no guarantee.
            interference: which streams disturb a user. The k-th users of all cells share a pilot.
            regularization: the noise power over the pilot power, for `rzf` and `m-mmse`. On the uplink it may be
                left out: the combiners are then those for `noise`, with every user at its `max_power`.
            error_covariance: [..., bs, cell, user, antenna, antenna]: E ΔΔᴴ of Gaussian errors, which are
                independent from link to link.
            error_variance: [..., bs, cell, user], in place of a covariance that is this multiple of the identity.
            outage: [...], for Gaussian errors: the probability with which a user may miss its rate. By default 0.01.
            link: on the `uplink` the beams are combiners, a station receives wᴴ(ĥ + Δ) from each user, and `max_power`
                is each user's, as [..., stream].
            max_antenna_power: a limit in W on each antenna, broadcast to [..., bs, antenna]. In `max_power` and
                `constraint_matrix` these follow the stations' budgets.
            station_evm: [...]: the error vector magnitude of the stations' hardware. Its distortion enters the gains
                and `self_interference`, and the true ones. What it did to the pilots is in the estimates already.
            user_evm: [...]: the same of the users' hardware.
            convention: `Hx` says that the channels and beams are written y = Hx, with no conjugate, so that h is the
                conjugate of what is given. Unless this or `wHh` is stated, beams that fit far better so are refused.
            **fields: `noise`, `max_power` and any other argument of `Problem` but `gain` and `cell`.
        """
        channels = Channels(estimate, channel, error_bound, None, error_covariance, error_variance)
        design = from_arrays.Design(
            precoder, beams, regularization, link=link, convention=convention, **_select_link_budget(fields)
        )
        design = design._replace(
            limits_antennas=max_antenna_power is not None, station_evm=station_evm, user_evm=user_evm
        )
        gains, rounding, choice = from_arrays.compute_instantaneous_gains(channels, design, bound, interference, outage)
        cell = _label_cells(np.shape(estimate), link, fields)
        problem = cls(gain=gains.gain, uncertainty_set=gains.uncertainty_set, truth=gains.truth, cell=cell, **fields)
        problem = _add_distortion(problem, gains)
        if max_antenna_power is not None:
            problem = dataclasses.replace(problem, **limit_antennas(problem, choice, max_antenna_power))
        if choice.span is not None:
            problem = replace_unchecked(problem, **free_beams(problem, choice))
        return _invalidate_unresolved(problem, rounding)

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
        station_evm: ArrayLike = 0.0,
        user_evm: ArrayLike = 0.0,
        convention: ConventionName | None = None,
        **fields: Unpack[_SharedFields],
    ) -> "Problem":
        """Return the problem of the hardening bound, with its means taken over the given fading draws.

        A user's own gain is |E wᴴh|², its self-interference the variance of wᴴh, and each other gain E|wᴴh|²
        (Björnson, Hoydis and Sanguinetti, "Massive MIMO Networks", 2017, chapter 4). Few draws understate that
        variance, so at least 20 are needed. The means are estimates, and the problem's truth is unknown.

        Args:
            estimate: complex, [..., draw, bs, cell, user, antenna]. Beams are made from these.
            channel: the true channels h, in the same shape.
            precoder: as for `from_channels`.
            beams: [..., draw, bs, user, antenna], in place of a precoder.
            interference: as for `from_channels`.
            regularization: as for `from_channels`.
            error_covariance: as for `from_channels`, with no draw axis.
            link: as for `from_channels`. On the uplink this is the use-and-then-forget bound.
            station_evm: as for `from_channels`.
            user_evm: as for `from_channels`.
            convention: as for `from_channels`.
            **fields: `noise`, `max_power` and any other argument of `Problem` but `gain`, `cell` and
                `self_interference`.
        """
        channels = Channels(estimate, channel, error_covariance=error_covariance)
        design = from_arrays.Design(
            precoder, beams, regularization, link=link, convention=convention, **_select_link_budget(fields)
        )
        design = design._replace(station_evm=station_evm, user_evm=user_evm)
        gains, rounding = from_arrays.compute_hardening_gains(channels, design, interference)
        cell = _label_cells(np.shape(estimate), link, fields)
        return _invalidate_unresolved(cls(**gains._asdict(), cell=cell, **fields), rounding)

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
        power_control: PowerControlName | None = None,
        ap_circuit_power: ArrayLike | None = None,
        ap_traffic_power: ArrayLike | None = None,
        sleep_power: ArrayLike | None = None,
        station_evm: ArrayLike = 0.0,
        user_evm: ArrayLike = 0.0,
        **fields: Unpack[_SharedFields],
    ) -> "Problem":
        """Return the use-and-then-forget problem of a cell-free network, with its means taken over the given draws.

        On the downlink `max_power` is each access point's, as [..., ap], and `constraint_matrix` holds the share of
        each stream that each access point sends. On the uplink `max_power` is each user's, as [..., user]. As
        for `from_realizations`, at least 20 draws are needed, and the problem's truth is unknown.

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
            power_control: for `distributed`. Under `per-link`, its default, `solve` optimises those shares too, and
                on the uplink the decoding weights follow the powers. `per-stream` keeps both fixed.
            ap_circuit_power: [..., ap], in W: of each access point and its fronthaul. They add to `circuit_power`.
            ap_traffic_power: [..., ap], in J/bit: what an access point takes for each bit of the users that it serves.
            sleep_power: [..., ap], in W: what an access point takes in place of those two while it sleeps.
            station_evm: as for `from_channels`, of the access points.
            user_evm: as for `from_channels`.
            **fields: `noise`, `max_power` and any other argument of `Problem` that channels do not decide. `beta` is
                [..., ap, user] here, and by default the mean of |channel|² over the draws and the antennas.
        """
        design = cell_free.Design(link, processing, precoder, regularization, error_covariance, fractional_exponent)
        design = design._replace(station_evm=station_evm, user_evm=user_evm)
        arguments, rounding = cell_free.compute_fields(estimate, channel, serves, design, fields)
        costs = ap_circuit_power, ap_traffic_power, sleep_power
        arguments = add_access_point_costs(arguments, arguments["clusters"].serves, *costs)
        arguments = add_links(arguments, arguments["clusters"].serves, link, precoder, power_control)
        return _invalidate_unresolved(cls(**arguments, truth=UNKNOWN_TRUTH), rounding)

    @classmethod
    def from_large_scale(
        cls,
        beta: ArrayLike,
        pilot: ArrayLike | None = None,
        *,
        pilots: ArrayLike | None = None,
        antennas: ArrayLike = 1,
        pilot_power: ArrayLike,
        serves: ArrayLike | None = None,
        fractional_exponent: float | Literal["auto"] = "auto",
        power_control: PowerControlName = "per-link",
        ap_circuit_power: ArrayLike | None = None,
        ap_traffic_power: ArrayLike | None = None,
        sleep_power: ArrayLike | None = None,
        station_evm: ArrayLike = 0.0,
        user_evm: ArrayLike = 0.0,
        **fields: Unpack[_BudgetFields],
    ) -> "Problem":
        """Return the downlink of a cell-free network under conjugate beamforming, in closed form.

        The antennas fade independently, and the estimates are MMSE ones. With β over the noise, N antennas, τ pilots
        of power q, and c_lk² the power that access point l sends user k,

            γ_lk = τq·β_lk²/(τq·Σ β_li + 1),     b_lk = √(N·γ_lk)
            SINR_k = (Σ_l b_lk c_lk)²/(Σ_l β_lk Σ_j c_lj² + Σ_j (Σ_l b_lk c_lj)² + 1)

        where i runs over the users on k's pilot, and j in the last sum over the others there (Ngo, Ashikhmin, Yang,
        Larsson and Marzetta, "Cell-free massive MIMO versus small cells", 2017).

        Args:
            beta: [..., ap, user]: the large-scale gains, as ratios of powers.
            pilot: [..., user]: the number of each user's pilot. By default each has its own.
            pilots: τ, the length of the pilots. By default the number that is in use. Their share of the time is not
                taken off `bandwidth`.
            antennas: of each access point.
            pilot_power: q, in W.
            serves: as for `from_cell_free`. By default every access point serves every user.
            fractional_exponent: as for `from_cell_free`.
            power_control: as for `from_cell_free`.
            ap_circuit_power: as for `from_cell_free`.
            ap_traffic_power: as for `from_cell_free`.
            sleep_power: as for `from_cell_free`.
            station_evm: [...]: the access points' error vector magnitude, which distorts the data and the pilots.
            user_evm: [...]: the same of the users.
            **fields: `noise`, each access point's `max_power` as [..., ap], and any other argument of `Problem` that
                channels do not decide.

        Examples:
            >>> problem = Problem.from_large_scale([[4, 1], [1, 2], [1, 1]], pilot_power=1, noise=1, max_power=1)
            >>> problem.constraint_matrix.shape
            (3, 2)
        """
        training = large_scale.Training(pilot, pilots, antennas, pilot_power, station_evm, user_evm)
        arguments = large_scale.compute_fields(beta, training, serves, fractional_exponent, fields)
        serves = arguments["clusters"].serves
        arguments = add_access_point_costs(arguments, serves, ap_circuit_power, ap_traffic_power, sleep_power)
        return cls(**add_links(arguments, serves, "downlink", "mr", power_control))


def label_equal_cells(cells: int, users: int) -> tuple[int, ...]:
    """Return the labels of equal cells whose users are consecutive."""
    return tuple(user // users for user in range(cells * users))


def _drop_outdated(
    original: _Original, gain: Any, self_interference: Any, balls: UncertaintySet | None, truth: Truth | None
) -> tuple[UncertaintySet | None, Truth | None]:
    """Return the error balls and the truth that still describe a problem whose fields may have been replaced."""
    if balls is None and truth is None:
        return None, None
    if not is_unchanged(gain, original.gain):
        if balls is not None and balls.decides_rates:
            under = _UNDER_BOUND.format(balls.bound)
            raise InputError(f"gain cannot be replaced {under}; change the channels and use Problem.from_channels")
        return None, UNKNOWN_TRUTH
    has_own_variance = truth is not None and truth.self_interference is not None
    if has_own_variance and not is_unchanged(self_interference, original.self_interference):
        return balls, UNKNOWN_TRUTH
    return balls, truth


def _keep_directions(directions: Directions | None, original: _Original, given: _Original) -> Directions | None:
    """Return the directions if they still describe a problem whose fields may have been replaced."""
    if directions is None:
        return None
    changed = [
        name
        for name, new, old in zip(_Original._fields, given, original, strict=True)
        if new is not old and (new is None or old is None or not is_unchanged(new, old))
    ]
    if changed and changed[0] != "gain" and directions.is_free:
        raise InputError(
            f"{changed[0]} cannot be replaced in a problem whose beams or shares are optimised, as it follows from "
            "them; make the problem with power_control = per-stream, or with another precoder than optimal"
        )
    return None if changed else directions


def fix_directions(problem: Problem, state: Any) -> Problem:
    """Return the ordinary problem that a flat batch becomes when its directions are held at this state."""
    assert problem.directions is not None
    return replace_unchecked(problem, **problem.directions.freeze(state), directions=None)


def _add_distortion(problem: Problem, gains: ChannelGains) -> Problem:
    """Return the problem with the self-interference of impaired hardware on top of the caller's own."""
    if gains.uncertainty_set is None or gains.uncertainty_set.distortion is None:
        return problem
    given, truth = problem.self_interference, problem.truth
    if truth is not None and truth.self_interference is not None:
        truth = truth._replace(self_interference=given + truth.self_interference)
    return replace_unchecked(problem, self_interference=given + gains.self_interference, truth=truth)


def _invalidate_unresolved(problem: Problem, rounding: Rounding | None) -> Problem:
    """Return the problem with NaN, which makes it `INVALID`, in the trials whose rates rounding could have moved."""
    if rounding is None:
        return problem
    largest_power = jnp.max(problem.max_power, -1, keepdims=True)
    if (matrix := problem.constraint_matrix) is not None:
        largest_power = jnp.where(matrix > 0, problem.max_power[..., None] / matrix, jnp.inf).min(-2)
    snr = largest_power[..., None, :] / problem.noise[..., None]
    resolved = is_resolved(*jax.lax.stop_gradient((problem.gain, problem.self_interference, snr, rounding)))[..., None]
    return replace_unchecked(
        problem,
        gain=jnp.where(resolved[..., None], problem.gain, jnp.nan),
        self_interference=jnp.where(resolved, problem.self_interference, jnp.nan),
    )


def _label_cells(shape: tuple[int, ...], link: str, fields: Mapping[str, Any]) -> tuple[int, ...] | None:
    """Return the cell labels for channels of this shape. Users on the uplink, and a constraint matrix, need none."""
    return label_equal_cells(*shape[-3:-1]) if link == "downlink" and fields.get("constraint_matrix") is None else None


def _select_link_budget(fields: Mapping[str, Any]) -> dict[str, Any]:
    """Return the noise and, unless a constraint matrix gives it another meaning, the largest power."""
    has_matrix = fields.get("constraint_matrix") is not None
    return {"noise": fields.get("noise"), "max_power": None if has_matrix else fields.get("max_power")}


def list_stations(problem: Problem) -> tuple[int, ...]:
    """Return each user's station in a problem that knows its channels, whatever its `cell` says of budgets."""
    assert problem.uncertainty_set is not None
    stations, place = label_equal_cells(*problem.uncertainty_set.radius.shape[-2:]), problem.uncertainty_set.place
    return stations if place is None else tuple(stations[user] for user in place)


def is_exact(problem: Problem) -> bool:
    """Return whether the problem's rates are the exact worst case over its error balls."""
    return problem.uncertainty_set is not None and problem.uncertainty_set.exact


def assemble_unchecked(**fields: Any) -> Problem:
    """Return the problem of these fields, which must have their full shapes. Those left out are None."""
    return _unflatten(fields["cell"], [fields.get(name) for name in _CHILDREN])


def replace_unchecked(problem: Problem, **fields: Any) -> Problem:
    """Return the problem with other fields, which must have their full shapes, as nothing is checked or converted."""
    return _unflatten(
        fields.get("cell", problem.cell), [fields.get(name, getattr(problem, name)) for name in _CHILDREN]
    )


def flatten_batch(problem: Problem) -> tuple[Problem, Callable[[Any], Any]]:
    """Return the problem with one batch axis, and the function that gives results the batch shape back."""
    batch = problem.batch_shape
    flat = jax.tree.map(lambda x: x.reshape(math.prod(batch), *x.shape[len(batch) :]), problem)
    return flat, lambda tree: jax.tree.map(lambda x: x.reshape(batch + x.shape[1:])[()], tree)


def recheck_shapes(problem: Problem) -> Problem:
    """Return the problem with its shapes checked, as JAX and `tree_map` rebuild one without any check."""
    is_checked = vars(problem).get("_has_checked_shapes") and problem.constraint_matrix is None
    return problem if is_checked else dataclasses.replace(problem)


_get_children = operator.attrgetter(*_CHILDREN)


def _flatten(problem: Problem) -> tuple[tuple, Any]:
    return _get_children(problem), problem.cell


def _flatten_with_keys(problem: Problem) -> tuple[list[tuple[Any, Any]], Any]:
    return [(jax.tree_util.GetAttrKey(name), getattr(problem, name)) for name in _CHILDREN], problem.cell


def _unflatten(cell: Any, children: Any) -> Problem:
    # JAX rebuilds pytrees around placeholders, so nothing may be checked here.
    problem = object.__new__(Problem)
    vars(problem).update(zip(_CHILDREN, children, strict=True), cell=cell)
    vars(problem).update(_original=_Original(problem.gain, problem.self_interference, problem.constraint_matrix, cell))
    return problem


jax.tree_util.register_pytree_with_keys(Problem, _flatten_with_keys, _unflatten, _flatten)
