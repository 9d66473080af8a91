"""Joining the shards of a sweep into the file that one run would have written."""

import contextlib
import dataclasses
from collections import Counter
from pathlib import Path
from typing import Any

from mimo_jax.core.errors import InputError, check_output, warn
from mimo_jax.scenario.keys import ALL_KEYS
from mimo_jax.store.files import check_results_name, write_atomically
from mimo_jax.store.finished import holds_results
from mimo_jax.store.migration import is_same_fingerprint, warn_if_outdated
from mimo_jax.store.provenance import (
    ALLOW,
    describe_change,
    describe_entry,
    find_entries,
    format_fingerprints,
    read_fingerprints,
)
from mimo_jax.store.reading import ResultsFile, is_results
from mimo_jax.store.schema import Schema
from mimo_jax.store.sinks import FileSink
from mimo_jax.store.variables import VARIABLES, make_blanks


def _read_shard(path: Path) -> tuple[Schema, tuple[int, int]]:
    """Return a shard's schema, and its index with the count of shards."""
    with contextlib.closing(ResultsFile(path)) as file:
        file.require_whole()
    if file.schema.study.options.shard is None:
        raise InputError(f"{path} is not a shard: it was not run with --shard")
    return file.schema, file.schema.study.options.shard


def _list_facts(schema: Schema, shard_count: int) -> tuple[tuple[str, object], ...]:
    """Return all that the shards of one sweep have in common, each under the name that a message gives it."""
    scenario, options = schema.study
    return (
        *((name, scenario.values(name)) for name in ALL_KEYS),
        ("parameters", tuple((name, scenario.values(name)) for name in sorted(scenario.parameters))),
        ("schemes", tuple((scheme.name, frozenset(scheme.settings.items())) for scheme in scenario.schemes)),
        ("the keys that were set", scenario.has_own_channel and scenario.stated),
        ("the order of the swept keys", tuple(scenario.axes)),
        *((name, getattr(options, name)) for name in ("seed", "trials", "precision", "save", "per_user")),
        *((name, schema.provenance[name]) for name in ("draw_version", "model_version")),
        ("has_truth", schema.has_truth),
        ("the number of shards", shard_count),
    )


def _check_shards(paths: list[Path]) -> dict[Path, Schema]:
    """Return each file's schema, if the files are all the shards of one sweep, each once. Else name every fault."""
    schemas, shards = zip(*map(_read_shard, paths), strict=True)
    facts = [_list_facts(schema, count) for schema, (_, count) in zip(schemas, shards, strict=True)]
    usual = Counter(facts).most_common(1)[0][0]
    example = facts.index(usual)
    count = shards[example][1]
    faults = []
    holders: dict[int, list[str]] = {index: [] for index in range(count)}
    for path, own, (index, _) in zip(paths, facts, shards, strict=True):
        if own == usual:
            holders[index].append(str(path))
        else:
            differing = ", ".join(mine[0] for mine, theirs in zip(own, usual, strict=True) if mine != theirs)
            faults.append(f"{path} is from another scenario than {paths[example]}: it differs in {differing}")
    faults += [f"shard {i}/{count} is doubled: {' and '.join(names)}" for i, names in holders.items() if len(names) > 1]
    if missing := [f"{index}/{count}" for index, names in holders.items() if not names]:
        faults.append(f"missing shard(s): {', '.join(missing)}")
    if faults:
        raise InputError("; ".join(faults))
    return dict(zip(paths, schemas, strict=True))


def _choose_fingerprint(entry: str, schemas: dict[Path, Schema], allow_change: bool) -> str | None:
    """Return the entry's fingerprint in the first shard that has one, after checking it against the others'."""
    found = {path: read_fingerprints(schema.provenance).get(entry) for path, schema in schemas.items()}
    known = {path: text for path, text in found.items() if text}
    if unknown := ", ".join(str(path) for path in found if path not in known):
        warn(f"cannot check that {describe_entry(entry)} made the trials of {unknown}: a fingerprint is missing")
    if not known:
        return None
    first_path, first = next(iter(known.items()))
    if others := ", ".join(str(path) for path, text in known.items() if not is_same_fingerprint(first, text)):
        fault = f"{describe_entry(entry)} of {others} is another version than that of {first_path}"
        if not allow_change:
            raise InputError(f"{fault}: {describe_change(entry)}. Run one anew, or use {ALLOW}")
        warn(f"{fault}; joining them, as asked")
    return first


def _join_schemas(schemas: dict[Path, Schema], allow_change: bool) -> Schema:
    """Return the schema of the whole sweep. It holds each dataset that any shard does."""
    first = next(iter(schemas.values()))
    scenario, options = first.study
    chosen = {entry: _choose_fingerprint(entry, schemas, allow_change) for entry in find_entries(scenario)}
    provenance: dict[str, Any] = first.provenance | format_fingerprints({e: text for e, text in chosen.items() if text})
    provenance["device"] = " + ".join(sorted({schema.provenance["device"] for schema in schemas.values()}))
    return dataclasses.replace(
        first,
        study=first.study._replace(options=dataclasses.replace(options, shard=None)),
        provenance=provenance,
        held=tuple(name for name in VARIABLES if any(name in schema.names for schema in schemas.values())),
    )


def merge(paths: list[Path], out: Path, force: bool, allow_changed_solver: bool = False) -> Schema | None:
    """Write the trials of all the shards at `paths` to `out`. Return its schema, or None if it already held them."""
    check_output(out, force or is_results(out), inputs=paths)
    check_results_name(out)
    schema = _join_schemas(_check_shards(paths), allow_changed_solver)
    if not force and holds_results(out, schema):
        return None
    check_output(out, force)
    scenario, options = schema.study
    warn_if_outdated(schema.provenance, (point for _, point in scenario.points()), out)
    with write_atomically(out) as draft, contextlib.closing(FileSink(draft, schema)) as sink:
        for path in paths:
            with contextlib.closing(ResultsFile(path)) as shard:
                absent = [name for name in schema.names if name not in shard.schema.names]
                for index, _ in scenario.points():
                    for block in shard.blocks(index, shard.schema.names, options.trial_range):
                        sink.put(block._replace(data=block.data | make_blanks(absent, len(block.trials))))
    return schema
