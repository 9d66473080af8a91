"""python -m benchmarks.gpu_audit [CASE,...]: compile the main kernels for an H100, without one, and count.

It needs JAX's CUDA plugin, which `make gpu-audit` installs apart. These are counts, never times.
"""

import os
import resource
import subprocess
import sys
from typing import Any
from unittest import mock

from benchmarks.hlo import profile

_CARD_BYTES = 84_825_604_096
_H100 = {
    "threads_per_block_limit": 1024,
    "threads_per_warp": 32,
    "shared_memory_per_block": 49152,
    "shared_memory_per_block_optin": 232448,
    "shared_memory_per_core": 233472,
    "threads_per_core_limit": 2048,
    "core_count": 132,
    "fpus_per_core": 128,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 65535,
    "block_dim_limit_z": 65535,
    "memory_bandwidth": 3_350_000_000_000,
    "l2_cache_size": 50 * 2**20,
    "clock_rate_ghz": 1.98,
    "device_memory_size": _CARD_BYTES,
    "registers_per_core_limit": 65536,
    "registers_per_block_limit": 65536,
    "cuda_compute_capability": "{ major: 9 }",
}
_JAX_SHARE = 0.75
_MOST_HOST_BYTES, _MOST_SECONDS = 8 * 10**9, 1200

# case → (preset, keys, the kernels to compile)
CASES = {
    "paper": ("paper", {}, ("_draw", "check_feasibility", "solve_from", "run_fallback", "verify")),
    "search": ("paper", {"starts": "auto"}, ("_search", "_return_strays", "_choose_best")),
    "algorithm-1": ("paper", {"solver": "subgradient"}, ("solve_from",)),
    "float32": ("paper", {"precision": "float32"}, ("_draw", "solve_from")),
    "robust": ("robust", {}, ("_draw", "recheck_feasibility", "solve_with_model", "solve_smoothed", "run_fallback")),
    "textbook": ("textbook", {"antennas": 100, "precoder": "m-mmse"}, ("_draw", "solve_from")),
}
_ITERATIONS_A_STEP = {"algorithm-1": 32, "textbook": 16}
_ROW = "{:12} {:19} {:>8} {:>9} {:>10} {:>7} {:>6} {:>6} {:>13} {:>13}"
_HEADINGS = (
    ("", "", "", "launches", "launches an", "waits a", "loops", "condi-", "bytes a", "planner's"),
    ("case", "kernel", "problems", "a call", "iteration", "turn", "waited", "tionals", "problem", "estimate"),
)


def described_h100() -> Any:
    from jax.experimental import topologies

    facts = " ".join(f"{name}: {value}" for name, value in _H100.items())
    description = (
        f'gpu_device_info {{ {facts} }} platform_name: "CUDA" runtime_version {{ major: 13 }} '
        'dnn_version_info { major: 9 minor: 12 } device_description_str: "NVIDIA H100 80GB HBM3"'
    )
    return topologies.get_topology_desc("h100", "cuda", target_config=description, topology="1x1x1").devices[0]


def print_kernel(case: str, function: Any, arrays: list, rows: int, estimate: int) -> None:
    import jax

    on_card = jax.sharding.SingleDeviceSharding(described_h100())
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=on_card), arrays)
    compiled = jax.jit(function).lower(*shapes).compile({"xla_gpu_autotune_level": "0"})
    found, memory, name = profile(compiled.as_text()), compiled.memory_analysis(), function.__name__
    held = memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes
    iterations = {"solve_from": _ITERATIONS_A_STEP.get(case, 24), "run_fallback": 1}.get(name)
    each = f"{found.turn.launches / iterations:.1f}" if iterations else ""
    numbers = (f"{rows:,}", found.whole.launches, each, found.turn.waits, found.waiting_loops, found.conditionals)
    print(_ROW.format(case, name.strip("_"), *numbers, f"{held // rows:,}", f"{estimate // rows:,}"), flush=True)


def audit(case: str) -> None:
    """Plan the case for an H100, and take its first task through every stage on shapes alone."""
    import jax
    import numpy as np

    from mimo_jax.backend.devices import Hardware
    from mimo_jax.backend.kernel import Kernel
    from mimo_jax.engine import chunk, plan, sizing
    from mimo_jax.scenario.study import preset
    from mimo_jax.store.coverage import Coverage
    from mimo_jax.store.schema import Schema

    name, keys, kernels = CASES[case]
    study, hardware = preset(name).overridden(keys.items()), Hardware(True, int(_JAX_SHARE * _CARD_BYTES))
    task = next(plan.plan_tasks(Schema(study, {}), Coverage(study), hardware))
    points, rows = [point for _, point in task.points], task.shape[0] * task.shape[1]
    estimate = sizing.Sizer(points, task.names, hardware).count_bytes(sizing.TaskSize(*task.shape, task.stations))

    seen: set = set()

    def on_shapes(kernel: Kernel, *arguments: Any) -> Any:
        function, _, arrays = kernel.bound(*arguments)
        call = function.__name__, jax.tree.structure(arrays)
        if function.__name__ in kernels and call not in seen:  # the engine solves again to time a task that compiled
            seen.add(call)
            print_kernel(case, function, arrays, rows, estimate)
        # Masks that are all true lead into every fallback.
        return jax.tree.map(lambda x: np.broadcast_to(np.ones((), x.dtype), x.shape), jax.eval_shape(function, *arrays))

    with mock.patch.object(Kernel, "run", on_shapes):
        chunk.compute(task, jax.devices("cpu")[0])


def main() -> None:
    if sys.argv[1:2] == ["--here"]:
        resource.setrlimit(resource.RLIMIT_DATA, (_MOST_HOST_BYTES, _MOST_HOST_BYTES))
        audit(sys.argv[2])
        return
    cases = ",".join(sys.argv[1:]).split(",") if sys.argv[1:] else list(CASES)
    if not set(cases) <= CASES.keys():
        sys.exit(f"choose from {', '.join(CASES)}")
    print("\n".join(_ROW.format(*headings) for headings in _HEADINGS), flush=True)
    settings = {"JAX_PLATFORMS": "cpu", "JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1", "MIMO_JAX_BACKEND": "gpu"}
    environment = {"TF_CPP_MIN_LOG_LEVEL": "3"} | os.environ | settings
    for case in cases:  # a process each, as the compiler keeps its memory
        words = [sys.executable, "-m", "benchmarks.gpu_audit", "--here", case]
        subprocess.run(words, env=environment, timeout=_MOST_SECONDS, check=True)


if __name__ == "__main__":
    main()
