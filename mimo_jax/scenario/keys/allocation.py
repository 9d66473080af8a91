"""The keys that say what is optimised, and how."""

from typing import TYPE_CHECKING, Literal

from mimo_jax.core.choices import DualStepName, InfeasibilityName, ObjectiveName, SolverName
from mimo_jax.scenario.custom import Custom
from mimo_jax.scenario.key import Needs, Stage
from mimo_jax.scenario.keys.declaring import Group, automatic, choice, count, key

if TYPE_CHECKING:
    from mimo_jax.scenario.point import Point

_ITERATES = Needs(lambda p: p.optimizes or p.solver == "wmmse", "solver = fixed-point, subgradient or wmmse", "solver")


def _reads_objective(point: "Point") -> bool:
    return point.optimizes or point.solver == "equal-scaled" or point.certify > 0 or isinstance(point.objective, Custom)


class Allocation(Group, title="Allocation", stage=Stage.ALLOCATION):
    # Instances are told by an attribute, as importing their classes would start JAX.
    objective: str | Custom = choice(
        ObjectiveName,
        "What to optimise. Your own function or `Objective` works too.",
        accepts=lambda x: callable(x) or hasattr(x, "pays_for_power"),
        needs=Needs(_reads_objective, "a solver that optimises it", "solver"),
    )
    fairness: float = key(
        2.0,
        "The exponent α of `alpha-fair`: 0 is the sum rate, 1 proportional fairness, and more approaches max-min.",
        high=20,
        ends="[]",
        label="Fairness, α",
        needs=Needs(lambda p: p.objective == "alpha-fair", "objective = alpha-fair", "objective"),
    )
    solver: str | Custom = choice(
        SolverName,
        "`auto` is `fixed-point`; `subgradient` is the paper's Algorithm 1; the others are baselines. Your own "
        "function or `Solver` works too.",
        accepts=lambda x: callable(x) or hasattr(x, "optimizes"),
    )
    starts: int | Literal["auto"] = automatic(
        "Starting points tried on each trial; the best is kept. `auto` is a search over who is served, or two "
        "starts for other solvers than `fixed-point`.",
        low=1,
        high=4096,
        ends="[]",
        number=int,
        needs=Needs(
            lambda p: p.optimizes and p.objective not in ("max-min", "min-power"),
            "solver = fixed-point or subgradient, and an objective other than max-min and min-power",
            "solver",
        ),
    )
    when_infeasible: InfeasibilityName = choice(
        InfeasibilityName,
        "Mark an infeasible trial, solve it with lowered minimum rates, or serve as many users as possible.",
        needs=Needs(lambda p: p.optimizes, "solver = fixed-point or subgradient", "solver"),
    )
    sleep: bool = key(
        False,
        "Also choose which access points are awake, for `efficiency` and `min-power` (distributed cell-free).",
        label="Sleep",
    )
    dual_step: DualStepName | Custom = choice(
        DualStepName,
        "Algorithm 1's multiplier steps: in their logarithm, as printed, or by any optax transformation.",
        accepts=lambda x: hasattr(x, "init") and hasattr(x, "update"),
        needs=Needs(lambda p: p.solver == "subgradient", "solver = subgradient", "solver"),
    )
    tolerance: float | Literal["auto"] = automatic(
        "The KKT residual at which a solver stops. It does not change what SOLVED means, so trials that stop above "
        "1e-6 (1e-3 in float32) are UNCONVERGED. For `wmmse` it is the least change of the sum rate, in nats.",
        high=1,
        needs=_ITERATES,
    )
    max_iterations: int | Literal["auto"] = automatic(
        "The most iterations for one start of a trial, those of the fallback included.",
        low=1,
        high=10**9,
        ends="[]",
        number=int,
        needs=_ITERATES,
    )
    fractional_exponent: float | Literal["auto"] = automatic(
        "The exponent υ on the large-scale gain in fractional power control: under 0 favours weak users. "
        "`auto` is -0.5, and 0.5 on a distributed downlink.",
        low=-4,
        high=4,
        ends="[]",
        label="Fractional exponent, υ",
        needs=Needs(
            lambda p: p.solver == "fractional" or p.shares_streams,
            "solver = fractional, or a cell-free downlink with processing = distributed",
        ),
    )
    fractional_share_exponent: float = key(
        0.5,
        "The exponent κ by which `fractional` lowers a stream that leans on one access point (centralized downlink).",
        high=1,
        ends="[]",
        needs=Needs(
            lambda p: p.solver == "fractional" and p.is_cell_free and p.link == "downlink" and not p.shares_streams,
            "solver = fractional on a cell-free downlink with processing = centralized",
        ),
    )
    certify: float = key(
        0.0,
        "Search on by branch and bound until the answer is proved to be within this relative gap of the global "
        "optimum, such as 0.01. With 0 there is no search.",
        high=1,
        label="Certified gap",
    )
    max_boxes: int = count(
        100_000,
        10**9,
        "The most boxes that `certify` bounds for one trial.",
        needs=Needs(lambda p: p.certify > 0, "a certify above 0"),
    )

    @property
    def optimizes(self) -> bool:
        """Whether the solver optimises the objective, as opposed to a baseline and a user's function."""
        if isinstance(self.solver, Custom):
            return getattr(self.solver.value, "optimizes", False)
        return self.solver in ("auto", "fixed-point", "subgradient")
