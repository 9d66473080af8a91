"""`sweep` and `draw`."""

import dataclasses
import os
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from mimo_jax.backend.context import eagerly, to_numpy
from mimo_jax.backend.devices import device_for, hardware_of
from mimo_jax.backend.memory import within_memory
from mimo_jax.core.errors import InputError
from mimo_jax.core.limits import check_memory
from mimo_jax.engine.drawing import draw_task
from mimo_jax.engine.plan import draw_bytes, task_size
from mimo_jax.engine.progress import Progress
from mimo_jax.engine.run import run
from mimo_jax.engine.study import study_from
from mimo_jax.engine.task import Task
from mimo_jax.engine.workers import one_blas_thread
from mimo_jax.problem.types import Problem
from mimo_jax.results.store import load
from mimo_jax.scenario.scenario import Scenario
from mimo_jax.scenario.sources import Study

if TYPE_CHECKING:
    import xarray as xr

_HELD_BYTES = 2**28
"""Results up to this size are also held in memory, where they stay as they are when their file is replaced."""


def sweep(source: str | os.PathLike | None = None, *, progress: bool = True, **settings: Any) -> "xr.Dataset":
    """Run a Monte Carlo study and return every trial.

    Args:
        source: a preset's name, a scenario file, or a results file whose scenario and trials are taken
            over. Without one, the default scenario.
        progress: whether to report on standard error.
        settings: scenario keys, each a value or a list to sweep, and the run options `trials`, `seed`,
            `device`, `precision`, `workers`, `save`, `per_user`, `out`, `force`, `shard` and `scheduler`.

    With `out`, an interrupted sweep resumes when it is called again.
    """
    study, earlier = study_from(source, settings.items())
    held = run(study, earlier, Progress(progress), _HELD_BYTES)
    if held is not None:
        return held.dataset()
    assert study.options.out is not None
    return load(study.options.out)


def _one_point(study: Study, from_preset: bool) -> dict[str, Any]:
    """The study's only point. A preset's own sweep gives way to the key's default."""
    settings = {}
    for name, setting in study.scenario.settings.items():
        if len(setting.values) == 1:
            settings[name] = setting._replace(swept=False)
        elif setting.by_user or not from_preset:
            raise InputError(f"draw gives one point's trials, but {name} has {len(setting.values)} values; choose one")
    scenario = Scenario(settings)
    scenario.review()
    return scenario.point(())


def draw(source: str | os.PathLike | None = None, **settings: Any) -> Problem:
    """One point's trials as a batch of problems: the very trials that `sweep` solves for that seed.

    Takes the scenario keys, `trials`, `seed` and `device`. A key that a preset sweeps takes its default
    value unless it is given.
    """
    study, earlier = study_from(source, settings.items())
    point, options = _one_point(study, earlier is None), study.options
    users, trials = point["cells"] * point["users"], options.trial_range
    check_memory(draw_bytes(point) + 64 * len(trials) * users * (users + point["cells"]), "draw fewer trials at a time")
    device = device_for(options.device)
    _, across, stations = task_size([point], len(trials), (), hardware_of([device]))

    def problems_of(task: Task) -> Problem:
        with eagerly(device):
            problem = to_numpy(draw_task(task, {"beta", "balls"}).problem)
        return jax.tree.map(lambda x: x[: task.size], problem)

    parts = []
    with one_blas_thread():
        for first in range(0, len(trials), across):
            task = Task(
                (((), point),), trials[first : first + across], (1, across), options.seed, "float64", (), stations
            )
            parts += within_memory(problems_of, task, device, task.kind)
    return dataclasses.replace(jax.tree.map(lambda *xs: np.concatenate(xs), *parts))
