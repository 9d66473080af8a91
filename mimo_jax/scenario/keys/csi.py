"""The keys that say what the stations know of the channels, and how beams and rates follow from that."""

import math
from typing import TYPE_CHECKING, Literal

from mimo_jax.core.choices import BoundName, CellFreePrecoderName, InstantaneousPrecoderName, InterferenceName
from mimo_jax.scenario.custom import Custom
from mimo_jax.scenario.each import find_largest
from mimo_jax.scenario.key import Needs, Stage
from mimo_jax.scenario.keys.declaring import Group, automatic, choice, count, key, unlimited
from mimo_jax.scenario.keys.network import CELL_FREE

if TYPE_CHECKING:
    from mimo_jax.scenario.point import Point


def _asks_for_ball(point: "Point") -> bool:
    """Return whether the user has sized the error balls, by a key or with the channels."""
    has_scale = "uncertainty_scale" in point.stated and point.uncertainty_scale != "auto"
    return has_scale or point.traits.has_error_bound or bool(point.stated & {"uncertainty", "error_bound"})


def _has_error_law(point: "Point") -> bool:
    return point.sends_pilots or point.traits.has_error_law or point.error_variance is not None


def _choose_bound(point: "Point") -> str:
    if point.traits.bound:
        return point.traits.bound
    if point.rate_model == "hardening":
        return "triangle" if _asks_for_ball(point) and point.uncertainty else "none"
    return "quantile" if _has_error_law(point) and not _asks_for_ball(point) else "triangle"


def _choose_scale(point: "Point") -> str:
    """Size the balls by the real errors wherever their law is known and the user has not sized them."""
    follows_law = point.rate_model == "instantaneous" and _has_error_law(point) and not _asks_for_ball(point)
    return "outage" if follows_law else "large-scale"


def _choose_uncertainty(point: "Point") -> float:
    """Return the default size of the balls, or 0 where the model or the user's channels have no use for it."""
    if point.has_own_channel or point.is_cell_free or (point.rate_model == "hardening" and point.bound == "none"):
        return 0.0
    return point.uncertainty


def _choose_averaging(point: "Point") -> str:
    is_built_in = not (point.has_own_channel or point.is_cell_free or isinstance(point.precoder, Custom))
    applies = point.rate_model == "hardening" and point.fading == "local-scattering" and point.sends_pilots
    return "conditional" if is_built_in and applies and not point.is_impaired else "sampled"


def reads_pilot_power(point: "Point") -> bool:
    regularizes = point.precoder in ("rzf", "m-mmse", "optimal") and point.link == "downlink"
    return point.sends_pilots or regularizes or math.isfinite(point.coherence_block)


class CSI(Group, title="Channel state information", stage=Stage.VECTORS):
    estimator: str = choice("perfect mmse ls paper", "How channels are estimated.")
    pilot_power: float = automatic(
        "Users' pilot power; `auto` is user_max_power.",
        "W",
        needs=Needs(
            reads_pilot_power,
            "estimator = mmse or ls, a finite coherence_block, or precoder = rzf, m-mmse or optimal",
            "estimator",
        ),
        rule=lambda p: find_largest(p.user_max_power),
    )
    pilot_reuse: int = count(
        1,
        1000,
        "Groups of cells with pilots of their own: 1, 2 or 4 on a grid; 1, 3, 4 or 7 on hexagons.",
        needs=Needs(
            lambda p: p.estimator != "perfect" or p.interference != "all" or math.isfinite(p.coherence_block),
            "an estimator other than perfect, an interference other than all, or a finite coherence_block",
            "estimator",
        ),
    )
    pilots: int = count(
        10,
        10_000,
        "Number of orthogonal pilots, τ (cell-free).",
        label="Pilots, τ",
        stage=Stage.NETWORK,
        needs=CELL_FREE,
    )
    precoder: str | Custom = choice(
        Literal[InstantaneousPrecoderName, CellFreePrecoderName],
        "How beams are made from the estimates. `p-rzf` and `p-mmse` are for cell-free networks. `optimal` "
        "chooses the beams together with the powers, for instantaneous rates.",
        accepts=callable,
        needs=Needs(lambda p: not isinstance(p.beamformer, Custom), "no beamformer, which takes its place"),
    )
    interference: InterferenceName = choice(InterferenceName, "Which streams the design counts as interference.")
    bound: BoundName = choice(
        Literal["auto", BoundName],
        "How the CSI error enters the gains. `triangle` and `exact` hold over the error ball, and `quantile` holds "
        "with the probability 1 − `outage`. The others are no guarantee. `auto` is `quantile` where the error has a "
        "law and no ball is asked for, `none` under the hardening bound, and else `triangle`.",
        rule=_choose_bound,
    )
    uncertainty: float = key(
        0.01,
        "Size a of the error ball.",
        label="Uncertainty, a",
        needs=Needs(
            lambda p: not p.has_outage and p.rate_model == "instantaneous",
            "rate_model = instantaneous, an uncertainty_scale other than outage and a bound other than quantile",
            "outage",
        ),
        rule=_choose_uncertainty,
    )
    uncertainty_scale: str = choice(
        "auto large-scale relative absolute outage",
        "The ball's squared radius: a times the large-scale gain, a times the estimate's squared norm, a itself, or "
        "what `outage` takes. `auto` is `outage` where the error has a law and no a is given, and else `large-scale`.",
        rule=_choose_scale,
    )
    outage: float = key(
        0.01,
        "Largest chance that a user misses its design rate (bound = quantile, or uncertainty_scale = outage).",
        label="Outage probability",
        high=1,
        ends="()",
        needs=Needs(lambda p: p.has_outage, "bound = quantile or uncertainty_scale = outage", "uncertainty"),
    )
    rate_model: str = choice("instantaneous hardening", "Rates of one fading draw, or the hardening bound over many.")
    realizations: int = count(
        100,
        10**6,
        "Fading draws in a trial, at least 20, where the hardening bound has no closed form. As many again judge it.",
        stage=Stage.NETWORK,
        needs=Needs(lambda p: p.rate_model == "hardening", "rate_model = hardening", "rate_model"),
    )
    averaging: str = choice(
        "auto sampled conditional",
        "Whether the hardening bound draws every channel, or only the received pilots. `conditional` averages the "
        "estimation errors exactly, and is faster and less noisy. It is for correlated fading in cells with "
        "ideal hardware, and `auto` takes it there.",
        stage=Stage.NETWORK,
        rule=_choose_averaging,
    )
    coherence_block: float = unlimited(
        "Samples in a coherence block. Pilots and data each take their share of its time and energy.", low=1
    )
    duplex_share: float = key(
        1.0,
        "Share of the data samples that this link gets. It scales the rates and the amplifiers' energy.",
        high=1,
        ends="(]",
    )
