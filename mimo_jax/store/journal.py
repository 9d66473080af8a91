"""The finished work of an unfinished run, in a folder beside its output.

Trials go straight into a draft of the results, which is renamed when it is whole. Until then, parts record which of
its blocks have reached the disk. A later attempt copies those that pass their checksums into a draft of its own.
"""

import contextlib
import functools
import tempfile
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mimo_jax.core.errors import InputError, check_output, warn
from mimo_jax.core.wording import spell_option
from mimo_jax.store.coverage import Coverage, make_invalid_blocks
from mimo_jax.store.files import publish
from mimo_jax.store.lock import lock
from mimo_jax.store.migration import FORMAT_VERSION
from mimo_jax.store.parts import Part, find_parts, read_part, write_part
from mimo_jax.store.provenance import MODEL_VERSION, ChangeGuard, find_changes
from mimo_jax.store.reading import locate_parts, open_results, rebuild_schema
from mimo_jax.store.schema import Block, Schema
from mimo_jax.store.sinks import FileSink
from mimo_jax.store.writer import Writer

if TYPE_CHECKING:
    import xarray as xr

_DRAFTS = f"results-{'[0-9a-f]' * 8}.draft"


def _describe_run(schema: Schema) -> dict[str, Any]:
    """Return what a part records of its run: enough to rebuild the schema."""
    in_dbm = [name for name, setting in schema.study.scenario.settings.items() if setting.in_dbm]
    return {"attributes": schema.attributes, "names": list(schema.names), "in_dbm": in_dbm}


def _is_same_run(first: dict[str, Any], second: dict[str, Any]) -> bool:
    """Whether the blocks of two runs are interchangeable. Their counts of trials may differ: a trial is its number."""
    facts = ("scenario", "seed", "precision", "draw_version")
    return first["names"] == second["names"] and all(first["attributes"][x] == second["attributes"][x] for x in facts)


def _read_parts(folder: Path) -> Iterator[Part]:
    """Yield the parts that are not damaged, the newest first."""
    return filter(None, map(read_part, reversed(find_parts(folder))))


def _require_this_release(folder: Path) -> None:
    """Refuse unfinished work of another format or model. Not even `force` discards it, as its release can finish it."""
    for part in _read_parts(folder):
        made = part.run["attributes"]
        if (made["format_version"], made.get("model_version")) != (FORMAT_VERSION, MODEL_VERSION):
            release = f"mimo-jax {made['mimo_jax_version']}"
            raise InputError(
                f"{folder} holds an unfinished run of {release}, which has another format_version or model_version. "
                f"It is left as it is: finish it with {release}, choose another output, or delete that folder"
            )


