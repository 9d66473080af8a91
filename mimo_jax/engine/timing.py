"""Solving a task's problems, and measuring how long each trial took without the compiling."""

import contextlib
import time
from collections.abc import Hashable, Mapping

import jax
import numpy as np

from mimo_jax.allocation.options import Options
from mimo_jax.allocation.pipeline import solve_rows
from mimo_jax.backend.compiler import compiler
from mimo_jax.backend.context import current_effort, current_rehearsal, eagerly
from mimo_jax.backend.stopwatch import Lap, Stopwatch
from mimo_jax.backend.xla_cpu import Effort
from mimo_jax.problem.types import Problem
from mimo_jax.scenario.task import Task
from mimo_jax.solvers.base import Allocation

_LEAST_PAUSE = 0.005
"""A solve that has paused for longer than this has met the compiler."""
_MOST_REPEATED_SECONDS = 1
"""A shorter solve that met the compiler is timed again. A longer one has not been much disturbed."""
_LEAST_BUSY_SHARE = 0.25
"""A function whose thread is never this busy waits for something else, such as another program."""


def _compares_solvers(task: Task) -> bool:
    return "solver" in task.varying or "efficiency_trace" in task.names


def _use_fair_code(task: Task) -> contextlib.AbstractContextManager:
    """Where solvers are compared, give each tuned code. A short job's own takes about ten times as long."""
    is_quick = _compares_solvers(task) and current_effort() is Effort.QUICK
    return eagerly(effort=Effort.FAST_COMPILE) if is_quick else contextlib.nullcontext()


def _read_laps(task: Task, laps: Mapping[Hashable, Lap]) -> np.ndarray:
    """Return each row's seconds in a user's function. One that computes is not charged for our other threads' turns."""
    seconds = np.zeros(task.shape)
    computes = any(lap.computing > _LEAST_BUSY_SHARE * lap.elapsed for lap in laps.values())
    for place, (index, _) in enumerate(task.points):
        for row, trial in enumerate(task.trials):
            if lap := laps.get((index, trial)):
                seconds[place, row] = max(lap.computing, lap.elapsed - lap.others) if computes else lap.elapsed
    return seconds.ravel()


def _time_solve(task: Task, problem: Problem, options: Options) -> tuple[Allocation, np.ndarray]:
    def solve() -> tuple[Allocation, Stopwatch]:
        with _use_fair_code(task), Stopwatch() as watch:
            return jax.block_until_ready(solve_rows(problem, task.wanted, options)), watch

    jax.block_until_ready(problem)
    ended, is_compared = compiler.ended, _compares_solvers(task)
    found, watch = solve()
    if len(watch.laps) > 1:
        return found, _read_laps(task, watch.laps)
    seconds, is_disturbed = watch.seconds, watch.paused > _LEAST_PAUSE or (is_compared and compiler.begun > ended)
    if is_disturbed and seconds < _MOST_REPEATED_SECONDS and not watch.laps and current_rehearsal() is None:
        while is_compared and compiler.begun > compiler.ended:
            time.sleep(0.01)
        seconds = solve()[1].seconds
    work = (np.asarray(found.solution.iterations) + 1.0) * task.wanted
    return found, seconds * work / work.sum()


def solve_and_time(task: Task, problem: Problem, options: Options) -> tuple[Allocation, np.ndarray]:
    """Return each row's answer, and its seconds. A batch's time is shared out by its trials' iterations."""
    if not (options.trace and options.solver.is_compiled):
        return _time_solve(task, problem, options)
    # Recording slows a compiled solver, so the trace comes from a run of its own.
    found, seconds = _time_solve(task, problem, options._replace(trace=False))
    return found._replace(trace=solve_rows(problem, task.wanted, options).trace), seconds
