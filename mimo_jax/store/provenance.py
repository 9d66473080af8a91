"""Whether stored trials may be joined with others: by the model that made them, and by users' functions and data."""

import json
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from mimo_jax.core.errors import InputError, warn
from mimo_jax.scenario.functions import FUNCTION_KEYS, GIVEN, CustomFunction, is_own, own_values
from mimo_jax.scenario.own_checks import conflict
from mimo_jax.scenario.scenario import Scenario
from mimo_jax.store.fingerprint import fingerprint, same_solver

Attributes = Mapping[str, Any]
Point = dict[str, Any]

MODEL_VERSION = 2
"""Results without the attribute `model_version` have version 1."""
OUTDATED = "model version 1 left out streams that share no pilot where interference is not all and pilot_reuse > 1"
ALLOW = "--allow-changed-solver (in Python, allow_changed_solver=True)"


def is_outdated(attributes: Attributes, point: Point) -> bool:
    """Whether results with these attributes hold wrong trials at this point."""
    touched = point["interference"] != "all" and point["pilot_reuse"] > 1
    return touched and attributes.get("model_version", 1) < MODEL_VERSION and not conflict(point)


def warn_if_outdated(attributes: Attributes, points: Iterable[Point], name: object = "these results") -> None:
    if attributes.get("model_version", 1) >= MODEL_VERSION:
        return
    if count := sum(is_outdated(attributes, point) for point in points):
        warn(
            f"{count:,} point(s) of {name} are wrong: {OUTDATED}. "
            "`mimo-jax run OLD.h5 -o NEW.h5` recomputes those and keeps the others"
        )


def fingerprints_in(attributes: Attributes) -> dict[str, str]:
    """The stored fingerprints, each under its `entry_of`. An attribute that cannot be read counts as none."""
    try:
        return {name: text for name, text in json.loads(attributes["solver_fingerprints"]).items() if text.strip()}
    except (KeyError, ValueError, TypeError, AttributeError):
        return {}


def fingerprints_attribute(fingerprints: Mapping[str, str | None]) -> dict[str, str]:
    known = {name: text for name, text in fingerprints.items() if text}
    return {"solver_fingerprints": json.dumps(known, sort_keys=True)} if known else {}


def entry_of(key: str, value: str) -> str:
    """The name under which a function's fingerprint is stored. The first release knew only solvers."""
    return str(value) if key == "solver" else f"{key} {value}"


def in_words(entry: str) -> str:
    return f"the solver {entry}" if is_own(entry) else f"the {entry}"


def what_differs(entry: str) -> str:
    return "its numbers differ" if entry.startswith(f"channel {GIVEN}") else "its code or a value that it reads differs"


def entries_at(point: Point) -> list[str]:
    return [entry_of(key, value) for key, value in own_values(point).items()]


def entries_in(scenario: Scenario) -> dict[str, str]:
    """Each of the user's functions and given trials, or their stored names, by its `entry_of`."""
    return {entry_of(key, value): value for key in FUNCTION_KEYS for value in scenario.values(key) if is_own(value)}


def present_provenance(scenario: Scenario) -> dict[str, Any]:
    """The attributes that describe the model and the user's functions of a run that starts now."""
    fingerprints = {
        entry: value.function.fingerprint() if value.startswith(GIVEN) else fingerprint(value.function)
        for entry, value in entries_in(scenario).items()
        if isinstance(value, CustomFunction)
    }
    return {"model_version": MODEL_VERSION} | fingerprints_attribute(fingerprints)


def fingerprinted(attributes: Attributes, scenario: Scenario) -> list[tuple[Callable, str]]:
    """Each user's function that has a fingerprint, and that fingerprint."""
    known = fingerprints_in(attributes)
    return [
        (value.function, known[entry])
        for entry, value in entries_in(scenario).items()
        if entry in known and isinstance(value, CustomFunction) and not value.startswith(GIVEN)
    ]


def changed_solvers(first: Attributes, second: Attributes) -> list[str]:
    """The entries that both have a fingerprint of, and not the same."""
    ours, theirs = fingerprints_in(first), fingerprints_in(second)
    return [name for name in ours if name in theirs and not same_solver(ours[name], theirs[name])]


def warn_unchecked(entry: str, source: object) -> None:
    warn(f"cannot check that {in_words(entry)} is the one that made the trials of {source}: a fingerprint is missing")


class Admission:
    """Decides which of the trials stored in `source` a run may take over, and reports what it decided.

    A changed function is refused, unless its trials are to be joined (`allow`) or else recomputed (`recompute`).
    """

    def __init__(self, source: object, present: Attributes, remedy: str, allow: bool, recompute: bool = False) -> None:
        self._source, self._present, self._remedy = source, present, remedy
        self._allow, self._recompute = allow, recompute
        self._left_out: Counter[str] = Counter()
        self._joined: set[str] = set()
        self._unchecked: set[str] = set()

    def admits(self, stored: Attributes, point: Point, trials: int) -> bool:
        if is_outdated(stored, point):
            self._left_out[OUTDATED] += trials
            return False
        entries = entries_at(point)
        return not entries or bool(conflict(point)) or all(self._is_same(stored, x, trials) for x in entries)

    def _is_same(self, stored: Attributes, entry: str, trials: int) -> bool:
        if entry not in fingerprints_in(stored) or entry not in fingerprints_in(self._present):
            self._unchecked.add(entry)
        elif entry in changed_solvers(stored, self._present):
            if self._allow:
                self._joined.add(entry)
            elif self._recompute:
                self._left_out[f"{in_words(entry)} has changed"] += trials
                return False
            else:
                raise InputError(
                    f"{in_words(entry)} has changed since it made the trials in {self._source}: "
                    f"{what_differs(entry)}. {self._remedy}, or join the two versions with {ALLOW}"
                )
        return True

    def report(self) -> None:
        for reason, count in self._left_out.items():
            warn(f"{count:,} trials of {self._source} are recomputed: {reason}")
        for entry in sorted(self._joined):
            warn(f"joining trials of two versions of {in_words(entry)}, as asked")
        for entry in sorted(self._unchecked):
            warn_unchecked(entry, self._source)
