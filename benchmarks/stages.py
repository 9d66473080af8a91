"""Where the time goes, kernel by kernel."""

import collections
import functools
from collections.abc import Callable
from unittest import mock

import jax
import numpy as np

import mimo_jax as mj
from benchmarks.harness import report, seconds
from benchmarks.speed import KINDS, problems, sweep
from mimo_jax.backend.kernel import Kernel


def _profile(call: Callable[[], object]) -> collections.Counter:
    """The seconds in each kernel, and outside them."""
    spent: collections.Counter = collections.Counter()
    untimed = Kernel.run

    def timed(kernel: Kernel, *arguments: object) -> object:
        results = []
        spent[kernel.function.__name__.strip("_")] += seconds(
            lambda: results.append(jax.block_until_ready(untimed(kernel, *arguments)))
        )
        return results[0]

    with mock.patch.object(Kernel, "run", timed):
        whole = seconds(call)
    spent["outside kernels"] = whole - spent.total()
    return spent


def _report(what: str, call: Callable[[], object]) -> None:
    iterations = np.asarray(call().iterations)
    profiles = [_profile(call) for _ in range(9)]
    each = {name: np.median([profile[name] for profile in profiles]) / iterations.size * 1e6 for name in profiles[0]}
    detail = ", ".join(f"{name} {time:.1f}" for name, time in each.items())
    report(what, f"{sum(each.values()):.1f} µs", f"{detail}; {iterations[iterations > 0].mean():.0f} iterations")


def stages() -> None:
    for kind in KINDS:
        _report(f"a {kind} problem", functools.partial(mj.solve, problems(kind), starts=1))
    _report("a trial of the paper sweep, in memory", functools.partial(sweep, "paper"))
