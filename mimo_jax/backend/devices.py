"""Finding the devices to compute on, and how large a batch each can take."""

import contextlib
import functools
import os
from collections.abc import Sequence
from typing import Any, NamedTuple, get_args

import jax

from mimo_jax.backend.context import default_device, list_devices, uses_gpu_backend
from mimo_jax.core.choices import DeviceName
from mimo_jax.core.errors import InputError, make_unknown_error, warn

LARGEST_CPU_BATCH = 4096
"""Beyond this a CPU gains nothing, and the last chunk of a run leaves the other cores idle for longer."""
LARGEST_GPU_BATCH = 2**18
_CPU_BATCH_BYTES = 96 * 2**20
_BATCHES_A_CARD = 4
"""A card holds two tasks at once, and XLA's pool needs as much again so as not to fragment."""
ASSUMED_CARD_BYTES = 8 * 2**30
"""This is taken for a card that has yet to join a cluster, and for a CPU that stands in for a card."""


class Hardware(NamedTuple):
    """What a plan needs to know of the devices that will run it."""

    gpu: bool = False
    """Whether they use the GPU back end."""
    memory: int = ASSUMED_CARD_BYTES
    """The bytes of the smallest card."""
    devices: int = 1


def describe_hardware(devices: Sequence[Any]) -> Hardware:
    """Describe devices of one kind for a plan."""
    memory = min((device.memory_stats() or {}).get("bytes_limit") or ASSUMED_CARD_BYTES for device in devices)
    return Hardware(uses_gpu_backend(devices[0].platform), memory, len(devices))


@functools.cache
def _start_jax() -> str | None:
    """Start JAX's back ends, and return JAX's reason if a GPU's did not start. The CPU's is still usable then."""
    try:
        list_devices()
    except RuntimeError as error:
        return " ".join(str(error).split())
    return None


@functools.cache
def _report_fallback(reason: str) -> None:
    warn(f"computing on the CPU, as the GPU did not start (device = cpu says that you meant to). JAX says: {reason}")


def find_devices(choice: str) -> list[Any]:
    """Return the local devices for `auto`, `cpu` or `gpu`."""
    failure = _start_jax()
    if choice != "cpu":
        with contextlib.suppress(RuntimeError):
            return jax.local_devices(backend="gpu")
    if choice == "gpu":
        if failure:
            raise InputError(f"device = gpu, but the GPU did not start. JAX says: {failure}")
        platforms = jax.config.values["jax_platforms"]
        raise InputError(
            f"device = gpu, but JAX finds no GPU{f' among JAX_PLATFORMS={platforms}' if platforms else ''}. "
            "With an NVIDIA card, install an extra in the mimo-jax folder: "
            'pip install ".[cuda13]", or ".[cuda]" for CUDA 12'
        )
    try:
        devices = jax.local_devices(backend="cpu")
    except RuntimeError as error:
        raise InputError(f"JAX has no CPU to compute on: {failure or error}") from None
    if choice == "auto" and failure:
        _report_fallback(failure)
    return devices


def is_on_card(x: Any) -> bool:
    """Whether `x` is a concrete JAX array that should stay on its device."""
    if not isinstance(x, jax.Array) or isinstance(x, jax.core.Tracer):
        return False
    return uses_gpu_backend(next(iter(x.devices())).platform)


def choose_device(choice: Any, arrays: Any = ()) -> Any:
    """Return the one device for a call. `auto` is where its arrays lie, or else JAX's default device."""
    if isinstance(choice, jax.Device):
        return choice
    if choice not in get_args(DeviceName):
        raise make_unknown_error("device", choice, get_args(DeviceName))
    on_cards = [min(x.devices(), key=lambda device: device.id) for x in jax.tree.leaves(arrays) if is_on_card(x)]
    devices = find_devices(choice)
    if choice == "auto":
        return on_cards[0] if on_cards else default_device()
    return next((device for device in (*on_cards, default_device()) if device in devices), devices[0])


def confine_to_device(card: Any) -> dict[str, str]:
    """Return the variables that confine a new process to this device, and let it take memory only as it needs it."""
    if card.platform == "cpu":
        return {"JAX_PLATFORMS": "cpu"}
    visible = [name.strip() for name in os.environ.get("CUDA_VISIBLE_DEVICES", "").split(",") if name.strip()]
    own = visible[card.local_hardware_id] if visible else str(card.local_hardware_id)
    return {"CUDA_VISIBLE_DEVICES": own, "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}


def power_of_two_below(number: float) -> int:
    """Return the largest power of two that is not above `number`, and at least 1."""
    return 1 << max(int(number).bit_length() - 1, 0)


def rows_in_memory(hardware: Hardware, row_bytes: int) -> int:
    """Return how many rows of this size one batch may hold, which may be none."""
    if hardware.gpu:
        return min(LARGEST_GPU_BATCH, hardware.memory // _BATCHES_A_CARD // row_bytes)
    return min(LARGEST_CPU_BATCH, _CPU_BATCH_BYTES // row_bytes)


def batch_capacity(hardware: Hardware, row_bytes: int) -> int:
    """Return the most rows to send to a device at once: a power of two, so that few shapes are ever compiled."""
    return power_of_two_below(rows_in_memory(hardware, row_bytes))


def pad_batch_size(rows: int, capacity: int, smallest: int = 64) -> int:
    """Return the compiled batch size for this many rows: `smallest` times a power of four, or the capacity.

    Large batches, which only a GPU takes, go by powers of two, as their padding costs more than a compilation.
    """
    size = smallest
    while size < rows:
        size *= 4 if size < 4096 else 2
    return min(size, capacity)
