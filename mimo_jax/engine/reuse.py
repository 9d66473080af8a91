"""Taking over the trials that an earlier results file already holds."""

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from mimo_jax.scenario.functions import own_values
from mimo_jax.scenario.own_keys import SCHEME
from mimo_jax.store.coverage import Coverage
from mimo_jax.store.digest import ALL_DIGESTS, with_digests
from mimo_jax.store.provenance import Admission
from mimo_jax.store.reading import ResultsFile
from mimo_jax.store.schema import Block, Schema
from mimo_jax.store.variables import PER_USER


def _identity(point: dict) -> frozenset:
    """What decides a point's results. A scheme's name does not, unless a user's function could read it."""
    return frozenset(item for item in point.items() if item[0] != SCHEME or own_values(point))


def _obstacle(old: Schema, new: Schema) -> str | None:
    for name in ("seed", "precision"):
        if getattr(old.study.options, name) != getattr(new.study.options, name):
            return f"it has another {name}"
    if old.provenance["draw_version"] != new.provenance["draw_version"]:
        return "it has another draw_version"
    if new.has_truth and not old.has_truth:
        return "it was made without the true channels"
    derivable = {"floor_scale", *(ALL_DIGESTS if old.study.options.per_user else ())}
    if lacking := [name for name in new.names if name not in old.names and name not in derivable]:
        return f"it lacks {', '.join(lacking)}"
    return None


def earlier_blocks(path: Path, schema: Schema, coverage: Coverage, say: Callable[[str], None]) -> Iterator[Block]:
    """The blocks of `path` that the new sweep lacks. Points are matched by their values, not their places."""
    scenario, options = schema.study
    with contextlib.closing(ResultsFile(path)) as file:
        file.require_whole()
        old = file.schema
        if obstacle := _obstacle(old, schema):
            say(f"No trials are taken from {path}: {obstacle}.")
            return
        places = {_identity(point): index for index, point in old.study.scenario.points()}
        names = tuple(name for name in old.names if name in schema.names or name in PER_USER)
        remedy = "Give the new version another name"
        admission, taken = Admission(path, schema.provenance, remedy, options.allow_changed_solver), []
        held = old.study.options.trial_range
        for index, point in scenario.points():
            place = places.get(_identity(point))
            count = sum(len(range(max(g.start, held.start), min(g.stop, held.stop))) for g in coverage.gaps[index])
            if place is not None and count and admission.admits(old.provenance, point, count):
                taken.append((index, point, place))
        admission.report()
        for index, point, place in taken:
            for gap in coverage.gaps[index]:
                for _, first, data in file.blocks(place, names, gap):
                    data = {"floor_scale": np.ones(len(data["status"]))} | data
                    if set(schema.names) - set(data):
                        trials = np.arange(first, first + len(data["status"]))
                        data = with_digests(data | {"trial": trials}, point, options.precision)
                    yield Block(index, first, {name: data[name] for name in schema.names if name in data})
