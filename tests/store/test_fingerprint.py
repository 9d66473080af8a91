import os
import runpy
import subprocess
import sys

import pytest

from mimo_jax.store.fingerprint import fingerprint, own_changes_ignored, same_solver

# Each solver holds one `@@`, which stands for 1 in one version and for 2 in the other.
SOLVERS = {
    "constant": "def solver(p): return p * @@",
    "name in the code": "def solver(p): return p.gain@@",
    "inner function": "def solver(p): return [(lambda x: x + @@)(y) for y in p if y in {'a', 'b', 'c'}]",
    "second lambda of a line": "other, solver = lambda p: 1, lambda p: p * @@",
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
}
HEAD = "import dataclasses, functools, types, jax, numpy as np\nfrom threading import Lock\n"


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
    assert first == again and not same_solver(first, second)


def test_fingerprints_are_the_same_in_every_process(tmp_path):
    parts = [f"{text.replace('@@', '1')}\nprint(fingerprint(solver))\n" for text in SOLVERS.values()]
    (tmp_path / "all.py").write_text(HEAD + f"from {fingerprint.__module__} import fingerprint\n" + "".join(parts))
    first, second = (
        subprocess.check_output([sys.executable, tmp_path / "all.py"], env=os.environ | {"PYTHONHASHSEED": seed})
        for seed in "12"
    )
    assert first == second and len(set(first.split())) == len(SOLVERS)


def test_harmless_edits_change_nothing(loaded):
    plain = "A = 2\ndef f(x): return x\ndef solver(p):\n    return np.sqrt(f(p) * A)"
    edited = (
        'UNUSED = 1\n\ndef solver(p: "Problem") -> list:\n    """Words."""\n    # more\n'
        "    return np.sqrt(\n        f(p)*A,\n    )\ndef f(x):\n    return (x)\nA = 2"
    )
    assert fingerprint(loaded(plain)) == fingerprint(loaded(edited))
    without_source = {}
    exec(HEAD, without_source)
    exec(plain, without_source)
    assert same_solver(fingerprint(without_source["solver"]), fingerprint(loaded(plain)))


def test_the_half_from_the_source_is_the_one_that_files_hold(loaded):
    """It is the same under every version of Python, and changing it would refuse every user's stored solver."""
    solver = loaded("A = [2, 0.5]\ndef solver(p, b='x'):\n    return np.array([a * p.gain for a in A if a > 0])")
    assert fingerprint(solver).split("-")[0] == "8868b0f347330ee8b9365434354c494e"


def test_the_running_code_counts_and_not_a_file_that_was_edited_since(tmp_path):
    path = tmp_path / "scheme.py"
    path.write_text("def solver(p): return 1")
    running = runpy.run_path(path)["solver"]
    before = fingerprint(running)
    path.write_text("def solver(p): return 22")
    assert same_solver(fingerprint(running), before)
    assert not same_solver(fingerprint(running), fingerprint(runpy.run_path(path)["solver"]))


@pytest.mark.parametrize(
    ("text", "reads_all"),
    [
        ("import my_settings\ndef solver(p): return my_settings.f()", False),
        ("def solver(p):\n    from my_settings import f\n    return f()", False),
        ("import my_settings\ndef g(m): return m.f()\ndef solver(p): return g(my_settings)", True),
    ],
)
def test_the_users_own_modules_are_followed(loaded, tmp_path, monkeypatch, text, reads_all):
    (tmp_path / "my_settings.py").write_text("A = B = 1\ndef f(): return A")
    monkeypatch.syspath_prepend(tmp_path)
    solver = loaded(text)
    before = fingerprint(solver)
    try:
        sys.modules["my_settings"].B = 2
        assert same_solver(before, fingerprint(solver)) != reads_all
        sys.modules["my_settings"].A = 2
        assert not same_solver(before, fingerprint(solver))
    finally:
        del sys.modules["my_settings"]


def test_what_a_solver_changes_itself_makes_no_new_version():
    state = {"calls": 0, "scale": 1}

    def solver(_):
        state["calls"] += 1

    before = fingerprint(solver)
    with own_changes_ignored([(solver, before)]):
        solver(None)
    assert fingerprint(solver) == before
    state["scale"] = 2
    assert not same_solver(fingerprint(solver), before)
