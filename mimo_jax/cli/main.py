"""The mimo-jax program: dispatch, messages and exit status."""

import contextlib
import gc
import importlib
import io
import os
import signal
import sys
import traceback
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from mimo_jax.cli.arguments import Parser
from mimo_jax.core.errors import InputError, ModelWarning, make_unknown_error
from mimo_jax.core.function_errors import describe_failure
from mimo_jax.core.version import __version__
from mimo_jax.core.wording import name_flags

COMMANDS = ("run", "summary", "plot", "export", "solve", "merge", "bench")
DONE, FAILED, BAD_INPUT, INTERRUPTED = 0, 1, 2, 130
_FIRST_STUDY = "mimo-jax run --antennas 20:10:200 --uncertainty 0:0.01:0.03 -o results.h5"
_RESUME = " Finished work is kept: repeat the command to carry on."


def _format_usage() -> str:
    lines = [f"  {name:8} {importlib.import_module(f'mimo_jax.cli.{name}').__doc__}" for name in COMMANDS]
    return "\n".join(
        [
            "usage: mimo-jax COMMAND ...    (mimo-jax COMMAND --help, mimo-jax --version)\n",
            "Monte Carlo studies of energy-efficient, robust power allocation in massive MIMO.\n",
            *lines,
            f"\nTry: {_FIRST_STUDY} && mimo-jax summary results.h5",
        ]
    )


def _dispatch(words: Sequence[str]) -> None:
    if not words or words[0] in ("-h", "--help", "help"):
        print(_format_usage())
    elif words[0] == "--version":
        print(f"mimo-jax {__version__}")
    elif words[0] not in COMMANDS:
        raise make_unknown_error("command", words[0], COMMANDS)
    else:
        command = importlib.import_module(f"mimo_jax.cli.{words[0]}")
        parser = Parser(prog=f"mimo-jax {words[0]}", description=command.__doc__)
        command.configure(parser)
        command.execute(parser.parse(words[1:]))


def _complain(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    _complain(f"warning: {message}")


def _report_error(error: Exception, resume: str) -> int:
    """Tell the user of an error, and return the exit status. One that is a fault of ours is raised again."""
    if (failure := describe_failure(error)) is not None:
        traceback.print_exception(error)
        _complain(f"error: {failure}; its traceback is above.{resume}")
        return FAILED
    if isinstance(error, InputError):
        _complain(f"error: {error}")
        return BAD_INPUT
    if isinstance(error, BrokenPipeError):
        return DONE  # the reader, such as `head`, has all it wants
    if isinstance(error, OSError | MemoryError):
        _complain(f"error: {str(error) or 'out of memory'}.{resume}")
        return FAILED
    raise error


def main(words: Sequence[str]) -> int:
    """Run one command, and return its exit status."""
    resume = _RESUME if words[:1] == ["run"] else ""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # an encoding such as cp932 lacks some of our characters
    with name_flags(), warnings.catch_warnings():
        warnings.simplefilter("always", ModelWarning)
        warnings.showwarning = _show_warning
        try:
            _dispatch(words)
            sys.stdout.flush()
        except KeyboardInterrupt:
            _complain(f"Interrupted.{resume}")
            return INTERRUPTED
        except SystemExit as stop:
            if isinstance(stop.code, int | None):
                return stop.code or DONE
            traceback.print_exception(stop)  # never ours: a user's module gave up while it was imported
            return FAILED
        except Exception as error:
            return _report_error(error, resume)
    return DONE


def program() -> NoReturn:
    """Run the command that the process was started with, and exit. SIGTERM stops it as Ctrl-C does."""
    for stop in (signal.SIGINT, signal.SIGTERM):
        signal.signal(stop, signal.default_int_handler)
    # Importing and tracing make objects that last. Searching them for cycles so often is a tenth of a short run.
    gc.set_threshold(100_000)
    status = main(sys.argv[1:])
    gc.freeze()
    with contextlib.suppress(OSError):
        sys.stdout.flush()
    if status != DONE:
        # Threads may still be inside XLA, and an ordinary exit would wait for them.
        os._exit(status)
    sys.exit(status)
