"""Every scenario key, defined once: its default, unit, range and help text."""

import math
from typing import Any, Literal, get_args

from mimo_jax.core import choices as names
from mimo_jax.core.errors import unknown
from mimo_jax.scenario.key import Key, squeezed


def _count(name: str, default: int, most: int, help: str, label: str = "") -> Key:
    return Key(name, default, help, low=1, high=most, ends="[]", label=label)


def _choice(name: str, choices: Any, help: str, default: str = "") -> Key:
    """`choices` is a `Literal` of words, or the words with spaces between them. The first is the usual default."""
    words = tuple(choices.split()) if isinstance(choices, str) else get_args(choices)
    return Key(name, default or words[0], help, choices=words)


def _positive(name: str, default: float, unit: str, help: str) -> Key:
    return Key(name, default, help, unit, ends="()")


def _decibels(name: str, default: float, unit: str, help: str, low: float = -400) -> Key:
    return Key(name, default, help, unit, low, 400, "[]")


GROUPS = {
    "Network": [
        _count("cells", 3, 1000, "Number of cells, L.", "Cells, L"),
        _count("users", 5, 1000, "Users in each cell, K; in all, under cell-free.", "Users per cell, K"),
        _count("antennas", 100, 10**7, "Antennas at each base station or access point, M.", "Antennas, M"),
        _choice(
            "link",
            names.LinkName,
            "Who transmits: the stations, or the users. On the uplink, `precoder` names the combiner.",
        ),
        _choice(
            "layout",
            "line grid hex cell-free",
            "Where the stations stand. A grid needs a square number of cells; hexagons need 1, 7, 19 or 37.",
        ),
        Key("wrap_around", False, "Let each link use the nearest copy of its station (grid, hex and cell-free)."),
        _positive("site_distance", 1000.0, "m", "Distance between neighbouring stations."),
        _positive("cell_radius", 500.0, "m", "Users' largest distance from their station (line)."),
        Key("min_distance", 50.0, "Users' least distance from their station.", "m"),
        _choice(
            "association",
            "nearest strongest",
            "`strongest` redraws a user's shadowing until its own station has the largest gain.",
        ),
        _count("access_points", 100, 10_000, "Number of access points, L (cell-free).", "Access points, L"),
        _positive("area_side", 1000.0, "m", "Side of the square that holds the network (cell-free)."),
        _positive("access_point_height", 10.0, "m", "Height of the access points above the users (cell-free)."),
        _choice(
            "processing",
            names.ProcessingName,
            "Whether beams are made from a whole cluster's estimates, or by each access point alone (cell-free).",
        ),
    ],
    "Propagation": [
        _choice(
            "path_loss",
            names.PathLossName,
            "A power of the distance, or the large-scale laws of 3GPP TR 38.901 for urban macro or micro cells.",
        ),
        Key("carrier_frequency", 3.5e9, "Carrier frequency (3GPP).", "Hz", 0.5e9, 100e9, "[]"),
        Key(
            "station_height",
            "auto",
            "Stations' height (3GPP); `auto` is 25 m for UMa and 10 m for UMi.",
            "m",
            1,
            150,
            "(]",
            choices=("auto",),
            number=float,
        ),
        Key("user_height", 1.5, "Users' height (3GPP).", "m", 1.5, 13, "[]"),
        _choice(
            "line_of_sight",
            "random always never",
            "Which links have a line of sight (3GPP); `random` draws it with the report's probability.",
        ),
        _positive("reference_distance", 50.0, "m", "Distance at which the gain is reference_gain_db."),
        _decibels("reference_gain_db", 0.0, "dB", "Median gain at the reference distance."),
        Key("path_loss_exponent", 4.0, "Power of the distance by which gains fall.", high=10, ends="[]"),
        Key("shadowing_db", 8.0, "Standard deviation of the log-normal shadowing.", "dB", high=50, ends="[]"),
        Key(
            "decorrelation_distance",
            9.0,
            "Distance between two users at which their shadowing has the correlation 1/2 (cell-free).",
            "m",
        ),
        _choice(
            "fading",
            names.FadingName,
            "Independent antennas, a correlated half-wavelength line array, or a line of sight plus scattering.",
        ),
        Key(
            "k_factor_db",
            "auto",
            "Rician K-factor of links with a line of sight; `auto` draws it under 3GPP, and is otherwise 9 dB.",
            "dB",
            -100,
            100,
            "[]",
            choices=("auto",),
            number=float,
            label="K-factor",
        ),
        Key(
            "angular_spread_deg",
            10.0,
            "Standard deviation of the arrival angles (local-scattering).",
            "deg",
            high=90,
            ends="[]",
        ),
        _positive("bandwidth", 180e3, "Hz", "Bandwidth."),
        _decibels("noise_density_dbm", -174.0, "dBm/Hz", "Noise power in one hertz."),
        _decibels("noise_figure_db", 0.0, "dB", "Receivers' noise figure.", low=0),
        Key("bit_error_rate", 0.001, "Target from which snr_gap = auto is derived.", high=0.2, ends="()"),
        Key(
            "snr_gap",
            "auto",
            "Factor on the SINR; `auto` is -2/(3 ln(5 bit_error_rate)).",
            ends="()",
            choices=("auto",),
            number=float,
        ),
    ],
    "Channel state information": [
        _choice("estimator", "paper perfect mmse ls", "How channels are estimated."),
        _positive("pilot_power", 10.0, "W", "Users' pilot power."),
        _count(
            "pilot_reuse",
            1,
            1000,
            "Groups of cells with pilots of their own: 1, 2 or 4 on a grid; 1, 3, 4 or 7 on hexagons.",
        ),
        _count("pilots", 10, 10_000, "Number of orthogonal pilots, τ (cell-free).", "Pilots, τ"),
        _choice(
            "precoder",
            Literal[names.PrecoderName, names.CellFreePrecoderName],
            "How beams are made from the estimates. `p-rzf` and `p-mmse` are for cell-free networks.",
        ),
        _choice("interference", names.InterferenceName, "Which streams the design counts as interference."),
        Key("uncertainty", 0.01, "Size a of the error ball.", label="Uncertainty, a"),
        _choice(
            "uncertainty_scale",
            "large-scale relative absolute outage",
            "The ball's squared radius: a times the large-scale gain, a times the estimate's squared "
            "norm, a itself, or what `outage` takes.",
        ),
        Key(
            "outage",
            0.01,
            "Largest chance that a user misses its design rate (bound = quantile, or uncertainty_scale = outage).",
            label="Outage probability",
            high=1,
            ends="()",
        ),
        _choice(
            "bound",
            names.BoundName,
            "How the CSI error enters the gains. `triangle` and `exact` hold over the error ball, and `quantile` holds "
            "with the probability 1 − `outage`. The others are no guarantee.",
            "triangle",
        ),
        _choice(
            "rate_model",
            "instantaneous hardening",
            "Rates of one fading draw, or the hardening bound over many.",
        ),
        _count("realizations", 100, 10**6, "Fading draws in a trial (hardening)."),
        _choice(
            "averaging",
            "sampled conditional",
            "Whether the hardening bound draws every channel, or only the received pilots. `conditional` averages the "
            "estimation errors exactly, and is faster and less noisy. It is for correlated fading in cells.",
        ),
        Key(
            "coherence_block",
            math.inf,
            "Samples in a coherence block; pilots take their share.",
            low=1,
            ends="(]",
        ),
    ],
    "Power": [
        _positive("max_power", 1.0, "W", "Transmit power budget of each cell or access point (downlink)."),
        _positive("user_max_power", 0.1, "W", "Transmit power budget of each user (uplink)."),
        Key(
            "max_antenna_power",
            math.inf,
            "Transmit power limit of each station antenna, beside max_power (downlink).",
            "W",
            ends="(]",
        ),
        Key("min_rate", 14e3, "Minimum rate of each user: its QoS constraint.", "bit/s", label="Minimum rate"),
        Key(
            "rate_margin",
            0.0,
            "Design for min_rate times (1 + rate_margin). Summaries still judge the true rates against min_rate.",
            label="Rate margin",
        ),
        Key("weight", 1.0, "Weight of each user's rate in the objective and in the sum rate."),
        Key("fixed_power", 20.0, "Circuit power of each station.", "W"),
        Key("antenna_power", 0.1, "Circuit power of each antenna.", "W"),
        Key("user_power", 0.01, "Circuit power of each user.", "W"),
        Key("amplifier_efficiency", 1.0, "Radiated over consumed power.", high=1, ends="(]"),
        Key("traffic_power", 0.0, "Energy for coding and backhaul.", "J/bit"),
        Key("fronthaul_power", 0.825, "Power of each access point's fronthaul link (cell-free).", "W"),
        Key(
            "fronthaul_traffic_power",
            0.25e-9,
            "Energy to carry a user's data to or from one access point (cell-free).",
            "J/bit",
        ),
        Key(
            "flops_per_watt",
            math.inf,
            "Computing efficiency; needs a finite coherence_block.",
            "flop/s/W",
            ends="(]",
        ),
    ],
    "Allocation": [
        _choice("objective", names.ObjectiveName, "What to optimise."),
        Key(
            "fairness",
            2.0,
            "The exponent α of `alpha-fair`: 0 is the sum rate, 1 proportional fairness, and more approaches max-min.",
            high=20,
            ends="[]",
            label="Fairness, α",
        ),
        _choice(
            "solver",
            names.SolverName,
            "`auto` is `fixed-point`; `subgradient` is the paper's Algorithm 1; the others are "
            "baselines. Your own function works too.",
        ),
        Key(
            "starts",
            1,
            "Starting points tried on each trial; the best is kept. `auto` searches by switching users on and off.",
            low=1,
            high=4096,
            ends="[]",
            choices=("auto",),
        ),
        _choice(
            "when_infeasible",
            names.InfeasibilityName,
            "Mark an infeasible trial, solve it with lowered minimum rates, or serve as many users as possible.",
        ),
        _choice("dual_step", names.DualStepName, "Algorithm 1's multiplier steps: in their logarithm, or as printed."),
        Key(
            "tolerance",
            "auto",
            "The KKT residual at which a solver stops. It does not change what SOLVED means, so trials that stop "
            "above 1e-6 (1e-3 in float32) are UNCONVERGED. For `wmmse` it is the least change of the sum rate, "
            "in nats.",
            high=1,
            ends="()",
            choices=("auto",),
            number=float,
        ),
        Key(
            "max_iterations",
            "auto",
            "The most iterations for one start of a trial, those of the fallback included.",
            low=1,
            high=10**9,
            ends="[]",
            choices=("auto",),
            number=int,
        ),
        Key(
            "fractional_exponent",
            "auto",
            "The exponent υ on the large-scale gain in fractional power control: under 0 favours weak users. "
            "`auto` is -0.5, and 0.5 on a distributed downlink.",
            low=-4,
            high=4,
            ends="[]",
            choices=("auto",),
            number=float,
            label="Fractional exponent, υ",
        ),
        Key(
            "fractional_share_exponent",
            0.5,
            "The exponent κ by which `fractional` lowers a stream that leans on one access point "
            "(centralized downlink).",
            high=1,
            ends="[]",
        ),
        Key(
            "certify",
            0.0,
            "Search on by branch and bound until the answer is proved to be within this relative gap of the global "
            "optimum, such as 0.01. With 0 there is no search.",
            high=1,
            label="Certified gap",
        ),
        _count("max_boxes", 100_000, 10**9, "The most boxes that `certify` bounds for one trial."),
    ],
    "Your own functions": [
        _choice("channel", "built-in", "Your function that draws one trial, in place of the built-in models."),
        _choice("transform", "none", "Your function that changes each trial's problem."),
    ],
}
KEYS = {key.name: key for group in GROUPS.values() for key in group}
SOLVER_KEYS = tuple(key.name for key in GROUPS["Allocation"])

