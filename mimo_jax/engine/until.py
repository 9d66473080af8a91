"""Adding trials in rounds until the mean efficiency is known well enough."""

import contextlib
import dataclasses
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from mimo_jax.core.errors import InputError, warn
from mimo_jax.core.status import counts_as_feasible
from mimo_jax.scenario.scenario import Index
from mimo_jax.store.reading import ResultsFile
from mimo_jax.store.schema import Block, Schema

_FIRST_ROUND = 100
"""Enough trials to estimate their variance, and so how many more are needed."""
_GROWTH = (1.2, 10)
"""The least and the most by which a round multiplies the trials. Each round copies those before it."""
_SPARE = 1.1
"""A round aims at this many times the trials that seem needed, so that it is usually the last."""


class Rounds:
    """The runs that a study is made of. Each is a plain run with more trials than the last, and takes over its trials.

    Without the option `until` there is one. With it, they end when the 95% interval of every point's mean efficiency
    lies within ± `until` of that mean, or at `trials`. A round's size depends only on the trials before it, so a run
    that is resumed ends at the same count.
    """

    def __init__(self, schema: Schema, earlier: Path | None, say: Callable[[str], None]) -> None:
        self._schema, self._say, options = schema, say, schema.study.options
        self._until = None if isinstance(options.until, str) else options.until
        self._most = self._trials = options.trials
        self._ended = False
        if self._until is None:
            return
        if options.shard:
            raise InputError("until cannot go with shard, as a shard must know the number of trials before it starts")
        from mimo_jax.analysis.statistics import Mean  # SciPy is slow to import, and other runs do without it

        self._means: dict[Index, Mean] = defaultdict(Mean)
        self._feasible: Counter[Index] = Counter()
        self._trials = min(max(_FIRST_ROUND, _count_earlier_trials(earlier)), self._most)

    def __iter__(self) -> Iterator[Schema]:
        """Yield each round's schema. The caller passes each of its trials to `observe` once, then asks `is_last`."""
        study = self._schema.study
        while not self._ended:
            options = dataclasses.replace(study.options, trials=self._trials)
            yield dataclasses.replace(self._schema, study=study._replace(options=options))

    def observe(self, block: Block) -> None:
        """Add the block's trials to the mean of its point. Failures count as 0, as they do in figures and tables."""
        if self._until is not None:
            efficiency = block.data["energy_efficiency"]
            feasible = counts_as_feasible(block.data["status"], efficiency)
            self._means[block.point].add(np.where(feasible, efficiency, 0))
            self._feasible[block.point] += int(feasible.sum())

    def is_last(self) -> bool:
        """Decide whether the round that has just been observed ends the study, and if not, how large the next is."""
        if self._until is None:
            self._ended = True
            return True
        from mimo_jax.analysis.statistics import FEW_TRIALS

        # A point with no feasible trial has no mean to wait for.
        means = {index: mean for index, mean in self._means.items() if self._feasible[index]}
        widths = {index: mean.relative_half_width() for index, mean in means.items()}
        # An interval narrows as 1/√n, and cannot be trusted on few trials.
        factors = {i: max((widths[i] / self._until) ** 2, FEW_TRIALS / self._feasible[i]) for i in means}
        lacking = [index for index, factor in factors.items() if factor > 1]
        self._ended = not lacking or self._trials == self._most
        if widths:
            self._say(
                f"After {self._trials:,} trials a point, the widest interval is {_format_width(max(widths.values()))}."
            )
        if not self._ended:
            growth = min(max(_SPARE * max(factors.values()), _GROWTH[0]), _GROWTH[1])
            self._trials = min(math.ceil(growth * self._trials), self._most)
        else:
            self._warn_of_the_rest(len(means), lacking, factors)
        self._means.clear()
        self._feasible.clear()
        return self._ended

    def _warn_of_the_rest(self, with_mean: int, lacking: list[Index], factors: dict[Index, float]) -> None:
        scenario = self._schema.study.scenario
        if empty := math.prod(scenario.shape) - len(scenario.meaningless) - with_mean:
            warn(f"{empty:,} point(s) have no feasible trial among {self._trials:,}, so until does not wait for them")
        if lacking:
            worst = max(lacking, key=factors.__getitem__)
            needed = factors[worst] * self._trials
            remedy = f"; {scenario.label(worst) or 'it'} needs about {needed:,.0f}" if math.isfinite(needed) else ""
            warn(
                f"trials = {self._most:,} ended the run before {len(lacking):,} point(s) "
                f"reached until = {_format_width(self._until or 0)}{remedy}"
            )


def _format_width(half_width: float) -> str:
    return f"+/-{100 * half_width:.3g}%" if math.isfinite(half_width) else "unbounded"


def _count_earlier_trials(earlier: Path | None) -> int:
    """Return the trials of the results file that a run extends, all of which it keeps."""
    if earlier is None:
        return 0
    with contextlib.closing(ResultsFile(earlier)) as file:
        return file.schema.study.options.trials
