"""How a message names an option: as a flag under the mimo-jax command, and as an argument in Python."""

import contextlib
from collections.abc import Iterator
from typing import Any

# Not a context variable, as the threads that a command starts write messages too.
_in_command = False


@contextlib.contextmanager
def name_flags() -> Iterator[None]:
    """Have the messages of this block name options as the command's flags."""
    global _in_command
    before, _in_command = _in_command, True
    try:
        yield
    finally:
        _in_command = before


def choose_wording(command: str, python: str) -> str:
    """Return the advice that suits the way in which mimo-jax was called."""
    return command if _in_command else python


def spell_option(name: str, value: Any = None) -> str:
    """Return an option as the user would type it: `--per-user false` or `per_user=False`. A switch has no value."""
    flag = "--" + name.replace("_", "-")
    if value is None:
        return choose_wording(flag, f"{name}=True")
    typed = str(value).lower() if isinstance(value, bool) else value
    return choose_wording(f"{flag} {typed}", f'{name}="{value}"' if isinstance(value, str) else f"{name}={value}")
