"""The paper's Algorithm 1: Dinkelbach's method around successive convex approximation around dual subgradient steps.

The algorithm is distributed. Each power constraint belongs to one agent, in the paper a base station, which sets the
powers of the streams that share it. `stations` has an agent's equations, and this module runs all agents at once.

Source: arXiv:1804.04267.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from mimo_jax.backend.trees import tree_where
from mimo_jax.core.errors import InputError
from mimo_jax.problem import kkt
from mimo_jax.problem.arrays import PerProblem, PerUser, ProblemMask
from mimo_jax.problem.constraints import PowerConstraints
from mimo_jax.problem.interference.base import Gains
from mimo_jax.problem.normalized import NormalizedProblem
from mimo_jax.problem.objectives import Objective, Utility
from mimo_jax.solvers.base import Iterate, IterativeSolver, progress_of
from mimo_jax.solvers.initialization import START_LEVEL
from mimo_jax.solvers.optimal import stations

_DUAL_STEPS_A_BOUND = 4
"""Renewing the SCA bound this often is far faster than waiting for the multipliers to converge, and still stable."""
_ITERATIONS_A_STEP = 32
"""Between two stopping tests, which cost a few iterations each."""
_MOST_ITERATIONS = 20_000
"""Thirty times the usual count. About one problem in a thousand needs more."""
_FIRST_MULTIPLIER = 1e-3
"""Steps in the logarithm cannot start from 0."""
_FIRST_SUBPROBLEM_TOL = 1e-3
"""The first Dinkelbach subproblem, whose η = 0 is far off anyway, counts as solved at this residual."""
_MOST_INNER_ITERATIONS = 2_000
"""After these, η moves on from a subproblem that has not converged, so that one of them cannot use up the limit."""
_UNSETTLED_MODEL_MARGIN = 0.2
"""A model's state that is still settling hides part of the residual, so the solver then stops this much later."""


class SubgradientState(NamedTuple):
    variables: Any
    """Every station's `Variables`, with the stations on a first axis."""
    eta: PerProblem
    outer_iterations: Int[Array, " batch"]
    """Of Dinkelbach's method."""
    inner_iterations: Int[Array, " batch"]
    """Since η last changed."""
    iterations: Int[Array, " batch"]
    """Of this solver."""
    best: PerProblem
    """The best objective at a feasible point so far."""
    model_state: Any


class _ExchangeState(NamedTuple):
    variables: Any
    model_state: Any


def _seats(constraints: PowerConstraints) -> tuple[np.ndarray, np.ndarray]:
    """Return, as [station, seat], each seat's stream and whether it is taken. A must be a fixed partition."""
    members = constraints.matrix()[..., 0]
    taken = np.arange(members.sum(1).max()) < members.sum(1, keepdims=True)
    stream = np.zeros(taken.shape, int)
    stream[taken] = np.nonzero(members)[1]
    return stream, taken


def split_by_station(constraints: PowerConstraints, values: Array, empty: float = 0) -> Array:
    """Return [user, ...] as [station, seat, ...], with `empty` in the seats that are not taken."""
    stream, taken = _seats(constraints)
    if np.array_equal(stream.ravel(), np.arange(len(values))):
        return values.reshape(*stream.shape, *values.shape[1:])
    return jnp.where(taken.reshape(*taken.shape, *[1] * (values.ndim - 1)), values[stream], empty)


def join_by_user(constraints: PowerConstraints, values: Array) -> PerUser:
    """Undo `split_by_station`."""
    stream, taken = _seats(constraints)
    flat = values.reshape(stream.size, *values.shape[2:])
    place = np.flatnonzero(taken)[np.argsort(stream[taken])]
    return flat if np.array_equal(place, np.arange(stream.size)) else flat[place]


