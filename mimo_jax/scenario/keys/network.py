"""The keys that place the stations and the users, and those that say how signals travel between them."""

import math
from typing import TYPE_CHECKING, Literal

from mimo_jax.core.choices import FadingName, LinkName, PathLossName, PowerControlName, ProcessingName
from mimo_jax.scenario.key import Needs, Stage
from mimo_jax.scenario.keys.declaring import Group, automatic, choice, count, decibels, key, positive

if TYPE_CHECKING:
    from mimo_jax.scenario.point import Point

CELL_FREE = Needs(lambda p: p.is_cell_free, "layout = cell-free")
_CELLULAR = Needs(lambda p: not p.is_cell_free, "a cellular layout")
_3GPP = Needs(lambda p: p.is_3gpp, "path_loss = 3gpp-uma or 3gpp-umi")
_POWER_LAW = Needs(lambda p: p.path_loss == "power-law", "path_loss = power-law")


class Network(Group, title="Network"):
    cells: int = count(3, 1000, "Number of cells, L.", label="Cells, L", stage=Stage.VECTORS)
    users: int = count(
        5, 1000, "Users in each cell, K; in all, under cell-free.", label="Users per cell, K", stage=Stage.VECTORS
    )
    antennas: int = count(
        100, 10**7, "Antennas at each base station or access point, M.", label="Antennas, M", stage=Stage.VECTORS
    )
    link: LinkName = choice(
        LinkName,
        "Who transmits: the stations, or the users. On the uplink, `precoder` names the combiner.",
        stage=Stage.VECTORS,
    )
    layout: str = choice(
        "line grid hex cell-free",
        "Where the stations stand. A grid needs a square number of cells; hexagons need 1, 7, 19 or 37.",
    )
    wrap_around: bool = key(False, "Let each link use the nearest copy of its station (grid, hex and cell-free).")
    site_distance: float = positive(1000.0, "Distance between neighbouring stations.", "m", needs=_CELLULAR)
    cell_radius: float = positive(
        500.0,
        "Users' largest distance from their station (line).",
        "m",
        needs=Needs(lambda p: p.layout == "line", "layout = line", "site_distance"),
    )
    min_distance: float = key(50.0, "Users' least distance from their station.", "m", needs=_CELLULAR)
    association: str = choice(
        "strongest nearest",
        "`strongest` redraws a user's shadowing until its own station has the largest gain.",
        needs=_CELLULAR,
    )
    access_points: int = count(
        100, 10_000, "Number of access points, L (cell-free).", label="Access points, L", needs=CELL_FREE
    )
    area_side: float = positive(1000.0, "Side of the square that holds the network (cell-free).", "m", needs=CELL_FREE)
    access_point_height: float = positive(
        10.0,
        "Height of the access points above the users (cell-free).",
        "m",
        needs=Needs(
            lambda p: p.is_cell_free and (p.path_loss == "power-law" or p.fading == "local-scattering"),
            "layout = cell-free, with path_loss = power-law or fading = local-scattering",
        ),
    )
    clusters: str = choice(
        "user-centric all",
        "Whether an access point serves its strongest user on each pilot, or every user (cell-free).",
        needs=CELL_FREE,
    )
    processing: ProcessingName = choice(
        ProcessingName,
        "Whether beams are made from a whole cluster's estimates, or by each access point alone (cell-free).",
        needs=CELL_FREE,
    )
    power_control: PowerControlName = choice(
        PowerControlName,
        "`per-link` optimises a power for each access point and user, and on the uplink lets the decoding weights "
        "follow the powers. `per-stream` keeps each stream's shares, and the weights, fixed.",
        needs=Needs(lambda p: p.processing == "distributed", "processing = distributed", "processing"),
    )


def derive_snr_gaps(bit_error_rate: float) -> dict[str, float]:
    """Return the SNR gap that each of the words of `snr_gap` stands for.

    M-QAM has BER ≈ 0.2·exp(−1.5·SINR/(M − 1)), so log2 M = log2(1 + gap·SINR) with gap = −1.5/ln(5·BER) (Goldsmith
    and Chua, 1997). The paper, arXiv:1804.04267, has 2/3 in place of 1.5.
    """
    logarithm = math.log(5 * bit_error_rate)
    return {"auto": -1.5 / logarithm, "paper": -2 / (3 * logarithm)}


