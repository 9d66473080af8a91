"""Monte Carlo studies from Python: `sweep` draws and solves trials, and `draw` only draws them."""

import dataclasses
import importlib
import os
import sys
import threading
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from mimo_jax.backend.context import to_numpy
from mimo_jax.backend.devices import choose_device, describe_hardware
from mimo_jax.core.errors import InputError
from mimo_jax.core.limits import check_memory
from mimo_jax.engine.chunk import run_in_parts
from mimo_jax.engine.preparation import prepare_study
from mimo_jax.engine.problems import make_problems
from mimo_jax.engine.progress import Progress
from mimo_jax.engine.run import run
from mimo_jax.engine.sizing import Sizer
from mimo_jax.engine.study import read_study
from mimo_jax.engine.workers import limit_blas_threads
from mimo_jax.problem.types import Problem
from mimo_jax.scenario.custom import Custom
from mimo_jax.scenario.keys import SOLVER_KEYS
from mimo_jax.scenario.scenario import Scenario
from mimo_jax.scenario.study import Study
from mimo_jax.scenario.task import Task
from mimo_jax.sources.arrays import wrap_trials
from mimo_jax.sources.channels import Channels
from mimo_jax.sources.registry import find_source
from mimo_jax.store.reading import load

if TYPE_CHECKING:
    import xarray as xr

_HELD_BYTES = 2**28
"""Results up to this size are also held in memory, where they stay as they are when their file is replaced."""
_SOONER_TUNING = 8
"""A draw has one kernel to compile where a sweep has many, so tuned code pays for a job this many times as short."""


def _read_arguments(source: Any, settings: dict[str, Any]) -> tuple[Study, Path | None]:
    given = [(name, wrap_trials(x) if name in ("channel", "schemes") else x) for name, x in settings.items()]
    return read_study(wrap_trials(source) if isinstance(source, Problem | Channels) else source, given)


def sweep(
    source: str | os.PathLike | Problem | Channels | None = None, *, progress: bool = True, **settings: Any
) -> "xr.Dataset":
    """Run a Monte Carlo study: draw random networks, allocate their powers and return every trial.

    A key that is given several values is swept, and each combination of swept values is a point. A trial's random
    numbers depend only on the seed and the trial's number, so points can be compared trial by trial. With `out`, an
    interrupted sweep resumes when it is called again.

    Args:
        source: A preset such as `paper`, a TOML scenario file, or a results file, whose scenario and finished trials
            are taken over. Or the trials themselves, as a batched `Problem` or `Channels`. Without one, every key has
            its default.
        progress: Whether to report progress on standard error.
        **settings: Scenario keys, which override those of `source`. Each is a value or a list to sweep. A number is in
            the key's own unit, and a string may give a unit or a range, as in `"20:10:30dBm"`. The run options
            `trials`, `until`, `seed`, `device`, `precision`, `workers`, `save`, `per_user`, `out`, `force`, `shard`,
            `scheduler` and `allow_changed_solver` go here too, and are not swept. The keys `solver`, `objective`,
            `precoder`, `beamformer`, `channel` and `transform` also take your own functions, and the first two take
            instances of `Solver` and `Objective`. `parameters` maps further names to the values that your functions
            read, and `schemes` maps names to a solver or to keys, as the dimension `scheme`.
            `functions` lists the functions that a file calls `custom:NAME`.

    Returns:
        A dataset with one dimension for each swept key, then `trial`. Each trial has its `status` (see `Status`),
        `energy_efficiency` in bit/J and `sum_rate` in bit/s. Unless `per_user` is false, it also has for each `cell`
        and `user` the `power` in W, the design `rate` and the `true_rate` on the true channel in bit/s. An infeasible
        trial's values are NaN.

    Raises:
        InputError: If a key or a value cannot be used, the study does not fit in memory, or `out` cannot be written or
            would replace other results without `force`.

    Examples:
        ```python
        results = mj.sweep("paper", antennas=[50, 100], trials=200)
        print(mj.summarize(results).energy_efficiency)
        ```
    """
    study, earlier = _read_arguments(source, settings)
    if "xarray" not in sys.modules:  # it is slow to import, which the interpreter can do while XLA computes
        threading.Thread(target=importlib.import_module, args=["xarray"]).start()
    held = run(study, earlier, Progress(progress), _HELD_BYTES)
    if held is not None:
        return held.dataset()
    assert study.options.out is not None
    return load(study.options.out)


def _reduce_to_point(study: Study, from_preset: bool) -> Study:
    """Return the study without its dimensions. A preset's own sweep gives way to the key's default."""
    settings = {}
    for name, setting in study.scenario.settings.items():
        if len(setting.values) == 1:
            settings[name] = setting._replace(swept=False)
        elif setting.by_user or not from_preset:
            raise InputError(f"draw gives one point's trials, but {name} has {len(setting.values)} values; choose one")
    # No solver is called, so one that a results file names need not be given again.
    scenario = Scenario(
        {name: x for name, x in settings.items() if not (name in SOLVER_KEYS and isinstance(x.values[0], Custom))}
    )
    return prepare_study(Study(scenario, dataclasses.replace(study.options, save=())))


def _draw_problems(task: Task) -> Problem:
    return jax.tree.map(lambda x: x[: task.size], to_numpy(make_problems(task, {"beta", "balls"}).design))


def draw(source: str | os.PathLike | None = None, **settings: Any) -> Problem:
    """Draw one point's trials as a batch of problems, without solving them.

    These are the very trials that `sweep` solves for the same keys and seed.

    Args:
        source: A preset, a scenario file or a results file, as for `sweep`. A key that a preset sweeps takes its
            default value unless it is given.
        **settings: Scenario keys, each with one value, and the run options `trials`, `seed` and `device`.

    Returns:
        A `Problem` of NumPy arrays whose first axis is the trial. With L cells of K users, `gain` is [trial, L·K, L·K],
        and user k of cell l has the index l·K + k.

    Raises:
        InputError: If a key or a value cannot be used, a key has several values, or the trials do not fit in memory.

    Examples:
        ```python
        problem = mj.draw("paper", antennas=64, trials=100, seed=1)
        solution = mj.solve(problem)
        ```
    """
    study, earlier = _read_arguments(source, settings)
    scenario, options = _reduce_to_point(study, earlier is None)
    point, trials, device = scenario.point(()), options.trial_range, choose_device(options.device)
    names = ("beams",) if point.optimizes_beams and not point.has_own_channel else ()  # so that `solve` can show them
    sizer = Sizer([point], names, describe_hardware([device]))
    size = sizer.choose(len(trials))
    check_memory(sizer.count_bytes(size) + len(trials) * sizer.problem_bytes, "draw fewer trials at a time")

    problem: Any = None
    done, seconds = 0, _SOONER_TUNING * len(trials) * sizer.estimate_seconds()
    with limit_blas_threads():
        for first in range(0, len(trials), size.trials):
            some = trials[first : first + size.trials]
            task = Task(
                (((), point),), some, size[:2], options.seed, "float64", names, size.stations, job_seconds=seconds
            )
            # Each part is copied at once, so the next reuses its memory. Fresh pages are slow to fault in.
            for part in run_in_parts(_draw_problems, find_source(point).load(task), device):
                if not done:
                    problem = jax.tree.map(lambda x: np.empty((len(trials), *x.shape[1:]), x.dtype), part)
                rows = slice(done, done := done + len(part.gain))
                for whole, values in zip(jax.tree.leaves(problem), jax.tree.leaves(part), strict=True):
                    whole[rows] = values
    return dataclasses.replace(problem)
