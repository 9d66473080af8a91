"""What made a file's trials: the version of the model, and the user's functions and data.

Trials are joined only if all of these agree, so that no curve is a mixture of two studies.
"""

import json
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any

from mimo_jax.core.errors import InputError, warn
from mimo_jax.scenario.custom import GIVEN, Custom, is_label
from mimo_jax.scenario.keys import CUSTOM_KEYS
from mimo_jax.scenario.point import Point
from mimo_jax.scenario.scenario import Scenario
from mimo_jax.store.fingerprint import fingerprint

Attributes = Mapping[str, Any]

MODEL_VERSION = 3
"""Raise it with any change to what a scenario computes, be it in the physics or in a solver's answers."""
ALLOW = "--allow-changed-solver (in Python, allow_changed_solver=True)"


def read_fingerprints(attributes: Attributes) -> dict[str, str]:
    """Return the fingerprints that a file holds, by the name of their entry. A damaged attribute holds none."""
    try:
        return {name: text for name, text in json.loads(attributes["solver_fingerprints"]).items() if text.strip()}
    except (KeyError, ValueError, TypeError, AttributeError):
        return {}


def format_fingerprints(fingerprints: Mapping[str, str]) -> dict[str, str]:
    """Return the attribute that holds these fingerprints, or no attribute if there are none."""
    return {"solver_fingerprints": json.dumps(fingerprints, sort_keys=True)} if fingerprints else {}


def _name_entry(key: str, custom: Custom) -> str:
    """Return the name under which a file holds the fingerprint of a key's value: `custom:f` or `channel custom:f`."""
    return custom.label if key == "solver" else f"{key} {custom.label}"


def describe_entry(entry: str) -> str:
    """Return the words by which a message names the function or the data of an entry."""
    return f"the solver {entry}" if is_label(entry) else f"the {entry}"


def describe_change(entry: str) -> str:
    """Return what it means that the fingerprints of an entry differ."""
    return "its numbers differ" if entry.startswith(f"channel {GIVEN}") else "its code or a value that it reads differs"


def find_entries(scenario: Scenario) -> dict[str, Custom]:
    """Return the user's functions and given trials, or their stored names, by the name of their entry."""
    return {_name_entry(key, x): x for key in CUSTOM_KEYS for x in scenario.values(key) if isinstance(x, Custom)}


def record_provenance(scenario: Scenario) -> dict[str, Any]:
    """Return the attributes that describe the model and the user's functions of a run that starts now."""
    fingerprints = {
        entry: custom.value.fingerprint() if custom.is_given else fingerprint(custom.value)
        for entry, custom in find_entries(scenario).items()
        if custom.value is not None
    }
    return {"model_version": MODEL_VERSION} | format_fingerprints(fingerprints)


def list_fingerprinted_functions(attributes: Attributes, scenario: Scenario) -> list[tuple[Callable, str]]:
    """Return each of the user's functions in the scenario, with its fingerprint in `attributes`."""
    known = read_fingerprints(attributes)
    return [
        (custom.value, known[entry])
        for entry, custom in find_entries(scenario).items()
        if custom.value is not None and not custom.is_given
    ]


def find_changes(first: Attributes, second: Attributes, point: Point) -> list[str]:
    """Return the entries that take part in the point's trials, and whose fingerprints differ between two runs."""
    entries = [_name_entry(key, value) for key, value in point.custom_values.items()]
    return [entry for entry in entries if read_fingerprints(first).get(entry) != read_fingerprints(second).get(entry)]


class ChangeGuard:
    """Keeps a run from taking over the trials in `source` that another version of a user's function made.

    Such trials are refused with the advice `remedy`, unless they are to be joined (`allow`) or else computed anew
    (`recompute`).
    """

    def __init__(self, source: object, present: Attributes, remedy: str, allow: bool, recompute: bool = False) -> None:
        self._source, self._present, self._remedy = source, present, remedy
        self._allow, self._recompute = allow, recompute
        self._recomputed: Counter[str] = Counter()
        self._joined: set[str] = set()

    def accept(self, stored: Attributes, point: Point, trials: int) -> bool:
        """Return whether this many trials of the point, from a run with the attributes `stored`, may be taken over."""
        changed = find_changes(stored, self._present, point)
        if not changed or self._allow:
            self._joined.update(changed)
            return True
        if self._recompute:
            self._recomputed[changed[0]] += trials
            return False
        raise InputError(
            f"{describe_entry(changed[0])} has changed since it made the trials in {self._source}: "
            f"{describe_change(changed[0])}. {self._remedy}, or join the two versions with {ALLOW}"
        )

    def report(self) -> None:
        """Warn of the trials that were joined or left out in spite of a change."""
        for entry, count in self._recomputed.items():
            warn(f"{count:,} trials of {self._source} are recomputed: {describe_entry(entry)} has changed")
        for entry in sorted(self._joined):
            warn(f"joining trials of two versions of {describe_entry(entry)}, as asked")
