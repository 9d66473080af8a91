"""The finished work of an unfinished run, in a folder beside its output.

Trials go straight into a draft of the results, which is renamed when it is whole. Until then, parts record which of
its blocks have reached the disk. A later attempt copies those that pass their checksums into a draft of its own.
"""

import contextlib
import functools
import hashlib
import itertools
import json
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mimo_jax.core.errors import InputError, check_output, warn
from mimo_jax.core.wording import option
from mimo_jax.store.coverage import Coverage, invalid_blocks
from mimo_jax.store.digest import LATER_DIGESTS
from mimo_jax.store.files import publish
from mimo_jax.store.lock import lock
from mimo_jax.store.parts import read_part, write_part
from mimo_jax.store.provenance import Admission, changed_solvers, entries_at, is_outdated
from mimo_jax.store.reading import open_results, parts_folder, study_of
from mimo_jax.store.schema import Block, Schema
from mimo_jax.store.sinks import FileSink
from mimo_jax.store.writer import Writer

if TYPE_CHECKING:
    import xarray as xr


def _describe(schema: Schema) -> dict[str, Any]:
    in_dbm = [name for name, setting in schema.study.scenario.settings.items() if setting.in_dbm]
    return {"attributes": schema.attributes, "names": schema.names, "in_dbm": in_dbm}


def _identity(description: dict[str, Any]) -> str:
    """Equal for runs whose blocks are interchangeable. The trial count may differ: a trial is its number."""
    attributes = description["attributes"]
    facts = [attributes[name] for name in ("scenario", "seed", "precision", "draw_version", "format_version")]
    names = [name for name in description["names"] if name not in LATER_DIGESTS]
    return hashlib.sha256(json.dumps([facts, names]).encode()).hexdigest()


class Journal:
    """Holds the output's lock, and keeps blocks safe until the results file is whole."""

    def __init__(self, out: Path, schema: Schema) -> None:
        self.out, self.folder, self._description = out, parts_folder(out), _describe(schema)
        self._study = schema.study
        # A name of its own, so that without a lock no run can publish another's half-written draft.
        self._draft = self.folder / f"results-{uuid.uuid4().hex[:8]}.draft"
        try:
            self.folder.mkdir(exist_ok=True)
            unlock = lock(self.folder / "lock", out)
        except OSError as error:
            raise InputError(f"cannot write {out}: {error.strerror}") from None
        with contextlib.ExitStack() as stack:
            stack.callback(unlock)
            stack.callback(self._remove_leftovers)
            check_output(out, self._study.options.force)  # again: a run may have ended before we had the lock
            self._sink = stack.enter_context(contextlib.closing(FileSink(self._draft, schema)))
            record = functools.partial(write_part, self._description, self._draft, self._sink.layouts)
            self.writer = stack.enter_context(contextlib.closing(Writer(self._sink, record)))
            for block in invalid_blocks(schema):  # every attempt makes these anew, so they are not recorded
                self._sink.put(block)
            self._closing = stack.pop_all()

    def _remove_drafts_but(self, *kept: Path) -> None:
        recorded = {part.draft for part in map(read_part, self.folder.glob("*.part")) if part}
        for draft in set(self.folder.glob("*.draft")) - recorded - set(kept):
            draft.unlink(missing_ok=True)

    def _remove_leftovers(self) -> None:
        self._remove_drafts_but()
        if not any(self.folder.glob("*.part")):
            shutil.rmtree(self.folder, ignore_errors=True)

    def recovered(self, force: bool) -> Iterator[Block]:
        """The blocks that earlier attempts finished, for the caller to add. Damaged ones are left to be recomputed."""
        scenario, options = self._study
        own, damaged, superseded = _identity(self._description), 0, []
        remedy, allow = f"Recompute its trials with {option('force')}", options.allow_changed_solver
        admission = Admission(self.folder, self._description["attributes"], remedy, allow, recompute=force)
        for path in sorted(self.folder.glob("*.part")):
            part, beyond = read_part(path), False
            if part and _identity(part.run) == own:
                for block in part.blocks():
                    if admission.admits(part.run["attributes"], scenario.point(block.point), len(block.trials)):
                        beyond |= block.within(options.trial_range).trials != block.trials
                        yield block
            elif part and not force:
                raise InputError(
                    f"{self.folder} holds unfinished work of another scenario, seed or precision; "
                    f"repeat that run to finish it, choose another output, or discard it with {option('force')}"
                )
            damaged += part is None or part.damaged
            if not beyond:  # trials that this attempt does not want stay for a later one
                superseded.append(path)
        if superseded:
            self.writer.save()
        for path in superseded:
            path.unlink(missing_ok=True)
        self._remove_drafts_but(self._draft)
        if damaged:
            warn(f"{damaged} damaged part(s) of the unfinished run will be recomputed")
        admission.report()

    def finish(self) -> None:
        """Put the whole draft in the place of the output."""
        self.writer.drain()
        self._sink.close()
        publish(self._draft, self.out)
        self._closing.callback(shutil.rmtree, self.folder, ignore_errors=True)

    def close(self) -> None:
        """Give up the lock. An unfinished run keeps all that can still be saved."""
        with self._closing, contextlib.suppress(OSError):  # the disk may be why it stopped
            if self._draft.exists():
                self.writer.save()


def _agrees(stored: dict[str, Any], newest: dict[str, Any], point: dict[str, Any]) -> bool:
    """Whether two parts of one run had the same model and functions at this point."""
    same_model = is_outdated(stored, point) == is_outdated(newest, point)
    return same_model and set(entries_at(point)).isdisjoint(changed_solvers(stored, newest))


@contextlib.contextmanager
def opened(path: Path) -> Iterator["xr.Dataset"]:
    """The results at `path`, or what its unfinished run has so far, with the status `PENDING` for the rest."""
    folder = parts_folder(path)
    if path.exists() or not folder.is_dir():
        if any(folder.glob("*.part")):
            warn(f"these are the earlier results; a run that will replace {path} is unfinished")
        with open_results(path) as results:
            yield results
        return
    parts = filter(None, map(read_part, sorted(folder.glob("*.part"), reverse=True)))
    newest = next(parts, None)
    if newest is None:
        raise InputError(f"the run aimed at {path} is unfinished and has saved no trials yet")
    run = newest.run
    study = study_of(run["attributes"], run["names"], run["in_dbm"])
    coverage = Coverage(study)
    with tempfile.TemporaryDirectory() as scratch:
        draft = Path(scratch, "unfinished.h5")
        with contextlib.closing(
            FileSink(draft, Schema(study, run["attributes"], has_truth=bool(run["attributes"].get("has_truth", 1))))
        ) as sink:
            sink.mark_all_pending()
            for block in invalid_blocks(sink.schema):
                sink.put(coverage.take(block)[0])
            for part in itertools.chain([newest], parts):
                for block in part.blocks() if _identity(part.run) == _identity(run) else ():
                    if _agrees(part.run["attributes"], run["attributes"], study.scenario.point(block.point)):
                        for lacking in coverage.take(block):
                            sink.put(lacking)
        with open_results(draft) as results:
            yield results.assign_attrs(trials_done=results["status"].size - coverage.lacking)
