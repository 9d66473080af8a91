"""The share of the GPU driver's work that is useful, counted while it runs. No GPU is needed."""

import dataclasses
from typing import Any

import jax
import numpy as np

from benchmarks.harness import report
from mimo_jax.backend.context import eagerly
from mimo_jax.backend.devices import Hardware
from mimo_jax.backend.drivers import CompactingDriver, Cost, Method, Workload
from mimo_jax.engine.chunk import compute
from mimo_jax.engine.plan import plan_tasks
from mimo_jax.scenario.study import preset
from mimo_jax.store.coverage import Coverage
from mimo_jax.store.schema import Schema

H100_BYTES = 60 * 2**30
_iterations = {"computed": 0, "useful": 0}


def _add(name: str, count: Any) -> None:
    _iterations[name] += int(count)


@dataclasses.dataclass(frozen=True)
class _Counting(CompactingDriver):
    """Counts the iterations of every lane, busy or not, and those that the problems needed."""

    def run(self, method: Method, problem: Any, start: Any, pending: Any, workload: Workload) -> Any:
        if workload.cost is not Cost.PRODUCTS:
            return super().run(method, problem, start, pending, workload)

        def step(problem: Any, iterate: Any, state: Any) -> tuple:
            stepped = method.step(problem, iterate, state)
            jax.debug.callback(
                lambda count: _add("computed", count), (stepped[0].iterations - iterate.iterations).sum()
            )
            return stepped

        found = super().run(Method(method.init, step), problem, start, pending, workload)
        jax.debug.callback(lambda count: _add("useful", count), found.iterations.sum())
        return found


def useful_share(solver: str, cards: int = 1, **keys: Any) -> tuple[float, float]:
    """Of the iterations, and of the rows drawn, when the `paper` preset is planned for this many H100s."""
    study = preset("paper").overridden(({"solver": solver} | keys).items())
    tasks = list(plan_tasks(Schema(study, {}), Coverage(study), Hardware(True, H100_BYTES, cards)))
    _iterations.update(computed=0, useful=0)
    device = jax.devices()[0]
    with eagerly(device, driver=_Counting()):
        for task in tasks:
            compute(task, device)
    jax.effects_barrier()
    rows = sum(task.size for task in tasks) / sum(np.prod(task.shape) for task in tasks)
    return _iterations["useful"] / _iterations["computed"], float(rows)


def useful() -> None:
    for solver in ("fixed-point", "subgradient"):
        for cards in (1, 8):
            iterations, rows = useful_share(solver, cards)
            detail = f"{rows:.0%} of the rows are not padding"
            report(f"useful iterations, {solver}, planned for {cards} card(s)", f"{iterations:.0%}", detail)
