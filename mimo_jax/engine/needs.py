"""What a run needs of memory and disk, worked out before anything is allocated."""

import shutil
from typing import NamedTuple

from mimo_jax.allocation.options import device_bytes
from mimo_jax.channel.model import model_of
from mimo_jax.engine.plan import draw_bytes, solve_bytes, task_shape
from mimo_jax.engine.workers import planning_devices, thread_count
from mimo_jax.results.schema import Schema
from mimo_jax.results.store import parts_folder
from mimo_jax.scenario.errors import InputError
from mimo_jax.scenario.limits import check_memory, in_words

_PROGRAM_BYTES = 600 * 2**20


class Needs(NamedTuple):
    chunk: int
    """Memory for the largest chunk."""
    memory: int
    disk: int
    """At the peak, when the results and the parts that protect them both exist."""


def needs_of(schema: Schema, to_file: bool) -> Needs:
    scenario, options = schema.study
    devices = planning_devices(options)
    points = [point for index, point in scenario.points() if index not in scenario.meaningless]
    chunk = 0
    for point in {(model_of(point), point["starts"]): point for point in points}.values():
        along, across = task_shape(point, len(points), options.trials, schema.names, devices[0])
        drawing = draw_bytes(point) * (across if point["fading"] == "iid" else 1)
        chunk = max(chunk, drawing + along * across * solve_bytes(point, schema.names))
    here = options.scheduler in (None, "local") and devices[0].platform == "cpu"
    memory = _PROGRAM_BYTES + chunk * thread_count(options, devices) * here + (0 if to_file else schema.total_bytes)
    return Needs(chunk, memory, 2 * schema.total_bytes if to_file else 0)


def check_needs(schema: Schema) -> None:
    options = schema.study.options
    needs = needs_of(schema, options.out is not None)
    in_results = options.out is None and schema.total_bytes > needs.memory / 2
    check_memory(
        needs.memory,
        "write to a file with out=" if in_results else "use fewer workers, users, antennas or starts",
    )
    device = planning_devices(options)[0]
    if device.platform != "cpu" and needs.chunk > device_bytes(device):
        raise InputError(f"one chunk needs about {in_words(needs.chunk)} of memory, more than {device.device_kind} has")
    if options.out is None:
        return
    folder = parts_folder(options.out)
    reusable = sum(file.stat().st_size for file in folder.glob("*.part"))
    reusable += sum(getattr(file.stat(), "st_blocks", 0) * 512 for file in folder.glob("*.draft"))
    free = shutil.disk_usage(options.out.parent).free + reusable
    if needs.disk > free:
        raise InputError(
            f"this run needs {in_words(needs.disk)} of disk ({in_words(schema.total_bytes)} of results, and as much "
            f"again while it runs), but {options.out.parent} has {in_words(free)}; try "
            "--per-user false, or fewer trials"
        )
