"""Instances of a user's own solver and objective classes, made safe to compile into kernels."""

import copy
import functools
import hashlib
import pickle
import uuid
from typing import Any, TypeVar

Instance = TypeVar("Instance")


@functools.lru_cache(256)
def _make_variant(kind: type, digest: bytes) -> type:
    """Return a subclass of the same name whose instances are equal to each other, and to nothing else."""
    members = {"__eq__": lambda self, other: type(self) is type(other), "__hash__": lambda _: hash(digest)}
    return type(kind.__name__, (kind,), members | {"__module__": kind.__module__})


def is_built_in(instance: object) -> bool:
    """Return whether a solver or an objective is of one of the package's own classes."""
    return type(instance).__module__.startswith("mimo_jax.")


def compare_by_content(instance: Instance) -> Instance:
    """Return a copy of a user's instance that equals another only if their state and their code are the same.

    Kernels are found by the equality of their solver and objective. A dataclass's own would miss an attribute that is
    no field, or a notebook's global that has changed, and it would fail on an array.
    """
    if is_built_in(instance):
        return instance
    import cloudpickle  # only a user's class needs it

    try:
        digest = hashlib.sha256(cloudpickle.dumps(instance)).digest()
    except (pickle.PicklingError, TypeError):  # what cannot be compared is compiled anew
        digest = uuid.uuid4().bytes
    variant = copy.copy(instance)
    kind: Any = type(instance)
    object.__setattr__(variant, "__class__", _make_variant(kind, digest))
    return variant
