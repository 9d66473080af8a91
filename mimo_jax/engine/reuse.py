"""Extending a results file: taking over the trials that it already holds."""

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from mimo_jax.core.errors import InputError
from mimo_jax.scenario.keys import SOLVER_KEYS
from mimo_jax.scenario.parameters import SCHEME
from mimo_jax.scenario.point import Point
from mimo_jax.store.coverage import Coverage
from mimo_jax.store.digest import ALL_DIGESTS, add_digests
from mimo_jax.store.provenance import ChangeGuard
from mimo_jax.store.reading import ResultsFile
from mimo_jax.store.schema import Block, Schema
from mimo_jax.store.variables import PER_USER


def _identify_point(point: Point) -> tuple[frozenset, frozenset]:
    """Return what decides a point's results.

    A scheme's name does not, unless a user's function could read it. With the user's own channel it also matters which
    keys were set, as only those replace the fields of the user's problems.
    """
    values = frozenset(item for item in point.items() if item[0] != SCHEME or point.custom_values)
    return values, point.stated - {SCHEME, *SOLVER_KEYS} if point.has_own_channel else frozenset()


def _require_same_model(path: Path, old: Schema, new: Schema) -> None:
    theirs, ours = old.provenance["model_version"], new.provenance["model_version"]
    if theirs != ours:
        release = f"mimo-jax {old.provenance['mimo_jax_version']}"
        raise InputError(
            f"{path} cannot be extended or repeated: {release} made it with model_version {theirs}, and this release "
            f"computes model_version {ours}. Extend it with {release}, or compute it anew from its keys, which "
            "`mimo-jax run OLD.h5 --dry-run > study.toml` writes out"
        )


def _find_obstacle(old: Schema, new: Schema) -> str | None:
    """Return why no trial of the old results is one of the new, or None."""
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


def _complete_block(block: Block, schema: Schema, point: Point) -> Block:
    """Return the block with just the schema's datasets. Those that its file lacked are derived from the others."""
    count = len(block.trials)
    data = {"floor_scale": np.ones(count)} | block.data
    if not data.keys() >= set(schema.names):
        data = add_digests(data | {"trial": np.array(block.trials)}, point, schema.study.options.precision)
    return block._replace(data={name: data[name] for name in schema.names})


def read_earlier_blocks(path: Path, schema: Schema, coverage: Coverage, say: Callable[[str], None]) -> Iterator[Block]:
    """Yield the blocks of the file `path` that the new sweep lacks. Points are matched by their keys' values."""
    scenario, options = schema.study
    with contextlib.closing(ResultsFile(path)) as file:
        file.require_whole()
        old = file.schema
        _require_same_model(path, old, schema)
        if obstacle := _find_obstacle(old, schema):
            say(f"No trials are taken from {path}: {obstacle}.")
            return
        places = {_identify_point(point): index for index, point in old.study.scenario.points()}
        guard = ChangeGuard(path, schema.provenance, "Give the new version another name", options.allow_changed_solver)
        held, taken = old.study.options.trial_range, []
        for index, point in scenario.points():
            place = places.get(_identify_point(point))
            count = sum(len(range(max(g.start, held.start), min(g.stop, held.stop))) for g in coverage.gaps[index])
            if place is not None and count and guard.accept(old.provenance, point, count):
                taken.append((index, point, place))
        guard.report()
        names = tuple(name for name in old.names if name in schema.names or name in PER_USER)
        for index, point, place in taken:
            for gap in coverage.gaps[index]:
                for block in file.blocks(place, names, gap):
                    yield _complete_block(block._replace(point=index), schema, point)
