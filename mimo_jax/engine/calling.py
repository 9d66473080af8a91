"""Calling a user's function on a task's trials: vmapped and compiled if JAX can trace it, and else trial by trial."""

import collections
import contextlib
import dataclasses
import hashlib
import threading
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from mimo_jax.allocation.custom import Fault, PointView
from mimo_jax.backend.context import current_effort, default_device, to_numpy
from mimo_jax.backend.kernel import kernel
from mimo_jax.backend.xla_cpu import jitted
from mimo_jax.channel.random import threefry
from mimo_jax.core.errors import InputError
from mimo_jax.engine.task import Task
from mimo_jax.scenario.functions import CUSTOM, FUNCTION_KEYS
from mimo_jax.scenario.solver_errors import inside_function

Point = Mapping[str, Any]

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
    counts = trials.astype(np.uint32)
    return np.stack(threefry((words[:1], words[1:]), counts, np.zeros_like(counts)), -1)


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
class _Trace:
    """What became of tracing a function. It holds for every point that has the values `static`."""

    static: dict[str, Any]
    traced: tuple[str, ...] = ()
    function: Callable | None = None
    """Of one trial's argument, key and traced values. It is None if the function must be called trial by trial."""
    answered: dict[tuple, Any] = dataclasses.field(default_factory=dict)
    """The answer by which that was learnt, by its point and trial, so that the function is not asked twice."""
    executables: dict[tuple, Callable] = dataclasses.field(default_factory=dict)
    lock: Any = dataclasses.field(default_factory=threading.Lock)

    def holds_for(self, point: Point) -> bool:
        return all(point.get(name) == value for name, value in self.static.items()) and all(
            _is_number(point.get(name)) for name in self.traced
        )


_traces, _executables = _Recent(), _Recent()


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _constants(jaxpr: Any) -> Iterator[Any]:
    yield from getattr(jaxpr, "consts", ())
    inner = getattr(jaxpr, "jaxpr", jaxpr)
    variables = [*inner.outvars, *(x for equation in inner.eqns for x in equation.invars)]
    yield from (x.val for x in variables if isinstance(x, core.Literal))
    for equation in inner.eqns:
        for nested in (x for x in jax.tree.leaves(equation.params) if hasattr(x, "eqns")):
            yield from _constants(nested)


def traces_agree(first: Any, second: Any) -> bool:
    """Whether two traces hold the same numbers. They do not if the function has randomness or state of its own."""

    def plain(x: Any) -> bytes:
        is_key = isinstance(x, jax.Array) and jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key)
        return np.asarray(jax.random.key_data(x) if is_key else x).tobytes()

    ours, theirs = list(_constants(first)), list(_constants(second))
    return len(ours) == len(theirs) and all(a is b or plain(a) == plain(b) for a, b in zip(ours, theirs, strict=True))


def _traced(call: Call, point: Point, shapes: Any, names: list[str]) -> _Trace:
    """Trace with these keys as arguments, so that one executable serves their values. Those that resist are fixed."""
    while True:
        views: list[PointView] = []

        def of_trial(argument: Any, key: Any, values: list, names: list[str] = names, views: list = views) -> Any:
            views.append(PointView({**point, **dict(zip(names, values, strict=True))}))
            return call.invoke(argument, key, views[-1])

        # Whole numbers are traced as floats: in JAX, 10 ** -n is not 0.1 for an integer n.
        arguments = shapes, jax.ShapeDtypeStruct((2,), np.uint32), [1.0] * len(names)
        try:
            with fixed_generator():
                # A new function each time, or JAX would not trace again.
                (jaxpr, tree), (again, _) = (
                    jax.make_jaxpr(lambda *x: of_trial(*x), return_shape=True)(*arguments) for _ in range(2)
                )
        except KeyboardInterrupt:
            raise
        except BaseException:  # if the function is at fault, its plain call reports it
            read = list(views[-1].read) if views else []
            if blamed := [name for name in read if name in names]:
                names = [name for name in names if name != blamed[-1]]
                continue
            return _Trace({name: point.get(name) for name in read})
        static = {name: point.get(name) for name in views[0].read if name not in names}
        if not traces_agree(jaxpr, again):
            return _Trace(static)
        traced = tuple(name for name in names if name in views[0].read)
        return _Trace(static, traced, _function_of(jaxpr, jax.tree.structure(tree), names, traced))


