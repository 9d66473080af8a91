"""The records that say which trials of an unfinished results file are whole.

A part never changes once written: it is written apart, synced and renamed. It is a zip file, for that format's
checksum, with one member: the description of its run, and the place and checksum of some blocks in the run's draft.
The first release's parts hold the blocks' values themselves, and are read too.
"""

import dataclasses
import json
import math
import time
import uuid
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mimo_jax.scenario.scenario import Index
from mimo_jax.store.files import drafted
from mimo_jax.store.schema import Block
from mimo_jax.store.sinks import Layout

_DAMAGE = (OSError, ValueError, KeyError, EOFError, NotImplementedError, RuntimeError, zipfile.BadZipFile)


class Entry(NamedTuple):
    """A block in a draft."""

    point: Index
    first: int
    trials: int
    row: int
    """The place of its first trial in each dataset, counting through all points."""
    checksum: int


def checksum(arrays: Iterable[np.ndarray]) -> int:
    total = 0
    for values in arrays:
        total = zlib.crc32(values.reshape(-1).view(np.uint8).data, total)
    return total


def write_part(run: dict[str, Any], draft: Path, layouts: dict[str, Layout], entries: list[Entry]) -> None:
    path = draft.with_name(f"{time.time_ns():020d}-{uuid.uuid4().hex[:8]}.part")
    with drafted(path) as unfinished, zipfile.ZipFile(unfinished, "w") as archive:
        archive.writestr("index", json.dumps({"run": run, "draft": draft.name, "layouts": layouts, "blocks": entries}))


@dataclasses.dataclass
class Part:
    path: Path
    index: dict[str, Any]
    damaged: bool = False
    """Set by `blocks` when it has had to leave one out."""

    @property
    def run(self) -> dict[str, Any]:
        return self.index["run"]

    @property
    def draft(self) -> Path | None:
        return self.path.with_name(Path(self.index["draft"]).name) if "draft" in self.index else None

    def blocks(self) -> Iterator[Block]:
        """Those that are whole, one at a time."""
        try:
            yield from self._from_draft(self.draft) if self.draft else self._from_itself()
        except _DAMAGE:
            self.damaged = True

    def _from_draft(self, draft: Path) -> Iterator[Block]:
        layouts = {name: Layout(*layout) for name, layout in self.index["layouts"].items()}
        with draft.open("rb") as file:
            for entry in (Entry(*entry) for entry in self.index["blocks"]):
                data = {name: np.zeros((entry.trials, *x.shape), x.dtype) for name, x in layouts.items()}
                for name, values in data.items():
                    file.seek(layouts[name].offset_of(entry.row))
                    file.readinto(values.reshape(-1).view(np.uint8).data)
                if checksum(data.values()) == entry.checksum:
                    yield Block(tuple(entry.point), entry.first, data)
                else:
                    self.damaged = True

    def _from_itself(self) -> Iterator[Block]:
        with zipfile.ZipFile(self.path) as archive:
            stored = {name: archive.read(name) for name in self.run["names"]}
        starts = dict.fromkeys(stored, 0)
        for point, first, layouts in self.index["blocks"]:
            data = {}
            for name, (dtype, shape) in layouts.items():
                data[name] = np.frombuffer(stored[name], dtype, math.prod(shape), starts[name]).reshape(shape)
                starts[name] += data[name].nbytes
            yield Block(tuple(point), first, data)


def read_part(path: Path) -> Part | None:
    """None if it is damaged."""
    try:
        with zipfile.ZipFile(path) as archive:
            return Part(path, json.loads(archive.read("index")))
    except _DAMAGE:
        return None
