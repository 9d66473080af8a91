"""From what a user names to a study. It needs no JAX, so a command can learn its device before JAX starts."""

import contextlib
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import h5py

from mimo_jax.core.errors import InputError, unknown
from mimo_jax.results.store import ResultsFile, parts_folder
from mimo_jax.scenario.sources import PRESETS, Study, from_file, preset, preset_named


def study_from(source: str | os.PathLike | None, given: Iterable[tuple[str, Any]]) -> tuple[Study, Path | None]:
    """The study that a preset, a scenario file or a results file describes, and that results file."""
    if source is None:
        return Study().overridden(given), None
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"the scenario must be a preset's name or a path, not {source!r:.60}")
    if preset_named(source):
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