@dataclasses.dataclass(frozen=True, kw_only=True)
class DualSubgradient(IterativeSolver):
    """The solver `subgradient`. It reports the best feasible point that it has passed, and NaN before the first."""

    typical_iterations = 900
    needs_partition = True

    dual_step: stations.DualStep = "log"
    """Whether the multipliers step in their logarithm, additively as printed, or by an optax transformation."""

    @property
    def ignores_padding(self) -> bool:  # type: ignore[override]
        """An optax transformation may take a norm over a station's users."""
        return isinstance(self.dual_step, str)

    def __post_init__(self) -> None:
        if isinstance(self.dual_step, str):
            return
        multipliers = jax.ShapeDtypeStruct((2,), jnp.float32), jax.ShapeDtypeStruct((), jnp.float32)
        try:
            jax.eval_shape(lambda x: self.dual_step.update(x, self.dual_step.init(x), x), multipliers)
        except (TypeError, ValueError, AttributeError) as error:
            raise InputError(f"dual_step must be an optax transformation that needs only gradients: {error}") from error

    def unsupported(self, objective: Objective) -> str | None:
        return None if isinstance(objective, Utility) and objective.is_rate else "it needs efficiency or sum-rate"

    def sought_residual(self, problem: NormalizedProblem) -> float:
        """Return the KKT residual at which to stop under this problem's interference model."""
        return self.stopping_tol(problem.weight) * (1 if problem.model.is_affine else _UNSETTLED_MODEL_MARGIN)

    def exchange(
        self, problem: NormalizedProblem, gains: Gains, variables: Any, eta: PerProblem, renew_bound: Array
    ) -> tuple[Any, stations.Sums]:
        """Do one iteration: users measure their interference, stations announce prices, and stations respond.

        Returns every station's new variables, and the network-wide sums.
        """
        split, join = (
            functools.partial(split_by_station, problem.constraints),
            functools.partial(join_by_user, problem.constraints),
        )
        columns = split(gains.interference_gain.swapaxes(0, 1)).swapaxes(1, 2)
        target, weight, cost = map(split, (problem.sinr_target, problem.weight, problem.power_cost))
        data = stations.Station(split(gains.direct_gain, 1), columns, target, weight, cost)
        feedback = split(gains.interference(problem.fusion_barrier(join(variables.power))), 1)
        rule = {"renew_bound": renew_bound, "dual_step": self.dual_step, "tolerance": self.sought_residual(problem)}
        announce: Any = jax.vmap(functools.partial(stations.announce, **rule))
        variables, prices, terms = announce(data, variables, feedback)
        prices, sums = problem.fusion_barrier(join(prices)), stations.Sums(*(term.sum(0) for term in terms))
        respond = functools.partial(stations.respond, prices=prices, sums=sums, eta=eta, dual_step=self.dual_step)
        return jax.vmap(respond)(data, variables), sums

    def init(self, problem: NormalizedProblem, start: Iterate) -> SubgradientState:
        cold, in_logarithm = start.is_cold, stations.steps_in_logarithm(self.dual_step)
        sinr = problem.model.linearize(start.model_state).sinr(start.power)
        slope = jnp.where(cold, start.power / START_LEVEL, stations.sca_bound(sinr)[0])  # an even start has α = 1
        first = _FIRST_MULTIPLIER if in_logarithm else 0
        qos_multiplier = jnp.where(cold, first, start.qos_multiplier / (1 if in_logarithm else slope))
        power_multiplier = jnp.where(cold, first, start.power_multiplier)
        power, slope, qos_multiplier = (
            split_by_station(problem.constraints, x) for x in (start.power, slope, qos_multiplier)
        )
        optimizer = jax.vmap(functools.partial(stations.init_optimizer, self.dual_step))(
            qos_multiplier, power_multiplier
        )
        variables = stations.Variables(power, slope, qos_multiplier, power_multiplier, optimizer)
        eta, zero = (
            jnp.where(cold, 0, problem.dinkelbach_parameter(start.power, sinr)),
            jnp.zeros_like(start.iterations),
        )
        return SubgradientState(variables, eta, zero, zero, zero, jnp.full_like(eta, -jnp.inf), start.model_state)

    def step(
        self, problem: NormalizedProblem, iterate: Iterate, state: SubgradientState
    ) -> tuple[Iterate, SubgradientState, ProblemMask]:
        model, constraints, is_ratio = problem.model, problem.constraints, problem.objective.pays_for_power

        def iteration(count: Array, last: _ExchangeState) -> _ExchangeState:
            model_state = model.refine(join_by_user(constraints, last.variables.power), last.model_state)
            # The first bound gets a whole step, so that a start has time to take effect.
            renew = (count % _DUAL_STEPS_A_BOUND == 0) & (state.iterations > 0)
            variables, _ = self.exchange(problem, model.linearize(model_state), last.variables, state.eta, renew)
            if self.max_iterations is None:
                return _ExchangeState(variables, model_state)
            return tree_where(
                self.may_iterate(iterate.iterations, count + 1), _ExchangeState(variables, model_state), last
            )

        first = _ExchangeState(state.variables, state.model_state)
        variables, model_state = jax.lax.fori_loop(0, _ITERATIONS_A_STEP, iteration, first)
        power = jnp.maximum(join_by_user(constraints, variables.power), jnp.finfo(problem.weight.dtype).tiny ** 0.75)
        model_state = model.refine(power, model_state)
        gains = model.linearize(model_state)
        sums = self.exchange(problem, gains, variables, state.eta, jnp.array(False))[1]
        qos_multiplier = join_by_user(constraints, stations.multiplier_of_log_sinr(variables, self.dual_step))
        point = kkt.PrimalDual(power, qos_multiplier, variables.power_multiplier)
        inner, residual = kkt.residual(problem, gains, point, state.eta), kkt.residual(problem, gains, point).kkt

        tolerance = self.sought_residual(problem)
        eta = stations.dinkelbach(sums, problem.circuit_power)
        inner_converged = (inner.kkt <= tolerance / 2) & (inner.complementarity_gap <= self.stopping_tol(power))
        inner_converged = jnp.where(is_ratio & (state.eta == 0), inner.kkt <= _FIRST_SUBPROBLEM_TOL, inner_converged)
        next_outer = inner_converged | (state.inner_iterations >= _MOST_INNER_ITERATIONS)
        converged = inner_converged & (residual <= tolerance)
        converged &= (not is_ratio) | (jnp.abs(eta - state.eta) <= tolerance * eta)
        value = eta if is_ratio else sums.rate
        feasible = kkt.primal_infeasibility(problem, gains, power) <= min(tolerance, kkt.acceptance_tol(power))

        reached = iterate._replace(**point._asdict(), residual=residual, model_state=model_state)
        iterate, best = tree_where(
            converged | (feasible & (value > state.best)), (reached, value), (iterate, state.best)
        )
        iterations = iterate.iterations + _ITERATIONS_A_STEP
        iterate = iterate._replace(
            power=jnp.where(best > -jnp.inf, iterate.power, jnp.nan),
            iterations=jnp.minimum(iterations, self.max_iterations) if self.max_iterations else iterations,
            progress=progress_of(converged),
            trace=iterate.traced(jnp.where(next_outer, state.outer_iterations, -1), eta),
        )
        state = SubgradientState(
            variables=variables,
            eta=jnp.where(next_outer & is_ratio, eta, state.eta),
            outer_iterations=state.outer_iterations + next_outer,
            inner_iterations=jnp.where(next_outer, 0, state.inner_iterations + _ITERATIONS_A_STEP),
            iterations=state.iterations + _ITERATIONS_A_STEP,
            best=best,
            model_state=model_state,
        )
        goes_on = (state.iterations < (self.max_iterations or _MOST_ITERATIONS)) & self.may_iterate(iterations)
        return iterate, state, converged | ~goes_on | jnp.isnan(eta)
