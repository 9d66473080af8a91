"""Runs that stop at a chosen moment. As a program, this is the mimo-jax command that then waits to be killed."""

import itertools
import sys
import time

import pytest

from mimo_jax.cli.main import program
from mimo_jax.store import journal, writer

PIECE = 32


def rig(patch, last, stop):
    """Save the trials in parts of `PIECE`. Call `stop` before part number `last` is saved, or before publishing."""
    add, count = writer.Writer.add, itertools.count(1)

    def add_and_save(self, blocks):
        for block in blocks:
            for first in block.trials[::PIECE]:
                add(self, [block.within(range(first, first + PIECE))])
                if next(count) == last:
                    self.drain()
                    stop()
                self.save()

    patch.setattr(writer, "SECONDS_A_PART", 1000)
    patch.setattr(writer.Writer, "add", add_and_save)
    patch.setattr(journal, "publish", stop)


def interrupt(*_):
    raise KeyboardInterrupt


def wait_to_be_killed(*_):
    print("stopped", flush=True)
    time.sleep(120)


if __name__ == "__main__":
    rig(pytest.MonkeyPatch(), int(sys.argv.pop(1)), wait_to_be_killed)
    program()
