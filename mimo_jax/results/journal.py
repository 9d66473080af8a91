"""The finished work of an unfinished run, in a folder beside its output.

A file that is being appended to can be lost whole to a crash. Parts never change once written: each
is written apart, synced and renamed, and carries checksums and the identity of its run.
"""

import contextlib
import hashlib
import itertools
import json
import shutil
import tempfile
import time
import uuid
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from mimo_jax.results.coverage import Coverage, invalid_blocks
from mimo_jax.results.files import drafted
from mimo_jax.results.lock import lock
from mimo_jax.results.provenance import Admission, changed_solvers, is_outdated
from mimo_jax.results.schema import Block, Schema
from mimo_jax.results.sinks import FileSink
from mimo_jax.results.store import open_results, parts_folder, study_of
from mimo_jax.scenario.errors import InputError, warn

if TYPE_CHECKING:
    import xarray as xr

_SECONDS_A_PART = 2.0
_BYTES_A_PART = 2**23
_BYTES_A_LARGE_PART = 2**25
_WRITE_BYTES = 2**20
_DAMAGE = (OSError, ValueError, KeyError, EOFError, NotImplementedError, RuntimeError, zipfile.BadZipFile)


def _describe(schema: Schema) -> dict[str, Any]:
    in_dbm = [name for name, setting in schema.study.scenario.settings.items() if setting.in_dbm]
    return {"attributes": schema.attributes, "names": schema.names, "in_dbm": in_dbm}


def _identity(description: dict[str, Any]) -> str:
    """Equal for runs whose blocks are interchangeable. The trial count may differ: a trial is its number."""
    attributes = description["attributes"]
    facts = [attributes[name] for name in ("scenario", "seed", "precision", "draw_version", "format_version")]
    return hashlib.sha256(json.dumps([facts, description["names"]]).encode()).hexdigest()


def _read_part(path: Path) -> tuple[dict[str, Any], list[Block]] | None:
    """A part's description of its run and its blocks, or None if it is damaged."""
    try:
        with zipfile.ZipFile(path) as archive:
            index = json.loads(archive.read("index"))
            stored = {name: archive.read(name) for name in index["run"]["names"]}
        blocks, starts = [], dict.fromkeys(stored, 0)
        for point, first, layouts in index["blocks"]:
            data = {}
            for name, (dtype, shape) in layouts.items():
                data[name] = np.frombuffer(stored[name], dtype, np.prod(shape), starts[name]).reshape(shape)
                starts[name] += data[name].nbytes
            blocks.append(Block(tuple(point), first, data))
    except _DAMAGE:
        return None
    return index["run"], blocks


