"""Summaries of real sweeps: against their problems, and without per-user datasets."""

import itertools

import numpy as np
import pytest

import mimo_jax as mj
from tests.comparing import assert_same_results

TIGHT = {"min_rate": 2e5, "bound": "none", "traffic_power": 1e-6, "amplifier_efficiency": 0.5, "starts": 1}


def sweep(source=None, **keys):
    return mj.sweep(source, progress=False, **keys)


def test_a_margin_raises_the_designs_floor_but_not_the_one_that_is_judged():
    results = sweep(rate_margin=[0, 0.25], trials=64, **TIGHT)
    np.testing.assert_allclose(results.rate.min(["trial", "cell", "user"]), [2e5, 2.5e5], rtol=1e-5)
    summary = mj.summarize(results)
    under = (results.true_rate < 2e5 * (1 - 2e-6)).where(results.status == 0).mean(["trial", "cell", "user"])
    np.testing.assert_allclose(summary.below_floor_share, under)
    assert under[1] < under[0] / 2
    lean = sweep(rate_margin=[0, 0.25], trials=64, per_user=False, **TIGHT)
    for over in ("feasible", "all"):
        assert_same_results(mj.summarize(lean, over=over), mj.summarize(results, over=over), rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [
        {"link": "uplink", "user_max_power": 1e-6},
        {"layout": "cell-free", "access_points": 6, "antennas": 2, "users": 4, "pilots": 2, "max_power": 1e-3},
        {"weight": mj.each([1, 2, 3, 4, 5]), "max_power": 1e-5},
    ],
    ids=["uplink", "cell-free", "weights"],
)
def test_the_summary_follows_the_problem_that_was_solved(keys):
    source = "cell-free" if "layout" in keys else None
    keys = keys | {"trials": 16, "min_rate": 0, "traffic_power": 1e-8, "objective": "sum-rate", "starts": 1}
    results, problem = sweep(source, **keys), mj.draw(source, **keys)
    summary, power = mj.summarize(results, over="all"), results.power.values.reshape(16, -1)
    delivered = (problem.weight * results.true_rate.values.reshape(16, -1)).sum(1)
    spent = problem.data_share * power.sum(1) / problem.amplifier_efficiency + problem.circuit_power
    fronthaul = 0.25e-9 * problem.serves.sum(1) if source else 0
    design, true = (
        spent + problem.traffic_power * (problem.weight * rate).sum(1) + (fronthaul * rate).sum(1)
        for rate in (results[name].values.reshape(16, -1) for name in ("rate", "true_rate"))
    )
    assert summary.consumed_power == pytest.approx(design.mean())
    assert summary.true_energy_efficiency == pytest.approx((delivered / true).mean())
    rows = problem.constraint_matrix if problem.cell is None else np.eye(max(problem.cell) + 1)[list(problem.cell)].T
    reached = (rows * power[:, None]).sum(2) >= 0.999 * problem.max_power
    assert summary.at_budget_share == pytest.approx(reached.mean()) and 0 < reached.mean()


@pytest.mark.parametrize("per_user", [True, False])
def test_only_users_with_a_minimum_rate_are_under_it_in_an_infeasible_trial(per_user):
    gain = np.array([1, 1e-3])[:, None, None] * np.eye(4)
    problem = mj.Problem(gain=gain, noise=0.1, max_power=4, circuit_power=1, min_rate=[0, 1, 0, 0])
    summary = mj.summarize(sweep(problem, per_user=per_user, starts=1), over="all")
    assert (summary.feasible_share, summary.below_floor_share, summary.trial_outage_share) == (1 / 2, 1 / 8, 1 / 2)


@pytest.mark.slow
def test_the_intervals_cover_on_drawn_networks():
    """Studies of 100 and of 400 trials, against the values of all 40,000. Run it with -s to see the shares."""
    results = sweep(rate_margin=[0, 0.03], trials=40_000, **TIGHT)
    names = ("feasible_share", "true_energy_efficiency", "jain_index", "below_floor_share", "trial_outage_share")
    names += ("rate_5th_percentile",)
    truth, short = mj.summarize(results, {"rate_margin": 0}).sel(rate_margin=0.03), set()
    for size in (100, 400):
        # The studies lie along a key that a summary does not read, so that one call summarises them all.
        studies = results.drop_vars("trial").coarsen(trial=size).construct(trial=("max_iterations", "trial"))
        summary = mj.summarize(studies, {"rate_margin": 0}).sel(rate_margin=0.03)
        for base, suffix in itertools.product(names, ("", "_difference", "_difference_percent")):
            name = base + suffix
            covered = float((~(truth[name] < summary[f"{name}_low"]) & ~(truth[name] > summary[f"{name}_high"])).mean())
            print(f"{size} trials, {name}: {covered:.1%}")
            if covered <= 0.91:
                short.add(name)
    # The manual states this shortfall: most studies hold none of the few trials that make the tail of this difference.
    assert short == {"true_energy_efficiency_difference", "true_energy_efficiency_difference_percent"}


@pytest.mark.slow
def test_a_users_own_problems_with_unequal_cells_and_schemes():
    gain = np.random.default_rng(0).exponential(size=(32, 3, 3)) + 3 * np.eye(3)
    problem = mj.Problem(gain=gain, noise=0.1, cell=[0, 0, 1], max_power=[1, 2], circuit_power=3, min_rate=[2, 2, 0.5])
    schemes = {"ours": {"when_infeasible": "admit"}, "even & full": "equal"}
    results, lean = (sweep(problem, schemes=schemes, per_user=per_user, starts=1) for per_user in (True, False))
    summary = mj.summarize(results, {"scheme": "even & full"}, over="all")
    assert_same_results(mj.summarize(lean, {"scheme": "even & full"}, over="all"), summary)
    assert "spectral_efficiency" not in summary and r"even \& full" in mj.as_table(summary, "latex")
    np.testing.assert_allclose(summary.consumed_power[1], 3 + 1 + 2)
    assert summary.at_budget_share[1] == 1 and 0 < summary.partial_share[0] < 1
    solution = mj.solve(problem, when_infeasible="admit", starts=1)
    assert summary.admitted_share[0] == pytest.approx(np.mean(solution.admitted))
    assert summary.rate_5th_percentile[1] == pytest.approx(np.nanquantile(results.true_rate[1], 0.05))
    assert mj.summarize(solution, over="all").consumed_power == pytest.approx(float(summary.consumed_power[0]))
