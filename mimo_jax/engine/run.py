"""Running a study to its end, resuming whatever an earlier attempt left."""

import contextlib
import dataclasses
from collections.abc import Iterable
from pathlib import Path

import jax
import numpy as np

from mimo_jax.backend.devices import find_devices
from mimo_jax.channel.random import DRAW_VERSION
from mimo_jax.core.errors import InputError, check_output, warn
from mimo_jax.core.status import Status, tally
from mimo_jax.core.version import __version__
from mimo_jax.engine.cluster import start_cluster_workers
from mimo_jax.engine.needs import Needs, check_needs
from mimo_jax.engine.plan import plan_tasks
from mimo_jax.engine.preparation import prepare_study
from mimo_jax.engine.progress import Progress
from mimo_jax.engine.reuse import read_earlier_blocks
from mimo_jax.engine.unanswered import Unanswered
from mimo_jax.engine.until import Rounds
from mimo_jax.engine.workers import collect_results, start_local_workers
from mimo_jax.scenario.scenario import Scenario
from mimo_jax.scenario.study import Study
from mimo_jax.sources.registry import find_source
from mimo_jax.store.coverage import Coverage, make_invalid_blocks
from mimo_jax.store.files import check_results_name
from mimo_jax.store.fingerprint import ignore_own_changes
from mimo_jax.store.finished import holds_results
from mimo_jax.store.journal import Journal
from mimo_jax.store.provenance import list_fingerprinted_functions, record_provenance
from mimo_jax.store.reading import ResultsFile, is_results
from mimo_jax.store.schema import EQUIVALENT, Block, Schema, has_equivalent_vectors
from mimo_jax.store.sinks import MemorySink
from mimo_jax.store.variables import PROBLEM_UNITS
from mimo_jax.store.writer import Writer


def plan_schema(study: Study) -> Schema:
    """Check the study, and describe the results that it will give."""
    options = study.options
    if not options.trial_range:
        raise InputError(f"this shard would be empty: there are more shards than the {options.trials} trials")
    device = f"dask ({options.device})" if options.scheduler else find_devices(options.device)[0].platform
    study = prepare_study(study)
    scenario, problem = study.scenario, {}
    if "gain" in options.save and not scenario.changes_problem:
        budgets = [find_source(point).compute_fields(point) for _, point in scenario.points()]
        problem = {name: np.reshape([budget[name] for budget in budgets], scenario.shape) for name in PROBLEM_UNITS}
    if has_equivalent_vectors(study):
        warn(f"fading = iid draws no vectors, so {EQUIVALENT}")
    versions = {"draw_version": DRAW_VERSION, "mimo_jax_version": __version__, "jax_version": jax.__version__}
    has_truth = any(find_source(point).knows_truth(point) for _, point in scenario.points())
    return Schema(study, versions | record_provenance(scenario) | {"device": device}, problem, has_truth)


@dataclasses.dataclass
class _Collector:
    """Passes each lacking trial to the memory and the file once, and counts what became of them."""

    coverage: Coverage
    memory: MemorySink | None
    observers: tuple[Rounds | Unanswered, ...]
    writer: Writer | None = None
    statuses: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(len(Status), int))

    def add(self, blocks: list[Block]) -> int:
        """Take these blocks, and return how many of their trials were lacking."""
        lacking = [part for block in blocks for part in self.coverage.take(block)]
        if self.writer:
            self.writer.add(lacking)
        for block in lacking:
            if self.memory:
                self.memory.put(block)
            for observer in self.observers:
                observer.observe(block)
            self.statuses += np.bincount(block.data["status"], minlength=len(Status))
        return sum(len(block.trials) for block in lacking)

    def add_each(self, blocks: Iterable[Block]) -> int:
        return sum(self.add([block]) for block in blocks)


