"""One point of a sweep: a value for every key."""

import math
from collections.abc import Collection, Iterator, Mapping
from typing import Any, NoReturn

from mimo_jax.core.hardware import compute_converter_power, compute_station_distortion
from mimo_jax.scenario.custom import ChannelTraits, Custom
from mimo_jax.scenario.keys import ALL_KEYS, CUSTOM_KEYS, RULED_KEYS
from mimo_jax.scenario.keys.allocation import Allocation
from mimo_jax.scenario.keys.csi import CSI
from mimo_jax.scenario.keys.hardware import Transceivers
from mimo_jax.scenario.keys.network import Network, Propagation
from mimo_jax.scenario.keys.own import OwnChannels, OwnFunctions
from mimo_jax.scenario.keys.power import Power

ESTIMATED = ("mmse", "ls")
"""The estimators whose error is that of real pilots. For the others it lies on the ball's surface."""


class Point(Network, Propagation, CSI, Transceivers, Power, Allocation, OwnFunctions, OwnChannels, Mapping[str, Any]):
    """Every key as a typed attribute. As a mapping it also holds the user's parameters and the name of the `scheme`.

    Examples:
        >>> from mimo_jax.scenario.scenario import Scenario
        >>> point = Scenario({}).point(()).replace(antennas=64)
        >>> point.antennas, point["bound"], point.noise, "noise" in point
        (64, 'triangle', None, False)
    """

    __slots__ = ("_others", "stated")
    stated: frozenset[str]
    """The keys that a user, a file or a preset has given. Only these replace fields of the user's own problems."""
    _others: dict[str, Any]

    def __init__(self, values: Mapping[str, Any], stated: frozenset[str] = frozenset()) -> None:
        keys = vars(self)
        keys.update(values)
        # Parameters stay out of the attributes, as a user may call one `items` or `stated`.
        object.__setattr__(self, "_others", {name: keys.pop(name) for name in sorted(keys.keys() - ALL_KEYS.keys())})
        object.__setattr__(self, "stated", stated)

    def __setattr__(self, name: str, value: Any) -> NoReturn:
        raise AttributeError("a point cannot be changed; use replace")

    def __reduce__(self) -> tuple:
        return Point, (vars(self) | self._others, self.stated)

    def __getitem__(self, name: str) -> Any:
        return vars(self)[name] if name in vars(self) else self._others[name]

    def __contains__(self, name: object) -> bool:
        return name in vars(self) or name in self._others

    def __iter__(self) -> Iterator[str]:
        return iter((*vars(self), *self._others))

    def __len__(self) -> int:
        return len(vars(self)) + len(self._others)

    def __repr__(self) -> str:
        return f"Point({dict(self)})"

    def replace(self, **changes: Any) -> "Point":
        """Return the point with these values. Keys that follow from them keep theirs."""
        return Point(vars(self) | self._others | changes, self.stated)

    def resolve(self, fixed: Collection[str]) -> "Point":
        """Return the point with each key that has a rule set by it, unless it is `fixed` to a plain value."""
        point = self.replace()
        values = vars(point)
        for key in RULED_KEYS:
            value = values[key.name]
            if key.rule and (key.name not in fixed or value == "auto" or (key.number and value in key.choices)):
                values[key.name] = key.rule(point)
        return point

    @property
    def custom_values(self) -> dict[str, Custom]:
        """Those of the keys that hold a user's own function, object or trials."""
        return {name: value for name in CUSTOM_KEYS if isinstance(value := self[name], Custom)}

    @property
    def has_own_channel(self) -> bool:
        return isinstance(self.channel, Custom)

    @property
    def traits(self) -> ChannelTraits:
        """What is known of the user's own channel."""
        return self.channel.traits if isinstance(self.channel, Custom) else ChannelTraits()

    @property
    def is_cell_free(self) -> bool:
        return self.layout == "cell-free"

    @property
    def shares_streams(self) -> bool:
        """Whether the fractional rule shares each stream among its access points, whatever the solver."""
        return self.is_cell_free and self.processing == "distributed" and self.link == "downlink"

    @property
    def stations(self) -> int:
        """The number of base stations or access points."""
        return self.access_points if self.is_cell_free else self.cells

    @property
    def is_3gpp(self) -> bool:
        return self.path_loss.startswith("3gpp")

    @property
    def optimizes_beams(self) -> bool:
        return self.precoder == "optimal"

    @property
    def limits_antennas(self) -> bool:
        return math.isfinite(self.max_antenna_power)

    @property
    def is_impaired(self) -> bool:
        """Whether the hardware distorts."""
        return bool(self.station_evm or self.user_evm or math.isfinite(self.converter_bits))

    @property
    def station_distortion(self) -> float:
        """The share of the power that a station turns into distortion, its converters' included."""
        return compute_station_distortion(self.station_evm, self.converter_bits)

    @property
    def converter_power(self) -> float:
        """What the converters of one antenna draw, in W."""
        return compute_converter_power(self.converter_bits, self.converter_energy, self.bandwidth)

    @property
    def sends_pilots(self) -> bool:
        """Whether the estimates are made from noisy pilots. They are not where the user's channels bring their own."""
        return self.estimator in ESTIMATED and not (self.has_own_channel and self.traits.has_estimate)

    @property
    def pilot_length(self) -> int:
        """The number τ of orthogonal pilots."""
        return self.pilots if self.is_cell_free else self.pilot_reuse * self.users

    @property
    def data_share(self) -> float:
        """duplex_share·(1 − τ/T): this link's share of what τ pilots leave of a coherence block of T samples."""
        pilot_share = 0 if math.isinf(self.coherence_block) else self.pilot_length / self.coherence_block
        return self.duplex_share * (1 - pilot_share)

    @property
    def data_bandwidth(self) -> float:
        """The part of the bandwidth that carries this link's data, in Hz."""
        return self.bandwidth * self.data_share

    @property
    def has_outage(self) -> bool:
        """Whether the key `outage` sizes the design's margin."""
        return self.uncertainty_scale == "outage" or self.bound == "quantile"

    @property
    def has_ball(self) -> bool:
        return self.uncertainty > 0 or self.has_outage
