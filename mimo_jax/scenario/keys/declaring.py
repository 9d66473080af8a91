"""How a key is declared: as a typed attribute of one of the groups from which `Point` inherits."""

import dataclasses
import math
from typing import Any, ClassVar, get_args

from mimo_jax.scenario.key import Key, Stage


class Group:
    """Some keys of one subject. A subclass declares each as an attribute, and gives its usual `Stage`."""

    title: ClassVar[str]
    declared: ClassVar[list[Key]]

    def __init_subclass__(cls, title: str = "", stage: Stage = Stage.NETWORK) -> None:
        found = {name: x for name, x in vars(cls).items() if isinstance(x, Key)}
        cls.title = title
        cls.declared = [dataclasses.replace(x, name=name, stage=x.stage or stage) for name, x in found.items()]
        for name in found:  # a point that lacks a key must not answer with its declaration
            setattr(cls, name, None)


def key(default: Any, help: str, unit: str = "1", **details: Any) -> Any:
    """Declare a key. `details` are further fields of `Key`."""
    details.setdefault("stage", None)  # the group's
    return Key("", default, help, unit, **details)


def count(default: Any, most: int, help: str, **details: Any) -> Any:
    return key(default, help, low=1, high=most, ends="[]", **details)


def choice(choices: Any, help: str, **details: Any) -> Any:
    """Declare a choice among a `Literal` of words, or words with spaces between them. The first is the default."""
    words = tuple(choices.split()) if isinstance(choices, str) else get_args(choices)
    return key(words[0], help, choices=words, **details)


def positive(default: float | None, help: str, unit: str = "1", **details: Any) -> Any:
    return key(default, help, unit, ends="()", **details)


def unlimited(help: str, unit: str = "1", **details: Any) -> Any:
    """Declare a positive number that is infinite by default."""
    return key(math.inf, help, unit, ends="(]", **details)


def decibels(default: float, help: str, unit: str = "dB", low: float = -400, **details: Any) -> Any:
    return key(default, help, unit, low=low, high=400, ends="[]", **details)


def automatic(help: str, unit: str = "1", **details: Any) -> Any:
    """Declare a number whose default is the word `auto`."""
    return key("auto", help, unit, **{"choices": ("auto",), "number": float, "ends": "()"} | details)