class Journal:
    """Holds the output's lock, and keeps blocks safe until the results file is whole.

    `large_parts` trade memory for fewer writes. Work waits no longer to be saved than the clock allows either way.
    """

    def __init__(self, out: Path, schema: Schema, large_parts: bool) -> None:
        self._part_bytes = _BYTES_A_LARGE_PART if large_parts else _BYTES_A_PART
        self.out, self.folder, self._description = out, parts_folder(out), _describe(schema)
        self._study = schema.study
        # A name of its own, so that without a lock no run can publish another's half-written draft.
        self.draft = self.folder / f"results-{uuid.uuid4().hex[:8]}.draft"
        self._waiting: list[Block] = []
        self._waiting_bytes, self._saved_at = 0, time.monotonic()
        try:
            self.folder.mkdir(exist_ok=True)
            self._unlock = lock(self.folder / "lock", out)
        except OSError as error:
            raise InputError(f"cannot write {out}: {error.strerror}") from None
        for leftover in self.folder.glob("*.draft"):
            leftover.unlink(missing_ok=True)

    def recovered(self, force: bool) -> Iterator[Block]:
        """The blocks that earlier attempts finished. Damaged parts are dropped, so that they are recomputed."""
        own, damaged = _identity(self._description), 0
        remedy, allow = "Recompute its trials with --force", self._study.options.allow_changed_solver
        admission = Admission(self.folder, self._description["attributes"], remedy, allow, recompute=force)
        for path in sorted(self.folder.glob("*.part")):
            part = _read_part(path)
            if part and _identity(part[0]) == own:
                yield from self._admitted(path, part[0]["attributes"], part[1], admission)
                continue
            if part and not force:
                raise InputError(
                    f"{self.folder} holds unfinished work of another scenario, seed or precision; "
                    "repeat that run to finish it, choose another output, or discard it with --force"
                )
            damaged += part is None
            path.unlink()
        if damaged:
            warn(f"{damaged} damaged part(s) of the unfinished run will be recomputed")
        admission.report()

    def _admitted(self, path: Path, stored: dict[str, Any], blocks: list[Block], admission: Admission) -> list[Block]:
        """The part's blocks that this run may take. What was decided is saved, so that it need not be asked again."""
        point = self._study.scenario.point
        kept = [block for block in blocks if admission.admits(stored, point(block.point), len(block.trials))]
        if len(kept) < len(blocks) or changed_solvers(stored, self._description["attributes"]):
            self._waiting += kept
            self.save()
            path.unlink()
        return kept

    def add(self, blocks: list[Block]) -> None:
        """Keep these blocks, saving whatever has waited long enough. An empty list only checks the clock."""
        self._waiting += blocks
        self._waiting_bytes += sum(values.nbytes for block in blocks for values in block.data.values())
        if self._waiting_bytes >= self._part_bytes or time.monotonic() - self._saved_at >= _SECONDS_A_PART:
            self.save()

    def save(self) -> None:
        blocks = self._waiting
        if not blocks:
            return
        layouts = [{name: (x.dtype.str, x.shape) for name, x in block.data.items()} for block in blocks]
        index = [(block.point, block.first, layout) for block, layout in zip(blocks, layouts, strict=True)]
        path = self.folder / f"{time.time_ns():020d}-{uuid.uuid4().hex[:8]}.part"
        with drafted(path) as draft, draft.open("wb", _WRITE_BYTES) as file, zipfile.ZipFile(file, "w") as archive:
            archive.writestr("index", json.dumps({"run": self._description, "blocks": index}))
            for name in self._description["names"]:
                with archive.open(name, "w", force_zip64=True) as member:
                    for block in blocks:
                        member.write(np.ascontiguousarray(block.data[name]).data)
        self._waiting, self._waiting_bytes, self._saved_at = [], 0, time.monotonic()

    def close(self, finished: bool) -> None:
        """Give up the lock. An unfinished run keeps its parts, with all that can still be saved."""
        try:
            self.draft.unlink(missing_ok=True)
            if not finished:
                with contextlib.suppress(OSError):  # the disk may be why it stopped
                    self.save()
            if finished or not any(self.folder.glob("*.part")):
                shutil.rmtree(self.folder, ignore_errors=True)
        finally:
            self._unlock()


def _agrees(stored: dict[str, Any], newest: dict[str, Any], point: dict[str, Any]) -> bool:
    """Whether two parts of one run had the same model and solver at this point."""
    same_model = is_outdated(stored, point) == is_outdated(newest, point)
    return same_model and point["solver"] not in changed_solvers(stored, newest)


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
    parts = filter(None, map(_read_part, sorted(folder.glob("*.part"), reverse=True)))
    newest = next(parts, None)
    if newest is None:
        raise InputError(f"the run aimed at {path} is unfinished and has saved no trials yet")
    run = newest[0]
    study = study_of(run["attributes"], run["names"], run["in_dbm"])
    coverage = Coverage(study)
    with tempfile.TemporaryDirectory() as scratch:
        draft = Path(scratch, "unfinished.h5")
        with contextlib.closing(FileSink(draft, Schema(study, run["attributes"]))) as sink:
            sink.mark_all_pending()
            for block in invalid_blocks(sink.schema):
                sink.put(coverage.take(block)[0])
            for description, blocks in itertools.chain([newest], parts):
                for block in blocks if _identity(description) == _identity(run) else ():
                    if _agrees(description["attributes"], run["attributes"], study.scenario.point(block.point)):
                        for lacking in coverage.take(block):
                            sink.put(lacking)
        with open_results(draft) as results:
            yield results.assign_attrs(trials_done=results["status"].size - coverage.lacking)
