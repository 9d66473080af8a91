"""What every solver owes, for every objective and interference model that it accepts, on both back ends."""

from typing import get_args

import numpy as np
import pytest

import mimo_jax as mj
from mimo_jax.allocation.options import parse_options
from mimo_jax.allocation.registry import SOLVERS
from mimo_jax.channel.cellular.laws import LAWS
from mimo_jax.core import choices
from mimo_jax.phy.beamforming import PRECODERS
from mimo_jax.phy.uncertainty import BOUNDS
from mimo_jax.problem.interference.registry import INTERFERENCE_MODELS
from mimo_jax.problem.objectives import OBJECTIVES
from mimo_jax.scenario.checks import find_conflict
from mimo_jax.scenario.scenario import Scenario
from mimo_jax.solvers.base import Heuristic
from tests import oracle, pinned
from tests.cases import row, solve_once

DEFAULTS = {"dual_step": "log", "fractional_exponent": None, "fractional_share_exponent": 0.5}
ACCEPTED = [
    (objective, solver)
    for objective, make in OBJECTIVES.items()
    for solver in SOLVERS.keys() - {"auto"}
    if not SOLVERS[solver](make(2.0), DEFAULTS).unsupported(make(2.0))
]


def is_quick(objective, bound, solver):
    """Every objective with the main solver and every solver with the main objective, but only under fixed gains."""
    if bound == "triangle":
        return solver == "fixed-point" or objective == "efficiency"
    return bound == "exact" and (objective, solver) == ("max-min", "fixed-point")


# A model that is not affine compiles slowly, so the GPU back end takes it once for each kind of solver.
CASES = [
    pytest.param(
        objective, bound, solver, backend, marks=() if is_quick(objective, bound, solver) else pytest.mark.slow
    )
    for backend in ("cpu", "gpu")
    for bound in ("triangle", *INTERFERENCE_MODELS)
    for objective, solver in sorted(ACCEPTED)
    if solver != "fractional"  # it reads large-scale gains, which these problems lack
    if bound != "quantile" or objective == "efficiency" or solver == "fixed-point"
    if backend == "cpu"
    or (bound, solver) in (("triangle", "fixed-point"), ("triangle", "subgradient"))
    or objective in ("efficiency", "max-min")
]


def reported_value(problem, objective, solution):
    rate, weight = solution.rate, problem.weight
    return {
        "efficiency": lambda: oracle.efficiency(problem, solution.power, rate),
        "sum-rate": lambda: weight @ rate,
        "proportional-fair": lambda: weight @ np.log(rate),
        "max-product": lambda: weight @ np.log(np.expm1(rate * np.log(2))),
        "alpha-fair": lambda: -weight @ (1 / rate),
        "max-min": rate.min,
        "min-power": solution.power.sum,
    }[objective]()


@pytest.mark.parametrize(("objective", "bound", "solver", "backend"), CASES, indirect=["backend"])
def test_a_solver_keeps_its_contract(objective, bound, solver, backend):
    problem = pinned.problem_under(bound, **({"error_variance": 0.003, "outage": 0.05} if bound == "quantile" else {}))
    solution = solve_once(problem, objective, solver)
    chosen = parse_options(objective=objective, solver=solver).solver
    is_heuristic = isinstance(chosen, Heuristic) or not chosen.optimizes
    for index in range(8):
        one, found = row(problem, index), row(solution, index)

        def rate_of(power, one=one):
            if bound == "quantile":
                return mj.evaluate(one, power).rate
            return oracle.rates(one, power) if bound == "triangle" else mj.worst_rate(one, power)

        if found.status == mj.Status.INFEASIBLE:
            assert oracle.least_power(one) is None and np.isnan(found.power).all() and not is_heuristic
            continue
        np.testing.assert_allclose(found.rate, rate_of(found.power), rtol=1e-7)
        if bound == "quantile":
            missed = mj.outage_probability(one, found.power, found.rate)[found.rate > 1e-6]
            assert ((missed > 0.025) & (missed <= 0.05)).all()
        assert found.objective_value == pytest.approx(reported_value(one, objective, found), rel=1e-9)
        feasible = (found.rate >= one.min_rate * (1 - 1e-6)).all() and (
            found.power.reshape(2, 2).sum(1) <= 1 + 1e-6
        ).all()
        if is_heuristic:
            assert found.status == (mj.Status.FEASIBLE if feasible else mj.Status.VIOLATED)
        else:
            assert feasible and (found.status == mj.Status.SOLVED or solver == "subgradient")
        if index in (1, 2) and found.status == mj.Status.SOLVED:
            is_local = objective in ("efficiency", "sum-rate")
            best = oracle.optimum(one, objective, 0.98 * found.power if is_local else np.full(4, 0.2), rate_of)
            assert oracle.value(one, objective, found.power, found.rate) == pytest.approx(best, abs=1e-5)

    for same_kernels in ("none", "paper", "triangle") if bound == "triangle" else (bound,):
        if (name := f"{objective} {same_kernels} {solver}") in pinned.SOLUTIONS:
            pinned.assert_solved_as_pinned(name)


def test_the_names_that_users_see_are_those_of_the_registries():
    registries = {"Objective": OBJECTIVES, "Solver": SOLVERS, "Bound": BOUNDS, "Precoder": PRECODERS, "Fading": LAWS}
    for name, registry in registries.items():
        assert set(get_args(getattr(choices, f"{name}Name"))) == set(registry)
    for objective in OBJECTIVES:
        for solver in SOLVERS.keys() - {"auto"}:
            point = Scenario({}).point(()).replace(objective=objective, solver=solver)
            assert bool(find_conflict(point)) != ((objective, solver) in ACCEPTED)
