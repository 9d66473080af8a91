import jax.numpy as jnp
import numpy as np
import pytest

import mimo_jax as mj
from mimo_jax.backend.context import eagerly
from mimo_jax.numerics.trust_region import solve_trust_region_subproblem
from mimo_jax.problem.objectives import SumRate
from tests import oracle
from tests.cases import channels, normalized, replaced, solve_once, solved_share
from tests.marks import slow_cases

BUDGET = {"noise": 0.05, "max_power": 1.0, "circuit_power": 2.0}


def test_trust_region_step_beats_random_directions_and_handles_the_hard_case():
    rng = np.random.default_rng(0)
    eigenvalues, linear = np.sort(rng.normal(size=(40, 4))), rng.normal(size=(40, 4)) * np.logspace(-9, 1, 40)[:, None]
    eigenvalues[0], linear[0], linear[1] = [0, 0, 1, 2], [0, 0, 0.5, 0], 0
    with eagerly():
        best = np.asarray(solve_trust_region_subproblem(jnp.asarray(eigenvalues), jnp.asarray(linear)))
    np.testing.assert_allclose(np.abs(best[0]), [0, 0, 0.5, np.sqrt(0.75)], atol=1e-12)
    tried = oracle.unit(best + rng.normal(size=(2000, 40, 4)) * np.logspace(-3, 1, 2000)[:, None, None])
    np.testing.assert_allclose(np.linalg.norm(best, axis=-1), 1)
    value = lambda d: (eigenvalues * d**2 + 2 * linear * d).sum(-1)  # noqa: E731
    assert (value(tried) <= value(best) + 1e-12).all()


def _case(name):
    estimate = channels(2, antennas=2, users=3) if name == "M < K" else channels(2, users=1 if name == "K = 1" else 2)
    radius = np.random.default_rng(2).uniform(0.05, 0.45, estimate.shape[:-1])
    if name == "hard":
        estimate = estimate * np.eye(2)[:, :, None, None]  # nothing pulls the foreign errors any way
    beams = oracle.make_beams("zf" if name == "zf" else "mr", estimate, 0, 0)
    if name == "own beams":
        beams = oracle.unit(beams + 0.3 * oracle.normal(np.random.default_rng(3), *beams.shape))
    return estimate, radius, beams, name if name in ("other-pilots", "inter-cell") else "all"


@pytest.mark.parametrize(
    "name", ["mr", "zf", "own beams", "hard", *slow_cases("other-pilots", "inter-cell", "K = 1", "M < K")]
)
def test_the_worst_rate_is_attained_and_never_undercut(name):
    estimate, radius, beams, interference = _case(name)
    users, rng = estimate.shape[3], np.random.default_rng(4)
    power = rng.uniform(0.05, 0.3, (2, 2 * users))
    problem = mj.Problem.from_channels(
        estimate, radius**2, beams=beams, bound="exact", interference=interference, **BUDGET
    )
    sinr = 2 ** mj.worst_rate(problem, power) - 1
    with eagerly():
        found = np.asarray(normalized(problem, SumRate()).model.resolve(jnp.asarray(power.T))) * np.sqrt(
            BUDGET["noise"]
        )
    for trial, user in np.ndindex(sinr.shape):
        cell, pilot = divmod(user, users)
        arrays = (estimate[trial], beams[trial], radius[trial], power[trial])
        searched = oracle.worst_sinr(*arrays, BUDGET["noise"], cell, pilot, interference, rng)
        assert sinr[trial, user] == pytest.approx(searched, rel=1e-5) and sinr[trial, user] <= searched * (1 + 1e-9)

        effect = found[user, :, :users, trial] + 1j * found[user, :, users:, trial]
        explicit = (np.linalg.pinv(beams[trial].conj()) @ effect[..., None])[..., 0]
        assert (np.linalg.norm(explicit, axis=-1) <= radius[trial, :, cell, pilot] * (1 + 1e-7)).all()
        scattered = oracle.unit(oracle.normal(rng, 500, *explicit.shape)) * radius[trial, :, cell, pilot, None]
        true = estimate[trial, :, cell, pilot] + np.concatenate([explicit[None], scattered])
        heard = power[trial].reshape(2, users) * np.abs(np.einsum("bkm,ebm->ebk", beams[trial].conj(), true)) ** 2
        mask = oracle.heard_by(interference, 2, users, cell, pilot)
        reached = heard[:, cell, pilot] / (heard[:, mask].sum(1) + BUDGET["noise"])
        assert reached[0] == pytest.approx(sinr[trial, user], rel=1e-8) and reached[1:].min() >= sinr[trial, user]


def test_no_ball_changes_nothing_and_a_huge_one_leaves_nothing():
    estimate, power = channels(2), np.full(4, 0.2)
    certain = mj.Problem.from_channels(estimate, 0, bound="none", **BUDGET)
    np.testing.assert_allclose(mj.worst_rate(certain, power), mj.evaluate(certain, power).rate, rtol=1e-12)
    radius2 = np.full((2, 2, 2), 0.01)
    radius2[0, 0, 0] = 100
    rate = mj.worst_rate(mj.Problem.from_channels(estimate, radius2, **BUDGET), power)
    assert (rate[:, 0] == 0).all() and (rate[:, 1:] > 0).all()
    with pytest.raises(ValueError, match="knows its channels"):
        mj.worst_rate(mj.Problem(gain=np.eye(2), noise=1, max_power=1), [1, 1])


@pytest.mark.slow
def test_exact_verdicts_relaxing_and_baselines_agree_with_max_min():
    problem = mj.Problem.from_channels(channels(32), 0.02, bound="exact", **BUDGET)
    largest = solve_once(problem, "max-min").rate.min(1, keepdims=True)
    assert (solve_once(replaced(problem, min_rate=0.9999 * largest)).status == mj.Status.SOLVED).all()
    beyond = replaced(problem, min_rate=1.0001 * largest)
    assert (solve_once(beyond).status == mj.Status.INFEASIBLE).all()
    np.testing.assert_allclose(solve_once(beyond, when_infeasible="relax").floor_scale, 0.9 / 1.0001, rtol=1e-6)
    constrained = replaced(problem, min_rate=0.1 * largest)
    least = solve_once(constrained, "min-power", "equal-scaled")
    feasible = least.status == mj.Status.FEASIBLE
    assert feasible.sum() > 20
    np.testing.assert_allclose((least.rate / constrained.min_rate).min(1)[feasible], 1, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "gain"),
    [
        ({"uncertainty": 0.01, "min_rate": 215e3}, 1.07),
        ({"uncertainty": 0.01}, 1.03),
        ({"uncertainty": 0.3}, 1.15),
        ({"source": "robust"}, 1.2),
    ],
)
def test_exact_never_loses_to_triangle(keys, gain):
    setting = keys if "source" in keys else {"source": "paper", "interference": "all", "antennas": 100, **keys}
    triangle, exact = (mj.draw(bound=bound, trials=256, **setting) for bound in ("triangle", "exact"))
    loose, tight = solve_once(triangle), solve_once(exact)
    feasible = loose.status == mj.Status.SOLVED
    ratio = (tight.energy_efficiency / loose.energy_efficiency)[feasible]
    assert ratio.min() >= 1 - 1e-6 and ratio.mean() > gain
    assert solved_share(tight) >= 0.99
    assert "min_rate" not in keys or (tight.status == mj.Status.SOLVED).sum() > feasible.sum()
    np.testing.assert_allclose(tight.rate, mj.worst_rate(exact, tight.power), rtol=1e-7)
    assert (mj.worst_rate(triangle, loose.power) >= loose.rate)[feasible].all()
