"""Every scenario key. Each is declared once, with its type, default, unit, range and rules, in one module here."""

from mimo_jax.core.errors import make_unknown_error
from mimo_jax.scenario.key import Stage, squeeze
from mimo_jax.scenario.keys.allocation import Allocation
from mimo_jax.scenario.keys.csi import CSI
from mimo_jax.scenario.keys.hardware import Transceivers
from mimo_jax.scenario.keys.network import Network, Propagation
from mimo_jax.scenario.keys.own import OwnChannels, OwnFunctions
from mimo_jax.scenario.keys.power import Power

GROUPS = {
    group.title: group.declared for group in (Network, Propagation, CSI, Transceivers, Power, Allocation, OwnFunctions)
}
KEYS = {key.name: key for group in GROUPS.values() for key in group}
"""The keys that have a value at every point."""
EXTRA_KEYS = {key.name: key for key in OwnChannels.declared}
"""The keys that are None unless they are set."""
ALL_KEYS = KEYS | EXTRA_KEYS

SOLVER_KEYS = tuple(key.name for key in Allocation.declared)
FIELD_KEYS = tuple(name for name, key in ALL_KEYS.items() if key.stage == Stage.PROBLEM)
RULED_KEYS = tuple(key for key in KEYS.values() if key.rule)
CUSTOM_KEYS = tuple(name for name, key in KEYS.items() if key.accepts)
"""The keys that take a user's own function or object."""

SYMBOLS = {"M": "antennas", "K": "users", "L": "cells", "a": "uncertainty"}


def canonicalize(name: str, others: tuple[str, ...] = ()) -> str:
    """Return the key, or the name among `others`, that `name` spells in any case or with dashes."""
    symbols = {symbol.lower(): key for symbol, key in SYMBOLS.items()}
    spellings = {squeeze(known): known for known in (*KEYS, *others)} | symbols
    if squeeze(name) not in spellings:
        raise make_unknown_error("key", name.replace("-", "_"), (*KEYS, *others))
    return spellings[squeeze(name)]
