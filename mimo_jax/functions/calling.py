"""Calling a user's function on a task's trials: vmapped and compiled if JAX can trace it, and else trial by trial."""

import collections
import contextlib
import dataclasses
import threading
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mimo_jax.backend.context import current_driver, current_effort, default_device, to_numpy
from mimo_jax.backend.kernel import kernel
from mimo_jax.backend.ops import fusion_barrier
from mimo_jax.backend.xla_cpu import jitted
from mimo_jax.channel.random import threefry
from mimo_jax.core.errors import InputError
from mimo_jax.core.function_errors import inside_function
from mimo_jax.functions.answers import Fault, PointView
from mimo_jax.functions.tracing import Trace, is_number, trace_of
from mimo_jax.scenario.functions import CUSTOM, FUNCTION_KEYS
from mimo_jax.scenario.task import Task

Point = Mapping[str, Any]

POINTS_AT_ONCE = 4
"""So many share the random numbers of a user's channel, and their draws are held together."""
_MOST_KEPT = 64
"""Of the traces and of the executables that a process holds."""


class Call(NamedTuple):
    """How the engine calls the function that is the value of one key."""

    role: str
    """The key."""
    invoke: Callable[[Any, Any, PointView], Any]
    """From one trial's argument, random key and point to a pytree. It raises `Fault` for a wrong kind or shape."""
    faults: Callable[[Any], dict[str, Any]]
    """For that pytree: whether each rule on its values is broken, by what was then returned."""
    blank: Callable[[Any], Any] = lambda argument: argument
    """A pytree of that kind, from the argument."""
    fixed: tuple[str, ...] = ("cells", "users")
    """The keys that are never traced, as they give shapes."""
    invites_tracing: Callable[[Any], bool] | None = None
    """If it is given, the function is traced only if its first plain answer passes."""


class UnlikePoints(Exception):
    """The points of a task gave problems of different structure, so they must be computed apart."""


def random_keys(seed: int, role: str, trials: np.ndarray) -> np.ndarray:
    """Return [trial, 2]: each trial's JAX key, which depends only on the seed, the trial and the function's role."""
    words = np.random.SeedSequence(seed, spawn_key=(FUNCTION_KEYS.index(role),)).generate_state(2, np.uint32)
    key: Any = (words[:1], words[1:])
    counts: Any = trials.astype(np.uint32)
    return np.stack(threefry(key, counts, np.zeros_like(counts)), -1)


@contextlib.contextmanager
def fixed_generator() -> Iterator[None]:
    """A seed gives the same numbers whatever the caller has configured."""
    with jax.default_prng_impl("threefry2x32"), jax.threefry_partitionable(True), jax.legacy_prng_key("allow"):
        yield


def described(role: str, point: Point) -> str:
    return f"the {role} {point[role].removeprefix(CUSTOM)}"


def place_of(varying: tuple[str, ...], point: Point, trial: int) -> str:
    return "at " + ", ".join([*(f"{name} = {point[name]}" for name in varying if name in point), f"trial {trial}"])


def refusal(role: str, task: Task, row: int, fault: object) -> InputError:
    """The error for what a function returned in one row of the task."""
    (_, point), trial = task.points[row // task.shape[1]], task.trials.start + row % task.shape[1]
    return InputError(f"{described(role, point)} {fault}, {place_of(task.axes, point, trial)}")


def call_once(call: Call, task: Task, row: int, argument: Any, view: PointView) -> Any:
    """The function on one row, with plain values."""
    (_, point), trial = task.points[row // task.shape[1]], task.trials.start + row % task.shape[1]
    key = random_keys(task.seed, call.role, np.array([trial]))[0]
    try:
        with fixed_generator(), inside_function(described(call.role, point), place_of(task.axes, point, trial)):
            return call.invoke(argument, key, view)
    except Fault as fault:
        raise refusal(call.role, task, row, fault) from None


class _Recent(collections.OrderedDict):
    """A mapping that keeps only what was last used."""

    def __init__(self) -> None:
        super().__init__()
        self._lock = threading.Lock()

    def entry(self, key: Any, new: Callable[[], Any]) -> Any:
        with self._lock:
            found = self[key] if key in self else self.setdefault(key, new())
            self.move_to_end(key)
            while len(self) > _MOST_KEPT:
                self.popitem(last=False)
            return found


@dataclasses.dataclass
class _Learnt:
    """What is known of one use of a function, for arguments of one shape."""

    traces: list[Trace] = dataclasses.field(default_factory=list)
    answers: dict[tuple, Any] = dataclasses.field(default_factory=dict)
    """The answer that did not invite tracing, by its point and trial, so that the function is not asked twice."""
    lock: Any = dataclasses.field(default_factory=threading.Lock)


@dataclasses.dataclass
class _Slot:
    executable: Callable | None = None
    lock: Any = dataclasses.field(default_factory=threading.Lock)


_learnt, _executables = _Recent(), _Recent()


def _usable(argument: Any) -> Any:
    """Whether a trial has its channels. One that has none is `INVALID`, and no function is blamed for it."""
    first = jax.tree.leaves(argument)[:1]
    return ~first[0].__array_namespace__().isnan(first[0]).any() if first else np.True_


def _shapes_of(arguments: Any) -> Any:
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), arguments)


