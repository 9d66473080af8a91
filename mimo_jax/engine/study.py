"""From what a user names to a study. It needs no JAX, so a command can learn its device before JAX starts."""

import contextlib
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import h5py

from mimo_jax.core.errors import InputError, make_unknown_error
from mimo_jax.scenario.custom import Custom
from mimo_jax.scenario.given import GivenTrials
from mimo_jax.scenario.key import squeeze
from mimo_jax.scenario.options import RunOptions
from mimo_jax.scenario.study import PRESETS, Study, from_file, match_preset, preset
from mimo_jax.store.reading import ResultsFile, locate_parts


def read_study(source: Any, given: Iterable[tuple[str, Any]]) -> tuple[Study, Path | None]:
    """Return the study that a preset, given trials, a scenario or results describe, and the results file if any."""
    given = list(given)
    if isinstance(source, GivenTrials):
        source, given = None, [("channel", source), *given]
    study, earlier = _read_source(source, given)
    channels = [x.value for x in study.scenario.values("channel") if isinstance(x, Custom)]
    counts = [trials.count for trials in channels if isinstance(trials, GivenTrials)]
    is_set = any(squeeze(name) == "trials" and value is not None for name, value in given)
    if counts and not is_set and not earlier and study.options.trials == RunOptions.trials:
        study = study.overridden([("trials", min(counts))])
    return study, earlier


def _read_source(source: Any, given: list[tuple[str, Any]]) -> tuple[Study, Path | None]:
    if source is None:
        return Study().overridden(given), None
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"the scenario must be a preset's name, a path or a Problem, not {source!r:.60}")
    if match_preset(source):
        return preset(source).overridden(given), None
    path = Path(source).expanduser()
    if not path.exists() and not path.suffix and len(path.parts) == 1:
        raise make_unknown_error("preset", str(source), PRESETS)
    if (
        path.suffix.lower() in (".h5", ".hdf5")
        or locate_parts(path).is_dir()
        or (path.is_file() and h5py.is_hdf5(path))
    ):
        with contextlib.closing(ResultsFile(path)) as file:
            return file.schema.study.overridden(given), path
    return from_file(path).overridden(given), None
