import os
import runpy
import subprocess
import sys

import pytest

from mimo_jax.store.fingerprint import fingerprint, ignore_own_changes

# Each solver holds one `@@`, which stands for 1 in one version and for 2 in the other.
SOLVERS = {
    "constant": "def solver(p): return p * @@",
    "name in the code": "def solver(p): return p.gain@@",
    "inner function": "def solver(p): return [(lambda x: x + @@)(y) for y in p if y in {'a', 'b', 'c'}]",
    "second lambda of a line": "other, solver = lambda p: 1, lambda p: p - @@",
    "default": "A = @@\ndef solver(p, a=A): return a",
    "keyword default": "A = @@\ndef solver(p, *, a=A): return a",
    "closure": "def make(a):\n    return lambda p: a\nsolver = make(@@)",
    "partial": "def f(p, a): return a\nsolver = functools.partial(f, a=@@)",
    "global": "A = {'a': [{'x', 'y', @@}]}\ndef solver(p): return A",
    "large array": "A = np.zeros(10**5)\nA[5000] = @@\ndef solver(p): return A",
    "JAX array": "A = jax.numpy.asarray(np.float32([@@]))\ndef solver(p): return A",
    "helper": "def g(p): return @@ + solver(p)\ndef f(p): return g(p)\ndef solver(p): return f(p)",
    "library function": "f = [np.sin, np.cos][@@ - 1]\ndef solver(p): return f(p)",
    "function's attribute": "def solver(p): return solver.a\nsolver.a = @@",
    "state": "class S:\n    def __call__(self, p): return self.a\nsolver = S()\nsolver.a, solver.b = @@, Lock()",
    "slots": "class S:\n    __slots__ = ['a']\n    def f(self, p): return self.a\ns = S()\ns.a = @@\nsolver = s.f",
    "base class": "class B:\n    @staticmethod\n    def f(): return @@\nclass S(B):\n    def __call__(s, p): s.f()\n"
    "solver = S()",
    "property": "class S:\n    a = property(lambda s: @@)\n    def __call__(s, p): return s.a\nsolver = S()",
    "dataclass": "@dataclasses.dataclass(frozen=True)\nclass S:\n    a: int\n    def __call__(s, p): return s.a\n"
    "solver = S(@@)",
    "namespace": "A = types.SimpleNamespace(a=@@)\ndef solver(p): return A.a",
    "seed": "A, B = np.random.default_rng(@@), np.random.default_rng()\ndef solver(p): return A.random() + B.random()",
    "jit": "@jax.jit\ndef solver(p): return @@",
    "vmap": "f = jax.vmap(jax.grad(lambda x: @@ * x))\ndef solver(p): return f(p)",
    "cache": "@functools.cache\ndef f(): return @@\ndef solver(p): return f()",
    "decorator": "def by(a):\n    return lambda f: functools.wraps(f)(lambda p: a * f(p))\n@by(@@)\ndef solver(p): 1",
    "optax": "solver = optax.chain(optax.clip(3), optax.adam(optax.constant_schedule(0.@@)))",
    "one of our solvers": "solver = FixedPoint(tolerance=@@e-8)",
    "JAX key": "A = jax.random.key(@@)\ndef solver(p): return A",
    "own derivative": "f = jax.custom_jvp(lambda x: x)\nf.defjvp(lambda x, t: (x, @@ * t))\ndef solver(p): return f(p)",
    "process state": "from os import environ\nfrom numpy.random import rand\nfrom random import random\n"
    "log = open(__import__('os').devnull, 'w')\ndef solver(p): return environ, rand(), random(), log, @@",
    "old generator": "A = np.random.RandomState(@@)\ndef solver(p): return A.rand()",
    "enum": "class E(enum.Enum):\n    A = @@\ndef solver(p): return E.A",
    "named tuple": "class N(typing.NamedTuple):\n    a: int = @@\ndef solver(p): return N().a",
    "abstract class": "class S(abc.ABC):\n    a = @@\n    def __call__(s, p): return s.a\nsolver = S()",
    "left out of its pickle": "class S:\n    def __getstate__(s): return {}\nsolver = S()\nsolver.a = @@",
    "ordered dict": "A = collections.OrderedDict(a=collections.deque([@@]))\ndef solver(p): return A",
    "made class": "solver = dataclasses.make_dataclass('S', [], namespace={'__call__': lambda s, p: @@})()",
    "masked array": "A = np.ma.masked_equal([1, 2], @@)\ndef solver(p): return A",
}
HEAD = """import abc, collections, dataclasses, enum, functools, types, typing, jax, optax, numpy as np
from threading import Lock
from mimo_jax.solvers.optimal.fixed_point import FixedPoint
"""


