"""Timing one kind of work on one target."""

import contextlib
import functools
import math
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from mimo_jax.allocation.api import solve
from mimo_jax.allocation.options import parse_options
from mimo_jax.allocation.pipeline import solve_rows
from mimo_jax.backend.context import eagerly
from mimo_jax.backend.drivers import CompactingDriver
from mimo_jax.bench.targets import Target
from mimo_jax.engine.api import draw
from mimo_jax.engine.progress import Progress
from mimo_jax.engine.run import run
from mimo_jax.engine.sizing import count_gains
from mimo_jax.engine.workers import limit_blas_threads
from mimo_jax.scenario.study import preset
from mimo_jax.scenario.task import Task
from mimo_jax.sources.cellular_draws import draw_task

_POINT = {"antennas": 100, "uncertainty": 0.01}
# work → (preset, keys). Only the first uses every core or card.
SWEEPS: dict[str, tuple[str, dict[str, Any]]] = {
    "paper sweep": ("paper", {"per_user": False}),
    "textbook drop": ("textbook", {"antennas": 100, "precoder": "m-mmse", "workers": 1}),
    "robust trial": ("robust", {"antennas": 100, "workers": 1}),
}
_REPEATS, _ENOUGH_SECONDS = 3, 1.5


def _time_call(call: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


class Timing(NamedTuple):
    work: str
    """`draw`, a solver's name, `mj.solve`, `mj.solve in place` or one of `SWEEPS`."""
    precision: str
    target: Target
    trials: int
    """At each point."""
    driver: CompactingDriver | None = None
    """Other settings than the default ones, for a solver on the GPU back end."""

    @property
    def batch(self) -> int:
        if self.work not in SWEEPS:
            return self.trials
        name, keys = SWEEPS[self.work]
        return self.trials * math.prod(preset(name).overridden(keys.items()).scenario.shape)

    @contextlib.contextmanager
    def _prepared(self) -> Iterator[Callable[[], Any]]:
        """The call to time, once its inputs are in place."""
        with self.target.selected() as device, tempfile.TemporaryDirectory() as folder, limit_blas_threads():
            if self.work in SWEEPS:
                name, keys = SWEEPS[self.work]
                keys = keys | {"device": self.target.device, "precision": self.precision, "trials": self.trials}
                study = preset(name).overridden((keys | {"out": Path(folder, "timed.h5"), "force": True}).items())
                yield functools.partial(run, study, None, Progress(shown=False))
            elif self.work.startswith("mj.solve"):
                problem = draw("paper", **_POINT, trials=self.trials, device=self.target.device)
                with eagerly(device):
                    problem = problem if self.work == "mj.solve" else jax.device_put(problem, device)
                yield functools.partial(solve, problem, starts=1, device=device)
            else:
                point = preset("paper").overridden(_POINT.items()).scenario.point(())
                task = Task((((), point),), range(self.trials), (1, self.trials), 0, self.precision, ())
                with eagerly(device, count_gains(task), self.driver):
                    call: Callable[[], Any] = functools.partial(draw_task, task, set())
                    if self.work != "draw":
                        wanted = np.ones(self.trials, bool)
                        call = functools.partial(solve_rows, call().problem, wanted, parse_options(solver=self.work))
                    yield call

    def first_call(self) -> float:
        """Its seconds, which include compiling. The kernels stay in JAX's cache for the process that times them."""
        with self._prepared() as call:
            return _time_call(call)

    def best_time(self) -> float:
        """The best of a few times, after a call that loads the kernels."""
        with self._prepared() as call:
            _time_call(call)
            times: list[float] = []
            while len(times) < _REPEATS and sum(times) < _ENOUGH_SECONDS:
                times.append(_time_call(call))
        return min(times)
