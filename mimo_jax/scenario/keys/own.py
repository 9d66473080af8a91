"""The keys for a user's own functions, and those that go only with a user's own channels."""

from typing import Any

from mimo_jax.scenario.custom import Custom
from mimo_jax.scenario.each import Each
from mimo_jax.scenario.given import GivenTrials
from mimo_jax.scenario.key import Stage
from mimo_jax.scenario.keys.declaring import Group, choice, key


class OwnFunctions(Group, title="Your own functions", stage=Stage.ALLOCATION):
    channel: str | Custom = choice(
        "built-in",
        "Your function that draws one trial, in place of the built-in models.",
        accepts=lambda x: callable(x) or isinstance(x, GivenTrials),
    )
    beamformer: str | Custom = choice(
        "none",
        "Your function that designs all stations' beams in place of the precoder, and may also choose their powers.",
        accepts=callable,
    )
    transform: str | Custom = choice("none", "Your function that changes each trial's problem.", accepts=callable)


def _optional(help: str, unit: str = "1", **details: Any) -> Any:
    return key(None, help, unit, **{"number": float} | details)


class OwnChannels(Group, title="With your own channels", stage=Stage.VECTORS):
    noise: float | Each | None = _optional(
        "Noise power at each receiver.",
        "W",
        ends="()",
        label="Noise power",
        stage=Stage.PROBLEM,
        each="user",
        replaces="noise_density_dbm or noise_figure_db",
    )
    circuit_power: float | None = _optional(
        "Circuit power of the whole network.",
        "W",
        label="Circuit power",
        stage=Stage.PROBLEM,
        replaces="fixed_power, antenna_power and user_power",
    )
    error_bound: float | None = _optional(
        "Squared radius of every link's error ball.", label="Error bound, r²", replaces="uncertainty"
    )
    error_variance: float | None = _optional(
        "Variance of each antenna's CSI error.", label="Error variance", replaces="pilot_power"
    )
    regularization: float | None = _optional(
        "Noise power over pilot power, for rzf and m-mmse.", label="Regularisation, ξ", replaces="pilot_power"
    )
    total_users: int | None = _optional(
        "Users in the whole network. It is set for you where the cells are unequal.",
        number=int,
        low=1,
        stage=Stage.ALLOCATION,
        replaces="cells and users",
    )
    total_access_points: int | None = _optional(
        "Access points of a network with distributed processing. It is set for you.",
        number=int,
        low=1,
        stage=Stage.ALLOCATION,
        replaces="access_points",
    )