def _learnt_of(call: Call, task: Task, arguments: Any) -> _Learnt:
    point, (leaves, tree) = task.points[0][1], jax.tree.flatten(_shapes_of(arguments))
    use, sizes = getattr(point[call.role], "use", point[call.role]), tuple(point[name] for name in call.fixed)
    return _learnt.entry((use, call.role, sizes, tree, *leaves), _Learnt)


def _trace_for(call: Call, task: Task, arguments: Any) -> Trace:
    """For the task's first point."""
    (index, point), learnt = task.points[0], _learnt_of(call, task, arguments)
    with learnt.lock:
        if found := next((trace for trace in learnt.traces if trace.holds_for(point)), None):
            return found
        if call.invites_tracing and not learnt.traces:
            host = to_numpy(arguments)
            row = next((row for row in range(len(task.trials)) if _usable(_row_of(host, row))), None)
            if row is None:
                return Trace({})
            answer = call_once(call, task, row, _row_of(host, row), PointView(point))
            if not call.invites_tracing(answer):
                learnt.traces, learnt.answers = [Trace({})], {(index, task.trials[row]): jax.tree.map(np.array, answer)}
                return learnt.traces[0]
        names = [name for name in task.varying if name not in call.fixed and is_number(point.get(name))]
        with fixed_generator():
            learnt.traces = [*learnt.traces[-_MOST_KEPT:], trace_of(call.invoke, point, _shapes_of(arguments), names)]
        return learnt.traces[-1]


def _row_of(arguments: Any, row: int) -> Any:
    return jax.tree.map(lambda x: x[row].copy(), arguments)


def _all_at_once(call: Call, trace: Trace, task: Task, arguments: Any, by_point: bool = False) -> Any:
    """The answers in one batch, or in a list with one for each point.

    The points are mapped apart from the trials, so what depends on the key alone is computed once for them all.
    """
    (along, across), program = task.shape, trace.program
    assert program is not None
    keys = random_keys(task.seed, call.role, task.trials.start + np.arange(across))
    values = [np.resize([float(point[name]) for _, point in task.points], along) for name in trace.traced]

    def of_trial(argument: Any, key: Any, values: list, shared: list) -> tuple:
        answer = program.rest(argument, key, values, shared)
        return answer, {text: broken & _usable(argument) for text, broken in call.faults(answer).items()}

    def own_function(arguments: Any, keys: Any, values: list, always: Any) -> tuple:
        on_grid = jax.tree.map(lambda x: x.reshape(along, across, *x.shape[1:]), arguments)
        shared = fusion_barrier(always, lambda: jax.vmap(program.of_key)(keys))
        of_point = jax.vmap(of_trial, (0, 0, None, 0))
        answers, faults = jax.vmap(of_point, (0, None, 0, None), axis_size=along)(on_grid, keys, values, shared)
        flat = jax.tree.map(lambda x: x.reshape(along * across, *x.shape[2:]), (answers, faults))
        return ([jax.tree.map(lambda x, i=i: x[i], answers) for i in range(along)], flat[1]) if by_point else flat

    # A later sweep finds it again by its code, as the function itself may have changed by then.
    name = program.code or program, call.role, jax.tree.structure(arguments), task.shape, by_point
    slot = _executables.entry((name, current_effort(), current_driver(), default_device()), _Slot)
    with slot.lock, fixed_generator():
        if slot.executable is None:
            slot.executable = jitted(own_function, current_effort()).lower(arguments, keys, values, np.True_).compile()
    answers, faults = slot.executable(arguments, keys, values, np.True_)
    for text, broken in to_numpy(faults).items():
        if (rows := np.flatnonzero(broken & task.wanted)).size:
            raise refusal(call.role, task, int(rows[0]), text)
    return answers


