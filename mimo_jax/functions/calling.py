"""Calling a user's function on a task's trials: vmapped and compiled if JAX can trace it, and else trial by trial."""

import contextlib
import dataclasses
import functools
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mimo_jax.backend.context import to_numpy
from mimo_jax.backend.kernel import kernel
from mimo_jax.backend.ops import fusion_barrier
from mimo_jax.backend.stopwatch import leave_out, time_lap
from mimo_jax.backend.threefry import threefry
from mimo_jax.backend.xla_cpu import Effort
from mimo_jax.core.errors import InputError
from mimo_jax.core.function_errors import inside_function
from mimo_jax.functions.answers import Fault, PointView
from mimo_jax.functions.tracing import Trace, is_number, trace_function
from mimo_jax.scenario.custom import Custom
from mimo_jax.scenario.point import Point
from mimo_jax.scenario.task import Task

POINTS_AT_ONCE = 4
"""This many points share the random numbers of a user's channel, and their draws are held together."""
_MOST_KEPT = 64
"""A process holds at most this many uses of functions, and this many traces of each."""
_ROLES = ("solver", "objective", "precoder", "channel", "transform", "beamformer")
"""A role's place here seeds its random numbers, so new ones go last."""


class Call(NamedTuple):
    """How a user's function is called in one role."""

    role: str
    """The key whose value the function is."""
    invoke: Callable[[Any, Any, PointView], Any]
    """From one trial's argument, random key and point to a pytree. It raises `Fault` for a wrong kind or shape."""
    faults: Callable[[Any], dict[str, Any]]
    """For that pytree: whether each rule on its values is broken, by what was then returned."""
    blank: Callable[[Any], Any] = lambda argument: argument
    """It makes a pytree of that kind from the argument."""
    fixed: tuple[str, ...] = ("cells", "users")
    """The keys that are never traced, as they give shapes."""
    invites_tracing: Callable[[Any], bool] | None = None
    """If it is given, the function is traced only if its first plain answer passes."""
    function: Custom | None = None
    """By default it is the point's value of the key `role`."""

    def find_function(self, point: Point) -> Custom:
        return self.function or point[self.role]

    def describe(self, point: Point) -> str:
        return f"the {self.role} {self.find_function(point).name}"


class UnlikePoints(Exception):
    """The points of a task gave problems of different structure, so they must be computed apart."""


def derive_keys(seed: int, role: str, trials: np.ndarray) -> np.ndarray:
    """Return [trial, 2]: each trial's JAX key, which depends only on the seed, the trial and the function's role."""
    words = np.random.SeedSequence(seed, spawn_key=(_ROLES.index(role),)).generate_state(2, np.uint32)
    key: Any = (words[:1], words[1:])
    counts: Any = trials.astype(np.uint32)
    return np.stack(threefry(key, counts, np.zeros_like(counts)), -1)


@contextlib.contextmanager
def fix_generator() -> Iterator[None]:
    """Make a key give the same numbers inside the block, whatever the caller has configured."""
    with jax.default_prng_impl("threefry2x32"), jax.threefry_partitionable(True), jax.legacy_prng_key("allow"):
        yield


def describe_place(axes: tuple[str, ...], point: Point, trial: int) -> str:
    return "at " + ", ".join([*(f"{name} = {point[name]}" for name in axes if name in point), f"trial {trial}"])


def _refuse(call: Call, task: Task, row: int, fault: object) -> InputError:
    """Return the error for what a function returned in one row of the task."""
    point, trial = task.locate(row)
    return InputError(f"{call.describe(point)} {fault}, {describe_place(task.axes, point, trial)}")


