"""Exceptions from a user's function, told apart from our own so that they keep their tracebacks."""

import contextlib
from collections.abc import Iterator

_NOTE = "Raised inside "


@contextlib.contextmanager
def inside_function(description: str, place: str = "") -> Iterator[None]:
    """Add the function and the place to any exception of the block, as a note that also travels from a Dask worker.

    `SystemExit` and its like become a `RuntimeError`: they would end the program, or a worker, without a word.
    """
    note = _NOTE + description + (f"\n{place}" if place else "")
    try:
        yield
    except KeyboardInterrupt:
        raise
    except Exception as error:
        if note not in getattr(error, "__notes__", ()):
            error.add_note(note)
        raise
    except BaseException as error:
        failure = RuntimeError(f"{description} raised {error!r}")
        failure.add_note(note)
        raise failure from error


def describe_failure(error: BaseException) -> str | None:
    """Return which function of the user's raised `error` or its cause, and where, or None if none did."""
    notes = [note for link in (error, error.__cause__) for note in getattr(link, "__notes__", ())]
    for note in reversed(notes):
        if note.startswith(_NOTE):
            description, _, place = note.removeprefix(_NOTE).partition("\nat ")
            return f"{description} failed" + (f" at {place}" if place else "")
    return None