@pytest.fixture
def loaded(tmp_path):
    def load(text):
        path = tmp_path / f"scheme{len(os.listdir(tmp_path))}.py"
        path.write_text(HEAD + text)
        scope = {"__name__": path.stem}
        exec(compile(path.read_text(), path, "exec", dont_inherit=True), scope)
        return scope["solver"]

    return load


@pytest.mark.parametrize("kind", SOLVERS)
def test_a_change_is_seen_and_a_second_copy_is_the_same(loaded, kind):
    first, again, second = (fingerprint(loaded(SOLVERS[kind].replace("@@", digit))) for digit in "112")
    assert first == again and first != second


def test_fingerprints_are_the_same_in_every_process(tmp_path):
    parts = [f"{text.replace('@@', '1')}\nprint(fingerprint(solver))\n" for text in SOLVERS.values()]
    (tmp_path / "all.py").write_text(HEAD + f"from {fingerprint.__module__} import fingerprint\n" + "".join(parts))
    first, second = (
        subprocess.check_output([sys.executable, tmp_path / "all.py"], env=os.environ | {"PYTHONHASHSEED": seed})
        for seed in "12"
    )
    assert first == second and len(set(first.split())) == len(SOLVERS)


def test_comments_layout_and_unread_names_change_nothing(loaded):
    plain = "A = 2\ndef f(x): return x\ndef solver(p):\n    return np.sqrt(f(p) * A)"
    edited = "B = 1\n\ndef solver(p):\n    # words\n    return np.sqrt(f(p)*A)\ndef f(x):\n    return (x)\nA = 2"
    assert fingerprint(loaded(plain)) == fingerprint(loaded(edited))


def test_what_cannot_be_read_counts_as_changed():
    nested = []
    for _ in range(10_000):
        nested = [nested]
    assert fingerprint(lambda: nested) != fingerprint(lambda: nested)


def test_the_running_code_counts_and_not_a_file_that_was_edited_since(tmp_path):
    path = tmp_path / "scheme.py"
    path.write_text("def solver(p): return 1")
    running = runpy.run_path(path)["solver"]
    before = fingerprint(running)
    path.write_text("def solver(p): return 22")
    assert fingerprint(running) == before
    assert fingerprint(running) != fingerprint(runpy.run_path(path)["solver"])


@pytest.mark.parametrize(
    ("text", "reads_all"),
    [
        ("import my_settings\ndef solver(p): return my_settings.f()", False),
        ("def solver(p):\n    from my_settings import f\n    return f()", False),
        ("import my_settings\ndef g(m): return m.f()\ndef solver(p): return g(my_settings)", False),
        ("import my_settings\ndef solver(p): return getattr(my_settings, p)()", True),
        ("import my_settings\nX, Y = my_settings, {lambda: my_settings.f()}\ndef solver(p): return X, Y", False),
    ],
)
def test_the_users_own_modules_are_followed(loaded, tmp_path, monkeypatch, text, reads_all):
    (tmp_path / "my_settings.py").write_text("A = B = 1\ndef f(): return A")
    monkeypatch.syspath_prepend(tmp_path)
    solver = loaded(text)
    before = fingerprint(solver)
    try:
        sys.modules["my_settings"].B = 2
        assert (before == fingerprint(solver)) != reads_all
        sys.modules["my_settings"].A = 2
        assert before != fingerprint(solver)
    finally:
        del sys.modules["my_settings"]


def test_what_a_solver_changes_itself_makes_no_new_version():
    state = {"calls": 0, "scale": 1}

    def solver(_):
        state["calls"] += 1

    before = fingerprint(solver)
    with ignore_own_changes([(solver, before)]):
        solver(None)
    assert fingerprint(solver) == before
    state["scale"] = 2
    assert fingerprint(solver) != before
