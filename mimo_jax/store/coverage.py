"""Which trials a sweep still lacks."""

import math
from collections.abc import Iterator

import numpy as np

from mimo_jax.scenario.study import Study
from mimo_jax.store.schema import Block, Schema
from mimo_jax.store.variables import VARIABLES, sizes_of


class Coverage:
    """The trials that each point still lacks."""

    def __init__(self, study: Study) -> None:
        scenario, options = study
        self.gaps = {index: [options.trial_range] for index in np.ndindex(scenario.shape)}

    def take(self, block: Block) -> list[Block]:
        """The parts of the block that were lacking, which now no longer are."""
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


def invalid_blocks(schema: Schema) -> Iterator[Block]:
    """The trials of the points that have no meaning."""
    scenario, options = schema.study
    step, sizes = math.ceil(2**24 / schema.bytes_a_trial), sizes_of(1, 1, 1, 1)
    for index in scenario.meaningless:
        for first in options.trial_range[::step]:
            count = min(step, options.trial_range.stop - first)
            variables = {name: VARIABLES[name] for name in schema.names}
            yield Block(
                index,
                first,
                {n: np.full((count, *(sizes[dim] for dim in v.dims)), v.blank, v.dtype) for n, v in variables.items()},
            )
