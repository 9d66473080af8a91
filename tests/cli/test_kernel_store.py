import functools
import os
import re
import subprocess
import sys

import jax
import numpy as np
import pytest

import mimo_jax as mj
from mimo_jax.allocation.options import parse_options
from mimo_jax.backend import cache
from mimo_jax.backend.patches import OUTSIDE_KERNELS
from tests.cases import uneven
from tests.comparing import assert_same_results

# Correlated fading calls LAPACK, which a process that only loads kernels has not otherwise set up.
KEYS = {"fading": "local-scattering", "estimator": "mmse", "antennas": 4, "users": 2, "solver": "equal", "trials": 3}
KEYS |= {"bound": "none", "min_rate": 0}

# The command with its cache in the working folder. It prints each kernel that it has to compile.
RIGGED = """
from mimo_jax.cli import main
from mimo_jax.cli import setup
setup.prepare_jax("cpu")
from mimo_jax.backend import kernel
jitted = kernel.jit_with_effort
kernel.jit_with_effort = lambda function, *rest: print(function.__name__) or jitted(function, *rest)
main.program()
"""

# A user's program. It prints each kernel that it has to compile, and then a power.
PROGRAM = """
import sys
import mimo_jax as mj
from mimo_jax.backend import kernel
from mimo_jax.solvers.baselines.equal_power import EqualPower
jitted = kernel.jit_with_effort
kernel.jit_with_effort = lambda function, *rest: print(function.__name__) or jitted(function, *rest)
exec(sys.argv[1])
print(mj.solve(mj.Problem(gain=[[1, 0.1], [0.2, 2]], noise=0.01, max_power=1), solver="equal").power[0])
"""


