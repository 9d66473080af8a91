"""Joining the shards of a sweep."""

import contextlib
import dataclasses
from collections import Counter
from pathlib import Path

from mimo_jax.results.files import drafted
from mimo_jax.results.schema import Schema
from mimo_jax.results.sinks import FileSink
from mimo_jax.results.store import ResultsFile
from mimo_jax.scenario.errors import InputError, check_output
from mimo_jax.scenario.keys import KEYS


def _facts(schema: Schema) -> tuple[tuple[str, object], ...]:
    """All that shards of one sweep have in common."""
    scenario, options = schema.study
    assert options.shard is not None
    return (
        *((name, scenario.values(name)) for name in KEYS),
        ("the order of the swept keys", tuple(scenario.axes)),
        *((name, getattr(options, name)) for name in ("seed", "trials", "precision", "save", "per_user")),
        ("draw_version", schema.provenance["draw_version"]),
        ("the number of shards", options.shard[1]),
    )


def _checked(paths: list[Path]) -> Schema:
    """The schema of the whole sweep, if these files are all its shards, each once."""
    schemas, shards = [], []
    for path in paths:
        with contextlib.closing(ResultsFile(path)) as file:
            file.require_whole()
        if file.schema.study.options.shard is None:
            raise InputError(f"{path} is not a shard: it was not run with --shard")
        schemas.append(file.schema)
        shards.append(file.schema.study.options.shard)
    facts = [_facts(schema) for schema in schemas]
    usual = Counter(facts).most_common(1)[0][0]
    model = facts.index(usual)
    faults = []
    holders: dict[int, list[str]] = {index: [] for index in range(shards[model][1])}
    for path, own, (index, _) in zip(paths, facts, shards, strict=True):
        if own == usual:
            holders[index].append(str(path))
        else:
            differing = ", ".join(mine[0] for mine, theirs in zip(own, usual, strict=True) if mine != theirs)
            faults.append(f"{path} is from another scenario than {paths[model]}: it differs in {differing}")
    count = len(holders)
    faults += [f"shard {i}/{count} is doubled: {' and '.join(names)}" for i, names in holders.items() if len(names) > 1]
    if missing := [f"{index}/{count}" for index, names in holders.items() if not names]:
        faults.append(f"missing shard(s): {', '.join(missing)}")
    if faults:
        raise InputError("; ".join(faults))
    whole = schemas[model]
    devices = " + ".join(sorted({schema.provenance["device"] for schema in schemas}))
    study = whole.study._replace(options=dataclasses.replace(whole.study.options, shard=None))
    return Schema(study, whole.provenance | {"device": devices}, whole.problem)


def merge(paths: list[Path], out: Path, force: bool) -> Schema:
    check_output(out, force)
    schema = _checked(paths)
    scenario, options = schema.study
    with drafted(out) as draft, contextlib.closing(FileSink(draft, schema)) as sink:
        for path in paths:
            with contextlib.closing(ResultsFile(path)) as shard:
                for index, _ in scenario.points():
                    for block in shard.blocks(index, schema.names, options.trial_range):
                        sink.put(block)
    return schema
