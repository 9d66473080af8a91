"""What a run needs of memory, disk and time, worked out before anything is allocated."""

import shutil
from typing import NamedTuple

from mimo_jax.backend.chunks import THREADS_A_CARD
from mimo_jax.backend.devices import Hardware, describe_hardware, find_devices
from mimo_jax.core.errors import InputError
from mimo_jax.core.limits import PROGRAM_BYTES, check_memory, core_count, format_bytes, memory_limit
from mimo_jax.core.wording import spell_option
from mimo_jax.engine.jobs import COMPILE_SECONDS, plan_jobs
from mimo_jax.engine.plan import Plan
from mimo_jax.engine.workers import TASKS_A_THREAD
from mimo_jax.store.schema import Schema


class Needs(NamedTuple):
    chunk: int
    """Memory on its device for the largest task."""
    workers: int
    """Cores or cards on this machine: as many as were asked for or as there are, but no more than its memory serves."""
    memory: int
    disk: int
    computing: float
    """Roughly the seconds that one CPU core takes for the trials."""
    compiling: float
    """The same for the kernels, if none of them is stored."""
    plan: Plan
    """The jobs that these are the needs of."""


def estimate_needs(schema: Schema, to_file: bool) -> Needs:
    scenario, options = schema.study
    remote = options.scheduler not in (None, "local")
    devices = find_devices("cpu" if remote else options.device)
    hardware, on_host = Hardware() if remote else describe_hardware(devices), devices[0].platform == "cpu"
    meaningful = ((index, point) for index, point in scenario.points() if index not in scenario.meaningless)
    chunk = rows = 0
    jobs = plan_jobs(meaningful, options.trials, schema.names, hardware)
    for sizer in (group.sizer for job in jobs for group in job.groups):
        size = sizer.choose(options.trials)
        chunk, rows = max(chunk, sizer.count_bytes(size)), max(rows, size.points * size.trials)

    threads = THREADS_A_CARD if hardware.gpu else 1
    # A card's results wait on the host until they are written.
    each = 0 if remote else threads * ((chunk if on_host else 0) + TASKS_A_THREAD * rows * schema.bytes_a_trial)
    if options.scheduler == "local":
        each += PROGRAM_BYTES
    shared = PROGRAM_BYTES + (0 if to_file else schema.total_bytes)
    wanted = options.workers or (len(devices) if hardware.gpu else max(core_count(), len(devices)))
    wanted = wanted if on_host else min(wanted, len(devices))
    workers = max(min(wanted, (memory_limit() - shared) // max(each, 1)), 1)
    computing = sum(job.seconds for job in jobs) * len(options.trial_range) / options.trials
    disk = schema.total_bytes if to_file else 0
    plan = Plan(jobs, options.trials, hardware)
    return Needs(chunk, workers, shared + workers * each, disk, computing, len(jobs) * COMPILE_SECONDS, plan)


def check_needs(schema: Schema) -> Needs:
    """Refuse a run that cannot fit even with one worker."""
    options = schema.study.options
    needs = estimate_needs(schema, options.out is not None)
    in_results = options.out is None and schema.total_bytes > needs.memory / 2
    check_memory(needs.memory, "write to a file with out=" if in_results else "use fewer users, antennas or starts")
    if options.scheduler in (None, "local"):
        card = find_devices(options.device)[0]
        if card.platform != "cpu" and needs.chunk > describe_hardware([card]).memory:
            raise InputError(
                f"one trial needs about {format_bytes(needs.chunk)} of memory, more than {card.device_kind} has"
            )
    if options.out is not None and needs.disk > (free := shutil.disk_usage(options.out.parent).free):
        raise InputError(
            f"this run needs {format_bytes(needs.disk)} of disk, but {options.out.parent} has {format_bytes(free)}; "
            f"try {spell_option('per_user', False)}, or fewer trials"
        )
    return needs