def python(home, program, *words, **variables):
    ignored = ("JAX_COMPILATION_CACHE_DIR", "MIMO_JAX_CACHE", "TF_CPP_MIN_LOG_LEVEL")
    environment = {name: x for name, x in os.environ.items() if name not in ignored}
    environment |= {"HOME": str(home), "XDG_CACHE_HOME": str(home)} | variables
    done = subprocess.run(
        [sys.executable, "-c", program, *words], cwd=home, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done


def test_a_later_python_process_loads_its_kernels_unless_told_not_to_or_patched(tmp_path):
    def printed(first="", **variables):
        done = python(tmp_path, PROGRAM, first, **variables)
        assert not done.stderr
        return done.stdout.split()

    *kernels, power = printed(MIMO_JAX_CACHE="off")
    assert kernels and power == "1.0" and not any(tmp_path.rglob("*.kernel"))
    assert printed() == [*kernels, "1.0"]
    for share in (0.25, 0.125):
        patch = f"EqualPower.power = lambda self, problem: {share} + 0 * problem.weight"
        assert printed(patch) == [*kernels, str(share)]
    assert printed() == ["1.0"]


def test_a_changed_constant_or_an_added_model_hides_the_stored_kernels(tmp_path, monkeypatch):
    from mimo_jax.phy.beamforming import PRECODERS
    from mimo_jax.problem import kkt

    store = cache.open_store(tmp_path)
    store.put("call", b"code")
    with monkeypatch.context() as patch:
        patch.setitem(kkt.TOLERANCE, "float64", 1e-3)
        assert store.get("call") is None
    with monkeypatch.context() as patch:
        patch.setitem(PRECODERS, "mine", lambda csi: csi.own)
        store.put("other call", b"code")
        assert store.get("call") is None
    assert store.get("call") == b"code" and store.get("other call") is None


def test_a_misspelt_switch_is_refused(monkeypatch):
    monkeypatch.setenv("MIMO_JAX_CACHE", "never")
    with pytest.raises(mj.InputError, match="MIMO_JAX_CACHE"):
        cache.cache_folder()


def open_to_others(path):
    path.chmod(0o777)


def open_to_the_group(path):
    path.chmod(0o770)


def give_away(path):
    if os.geteuid():
        pytest.skip("only root can give a file to another user")
    os.chown(path, 12345, 12345, follow_symlinks=False)


def replace_by_link(path):
    path.symlink_to(path.rename(path.with_name("elsewhere")))


def replace_by_link_into_open_folder(path):
    open_folder = path.with_name("open")
    open_folder.mkdir()
    open_to_others(open_folder)
    path.symlink_to(path.rename(open_folder / "moved"))


@pytest.mark.parametrize(
    ("spoil", "levels_up"),
    [
        *((spoil, levels) for spoil in (open_to_others, open_to_the_group, give_away) for levels in range(3)),
        (replace_by_link, 0),
        (replace_by_link_into_open_folder, 1),
    ],
)
def test_a_folder_that_is_not_the_users_alone_is_not_used(tmp_path, monkeypatch, spoil, levels_up):
    monkeypatch.setenv("MIMO_JAX_CACHE", str(tmp_path / "home" / "kernels"))
    folder = cache.cache_folder()
    spoil([folder, *folder.parents][levels_up])
    with pytest.warns(RuntimeWarning, match="not yours alone"):
        assert cache.cache_folder() is None


def test_a_sticky_parent_a_link_of_ones_own_and_a_loose_umask_are_fine(tmp_path, monkeypatch):
    (tmp_path / "scratch").mkdir()
    (tmp_path / "scratch").chmod(0o1777)
    (tmp_path / "link").symlink_to("scratch")
    monkeypatch.setenv("MIMO_JAX_CACHE", str(tmp_path / "link" / "new" / "kernels"))
    before = os.umask(0)
    try:
        assert cache.cache_folder().parent == tmp_path.resolve() / "scratch" / "new" / "kernels"
    finally:
        os.umask(before)


def test_another_users_kernel_is_not_loaded(tmp_path):
    store = cache.open_store(tmp_path)
    store.put("call", b"code")
    assert store.get("call") == b"code"
    give_away(next(tmp_path.iterdir()))
    assert store.get("call") is None


def test_the_command_gives_jax_no_folder_that_others_can_write(tmp_path):
    code = "from mimo_jax.cli.setup import prepare_jax; prepare_jax('gpu'); import jax\n"
    code += "print(jax.config.jax_compilation_cache_dir)"
    assert python(tmp_path, code).stdout.startswith(str(tmp_path))
    open_to_others(tmp_path / "mimo-jax")
    assert python(tmp_path, code).stdout == "None\n"


def test_no_kernel_can_reach_the_packages_that_the_stores_key_leaves_out():
    imports = re.compile(rf"mimo_jax(\.| import )({'|'.join(OUTSIDE_KERNELS)})\b")
    paths = [path.relative_to(cache.SOURCE) for path in cache.SOURCE.rglob("*.py")]
    texts = {path.as_posix(): (cache.SOURCE / path).read_text("utf-8") for path in paths}
    outside = [path.as_posix() for path in paths if path.parts[0] in OUTSIDE_KERNELS]
    importers = [name for name in sorted(texts) if name not in outside and imports.search(texts[name])]
    assert importers == ["__main__.py", "bench/calls.py", "engine/preparation.py", "engine/until.py"]
    assert not [name for name in (*outside, *importers) if "@kernel" in texts[name]]


def test_later_runs_compile_only_what_differs_or_is_damaged(tmp_path):
    def compiled(**change):
        flags = [f"--{name}={value}" for name, value in (KEYS | change).items()]
        done = python(tmp_path, RIGGED, "run", *flags, "--force")
        with mj.load(tmp_path / "results.h5") as results:
            assert_same_results(results, mj.sweep(**KEYS | change, progress=False), rtol=1e-12, atol=0)
        return set(done.stdout.split())

    first = compiled()
    assert len(first) >= 3
    assert compiled(seed=1, max_power=3) == set()
    assert set() < compiled(solver="equal-scaled") < first
    largest = max(tmp_path.rglob("*.kernel"), key=lambda path: path.stat().st_size)
    largest.write_bytes(largest.read_bytes()[:-1])
    assert len(compiled()) == 1
    assert compiled() == set()


@pytest.mark.parametrize("change", ["source", "library", "flag"])
def test_a_kernel_does_not_outlive_what_made_it(tmp_path, monkeypatch, change):
    source = tmp_path / "source" / "part" / "module.py"
    source.parent.mkdir(parents=True)
    (source.parents[1] / "__init__.py").touch()
    source.write_text("1")
    monkeypatch.setattr(cache, "SOURCE", source.parents[1])
    before = cache.open_store(tmp_path)
    before.put("call", b"code")
    assert cache.open_store(tmp_path).get("call") == b"code" and before.get("other call") is None
    if change == "source":
        source.write_text("2")
        before.put("late call", b"mixed code")
        assert before.get("late call") is None
    elif change == "library":
        monkeypatch.setattr(cache.metadata, "version", lambda _: "99")
    else:
        monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math")
    assert cache.open_store(tmp_path).get("call") is None


def test_a_folder_that_cannot_be_written_is_no_error(tmp_path):
    store = cache.open_store(tmp_path / "gone")
    store.put("call", b"code")
    assert store.get("call") is None


def test_a_call_that_holds_code_of_the_user_is_not_stored():
    def utility(sinr):
        return sinr

    ours = (parse_options(), jax.tree.structure(uneven()), np.dtype(float), float)
    assert cache.can_store(ours)
    for theirs in (utility, uneven, functools.partial(uneven, 3), lambda: 0):
        assert not cache.can_store((*ours, theirs))


def test_a_kernel_that_prints_runs_without_being_stored(tmp_path):
    code = """
import jax, numpy as np
from mimo_jax.backend.context import eagerly
from mimo_jax.backend.kernel import kernel
with eagerly():
    assert kernel()(lambda x: jax.debug.print("given {}", x) or 2 * x)(np.float32(3)) == 6
jax.effects_barrier()
"""
    assert "given 3" in python(tmp_path, code).stdout
    assert any((tmp_path / "mimo-jax").iterdir()) and not any(tmp_path.rglob("*.kernel"))
