"""This checkout against the last release, which git unpacks beside it. Both use the same Python and libraries."""

import compileall
import contextlib
import functools
import io
import os
import subprocess
import tarfile
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.harness import in_turns, report, start

RELEASE = "4b8d752"
_CHECKOUT = Path(__file__).parents[1]
_SERVER = """
import functools, sys, warnings, mimo_jax as mj
keep = functools.cache(mj.draw)
warnings.simplefilter("ignore")
for line in sys.stdin:
    eval(line)
    print(flush=True)
"""
# Both versions get the same keys. These are the defaults that differ between them.
_KEYS = {
    "reference_gain_db": -99.2,
    "path_loss_exponent": 3.76,
    "noise_figure_db": 7,
    "association": "strongest",
    "estimator": "perfect",
    "min_rate": 1e5,
    "snr_gap": 0.28311,
    "starts": "auto",
}
_FLAGS = " ".join(f"--{name}={value}" for name, value in _KEYS.items())
_TEN_COUNTS = """
import numpy as np, mimo_jax as mj
for users in {}:
    gain = np.random.default_rng(users).exponential(size=(users, users)) * (1 + 9 * np.eye(users))
    mj.solve(mj.Problem(gain=gain, noise=1, max_power=1, circuit_power=users), starts="auto")
"""
_CORRELATED = "--cells 4 --layout grid --fading local-scattering --antennas 8:8:64 --trials 64"
_FIRST_RUNS = {
    "run paper --starts auto": "run paper --starts auto",
    "run robust --starts 1": "run robust --starts 1",
    "run --users 2:1:11 --trials 64": f"run --users 2:1:11 --trials 64 {_FLAGS}",
    "eight values of M under correlated fading": f"run {_CORRELATED} {_FLAGS}",
    "mj.solve on 2 to 11 users": _TEN_COUNTS.format(range(2, 12)),
    "mj.solve on 10 to 100 users": _TEN_COUNTS.format(range(10, 101, 10)),
}
_SMALL_CALLS = {
    "mj.solve": "mj.solve(mj.Problem(gain=[[1, 0.1], [0.2, 2]], noise=0.01, max_power=1, circuit_power=5))",
    "mj.sweep": f"mj.sweep(antennas=[25, 50, 100, 200], trials=64, progress=False, **{_KEYS})",
}
_LONG_SWEEPS = {
    "the paper preset": ("'paper'", 76_000),
    "one point, 15 users": ("'paper', antennas=100, uncertainty=0.01, trials=65_536", 65_536),
    "one point, 70 users": (
        "'paper', antennas=100, uncertainty=0.01, layout='hex', cells=7, users=10, trials=4096",
        4096,
    ),
    "the robust preset": ("'robust', starts=1", 3000),
}


@contextlib.contextmanager
def _unpack_versions() -> Iterator[tuple[Path, Path]]:
    """Yield the folders that hold this checkout's package and the release's."""
    archive = subprocess.run(["git", "archive", RELEASE, "mimo_jax"], cwd=_CHECKOUT, capture_output=True)
    if archive.returncode:
        raise SystemExit(f"this group needs a git clone that holds commit {RELEASE}")
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
        for source in (_CHECKOUT, folder):  # as an installation does
            compileall.compile_dir(Path(source, "mimo_jax"), quiet=1)
        yield _CHECKOUT, Path(folder)


def _start_python(source: Path, cache: str, *words: str, **keywords: object) -> subprocess.Popen:
    """Start a process on two cores that imports the package from `source`, and keeps its kernels under `cache`."""
    ignored = ("JAX_COMPILATION_CACHE_DIR", "MIMO_JAX_CACHE", "PYTHONPATH")
    environment = {name: x for name, x in os.environ.items() if name not in ignored}
    return start(words, 2, cwd=source, env=environment | {"XDG_CACHE_HOME": cache}, **keywords)


def _run(source: Path, cache: str, *words: str) -> None:
    if _start_python(source, cache, *words, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL).wait():
        raise RuntimeError(f"this command failed: {words}")


def first_run() -> None:
    def run_from_empty_cache(source: Path, text: str) -> None:
        with tempfile.TemporaryDirectory() as folder:
            is_command = text.startswith("run")
            words = ["-m", "mimo_jax", *text.split(), "-o", f"{folder}/results.h5"] if is_command else ["-c", text]
            _run(source, folder, *words)

    with _unpack_versions() as sources:
        for name, text in _FIRST_RUNS.items():
            calls = (functools.partial(run_from_empty_cache, source, text) for source in sources)
            ours, theirs = in_turns(*calls, rounds=1, warm_up=False)
            report(f"empty cache: {name}", f"{theirs / ours:.2f}×", f"{ours:.1f} s and {theirs:.1f} s")