def _compute_lacking(schema: Schema, needs: Needs, collector: _Collector, total: int, progress: Progress) -> None:
    """Compute what the collector lacks, on the workers that it `needs` unless a cluster has its own."""
    (scenario, options), coverage, count = schema.study, collector.coverage, needs.workers
    if count < (options.workers or 0) and options.scheduler in (None, "local"):
        progress.say(f"The memory and devices here serve {count} of the {options.workers} workers.")
    starting = (
        start_cluster_workers(options, count) if options.scheduler else start_local_workers(options.device, count)
    )
    with ignore_own_changes(list_fingerprinted_functions(schema.provenance, scenario)), starting as workers:
        progress.say(f"Computing {coverage.lacking:,} trials in {options.precision} on {workers.description}.")
        results = collect_results(plan_tasks(schema, coverage, workers.hardware, needs.plan), workers)
        with progress.bar(total - coverage.lacking, total) as advance, contextlib.closing(results):
            for blocks in results:
                advance(collector.add(blocks))
    if coverage.lacking:
        raise RuntimeError(f"{coverage.lacking} trials were never computed")


def _check_sources(scenario: Scenario, journal: Journal | None) -> None:
    """Refuse to finish if given trials have changed. Their work is dropped, as any of it may be of the new version."""
    try:
        for point in {point.channel: point for _, point in scenario.points()}.values():
            find_source(point).check_unchanged(point)
    except InputError:
        if journal:
            journal.discard()
        raise


def _holds_study(path: Path, whole: Schema) -> bool:
    """Return whether the results file is what a run of this study would write."""
    scenario, options = whole.study
    if isinstance(options.until, str | None):
        return holds_results(path, whole)
    rounds = Rounds(whole, path, lambda _: None)
    if not holds_results(path, next(iter(rounds))):
        return False
    with contextlib.closing(ResultsFile(path)) as file:
        for index, _ in scenario.points():
            for block in file.blocks(index, ("status", "energy_efficiency"), options.trial_range):
                rounds.observe(block)
    return rounds.is_last()


def run(study: Study, earlier: Path | None, progress: Progress, held_bytes: int = 0) -> MemorySink | None:
    """Compute the study into its output file. Without one, or if they fit in `held_bytes`, return the results.

    An output that already holds these very results is left as it is.
    """
    options = study.options
    may_be_done = options.out is not None and not options.force and is_results(options.out)
    if options.out is not None and not may_be_done:
        check_output(options.out, options.force)
        check_results_name(options.out)
    whole, memory = plan_schema(study), None
    if options.out is not None and may_be_done:
        if _holds_study(options.out, whole):
            progress.say(f"Nothing to do: {options.out} already holds these results.")
            return None
        check_output(options.out, options.force)
    rounds, unanswered = Rounds(whole, earlier, progress.say), Unanswered(whole.study.scenario)
    for number, schema in enumerate(rounds):
        needs = check_needs(schema)
        before: Iterable[Block] = memory.blocks() if memory and not options.out else []
        memory = MemorySink(schema) if options.out is None or schema.total_bytes <= held_bytes else None
        collector = _Collector(Coverage(schema.study), memory, (rounds, unanswered))
        total = collector.coverage.lacking
        collector.add_each(before)
        collector.add_each(make_invalid_blocks(schema))
        with contextlib.closing(Journal(options.out, schema)) if options.out else contextlib.nullcontext() as journal:
            if journal:
                collector.writer = journal.writer
                if (count := collector.add_each(journal.recovered(options.force))) and not number:
                    progress.say(f"Resumed: {count:,} of {total:,} trials were already done.")
            reused = (
                read_earlier_blocks(earlier, schema, collector.coverage, progress.say) if earlier and not number else ()
            )
            if count := collector.add_each(reused):
                progress.say(f"Reused {count:,} of {total:,} trials from {earlier}.")
            # Tasks are shaped for the whole study, so that every round uses the same kernels.
            _compute_lacking(whole, needs, collector, total, progress)
            _check_sources(whole.study.scenario, journal)
            if rounds.is_last() and journal:
                journal.finish()
    unanswered.report()
    progress.say(f"Done: {tally(collector.statuses)}." + (f" Wrote {options.out}." if options.out else ""))
    return memory
