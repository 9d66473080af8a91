"""Counts of launches and of waits for the host in the text of a kernel that XLA has compiled for a GPU."""

import functools
import re
from typing import NamedTuple

_INSTRUCTION = re.compile(r"^\s+(?:ROOT )?\S+ = .*? ([a-z][\w-]*)\(")
_LAUNCHED = {"fusion", "custom-call", "copy", "copy-start", "sort", "cholesky", "triangular-solve"}


class Counts(NamedTuple):
    launches: int = 0
    waits: int = 0

    def plus(self, other: "Counts", times: int = 1) -> "Counts":
        return Counts(self.launches + times * other.launches, self.waits + times * other.waits)


class Profile(NamedTuple):
    whole: Counts
    """Of one call, if each loop of unknown length turns once."""
    turn: Counts
    """Of one turn of the loop of unknown length that launches the most, its own test included."""
    waiting_loops: int
    conditionals: int


def profile(text: str) -> Profile:
    """A GPU waits for the host at each conditional, and at each turn of a loop whose trip count is not known."""
    bodies = dict(re.findall(r"^(?:ENTRY )?%?([\w.-]+) [^\n]*\{\n(.*?)^\}", text, re.DOTALL | re.MULTILINE))
    turns, conditionals = [], []

    def called(line: str, attribute: str) -> list[str]:
        found = re.findall(rf"\b(?:{attribute})=(\{{[^}}]*\}}|%?[\w.-]+)", line)
        return [name for names in found for name in re.findall(r"[\w.-]+", names)]

    @functools.cache
    def counts(name: str) -> Counts:
        total = Counts()
        for line in bodies[name].splitlines():
            operation = found[1] if (found := _INSTRUCTION.match(line)) else ""
            if operation == "while":
                body, test = (counts(called(line, part)[0]) for part in ("body", "condition"))
                if known := re.search(r'known_trip_count":\{"n":"(\d+)', line):
                    total = total.plus(body, int(known[1]))
                else:
                    turns.append(body.plus(test).plus(Counts(waits=1)))
                    total = total.plus(turns[-1])
            elif operation == "conditional":
                conditionals.append(line)
                branches = called(line, "branch_computations|true_computation|false_computation")
                total = total.plus(max(map(counts, branches))).plus(Counts(waits=1))
            elif operation in ("call", "async-start"):
                total = total.plus(counts(called(line, "to_apply|calls")[0]))
            elif operation in _LAUNCHED:
                total = total.plus(Counts(launches=1))
        return total

    whole = counts(re.search(r"^ENTRY %?([\w.-]+)", text, re.MULTILINE)[1])
    return Profile(whole, max(turns, default=Counts()), len(turns), len(conditionals))
