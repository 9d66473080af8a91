"""The records that say which trials of an unfinished results file are whole.

A part never changes once written: it is written apart, synced and renamed. It is a zip file, for that format's
checksum, with one member: the description of its run, and the place and checksum of some blocks in the run's draft.
"""

import dataclasses
import json
import time
import uuid
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mimo_jax.scenario.scenario import Index
from mimo_jax.store.files import write_atomically
from mimo_jax.store.schema import Block
from mimo_jax.store.sinks import Placement

_DAMAGE = (OSError, ValueError, KeyError, EOFError, NotImplementedError, RuntimeError, zipfile.BadZipFile)


class Entry(NamedTuple):
    """Where a draft holds a block, and the checksum of its values."""

    point: Index
    first: int
    trials: int
    row: int
    """The place of its first trial in each dataset, counting through all points."""
    checksum: int


def compute_checksum(arrays: Iterable[np.ndarray]) -> int:
    """Return the CRC-32 of the arrays' bytes, one after the other."""
    total = 0
    for values in arrays:
        total = zlib.crc32(values.reshape(-1).view(np.uint8).data, total)
    return total


def write_part(run: dict[str, Any], draft: Path, placements: dict[str, Placement], entries: list[Entry]) -> None:
    """Record beside the draft that these of its blocks have reached the disk."""
    path = draft.with_name(f"{time.time_ns():020d}-{uuid.uuid4().hex[:8]}.part")
    index = {"run": run, "draft": draft.name, "placements": placements, "blocks": entries}
    with write_atomically(path) as unfinished, zipfile.ZipFile(unfinished, "w") as archive:
        archive.writestr("index", json.dumps(index))


def find_parts(folder: Path) -> list[Path]:
    """Return the folder's parts, the oldest first. A file with another kind of name is not ours."""
    return sorted(folder.glob(f"{'[0-9]' * 20}-*.part"))


@dataclasses.dataclass
class Part:
    """A part that has been read, from which its blocks can be."""

    path: Path
    index: dict[str, Any]
    is_damaged: bool = False
    """Whether `read_blocks` has had to leave a block out."""

    @property
    def run(self) -> dict[str, Any]:
        return self.index["run"]

    @property
    def draft(self) -> Path:
        return self.path.with_name(Path(self.index["draft"]).name)

    def read_blocks(self) -> Iterator[Block]:
        """Yield the blocks that the draft holds whole, one at a time."""
        try:
            placements = {name: Placement(*fields) for name, fields in self.index["placements"].items()}
            with self.draft.open("rb") as file:
                for entry in (Entry(*fields) for fields in self.index["blocks"]):
                    data = {name: np.zeros((entry.trials, *x.shape), x.dtype) for name, x in placements.items()}
                    for name, values in data.items():
                        file.seek(placements[name].locate_row(entry.row))
                        file.readinto(values.reshape(-1).view(np.uint8).data)
                    if compute_checksum(data.values()) == entry.checksum:
                        yield Block(tuple(entry.point), entry.first, data)
                    else:
                        self.is_damaged = True
        except _DAMAGE:
            self.is_damaged = True


def read_part(path: Path) -> Part | None:
    """Return the part, or None if it is damaged."""
    try:
        with zipfile.ZipFile(path) as archive:
            return Part(path, json.loads(archive.read("index")))
    except _DAMAGE:
        return None