def _one_by_one(call: Call, task: Task, arguments: Any, view: PointView) -> Any:
    """For a task of one point."""
    learnt, arguments, answers = _learnt_of(call, task, arguments), to_numpy(arguments), {}
    for row in range(len(task.trials)):
        if _usable(argument := _row_of(arguments, row)):
            known = learnt.answers.pop((task.points[0][0], task.trials[row]), None)
            # A copy, as a function may fill one array again and again.
            answer = jax.tree.map(np.array, call_once(call, task, row, argument, view)) if known is None else known
            answers[row] = answer
            first = next(iter(answers.values()))
            if fault := next((text for text, broken in call.faults(answer).items() if broken), None):
                raise refusal(call.role, task, row, fault)
            if _form(answer) != _form(first):
                raise refusal(call.role, task, row, "must return the same fields, shapes and cells in every trial")
    first = next(iter(answers.values())) if answers else call.blank(_row_of(arguments, 0))
    blank = jax.tree.map(lambda x: np.full_like(x, np.nan if x.dtype.kind in "fc" else 0), first)
    return jax.tree.map(lambda *xs: np.stack(xs), *(answers.get(row, blank) for row in range(task.shape[1])))


def _form(tree: Any) -> tuple:
    leaves, structure = jax.tree.flatten(tree)
    return structure, [x.shape for x in leaves]


@kernel("precision")
def _concatenated(parts: list, precision: str | None) -> Any:
    def rounded(x: Any) -> Any:
        if precision is None or not jnp.issubdtype(x.dtype, jnp.inexact):
            return x
        return x.astype(jnp.result_type(precision, 1j) if jnp.iscomplexobj(x) else precision)

    return jax.tree.map(lambda *xs: rounded(jnp.concatenate(xs)), *parts)


def joined(parts: list, along: int, precision: str | None = None) -> Any:
    """Each point's batch as one batch, padded to `along` points and rounded to `precision`."""
    if any(_form(part) != _form(parts[0]) for part in parts[1:]):
        raise UnlikePoints
    return _concatenated(parts + parts[:1] * (along - len(parts)), precision)


def over_trials(call: Call, task: Task, arguments: Any = None) -> tuple[Any, set[str]]:
    """The function's answer for each row of the task, and the names that it read of the point.

    `arguments` is a pytree with one row for each row of the task's padded shape. Rows of padding hold no answer.
    """
    trace = _trace_for(call, task, arguments)
    if trace.program and all(trace.holds_for(point) for _, point in task.points):
        return _all_at_once(call, trace, task, arguments), {*trace.static, *trace.traced}
    if task.shape[0] == 1:
        view = PointView(task.points[0][1])
        return _one_by_one(call, task, arguments, view), set(view.read)
    arguments, across = to_numpy(arguments), task.shape[1]
    found = [
        over_trials(call, part, jax.tree.map(lambda x, i=place * across: x[i : i + across], arguments))
        for place, part in enumerate(task.by_point())
    ]
    return joined([answer for answer, _ in found], task.shape[0]), set().union(*(read for _, read in found))


class Draws:
    """`over_trials` of a function without an argument, for each point in turn. It works a few points ahead."""

    def __init__(self, call: Call, task: Task) -> None:
        self._call, self._task = call, task
        self._ready: dict[tuple, Any] = {}

    def at(self, part: Task) -> tuple[Any, set[str]]:
        trace = _trace_for(self._call, part, None)
        if not (trace.program and trace.traced):
            return over_trials(self._call, part)
        read = [*trace.static, *trace.traced]
        if (values := tuple(map(part.points[0][1].get, read))) not in self._ready:
            alike = (pair for pair in self._task.points if trace.holds_for(pair[1]))
            distinct = {tuple(map(pair[1].get, read)): pair for pair in alike}
            ahead = list(distinct)[list(distinct).index(values) :][:POINTS_AT_ONCE]
            shape = min(len(distinct), POINTS_AT_ONCE), part.shape[1]
            some = part._replace(points=tuple(distinct[each] for each in ahead), shape=shape)
            self._ready = dict(zip(ahead, _all_at_once(self._call, trace, some, None, by_point=True), strict=False))
        return self._ready[values], set(read)