def second_process() -> None:
    with _unpack_versions() as sources, tempfile.TemporaryDirectory() as cache:
        for name, call in _SMALL_CALLS.items():
            runs = [
                functools.partial(_run, source, cache, "-c", f"import mimo_jax as mj; {call}") for source in sources
            ]
            imports, *wholes = in_turns(functools.partial(_run, _CHECKOUT, cache, "-c", "import jax"), *runs, rounds=5)
            ours, theirs = np.subtract(wholes, imports)
            detail = f"{ours:.2f} s and {theirs:.2f} s"
            report(f"a second process, beyond importing JAX: {name}", f"{theirs / ours:.2f}×", detail)
        ours, theirs = in_turns(*(functools.partial(_run, source, cache, "-m", "mimo_jax", "-h") for source in sources))
        report("mimo-jax --help", f"{theirs / ours:.2f}×", f"{ours:.2f} s and {theirs:.2f} s")


def _compare_warm(calls: dict[str, tuple[str, int]]) -> None:
    """Time each call, given with its count of trials, in a process of each version. `keep` is a draw made once."""

    def ask(server: subprocess.Popen, call: str) -> None:
        print(call, file=server.stdin, flush=True)
        if not server.stdout.readline():
            raise RuntimeError(f"this call failed: {call}")

    with contextlib.ExitStack() as stack:
        cache, pipes = stack.enter_context(tempfile.TemporaryDirectory()), dict.fromkeys(("stdin", "stdout"), -1)
        sources = stack.enter_context(_unpack_versions())
        servers = [stack.enter_context(_start_python(source, cache, "-c", _SERVER, **pipes)) for source in sources]
        for name, (call, trials) in calls.items():
            ours, theirs = in_turns(*(functools.partial(ask, server, call) for server in servers), rounds=3) / trials
            report(f"warm: {name}", f"{theirs / ours:.2f}×", f"{ours * 1e6:,.1f} and {theirs * 1e6:,.1f} µs a trial")


def long_sweeps() -> None:
    _compare_warm({name: (f"mj.sweep({keys}, progress=False)", count) for name, (keys, count) in _LONG_SWEEPS.items()})


def calls() -> None:
    """Explaining, judging and drawing one point's trials."""
    hexagonal = "layout='hex', cells=7, users=10"
    _compare_warm(
        {
            "explain, 15 users": ("mj.explain(keep('paper', trials=2048, uncertainty=0.01))", 2048),
            "explain, 70 users": (f"mj.explain(keep('paper', trials=256, uncertainty=0.01, {hexagonal}))", 256),
            "outage_probability": ("mj.outage_probability(keep('robust', bound='none', trials=512), 0.02, 1e6)", 512),
            "mj.draw of the paper's point": ("mj.draw('paper', uncertainty=0.01, trials=16_384)", 16_384),
        }
    )


def one_start() -> None:
    """`mj.solve(starts=1)` at three sizes, and one small problem in a loop with each version's defaults."""
    sizes = {
        15: ("", 4096),
        70: ("layout='hex', cells=7, users=10", 1024),
        190: ("layout='hex', cells=19, users=10", 128),
    }
    keys = "'paper', antennas=200, uncertainty=0.01, min_rate=14e3"
    calls = {
        f"one start, {users} users": (f"mj.solve(keep({keys}, trials={count}, {network}), starts=1)", count)
        for users, (network, count) in sizes.items()
    }
    small = "mj.Problem(gain=[[1, 0.1], [0.2, 2]], noise=0.01, max_power=1, circuit_power=5)"
    _compare_warm(calls | {"one small problem in a loop": (f"[mj.solve(p) for p in [{small}] * 2000]", 2000)})


def cell_free_wmmse() -> None:
    _compare_warm({"wmmse, cell-free": ("mj.solve(keep('cell-free', realizations=20), solver='wmmse')", 50)})


def quantile_solve() -> None:
    _compare_warm({"a quantile solve": ("mj.solve(keep('robust', bound='quantile', trials=1024), starts=1)", 1024)})


def summary() -> None:
    """Both versions read one file of 20,000 points, which the release has written."""
    keys = "--antennas 11:1:210 --uncertainty 0:0.0002:0.0198 --trials 16 --solver equal"
    with _unpack_versions() as sources, tempfile.TemporaryDirectory() as folder:
        results = f"{folder}/results.h5"
        _run(sources[1], folder, "-m", "mimo_jax", "run", *keys.split(), "-o", results)

        def show(source: Path) -> None:
            _run(source, folder, "-m", "mimo_jax", "summary", results)
            figure = f"{folder}/{sources.index(source)}.png"
            _run(source, folder, "-m", "mimo_jax", "plot", results, "--kind", "heatmap", "-o", figure)

        _run(_CHECKOUT, folder, "-c", "import matplotlib.font_manager")  # which lists the fonts on its first import
        ours, theirs = in_turns(*(functools.partial(show, source) for source in sources), rounds=1, warm_up=False)
    report("summary and a heatmap of 20,000 points", f"{theirs / ours:.2f}×", f"{ours:.1f} s and {theirs:.1f} s")