def _function_of(jaxpr: Any, tree: Any, names: list[str], traced: tuple[str, ...]) -> Callable:
    def function(argument: Any, key: Any, values: list) -> Any:
        read = dict(zip(traced, values, strict=True))
        numbers = [read.get(name, 1.0) for name in names]
        return jax.tree.unflatten(tree, core.jaxpr_as_fun(jaxpr)(*jax.tree.leaves(argument), key, *numbers))

    return function


def _usable(argument: Any) -> Any:
    """Whether a trial has its channels. One that has none is `INVALID`, and no function is blamed for it."""
    first = jax.tree.leaves(argument)[:1]
    return ~first[0].__array_namespace__().isnan(first[0]).any() if first else np.True_


def _trace_for(call: Call, task: Task, arguments: Any) -> _Trace:
    point = task.points[0][1]
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), arguments)
    leaves, tree = jax.tree.flatten(shapes)
    use = getattr(point[call.role], "use", point[call.role])
    sizes = tuple(point[name] for name in call.fixed)
    lock, known = _traces.entry((use, call.role, sizes, tree, *leaves), lambda: (threading.Lock(), []))
    with lock:
        if found := next((trace for trace in known if trace.holds_for(point)), None):
            return found
        if call.invites_tracing and not known:
            host = to_numpy(arguments)
            row = next((row for row in range(len(task.trials)) if _usable(_row_of(host, row))), None)
            if row is None:
                return _Trace({})
            answer = call_once(call, task, row, _row_of(host, row), PointView(point))
            if not call.invites_tracing(answer):
                known.append(
                    _Trace({}, answered={(task.points[0][0], task.trials[row]): jax.tree.map(np.array, answer)})
                )
                return known[-1]
        names = [name for name in task.varying if name not in call.fixed and _is_number(point.get(name))]
        known[:] = [*known[-_MOST_KEPT:], _traced(call, point, shapes, names)]
        return known[-1]


def _row_of(arguments: Any, row: int) -> Any:
    return jax.tree.map(lambda x: x[row].copy(), arguments)


def _compiled(function: Callable, arguments: tuple) -> Callable:
    """An executable, which a later sweep finds again by its code: the function itself may have changed by then."""
    lowered = jitted(function, current_effort()).lower(*arguments)
    if "callback" in (code := lowered.as_text()):  # the code does not say which Python function it calls
        return lowered.compile()
    name = hashlib.sha256(code.encode()).digest(), lowered.in_tree, lowered.out_tree, current_effort(), default_device()
    slot = _executables.entry(name, list)
    if not slot:
        slot.append(lowered.compile())
    return slot[0]


def _all_at_once(call: Call, trace: _Trace, task: Task, arguments: Any) -> Any:
    along, across = task.shape
    keys = np.tile(random_keys(task.seed, call.role, task.trials.start + np.arange(across)), (along, 1))
    values = [
        np.resize([float(point[name]) for _, point in task.points], along).repeat(across) for name in trace.traced
    ]

    def own_function(argument: Any, key: Any, values: list) -> tuple:
        assert trace.function is not None
        answer = trace.function(argument, key, values)
        return answer, {text: broken & _usable(argument) for text, broken in call.faults(answer).items()}

    with trace.lock, fixed_generator():
        if (kind := (len(keys), current_effort(), default_device())) not in trace.executables:
            trace.executables[kind] = _compiled(jax.vmap(own_function), (arguments, keys, values))
    answers, faults = trace.executables[kind](arguments, keys, values)
    for text, broken in to_numpy(faults).items():
        if (rows := np.flatnonzero(broken & task.wanted)).size:
            raise refusal(call.role, task, int(rows[0]), text)
    return answers


def _one_by_one(call: Call, trace: _Trace, task: Task, arguments: Any, view: PointView) -> Any:
    """For a task of one point."""
    arguments, answers = to_numpy(arguments), {}
    for row in range(len(task.trials)):
        if _usable(argument := _row_of(arguments, row)):
            known = trace.answered.pop((task.points[0][0], task.trials[row]), None)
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
    if trace.function and all(trace.holds_for(point) for _, point in task.points):
        return _all_at_once(call, trace, task, arguments), {*trace.static, *trace.traced}
    if task.shape[0] == 1:
        view = PointView(task.points[0][1])
        return _one_by_one(call, trace, task, arguments, view), set(view.read)
    arguments, across = to_numpy(arguments), task.shape[1]
    found = [
        over_trials(call, part, jax.tree.map(lambda x, i=place * across: x[i : i + across], arguments))
        for place, part in enumerate(task.by_point())
    ]
    return joined([answer for answer, _ in found], task.shape[0]), set().union(*(read for _, read in found))
