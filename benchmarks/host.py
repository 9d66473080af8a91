"""How fast the engine stores trials when computing costs nothing, as it nearly would on a GPU."""

import functools
import os
import tempfile
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

from benchmarks.harness import report, seconds
from mimo_jax.engine import chunk
from mimo_jax.engine.progress import Progress
from mimo_jax.engine.run import run
from mimo_jax.scenario.study import Study, preset
from mimo_jax.scenario.task import Task
from mimo_jax.store.variables import VARIABLES, size_dimensions

_WRITE_BYTES = 2**23


@functools.cache
def _ready(rows: int, names: tuple[str, ...]) -> dict[str, np.ndarray]:
    rng, sizes = np.random.default_rng(0), size_dimensions(3, 5)
    shapes = {name: (rows, *(sizes[dim] for dim in VARIABLES[name].dims)) for name in names}
    return {name: rng.uniform(0, 2, shape).astype(VARIABLES[name].dtype) for name, shape in shapes.items()}


def compute_datasets(task: Task) -> tuple[dict[str, np.ndarray], np.ndarray]:
    return _ready(task.shape[0] * task.shape[1], task.names), np.arange(15).reshape(3, 5)


def _write_and_sync(path: Path, size: int, content: memoryview) -> None:
    with path.open("wb", buffering=0) as file:
        for first in range(0, size, len(content)):
            file.write(content[: size - first])
        os.fsync(file.fileno())


def _one_round(study: Study, content: memoryview) -> tuple[float, float, int]:
    """The seconds of the engine and of a plain write, and the bytes of each."""
    out: Any = study.options.out
    ours, size = seconds(lambda: run(study, None, Progress(shown=False))), out.stat().st_size
    out.unlink()
    plain = seconds(lambda: _write_and_sync(out, size, content))
    out.unlink()
    return ours, plain, size


def host() -> None:
    """The `paper` sweep in a GPU's tasks, with each task's arrays ready."""
    content = np.random.default_rng(0).bytes(_WRITE_BYTES)
    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch.dict(os.environ, MIMO_JAX_BACKEND="gpu"),
        mock.patch.object(chunk, "compute_datasets", compute_datasets),
    ):
        for per_user, trials in ((False, 200_000), (True, 40_000)):
            keys = {"per_user": per_user, "trials": trials, "out": Path(folder, "host.h5")}
            study = preset("paper").overridden(keys.items())
            ours, plain, size = np.median([_one_round(study, memoryview(content)) for _ in range(8)][1:], axis=0)
            detail = f"{plain / ours:.0%} of a plain write and sync, which takes {size / plain / 1e6:,.0f} MB/s"
            report(f"million trials stored a second, per_user = {per_user}", f"{76 * trials / ours / 1e6:.1f}", detail)
