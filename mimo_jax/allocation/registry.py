"""The solvers by name."""

from collections.abc import Callable

from mimo_jax.allocation import baselines
from mimo_jax.allocation.custom import UserFunction
from mimo_jax.allocation.fractional import FractionalPower
from mimo_jax.core.choices import DualStepName, SolverName
from mimo_jax.problem.objectives import Objective
from mimo_jax.solvers.base import Solver
from mimo_jax.solvers.baselines.channel_inversion import ChannelInversion
from mimo_jax.solvers.baselines.equal_power import EqualPower, ScaledEqualPower
from mimo_jax.solvers.baselines.wmmse import WeightedMmse
from mimo_jax.solvers.optimal.barrier_newton import BarrierNewton
from mimo_jax.solvers.optimal.dual_subgradient import DualSubgradient
from mimo_jax.solvers.optimal.fixed_point import FixedPoint
from mimo_jax.solvers.optimal.interior_point import InteriorPoint
from mimo_jax.solvers.optimal.max_min import Bisection
from mimo_jax.solvers.optimal.min_power import LeastPower

_FASTEST = (FixedPoint(fallback=InteriorPoint()), Bisection(), LeastPower(), BarrierNewton())


def _fastest_for(objective: Objective, dual_step: DualStepName) -> Solver:
    return next((solver for solver in _FASTEST if not solver.unsupported(objective)), _FASTEST[0])


SOLVERS: dict[SolverName, Callable[[Objective, DualStepName], Solver]] = {
    "auto": _fastest_for,
    "fixed-point": _fastest_for,
    # Algorithm 1 gets no fallback: its failures are a result.
    "subgradient": lambda objective, dual_step: DualSubgradient(dual_step=dual_step),
    "equal": lambda *_: EqualPower(),
    "equal-scaled": lambda *_: ScaledEqualPower(),
    "fractional": lambda *_: FractionalPower(),
    "wmmse": lambda *_: WeightedMmse(),
    "random": lambda *_: UserFunction(function=baselines.random),
    "channel-inversion": lambda *_: ChannelInversion(),
}
"""Each solver, for an objective and the value of the key `dual_step`."""
