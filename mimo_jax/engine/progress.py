"""What a run tells its user, on standard error."""

import contextlib
import datetime
import sys
import time
from collections.abc import Callable, Iterator

from mimo_jax.backend.kernel import compilations

_SECONDS_A_LINE = 10
"""Often enough to show life, and seldom enough to keep a batch job's log short."""
_SECONDS_A_FRAME = 0.2
"""A notebook keeps all that is written to it, and stops showing output that comes too fast."""
_SECONDS_MEASURED = 1
"""Workers often finish together, so a shorter stretch says little about their pace."""
_BAR_WIDTH = 30

Show = Callable[[int, str], None]
"""Takes the count of finished trials, and the words for the time left."""


class TimeLeft:
    """The time that a run still needs, at its pace while nothing compiles.

    The pace is measured from the first result to the latest. That also leaves out the first compilations of a cluster's
    workers, which this process cannot see.
    """

    def __init__(self, trials: int) -> None:
        self._lacking = trials
        self._last_call = time.monotonic()
        self._ended = compilations.ended
        self._started = self._compiling = False
        self._trials, self._seconds, self._waited = 0, 0.0, 0.0

    def add(self, count: int) -> None:
        """Note the trials that have finished since the last call, which may be none."""
        now = time.monotonic()
        compiled = compilations.begun > self._ended
        if self._started and not compiled:
            self._waited += now - self._last_call
            if count:
                self._trials, self._seconds, self._waited = self._trials + count, self._seconds + self._waited, 0.0
        self._last_call, self._ended = now, compilations.ended
        self._compiling = compilations.begun > self._ended
        self._started |= count > 0
        self._lacking -= count

    def __str__(self) -> str:
        if not self._lacking:
            return "done"
        if self._seconds < _SECONDS_MEASURED:
            return "compiling" if self._compiling or not self._started else "estimating the time left"
        left = datetime.timedelta(seconds=round(self._lacking * self._seconds / self._trials))
        return f"{left} left{' after compiling' * self._compiling}"


def _counted(done: int, total: int, left: str) -> str:
    return f"{done / total:.0%}: {done:,} of {total:,} trials, {left}"


@contextlib.contextmanager
def _terminal_bar(total: int) -> Iterator[Show]:
    from rich import console, progress  # not worth importing for a log

    columns = progress.BarColumn(_BAR_WIDTH), progress.TextColumn("{task.description}")
    with progress.Progress(*columns, console=console.Console(stderr=True), redirect_stdout=False) as bar:
        task = bar.add_task("", total=total)
        yield lambda done, left: bar.update(task, completed=done, description=_counted(done, total, left))


@contextlib.contextmanager
def _notebook_bar(total: int) -> Iterator[Show]:
    """A line that rewrites itself, which every notebook can show. Rich's bar would need ipywidgets."""
    due, shown = 0.0, ""

    def show(done: int, left: str) -> None:
        nonlocal due, shown
        bar = ("█" * (_BAR_WIDTH * done // total)).ljust(_BAR_WIDTH, "░")
        line = f"{bar} {_counted(done, total, left)}".ljust(len(shown))
        if line != shown and (time.monotonic() >= due or done == total):
            due, shown = time.monotonic() + _SECONDS_A_FRAME, line
            print(f"\r{line}", end="", file=sys.stderr, flush=True)

    try:
        yield show
    finally:
        print(file=sys.stderr, flush=True)


@contextlib.contextmanager
def _log_lines(total: int) -> Iterator[Show]:
    started = time.monotonic()
    due, announced = started + _SECONDS_A_LINE, False

    def show(done: int, left: str) -> None:
        nonlocal due, announced
        now = time.monotonic()
        # The first wait is explained at once, and not only when a line falls due.
        if now >= due or (left == "compiling" and not announced and now >= started + _SECONDS_MEASURED):
            due, announced = now + _SECONDS_A_LINE, True
            print(_counted(done, total, left), file=sys.stderr, flush=True)

    yield show


class Progress:
    def __init__(self, shown: bool) -> None:
        self.shown = shown

    def say(self, message: str) -> None:
        if self.shown:
            print(message, file=sys.stderr, flush=True)

    @contextlib.contextmanager
    def bar(self, done: int, total: int) -> Iterator[Callable[[int], None]]:
        """Yields the function to call with each further count of trials, and with 0 while none finishes."""
        if not self.shown or done >= total:
            yield lambda count: None
            return
        display = _terminal_bar if sys.stderr.isatty() else _notebook_bar if "ipykernel" in sys.modules else _log_lines
        left = TimeLeft(total - done)
        with display(total) as show:

            def advance(count: int) -> None:
                nonlocal done
                done += count
                left.add(count)
                show(done, str(left))

            advance(0)
            yield advance
