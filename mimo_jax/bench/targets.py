"""The two things that are compared: the CPU, and a GPU or else the GPU back end on the CPU."""

import contextlib
import os
import shutil
import subprocess
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from mimo_jax.backend.devices import find_devices
from mimo_jax.core.errors import InputError, ModelWarning


class Target(NamedTuple):
    device: str
    backend: str

    @property
    def label(self) -> str:
        return self.device if self.device == self.backend else "gpu-driver-on-cpu"

    @contextlib.contextmanager
    def selected(self) -> Iterator[Any]:
        """Make this the back end of the whole process, and give the first device."""
        before, os.environ["MIMO_JAX_BACKEND"] = os.environ.get("MIMO_JAX_BACKEND", "auto"), self.backend
        try:
            with warnings.catch_warnings(action="ignore", category=ModelWarning):
                yield find_devices(self.device)[0]
        finally:
            os.environ["MIMO_JAX_BACKEND"] = before


CPU, GPU, GPU_DRIVER_ON_CPU = Target("cpu", "cpu"), Target("gpu", "gpu"), Target("cpu", "gpu")


def is_card_visible() -> bool:
    """Return whether the system shows an NVIDIA card, whatever JAX makes of it.

    A container may have the card's device file without the tool, and Windows has only the tool.
    """
    if os.environ.get("CUDA_VISIBLE_DEVICES", "0").strip() in ("", "-1"):
        return False
    if any(Path("/dev").glob("nvidia[0-9]*")):
        return True
    tool = shutil.which("nvidia-smi")
    return tool is not None and b"GPU " in subprocess.run([tool, "-L"], capture_output=True, check=False).stdout


def find_gpus() -> list[Any]:
    """Return JAX's GPUs. A check that passed on the CPU beside an unused card would be taken for one of the card."""
    if not is_card_visible():
        return [device for device in find_devices("auto") if device.platform != "cpu"]
    try:
        return find_devices("gpu")
    except InputError as error:
        raise InputError(
            f"an NVIDIA card is visible, but {sys.executable} cannot use it: "
            f"{str(error).removeprefix('device = gpu, but ')}. To check without the card, set CUDA_VISIBLE_DEVICES=-1"
        ) from None
