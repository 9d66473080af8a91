"""The names that users choose among. Keys, flags and type annotations all take them from here.

They stand apart from the registries so that reading them needs no JAX. A test ties each to its registry.
"""

from typing import Literal

ObjectiveName = Literal[
    "efficiency", "sum-rate", "max-min", "proportional-fair", "min-power", "max-product", "alpha-fair"
]
SolverName = Literal[
    "auto", "fixed-point", "subgradient", "equal", "equal-scaled", "fractional", "wmmse", "random", "channel-inversion"
]
InfeasibilityName = Literal["flag", "relax", "admit"]
DualStepName = Literal["log", "additive"]
BoundName = Literal["none", "paper", "triangle", "exact", "quantile"]
PrecoderName = Literal["mr", "zf", "rzf", "m-mmse"]
InstantaneousPrecoderName = Literal[PrecoderName, "optimal"]
CellFreePrecoderName = Literal["mr", "p-rzf", "p-mmse", "m-mmse"]
ProcessingName = Literal["centralized", "distributed"]
PowerControlName = Literal["per-link", "per-stream"]
InterferenceName = Literal["all", "other-pilots", "inter-cell"]
FadingName = Literal["iid", "local-scattering", "rician"]
ConventionName = Literal["wHh", "Hx"]
LinkName = Literal["downlink", "uplink"]
PathLossName = Literal["power-law", "3gpp-uma", "3gpp-umi", "three-slope"]
DeviceName = Literal["auto", "cpu", "gpu"]
PlotKind = Literal["curve", "heatmap", "cdf", "convergence", "network"]
