import gc
import getpass
import importlib
import os
import tempfile
from pathlib import Path

import jaxtyping
import numpy as np
import pytest
from hypothesis import settings

import mimo_jax as mj

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

# Test processes and the commands that they start share one kernel store, and leave the user's own alone.
_STORE = Path(tempfile.gettempdir(), f"mimo-jax-tests-{getpass.getuser()}")
os.environ.setdefault("MIMO_JAX_CACHE", str(_STORE))
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # or the first process would take most of a GPU
# Under a test's own jit, compiling takes far longer than running. Our kernels set their own level.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")
os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")

# After those settings, as this imports JAX, and before any of the packages that it checks.
jaxtyping.install_import_hook(importlib.import_module("tests.shapes").PACKAGES, "tests.shapes.checker")


@pytest.fixture(autouse=True)
def check_shapes(request, monkeypatch):
    is_repeat = request.node.get_closest_marker("slow") and request.path.name != "test_shapes.py"
    monkeypatch.setattr("tests.shapes.IS_ON", not is_repeat)


@pytest.fixture(autouse=True, scope="module")
def free_traces():
    """JAX keeps every trace, which would grow to gigabytes and slow the garbage collector."""
    yield
    import jax

    jax.clear_caches()
    gc.collect()


@pytest.fixture(scope="session")
def reference():
    folder = os.environ.get("MIMO_JAX_REFERENCE_DATA")
    if not folder:
        pytest.skip("needs the reference results: set MIMO_JAX_REFERENCE_DATA to their folder")
    return Path(folder)


@pytest.fixture(scope="session")
def instances(reference):
    def load(kind):
        data = dict(np.load(reference / "instances" / f"{kind}.npz"))
        names = ("gain", "noise", "cell", "max_power", "min_rate", "circuit_power", "bandwidth", "snr_gap")
        return mj.Problem(**{name: data[name] for name in names}), data

    return load


@pytest.fixture(params=["cpu", "gpu"])
def backend(request, monkeypatch):
    """Run the test on each back end, whatever the device."""
    monkeypatch.setenv("MIMO_JAX_BACKEND", request.param)
    return request.param


@pytest.fixture
def gpu_backend(monkeypatch):
    monkeypatch.setenv("MIMO_JAX_BACKEND", "gpu")


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Run mimo-jax in this process, in an empty folder. Gives the exit status, stdout and stderr."""
    from mimo_jax.cli.main import main

    monkeypatch.chdir(tmp_path)

    def run(*words):
        status = main([str(word) for word in words])
        return status, *capsys.readouterr()

    return run