class Journal:
    """Holds the output's lock, and keeps blocks safe until the results file is whole."""

    def __init__(self, out: Path, schema: Schema) -> None:
        self.out, self.folder, self._run = out, locate_parts(out), _describe_run(schema)
        self._study = schema.study
        # A name of its own, so that without a lock no run can publish another's half-written draft.
        self._draft = self.folder / f"results-{uuid.uuid4().hex[:8]}.draft"
        _require_this_release(self.folder)
        try:
            self.folder.mkdir(exist_ok=True)
            unlock = lock(self.folder / "lock", out)
        except OSError as error:
            raise InputError(f"cannot write {out}, whose draft goes into {self.folder}: {error.strerror}") from None
        with contextlib.ExitStack() as stack:
            stack.callback(unlock)
            stack.callback(self._remove_leftovers)
            check_output(out, self._study.options.force)  # again: a run may have ended before we had the lock
            self._sink = stack.enter_context(contextlib.closing(FileSink(self._draft, schema)))
            record = functools.partial(write_part, self._run, self._draft, self._sink.placements)
            self.writer = stack.enter_context(contextlib.closing(Writer(self._sink, record)))
            for block in make_invalid_blocks(schema):  # every attempt makes these anew, so they are not recorded
                self._sink.put(block)
            self._closing = stack.pop_all()

    def _remove_unrecorded_drafts(self, *kept: Path) -> None:
        recorded = {part.draft for part in _read_parts(self.folder)}
        for draft in set(self.folder.glob(_DRAFTS)) - recorded - set(kept):
            draft.unlink(missing_ok=True)

    def _remove_leftovers(self) -> None:
        """Remove the folder if it holds no saved work. Files that a user keeps in it stay, and the folder with them."""
        self._remove_unrecorded_drafts()
        if not find_parts(self.folder):
            with contextlib.suppress(OSError):
                for path in (*self.folder.glob(".*.part.*.draft"), self.folder / "lock"):
                    path.unlink(missing_ok=True)
                self.folder.rmdir()

    def recovered(self, force: bool) -> Iterator[Block]:
        """Yield the blocks that earlier attempts finished, for the caller to add. Damaged ones are left out."""
        scenario, options = self._study
        remedy, allow = f"Recompute its trials with {spell_option('force')}", options.allow_changed_solver
        guard = ChangeGuard(self.folder, self._run["attributes"], remedy, allow, recompute=force)
        damaged, superseded = 0, []
        for path in find_parts(self.folder):
            part, has_other_trials = read_part(path), False
            if part and _is_same_run(part.run, self._run):
                for block in part.read_blocks():
                    if guard.accept(part.run["attributes"], scenario.point(block.point), len(block.trials)):
                        has_other_trials |= block.within(options.trial_range).trials != block.trials
                        yield block
            elif part and not force:
                raise InputError(
                    f"{self.folder} holds unfinished work of another scenario, seed or precision; "
                    f"repeat that run to finish it, choose another output, or discard it with {spell_option('force')}"
                )
            if part is None or part.is_damaged:
                damaged += 1
            if not has_other_trials:  # trials that this attempt does not want stay for a later one
                superseded.append(path)
        if superseded:
            self.writer.save()
        for path in superseded:
            path.unlink(missing_ok=True)
        self._remove_unrecorded_drafts(self._draft)
        if damaged:
            warn(f"{damaged} damaged part(s) of the unfinished run will be recomputed")
        guard.report()

    def finish(self) -> None:
        """Put the whole draft in the place of the output."""
        self.writer.drain()
        self._sink.close()
        publish(self._draft, self.out)
        for path in find_parts(self.folder):
            path.unlink(missing_ok=True)

    def discard(self) -> None:
        """Remove this attempt's draft and its parts, as its trials cannot be trusted. `close` then saves nothing."""
        self.writer.close()
        self._sink.close()
        self._draft.unlink(missing_ok=True)
        for part in _read_parts(self.folder):
            if part.draft == self._draft:
                part.path.unlink(missing_ok=True)

    def close(self) -> None:
        """Give up the lock. An unfinished run keeps all that can still be saved."""
        with self._closing, contextlib.suppress(OSError):  # the disk may be why it stopped
            if self._draft.exists():
                self.writer.save()


def _write_saved_trials(folder: Path, run: dict[str, Any], path: Path) -> int:
    """Write a results file with the trials of `run` that the folder's parts hold. Return how many it still lacks."""
    schema = rebuild_schema(run["attributes"], run["names"], run["in_dbm"])
    coverage = Coverage(schema.study)
    with contextlib.closing(FileSink(path, schema)) as sink:
        sink.mark_all_pending()
        for block in make_invalid_blocks(schema):
            sink.put(coverage.take(block)[0])
        for part in (part for part in _read_parts(folder) if _is_same_run(part.run, run)):
            for block in part.read_blocks():
                point = schema.study.scenario.point(block.point)
                if not find_changes(part.run["attributes"], run["attributes"], point):
                    for lacking in coverage.take(block):
                        sink.put(lacking)
    return coverage.lacking


@contextlib.contextmanager
def open_run(path: Path) -> Iterator["xr.Dataset"]:
    """Open the results at `path`, or what its unfinished run has so far, with the status `PENDING` for the rest."""
    folder = locate_parts(path)
    if path.exists() or not folder.is_dir():
        if find_parts(folder):
            warn(f"these are the earlier results; a run that will replace {path} is unfinished")
        with open_results(path) as results:
            yield results
        return
    _require_this_release(folder)
    newest = next(_read_parts(folder), None)
    if newest is None:
        raise InputError(f"the run aimed at {path} is unfinished and has saved no trials yet")
    with tempfile.TemporaryDirectory() as scratch:
        draft = Path(scratch, "unfinished.h5")
        lacking = _write_saved_trials(folder, newest.run, draft)
        with open_results(draft) as results:
            yield results.assign_attrs(trials_done=results["status"].size - lacking)