def call_once(call: Call, task: Task, row: int, argument: Any, view: PointView) -> Any:
    """Return the function's answer for one row, called with plain values."""
    point, trial = task.locate(row)
    key = derive_keys(task.seed, call.role, np.array([trial]))[0]
    try:
        with (
            fix_generator(),
            inside_function(call.describe(point), describe_place(task.axes, point, trial)),
            time_lap((task.points[row // task.shape[1]][0], trial)),
        ):
            return call.invoke(argument, key, view)
    except Fault as fault:
        raise _refuse(call, task, row, fault) from None


@dataclasses.dataclass
class _Learnt:
    """What is known of one use of a function, for arguments of one shape."""

    traces: list[Trace] = dataclasses.field(default_factory=list)
    answers: dict[tuple, Any] = dataclasses.field(default_factory=dict)
    """The answer that did not invite tracing, by its point and trial, so that the function is not asked twice."""
    lock: Any = dataclasses.field(default_factory=threading.Lock)


@functools.lru_cache(_MOST_KEPT)
def _open_record(*_: Any) -> _Learnt:
    return _Learnt()


def _recall(call: Call, task: Task, arguments: Any) -> _Learnt:
    leaves, tree = jax.tree.flatten(_describe_row(arguments))
    sizes = tuple(map(task.point.get, call.fixed))
    return _open_record(call.find_function(task.point).use, call.role, sizes, tree, *leaves)


def _is_usable(argument: Any) -> Any:
    """Return whether a trial has its channels. One that has none is `INVALID`, and no function is blamed for it."""
    first = jax.tree.leaves(argument)[:1]
    return ~first[0].__array_namespace__().isnan(first[0]).any() if first else np.True_


def _describe_row(arguments: Any) -> Any:
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), arguments)


def _copy_row(arguments: Any, row: int) -> Any:
    return jax.tree.map(lambda x: x[row].copy(), arguments)


def _find_trace(call: Call, task: Task, arguments: Any) -> Trace:
    """Return the trace that holds for the task's first point, which is made if there is none yet."""
    (index, point), learnt = task.points[0], _recall(call, task, arguments)
    begun = time.perf_counter()
    with learnt.lock:
        leave_out(begun)  # another thread may have been tracing
        if found := next((trace for trace in learnt.traces if trace.holds_for(point)), None):
            return found
        if call.invites_tracing and not learnt.traces:
            host = to_numpy(arguments)
            row = next((row for row in range(len(task.trials)) if _is_usable(_copy_row(host, row))), None)
            if row is None:
                return Trace({})
            answer = call_once(call, task, row, _copy_row(host, row), PointView(point))
            if not call.invites_tracing(answer):
                learnt.traces, learnt.answers = [Trace({})], {(index, task.trials[row]): jax.tree.map(np.array, answer)}
                return learnt.traces[0]
        names = [name for name in task.varying if name not in call.fixed and is_number(point.get(name))]
        with fix_generator():
            trace = trace_function(call.invoke, point, _describe_row(arguments), names)
        leave_out(begun)
        learnt.traces = [*learnt.traces[-_MOST_KEPT:], trace]
        return trace


@dataclasses.dataclass(frozen=True)
class _Traced:
    """A trace as a kernel's static argument. A later sweep finds it by its code, as the function may have changed."""

    code: Any
    role: str
    program: Any = dataclasses.field(compare=False)
    faults: Callable[[Any], dict[str, Any]] = dataclasses.field(compare=False)


@kernel("traced", "shape", "by_point", effort=Effort.FAST_CODE)
def _map_over_task(
    arguments: Any, keys: Any, values: list, always: Any, traced: _Traced, shape: tuple[int, int], by_point: bool
) -> tuple:
    """The points are mapped apart from the trials, so what depends on the key alone is computed once for them all."""

    def call_on_trial(argument: Any, key: Any, values: list, shared: list) -> tuple:
        answer = traced.program.rest(argument, key, values, shared)
        return answer, {text: broken & _is_usable(argument) for text, broken in traced.faults(answer).items()}

    on_grid = jax.tree.map(lambda x: x.reshape(*shape, *x.shape[1:]), arguments)
    shared = fusion_barrier(always, lambda: jax.vmap(traced.program.from_key)(keys))
    call_on_point = jax.vmap(call_on_trial, (0, 0, None, 0))
    answers, faults = jax.vmap(call_on_point, (0, None, 0, None), axis_size=shape[0])(on_grid, keys, values, shared)
    flat = jax.tree.map(lambda x: x.reshape(shape[0] * shape[1], *x.shape[2:]), (answers, faults))
    return ([jax.tree.map(lambda x, i=i: x[i], answers) for i in range(shape[0])], flat[1]) if by_point else flat


def _call_compiled(call: Call, trace: Trace, task: Task, arguments: Any, by_point: bool = False) -> Any:
    """Return the answers in one batch, or in a list with one batch for each point."""
    assert trace.program is not None
    keys = derive_keys(task.seed, call.role, task.trials.start + np.arange(task.shape[1]))
    values = [np.resize([float(point[name]) for _, point in task.points], task.shape[0]) for name in trace.traced]
    traced = _Traced(trace.program.code or trace.program, call.role, trace.program, call.faults)
    with fix_generator():
        answers, faults = _map_over_task(arguments, keys, values, np.True_, traced, task.shape, by_point)
    for text, broken in to_numpy(faults).items():
        if (rows := np.flatnonzero(broken & task.wanted)).size:
            raise _refuse(call, task, int(rows[0]), text)
    return answers


def _call_plainly(call: Call, task: Task, arguments: Any, view: PointView) -> Any:
    """Return the answers for a task of one point, from one call for each trial."""
    learnt, arguments, answers = _recall(call, task, arguments), to_numpy(arguments), {}
    for row, trial in enumerate(task.trials):
        if not _is_usable(argument := _copy_row(arguments, row)):
            continue
        known = learnt.answers.pop((task.points[0][0], trial), None)
        # A copy, as a function may fill one array again and again.
        answers[row] = jax.tree.map(np.array, call_once(call, task, row, argument, view)) if known is None else known
        if fault := next((text for text, broken in call.faults(answers[row]).items() if broken), None):
            raise _refuse(call, task, row, fault)
        if not _are_alike(answers[row], next(iter(answers.values()))):
            raise _refuse(call, task, row, "must return the same fields, shapes and cells in every trial")
    first = next(iter(answers.values())) if answers else call.blank(_copy_row(arguments, 0))
    blank = jax.tree.map(lambda x: np.full_like(x, np.nan if x.dtype.kind in "fc" else 0), first)
    return jax.tree.map(lambda *xs: np.stack(xs), *(answers.get(row, blank) for row in range(task.shape[1])))


def _are_alike(first: Any, second: Any) -> bool:
    ours, theirs = ((jax.tree.structure(x), [leaf.shape for leaf in jax.tree.leaves(x)]) for x in (first, second))
    return ours == theirs


@kernel("precision")
def _concatenate(parts: list, precision: str | None) -> Any:
    def cast(x: Any) -> Any:
        if precision is None or not jnp.issubdtype(x.dtype, jnp.inexact):
            return x
        return x.astype(jnp.result_type(precision, 1j) if jnp.iscomplexobj(x) else precision)

    return jax.tree.map(lambda *xs: cast(jnp.concatenate(xs)), *parts)


def join_points(parts: list, points: int, precision: str | None = None) -> Any:
    """Return each point's batch as one batch, padded to this many points and rounded to `precision`."""
    if not all(_are_alike(part, parts[0]) for part in parts[1:]):
        raise UnlikePoints
    return _concatenate(parts + parts[:1] * (points - len(parts)), precision)


def call_on_trials(call: Call, task: Task, arguments: Any = None) -> tuple[Any, set[str]]:
    """Return the function's answer for each row of the task, and the names that it read of the point.

    `arguments` is a pytree with one row for each row of the task's padded shape. Rows of padding hold no answer.
    """
    trace = _find_trace(call, task, arguments)
    if trace.program and all(trace.holds_for(point) for _, point in task.points):
        return _call_compiled(call, trace, task, arguments), {*trace.static, *trace.traced}
    if task.shape[0] == 1:
        view = PointView(task.point)
        return _call_plainly(call, task, arguments, view), set(view.read)
    arguments, trials = to_numpy(arguments), task.shape[1]
    found = [
        call_on_trials(call, part, jax.tree.map(lambda x, i=place * trials: x[i : i + trials], arguments))
        for place, part in enumerate(task.by_point())
    ]
    return join_points([answer for answer, _ in found], task.shape[0]), set().union(*(read for _, read in found))


class Draws:
    """The answers of a function without an argument, for each point of a task in turn. It works a few points ahead."""

    def __init__(self, call: Call, task: Task) -> None:
        self._call, self._task = call, task
        self._ready: dict[tuple, Any] = {}

    def draw(self, part: Task) -> tuple[Any, set[str]]:
        """Return what `call_on_trials` does for `part`, which is one point of the task."""
        trace = _find_trace(self._call, part, None)
        if not (trace.program and trace.traced):
            return call_on_trials(self._call, part)
        read = [*trace.static, *trace.traced]
        if (values := tuple(map(part.point.get, read))) not in self._ready:
            alike = (pair for pair in self._task.points if trace.holds_for(pair[1]))
            distinct = {tuple(map(pair[1].get, read)): pair for pair in alike}
            ahead = list(distinct)[list(distinct).index(values) :][:POINTS_AT_ONCE]
            shape = min(len(distinct), POINTS_AT_ONCE), part.shape[1]
            some = part._replace(points=tuple(distinct[each] for each in ahead), shape=shape)
            self._ready = dict(zip(ahead, _call_compiled(self._call, trace, some, None, by_point=True), strict=False))
        return self._ready[values], set(read)
