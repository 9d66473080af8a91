"""What a run tells its user, on standard error."""

import contextlib
import sys
from collections.abc import Callable, Iterator

from mimo_jax.backend.compiler import compiler

_SECONDS_A_FRAME = 0.2
_SECONDS_A_FRAME_IN_A_LOG = 10
"""This is often enough to show life, and seldom enough to keep a batch job's log short."""


class Progress:
    """Prints a run's messages and its progress bar, if they are to be `shown`."""

    def __init__(self, shown: bool) -> None:
        self.shown = shown

    def say(self, message: str) -> None:
        """Print one line."""
        if self.shown:
            print(message, file=sys.stderr, flush=True)

    @contextlib.contextmanager
    def bar(self, done: int, total: int) -> Iterator[Callable[[int], None]]:
        """Yield the function to call with each further count of trials, and with 0 while none finishes."""
        if not self.shown or done >= total:
            yield lambda count: None
            return
        from tqdm.auto import tqdm  # a silent run does without it

        before = compiler.ended
        is_watched = sys.stderr.isatty() or "ipykernel" in sys.modules
        interval = _SECONDS_A_FRAME if is_watched else _SECONDS_A_FRAME_IN_A_LOG
        with tqdm(total=total, initial=done, unit=" trials", miniters=0, mininterval=interval, delay=interval) as bar:

            def advance(count: int) -> None:
                ended, begun = compiler.ended - before, compiler.begun - before
                bar.set_postfix_str(f"compiling {ended + 1} of {begun}" if begun > ended else "", refresh=False)
                bar.update(count)

            yield advance