def _has_line_of_sight(point: "Point") -> bool:
    return point.fading == "rician" and not (point.is_3gpp and point.line_of_sight == "never")


class Propagation(Group, title="Propagation"):
    path_loss: PathLossName = choice(
        PathLossName,
        "A power of the distance, the large-scale laws of 3GPP TR 38.901 for urban macro or micro cells, or the "
        "three slopes of Ngo et al., 2017 (cell-free).",
    )
    carrier_frequency: float = key(
        3.5e9, "Carrier frequency (3GPP).", "Hz", low=0.5e9, high=100e9, ends="[]", needs=_3GPP
    )
    station_height: float = automatic(
        "Stations' height (3GPP); `auto` is 25 m for UMa and 10 m for UMi.",
        "m",
        low=1,
        high=150,
        ends="(]",
        needs=_3GPP,
        rule=lambda p: 10.0 if p.path_loss == "3gpp-umi" else 25.0,
    )
    user_height: float = key(1.5, "Users' height (3GPP).", "m", low=1.5, high=13, ends="[]", needs=_3GPP)
    line_of_sight: str = choice(
        "random always never",
        "Which links have a line of sight (3GPP); `random` draws it with the report's probability.",
        needs=_3GPP,
    )
    reference_distance: float = positive(
        50.0, "Distance at which the gain is reference_gain_db.", "m", needs=_POWER_LAW
    )
    reference_gain_db: float = decibels(-99.2, "Median gain at the reference distance.", needs=_POWER_LAW)
    path_loss_exponent: float = key(
        3.76, "Power of the distance by which gains fall.", high=10, ends="[]", needs=_POWER_LAW
    )
    shadowing_db: float = key(
        8.0,
        "Standard deviation of the log-normal shadowing.",
        "dB",
        high=50,
        ends="[]",
        needs=Needs(lambda p: not p.is_3gpp, "path_loss = power-law or three-slope"),
    )
    decorrelation_distance: float = key(
        9.0,
        "Distance between two users at which their shadowing has the correlation 1/2 (cell-free).",
        "m",
        needs=CELL_FREE,
    )
    fading: FadingName = choice(
        FadingName, "Independent antennas, a correlated half-wavelength line array, or a line of sight plus scattering."
    )
    k_factor_db: float | Literal["auto"] = automatic(
        "Rician K-factor of links with a line of sight; `auto` draws it under 3GPP, and is otherwise 9 dB.",
        "dB",
        low=-100,
        high=100,
        ends="[]",
        label="K-factor",
        needs=Needs(_has_line_of_sight, "fading = rician, and links with a line of sight"),
    )
    angular_spread_deg: float = key(
        10.0,
        "Standard deviation of the arrival angles (local-scattering).",
        "deg",
        high=90,
        ends="[]",
        needs=Needs(lambda p: p.fading == "local-scattering", "fading = local-scattering", "fading"),
    )
    bandwidth: float = positive(180e3, "Bandwidth.", "Hz", stage=Stage.PROBLEM)
    noise_density_dbm: float = decibels(-174.0, "Noise power in one hertz.", "dBm/Hz", stage=Stage.VECTORS)
    noise_figure_db: float = decibels(7.0, "Receivers' noise figure.", low=0, stage=Stage.VECTORS)
    bit_error_rate: float = key(
        0.001,
        "Target from which snr_gap = auto is derived.",
        high=0.2,
        ends="()",
        stage=Stage.VECTORS,
        needs=Needs(lambda p: p.snr_gap in derive_snr_gaps(p.bit_error_rate).values(), "snr_gap = auto", "snr_gap"),
    )
    snr_gap: float = automatic(
        "Factor on the SINR; `auto` is -1.5/ln(5 bit_error_rate), and `paper` has 2/3 in place of 1.5.",
        choices=("auto", "paper"),
        stage=Stage.PROBLEM,
        rule=lambda p: derive_snr_gaps(p.bit_error_rate).get(str(p.snr_gap), p.snr_gap),
    )
