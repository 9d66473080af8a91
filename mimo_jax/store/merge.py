"""Joining the shards of a sweep."""

import contextlib
import dataclasses
from collections import Counter
from pathlib import Path
from typing import Any

from mimo_jax.core.errors import InputError, check_output, warn
from mimo_jax.scenario.keys import KEYS
from mimo_jax.scenario.own_keys import EXTRA_KEYS
from mimo_jax.scenario.scenario import Scenario
from mimo_jax.store.files import check_results_name, drafted
from mimo_jax.store.provenance import (
    ALLOW,
    OUTDATED,
    changed_solvers,
    entries_in,
    fingerprints_attribute,
    fingerprints_in,
    in_words,
    is_outdated,
    warn_if_outdated,
    warn_unchecked,
    what_differs,
)
from mimo_jax.store.reading import ResultsFile
from mimo_jax.store.schema import Schema
from mimo_jax.store.sinks import FileSink


def _facts(schema: Schema) -> tuple[tuple[str, object], ...]:
    """All that shards of one sweep have in common."""
    scenario, options = schema.study
    assert options.shard is not None
    return (
        *((name, scenario.values(name)) for name in (*KEYS, *EXTRA_KEYS)),
        ("parameters", tuple((name, scenario.values(name)) for name in sorted(scenario.parameters))),
        ("schemes", tuple((scheme, frozenset(scheme.settings.items())) for scheme in scenario.schemes)),
        ("the keys that were set", scenario.has_own_channel and frozenset(scenario.settings)),
        ("the order of the swept keys", tuple(scenario.axes)),
        *((name, getattr(options, name)) for name in ("seed", "trials", "precision", "save", "per_user")),
        ("whether the true channels are known", schema.has_truth),
        ("draw_version", schema.provenance["draw_version"]),
        ("the number of shards", options.shard[1]),
    )


def _common_model(shards: dict[Path, dict[str, Any]], scenario: Scenario) -> dict[str, int]:
    """The merged file's `model_version`. Versions may differ only if they agree at every point."""
    points = [point for _, point in scenario.points()]
    old = [path for path, stored in shards.items() if any(is_outdated(stored, point) for point in points)]
    if 0 < len(old) < len(shards):
        raise InputError(
            f"{', '.join(map(str, old))} cannot be merged with newer shards: {OUTDATED}. "
            "`mimo-jax run OLD.h5 -o NEW.h5` recomputes those points of a shard"
        )
    versions = [stored["model_version"] for stored in shards.values() if "model_version" in stored]
    return {"model_version": max(versions)} if versions else {}


def _common_solvers(shards: dict[Path, dict[str, Any]], scenario: Scenario, allow: bool) -> dict[str, str]:
    """The merged file's `solver_fingerprints`: for each function, that of the first shard that has one."""
    common = {}
    for entry in entries_in(scenario):
        known = [path for path, stored in shards.items() if entry in fingerprints_in(stored)]
        if others := [str(path) for path in known if entry in changed_solvers(shards[known[0]], shards[path])]:
            fault = f"{in_words(entry)} of {', '.join(others)} is another version than that of {known[0]}"
            if not allow:
                raise InputError(f"{fault}: {what_differs(entry)}. Run one anew, or use {ALLOW}")
            warn(f"{fault}; joining them, as asked")
        if unknown := [str(path) for path in shards if path not in known]:
            warn_unchecked(entry, ", ".join(unknown))
        if known:
            common[entry] = fingerprints_in(shards[known[0]])[entry]
    return fingerprints_attribute(common)


def _checked(paths: list[Path], allow_changed_solver: bool) -> Schema:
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
    stored = {path: schema.provenance for path, schema in zip(paths, schemas, strict=True)}
    common = _common_model(stored, study.scenario) | _common_solvers(stored, study.scenario, allow_changed_solver)
    return Schema(study, whole.provenance | common | {"device": devices}, whole.problem, whole.has_truth)


def merge(paths: list[Path], out: Path, force: bool, allow_changed_solver: bool = False) -> Schema:
    check_output(out, force)
    check_results_name(out)
    schema = _checked(paths, allow_changed_solver)
    scenario, options = schema.study
    warn_if_outdated(schema.provenance, (point for _, point in scenario.points()), out)
    with drafted(out) as draft, contextlib.closing(FileSink(draft, schema)) as sink:
        for path in paths:
            with contextlib.closing(ResultsFile(path)) as shard:
                for index, _ in scenario.points():
                    for block in shard.blocks(index, schema.names, options.trial_range):
                        sink.put(block)
    return schema
