"""Which trials a sweep still lacks."""

import math
from collections.abc import Iterator

import numpy as np

from mimo_jax.scenario.study import Study
from mimo_jax.store.schema import BLOCK_BYTES, Block, Schema
from mimo_jax.store.variables import make_blanks


class Coverage:
    """The trials that each point still lacks, as ranges in `gaps`."""

    def __init__(self, study: Study) -> None:
        scenario, options = study
        self.gaps = {index: [options.trial_range] for index in np.ndindex(scenario.shape)}

    def take(self, block: Block) -> list[Block]:
        """Return the parts of the block that were lacking, and count them as done."""
        gaps, trials = self.gaps[block.point], block.trials
        around = [
            (range(gap.start, min(gap.stop, trials.start)), range(max(gap.start, trials.stop), gap.stop))
            for gap in gaps
        ]
        self.gaps[block.point] = [piece for pair in around for piece in pair if piece]
        return [part for gap in gaps if (part := block.within(gap)).trials]

    @property
    def lacking(self) -> int:
        return sum(len(gap) for gaps in self.gaps.values() for gap in gaps)


def make_invalid_blocks(schema: Schema) -> Iterator[Block]:
    """Yield blank trials, with the status `INVALID`, for the points that have no meaning."""
    scenario, options = schema.study
    step = math.ceil(BLOCK_BYTES / schema.bytes_a_trial)
    for index in scenario.meaningless:
        for first in options.trial_range[::step]:
            yield Block(index, first, make_blanks(schema.names, min(step, options.trial_range.stop - first)))
