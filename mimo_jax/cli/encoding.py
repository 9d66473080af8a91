"""Printing to streams whose encoding lacks some characters, such as cp932 or ASCII."""

import codecs
import contextlib
import io
import sys
from collections.abc import Iterator

_HANDLER = "mimo_jax.plain"
_PLAIN = {"µ": "u", "×": "x", "≥": ">=", "≤": "<=", "−": "-", "…": "...", "°": "deg", "±": "+/-", "²": "^2", "→": "->"}


def _in_ascii(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    lacking = error.object[error.start : error.end]
    return "".join(_PLAIN.get(c) or c.encode("ascii", "backslashreplace").decode() for c in lacking), error.end


codecs.register_error(_HANDLER, _in_ascii)


@contextlib.contextmanager
def forgiving_streams() -> Iterator[None]:
    """Have standard output and error print what they cannot encode as its ASCII spelling, or else as an escape."""
    streams = [(x, x.errors) for x in (sys.stdout, sys.stderr) if isinstance(x, io.TextIOWrapper)]
    for stream, _ in streams:
        stream.reconfigure(errors=_HANDLER)
    try:
        yield
    finally:
        for stream, errors in streams:
            with contextlib.suppress(OSError, ValueError):  # this flushes, and the reader may be gone
                stream.reconfigure(errors=errors)


def escaped(text: str) -> str:
    """The text with escapes for all that standard output cannot encode, so that two names never print alike."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)
