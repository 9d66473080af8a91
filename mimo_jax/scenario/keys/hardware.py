"""The keys of the transceivers' quality."""

import math

from mimo_jax.scenario.key import Needs, Stage
from mimo_jax.scenario.keys.declaring import Group, key

DISTORTION_KEYS = frozenset(("station_evm", "user_evm", "converter_bits"))


class Transceivers(Group, title="Hardware", stage=Stage.VECTORS):
    station_evm: float = key(
        0.0,
        "Error vector magnitude of the stations or access points, in sending and receiving, data and pilots.",
        high=1,
        label="Stations' EVM",
    )
    user_evm: float = key(0.0, "Error vector magnitude of the users, likewise.", high=1, label="Users' EVM")
    converter_bits: float = key(
        math.inf,
        "Resolution of the stations' converters, in whole bits up to 32. With `inf` they are ideal and draw no power.",
        low=1,
        ends="[]",
        label="Converter bits",
    )
    converter_energy: float = key(
        5e-13,
        "Energy of one conversion step. An antenna's two converters draw 2·converter_energy·2^bits·bandwidth.",
        "J",
        needs=Needs(lambda p: math.isfinite(p.converter_bits), "a finite converter_bits"),
    )