_FIRST_KEYS = """
cells users antennas layout wrap_around site_distance cell_radius min_distance association reference_distance
reference_gain_db path_loss_exponent shadowing_db fading angular_spread_deg bandwidth noise_density_dbm noise_figure_db
bit_error_rate snr_gap estimator pilot_power pilot_reuse precoder interference uncertainty uncertainty_scale outage
bound rate_model realizations coherence_block max_power min_rate fixed_power antenna_power user_power
amplifier_efficiency traffic_power flops_per_watt objective solver starts when_infeasible dual_step
"""
LATER_KEYS = tuple(name for name in KEYS if name not in _FIRST_KEYS.split())
"""Keys that the first release lacked. Files leave them out at their defaults, so old and new runs can be joined."""

SYMBOLS = {"M": "antennas", "K": "users", "L": "cells", "a": "uncertainty"}


def canonical(name: str, others: tuple[str, ...] = ()) -> str:
    """The key, or the name among `others`, that `name` spells in any case or with dashes."""
    symbols = {symbol.lower(): key for symbol, key in SYMBOLS.items()}
    spellings = {squeezed(known): known for known in (*KEYS, *others)} | symbols
    if squeezed(name) not in spellings:
        raise unknown("key", name.replace("-", "_"), (*KEYS, *others))
    return spellings[squeezed(name)]
