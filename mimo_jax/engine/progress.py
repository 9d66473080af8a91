"""What a run tells its user, on standard error."""

import contextlib
import datetime
import sys
import time
from collections.abc import Callable, Iterator

_SECONDS_A_LINE = 10
"""Often enough to show life, and seldom enough to keep a batch job's log short."""


class Progress:
    def __init__(self, shown: bool) -> None:
        self.shown = shown

    def say(self, message: str) -> None:
        if self.shown:
            print(message, file=sys.stderr, flush=True)

    @contextlib.contextmanager
    def bar(self, done: int, total: int) -> Iterator[Callable[[int], None]]:
        """Yields the function to call with each further count of trials. A log gets lines, not a bar."""
        if not (self.shown and (sys.stderr.isatty() or "ipykernel" in sys.modules)):
            yield self._lines(done, total)
            return
        from rich import console, progress  # not worth importing for a log

        columns = (
            progress.BarColumn(),
            progress.TaskProgressColumn(),
            progress.TextColumn("{task.completed:,} of {task.total:,} trials,"),
            progress.TimeRemainingColumn(),
            progress.TextColumn("left"),
        )
        with progress.Progress(*columns, console=console.Console(stderr=True), redirect_stdout=False) as bar:
            task = bar.add_task("", total=total, completed=done)
            yield lambda count: bar.advance(task, count)

    def _lines(self, before: int, total: int) -> Callable[[int], None]:
        done, started = before, time.monotonic()
        due = started + _SECONDS_A_LINE

        def advance(count: int) -> None:
            nonlocal done, due
            done += count
            if count and (now := time.monotonic()) >= due:
                due = now + _SECONDS_A_LINE
                left = datetime.timedelta(seconds=round((now - started) * (total - done) / (done - before)))
                self.say(f"{done / total:.0%}: {done:,} of {total:,} trials, {left} left")

        return advance
