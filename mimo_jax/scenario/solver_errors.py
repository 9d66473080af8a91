"""Exceptions from a user's solver, told apart from our own so that they keep their tracebacks."""

import contextlib
from collections.abc import Iterator

_NOTE = "Raised inside the solver "


@contextlib.contextmanager
def inside_solver(name: str) -> Iterator[None]:
    """Add the solver's name to any exception of the block, as a note that also travels from a Dask worker.

    `SystemExit` and its like become a `RuntimeError`: they would end the program, or a worker, without a word.
    """
    try:
        yield
    except KeyboardInterrupt:
        raise
    except Exception as error:
        if _NOTE + name not in getattr(error, "__notes__", ()):
            error.add_note(_NOTE + name)
        raise
    except BaseException as error:
        failure = RuntimeError(f"the solver {name} raised {error!r}")
        failure.add_note(_NOTE + name)
        raise failure from error


def failed_solver(error: BaseException) -> str | None:
    """The name of the solver that raised `error` or its cause, if one did."""
    notes = [note for link in (error, error.__cause__) for note in getattr(link, "__notes__", ())]
    return next((note.removeprefix(_NOTE) for note in reversed(notes) if note.startswith(_NOTE)), None)
