"""Running a study to its end, resuming whatever an earlier attempt left."""

import contextlib
import dataclasses
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import h5py
import jax
import numpy as np

from mimo_jax import __version__
from mimo_jax.channel.budget import budget_of
from mimo_jax.channel.random import DRAW_VERSION
from mimo_jax.engine.needs import check_needs
from mimo_jax.engine.plan import tasks_for
from mimo_jax.engine.progress import Progress
from mimo_jax.engine.reuse import earlier_blocks
from mimo_jax.engine.workers import devices_for, planning_devices, results_of, workers_for
from mimo_jax.results.coverage import Coverage, invalid_blocks
from mimo_jax.results.files import check_results_name, publish
from mimo_jax.results.journal import Journal
from mimo_jax.results.provenance import fingerprinted, present_provenance
from mimo_jax.results.schema import PROBLEM_UNITS, Block, Schema
from mimo_jax.results.sinks import FileSink, MemorySink
from mimo_jax.results.store import ResultsFile, parts_folder
from mimo_jax.scenario.errors import InputError, check_output, unknown
from mimo_jax.scenario.fingerprint import own_changes_ignored
from mimo_jax.scenario.keys import require_function, squeezed
from mimo_jax.scenario.sources import PRESETS, Study, from_file, preset
from mimo_jax.scenario.status import Status, tally


def study_from(source: str | os.PathLike | None, given: Iterable[tuple[str, Any]]) -> tuple[Study, Path | None]:
    """The study that a preset, a scenario file or a results file describes, and that results file."""
    if source is None:
        return Study().overridden(given), None
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"the scenario must be a preset's name or a path, not {source!r:.60}")
    if isinstance(source, str) and squeezed(source) in PRESETS:
        return preset(source).overridden(given), None
    path = Path(source).expanduser()
    if not path.exists() and not path.suffix and len(path.parts) == 1:
        raise unknown("preset", str(source), PRESETS)
    if (
        path.suffix.lower() in (".h5", ".hdf5")
        or parts_folder(path).is_dir()
        or (path.is_file() and h5py.is_hdf5(path))
    ):
        with contextlib.closing(ResultsFile(path)) as file:
            return file.schema.study.overridden(given), path
    return from_file(path).overridden(given), None


def schema_for(study: Study) -> Schema:
    """Check the study, and describe the results that it will give."""
    scenario, options = study
    if "gain" in options.save and "exact" in scenario.values("bound"):
        raise InputError("save = gain cannot go with bound = exact, whose gains depend on the powers")
    if not options.trial_range:
        raise InputError(f"this shard would be empty: there are more shards than the {options.trials} trials")
    for solver in scenario.values("solver"):
        require_function(solver)
    device = f"dask ({options.device})" if options.scheduler else devices_for(options.device)[0].platform
    scenario.review()
    problem = {}
    if "gain" in options.save:
        budgets = [budget_of(point) for _, point in scenario.points()]
        problem = {name: np.reshape([budget[name] for budget in budgets], scenario.shape) for name in PROBLEM_UNITS}
    versions = {"draw_version": DRAW_VERSION, "mimo_jax_version": __version__, "jax_version": jax.__version__}
    return Schema(study, versions | present_provenance(scenario) | {"device": device}, problem)


@dataclasses.dataclass
class _Collector:
    """Passes each lacking trial to the sinks once, and counts what became of them."""

    sinks: list[FileSink | MemorySink]
    coverage: Coverage
    statuses: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(len(Status), int))

    def collect(self, blocks: Iterable[Block]) -> int:
        count = 0
        for block in blocks:
            for part in self.coverage.take(block):
                for sink in self.sinks:
                    sink.put(part)
                self.statuses += np.bincount(part.data["status"], minlength=len(Status))
                count += len(part.trials)
        return count


@contextlib.contextmanager
def _output_file(schema: Schema, large_parts: bool) -> Iterator[tuple[FileSink | None, Journal | None]]:
    options = schema.study.options
    if options.out is None:
        yield None, None
        return
    journal, finished = Journal(options.out, schema, large_parts), False
    try:
        check_output(options.out, options.force)  # again: a run may have ended since, before we had the lock
        with contextlib.closing(FileSink(journal.draft, schema)) as sink:
            yield sink, journal
        publish(journal.draft, options.out)
        finished = True
    finally:
        journal.close(finished)


def run(study: Study, earlier: Path | None, progress: Progress, held_bytes: int = 0) -> MemorySink | None:
    """Compute the study into its output file. Without one, or if they fit in `held_bytes`, return the results."""
    options = study.options
    if options.out is not None:
        check_output(options.out, options.force)
        check_results_name(options.out)
    schema = schema_for(study)
    check_needs(schema)
    memory = MemorySink(schema) if options.out is None or schema.total_bytes <= held_bytes else None
    # A run that holds its results has given up flat memory already.
    with _output_file(schema, large_parts=memory is not None) as (file, journal):
        coverage = Coverage(study)
        collector, total = _Collector([sink for sink in (file, memory) if sink], coverage), coverage.lacking
        collector.collect(invalid_blocks(schema))
        if journal and (count := collector.collect(journal.recovered(options.force))):
            progress.say(f"Resumed: {count:,} of {total:,} trials were already done.")
        if earlier and (count := collector.collect(earlier_blocks(earlier, schema, coverage, progress.say))):
            progress.say(f"Reused {count:,} of {total:,} trials from {earlier}.")

        device = planning_devices(options)[0]
        with own_changes_ignored(fingerprinted(schema.provenance, study.scenario)), workers_for(options) as workers:
            progress.say(f"Computing {coverage.lacking:,} trials in {options.precision} on {workers.description}.")
            results = results_of(tasks_for(schema, coverage, device), workers)
            with progress.bar(total - coverage.lacking, total) as advance, contextlib.closing(results):
                for blocks in results:
                    if journal:
                        journal.add(blocks)
                    advance(collector.collect(blocks))
        if coverage.lacking:
            raise RuntimeError(f"{coverage.lacking} trials were never computed")
    progress.say(f"Done: {tally(collector.statuses)}." + (f" Wrote {options.out}." if options.out else ""))
    return memory
