"""Against results that other programs produced."""

import numpy as np
import pytest

import mimo_jax as mj
from benchmarks.quality import certified_share
from tests.cases import solved_share


@pytest.mark.parametrize("kind", ["tight", "loose", "no_floor", "budget", "large"])
def test_the_fast_solver_is_as_good_as_slsqp(instances, kind):
    problem, known = instances(kind)
    solution, feasible = mj.solve(problem, starts=1), known["feasible"]
    np.testing.assert_array_equal(solution.status != mj.Status.INFEASIBLE, feasible)
    assert solved_share(solution) >= 0.99
    mean = solution.energy_efficiency[feasible].mean()
    assert mean >= 0.999 * known["single_start_efficiency"][feasible].mean()
    assert mean >= 0.98 * known["best_efficiency"][feasible].mean()


@pytest.mark.parametrize("kind", ["tight", "loose"])
def test_algorithm_1_converges(instances, kind):
    problem, known = instances(kind)
    solution = mj.solve(problem, solver="subgradient", starts=1)
    assert solved_share(solution) >= 0.95
    assert np.nanmean(solution.energy_efficiency / known["single_start_efficiency"]) >= 0.999


@pytest.mark.parametrize(("kind", "share"), [("loose", 0.999), ("no_floor", 0.99)])
@pytest.mark.slow
def test_sixteen_starts_reach_the_best_known(instances, kind, share):
    problem, known = instances(kind)
    assert (mj.solve(problem, starts=16).energy_efficiency / known["best_efficiency"]).mean() >= share


# Each size is compiled anew, so these are a sample; benchmarks.quality runs them all.
@pytest.mark.parametrize(
    ("objective", "links"), [("efficiency", 2), ("efficiency", 10), ("sum-rate", 7), ("sum-rate", 20)]
)
@pytest.mark.slow
def test_certified_global_optima_are_reached(reference, objective, links):
    assert certified_share(np.load(reference / "global-optima" / "optima.npz"), objective, links) >= 0.98
