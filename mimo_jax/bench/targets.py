"""The two things that are compared: the CPU, and a GPU or else the GPU back end on the CPU."""

import contextlib
import os
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

from mimo_jax.backend.devices import find_devices
from mimo_jax.core.errors import ModelWarning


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
