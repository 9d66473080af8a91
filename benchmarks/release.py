"""This checkout against the first release, which git unpacks beside it. Both use the same Python and libraries."""

import contextlib
import functools
import io
import os
import subprocess
import tarfile
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.harness import in_turns, report, start

FIRST_RELEASE = "ee75d51"
_CHECKOUT = Path(__file__).parents[1]
_SERVER = """
import sys, warnings, mimo_jax as mj
warnings.simplefilter("ignore")
for line in sys.stdin:
    eval(line)
    print(flush=True)
"""
_SMALL_SWEEP = "mj.sweep(antennas=[25, 50, 100, 200], trials=64, progress=False)"
_SMALL_CALLS = {
    "mj.solve": "mj.solve(mj.Problem(gain=[[1, 0.1], [0.2, 2]], noise=0.01, max_power=1, circuit_power=5))",
    "mj.sweep": _SMALL_SWEEP,
    # xarray imports dask.array wherever that is installed, as it is for the tests.
    "mj.sweep without Dask": f"import sys; sys.modules['dask'] = None; {_SMALL_SWEEP}",
}


@contextlib.contextmanager
def _versions() -> Iterator[tuple[Path, Path]]:
    """The folders that hold this checkout's package and the first release's."""
    archive = subprocess.run(["git", "archive", FIRST_RELEASE, "mimo_jax"], cwd=_CHECKOUT, capture_output=True)
    if archive.returncode:
        raise SystemExit(f"this group needs a git clone that holds commit {FIRST_RELEASE}")
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
        yield _CHECKOUT, Path(folder)


def _python(source: Path, cache: str, *words: str, **keywords: object) -> subprocess.Popen:
    """A process on one core that imports the package from `source`, and keeps its kernels under `cache`."""
    ignored = ("JAX_COMPILATION_CACHE_DIR", "MIMO_JAX_CACHE", "PYTHONPATH")
    environment = {name: x for name, x in os.environ.items() if name not in ignored}
    return start(words, 1, cwd=source, env=environment | {"XDG_CACHE_HOME": cache}, **keywords)


def _run(source: Path, cache: str, *words: str) -> None:
    if _python(source, cache, *words, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL).wait():
        raise RuntimeError(f"this command failed: {words}")


def first_run() -> None:
    def from_an_empty_cache(source: Path, preset: str) -> None:
        with tempfile.TemporaryDirectory() as folder:
            _run(source, folder, "-m", "mimo_jax", "run", preset, "-o", f"{folder}/results.h5")

    with _versions() as sources, tempfile.TemporaryDirectory() as cache:
        for source in sources:  # Python compiles its own modules only once, too
            _run(source, cache, "-c", "from mimo_jax import sweep")
        for preset, rounds in (("paper", 3), ("robust", 1)):
            calls = (functools.partial(from_an_empty_cache, source, preset) for source in sources)
            ours, theirs = in_turns(*calls, rounds=rounds, warm_up=False)
            report(f"first `run {preset}`, empty cache", f"{theirs / ours:.2f}×", f"{ours:.1f} s and {theirs:.1f} s")


def second_process() -> None:
    with tempfile.TemporaryDirectory() as cache:
        programs = ["import jax", *(f"import mimo_jax as mj; {call}" for call in _SMALL_CALLS.values())]
        imports, *wholes = in_turns(*(functools.partial(_run, _CHECKOUT, cache, "-c", text) for text in programs))
    for name, whole in zip(_SMALL_CALLS, wholes, strict=True):
        report(f"a second process over importing JAX: {name}", f"{whole - imports:.2f} s", f"{whole:.2f} s in all")


def one_point() -> None:
    def ask(server: subprocess.Popen, call: str) -> None:
        print(call, file=server.stdin, flush=True)
        if not server.stdout.readline():
            raise RuntimeError(f"this call failed: {call}")

    with contextlib.ExitStack() as stack:
        cache, pipes = stack.enter_context(tempfile.TemporaryDirectory()), dict.fromkeys(("stdin", "stdout"), -1)
        sources = stack.enter_context(_versions())
        servers = [stack.enter_context(_python(source, cache, "-c", _SERVER, **pipes)) for source in sources]
        for cells, users, trials in ((3, 5, 16384), (7, 10, 1024), (19, 10, 128)):
            layout = "hex" if cells > 3 else "line"
            call = f"mj.sweep(layout={layout!r}, cells={cells}, users={users}, trials={trials}, progress=False)"
            ours, theirs = in_turns(*(functools.partial(ask, server, call) for server in servers), rounds=5) / trials
            detail = f"{ours * 1e6:,.1f} and {theirs * 1e6:,.1f} µs a trial"
            report(f"a sweep of one point, {cells * users} users", f"{theirs / ours:.2f}×", detail)
