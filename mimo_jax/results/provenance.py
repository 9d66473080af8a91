"""Whether stored trials may be joined with others: by the model that made them, and by the code of users' solvers."""

import json
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from mimo_jax.core.errors import InputError, warn
from mimo_jax.scenario.checks import conflict
from mimo_jax.scenario.fingerprint import fingerprint, same_solver
from mimo_jax.scenario.key import CUSTOM, CustomSolver
from mimo_jax.scenario.scenario import Scenario

Attributes = Mapping[str, Any]
Point = Mapping[str, Any]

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
    """The stored fingerprint of each user's solver. An attribute that cannot be read counts as none."""
    try:
        return {name: text for name, text in json.loads(attributes["solver_fingerprints"]).items() if text.strip()}
    except (KeyError, ValueError, TypeError, AttributeError):
        return {}


def fingerprints_attribute(fingerprints: Mapping[str, str | None]) -> dict[str, str]:
    known = {name: text for name, text in fingerprints.items() if text}
    return {"solver_fingerprints": json.dumps(known, sort_keys=True)} if known else {}


def _own_solvers(scenario: Scenario) -> list[CustomSolver]:
    return [solver for solver in scenario.values("solver") if isinstance(solver, CustomSolver)]


def present_provenance(scenario: Scenario) -> dict[str, Any]:
    """The attributes that describe the model and the solvers of a run that starts now."""
    fingerprints = {str(solver): fingerprint(solver.function) for solver in _own_solvers(scenario)}
    return {"model_version": MODEL_VERSION} | fingerprints_attribute(fingerprints)


def fingerprinted(attributes: Attributes, scenario: Scenario) -> list[tuple[Callable, str]]:
    """The function of each user's solver that has a fingerprint, and that fingerprint."""
    known = fingerprints_in(attributes)
    return [(solver.function, known[solver]) for solver in _own_solvers(scenario) if solver in known]


def changed_solvers(first: Attributes, second: Attributes) -> list[str]:
    """The solvers that both have a fingerprint of, and not the same."""
    ours, theirs = fingerprints_in(first), fingerprints_in(second)
    return [name for name in ours if name in theirs and not same_solver(ours[name], theirs[name])]


def warn_unchecked(solver: str, source: object) -> None:
    warn(f"cannot check that the solver {solver} is the one that made the trials of {source}: a fingerprint is missing")


class Admission:
    """Decides which of the trials stored in `source` a run may take over, and reports what it decided.

    A changed solver is refused, unless its trials are to be joined (`allow`) or else recomputed (`recompute`).
    """

    def __init__(self, source: object, present: Attributes, remedy: str, allow: bool, recompute: bool = False) -> None:
        self._source, self._present, self._remedy = source, present, remedy
        self._allow, self._recompute = allow, recompute
        self._left_out: Counter[str] = Counter()
        self._joined: set[str] = set()
        self._unchecked: set[str] = set()

    def admits(self, stored: Attributes, point: Point, trials: int) -> bool:
        solver = point["solver"]
        if is_outdated(stored, point):
            self._left_out[OUTDATED] += trials
            return False
        if not solver.startswith(CUSTOM) or conflict(point):
            return True
        if solver not in fingerprints_in(stored) or solver not in fingerprints_in(self._present):
            self._unchecked.add(solver)
        elif solver in changed_solvers(stored, self._present):
            if self._allow:
                self._joined.add(solver)
            elif self._recompute:
                self._left_out[f"the solver {solver} has changed"] += trials
                return False
            else:
                raise InputError(
                    f"the solver {solver} has changed since it made the trials in {self._source}: its code or a value "
                    f"that it reads differs. {self._remedy}, or join the two versions with {ALLOW}"
                )
        return True

    def report(self) -> None:
        for reason, count in self._left_out.items():
            warn(f"{count:,} trials of {self._source} are recomputed: {reason}")
        for solver in sorted(self._joined):
            warn(f"joining trials of two versions of the solver {solver}, as asked")
        for solver in sorted(self._unchecked):
            warn_unchecked(solver, self._source)
