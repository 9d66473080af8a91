"""The solvers by name."""

from collections.abc import Callable, Mapping
from typing import Any

from mimo_jax.allocation.custom import UserFunction
from mimo_jax.core.choices import SolverName
from mimo_jax.problem.objectives import Objective
from mimo_jax.solvers.base import Solver
from mimo_jax.solvers.baselines.channel_inversion import ChannelInversion
from mimo_jax.solvers.baselines.equal_power import EqualPower, ScaledEqualPower
from mimo_jax.solvers.baselines.fractional import FractionalPower
from mimo_jax.solvers.baselines.random_power import draw_random_power
from mimo_jax.solvers.baselines.wmmse import WeightedMmse
from mimo_jax.solvers.optimal.barrier_newton import BarrierNewton
from mimo_jax.solvers.optimal.dual_subgradient import DualSubgradient
from mimo_jax.solvers.optimal.fixed_point import FixedPoint
from mimo_jax.solvers.optimal.interior_point import InteriorPoint
from mimo_jax.solvers.optimal.max_min import Bisection
from mimo_jax.solvers.optimal.min_power import LeastPower

_FASTEST = (FixedPoint(fallback=InteriorPoint()), Bisection(), LeastPower(), BarrierNewton())


def choose_fastest_solver(objective: Objective) -> Solver:
    """Return the solver that `auto` stands for under this objective."""
    return next((solver for solver in _FASTEST if not solver.unsupported(objective)), _FASTEST[0])


SOLVERS: dict[SolverName, Callable[[Objective, Mapping[str, Any]], Solver]] = {
    "auto": lambda objective, _: choose_fastest_solver(objective),
    "fixed-point": lambda objective, _: choose_fastest_solver(objective),
    # Algorithm 1 gets no fallback: its failures are a result.
    "subgradient": lambda _, keys: DualSubgradient(dual_step=keys["dual_step"]),
    "equal": lambda *_: EqualPower(),
    "equal-scaled": lambda *_: ScaledEqualPower(),
    "fractional": lambda _, keys: FractionalPower(
        exponent=keys["fractional_exponent"], share_exponent=keys["fractional_share_exponent"]
    ),
    "wmmse": lambda *_: WeightedMmse(fallback=InteriorPoint()),
    "random": lambda *_: UserFunction(function=draw_random_power),
    "channel-inversion": lambda *_: ChannelInversion(),
}
"""Each solver, made from the objective and the allocation keys. A key that is `auto` is given as None."""
