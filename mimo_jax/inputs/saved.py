"""The problems of a sweep that was run with `save = gain`."""

import math
from collections.abc import Iterator

import numpy as np

from mimo_jax.core.errors import InputError
from mimo_jax.inputs.problems import Piece
from mimo_jax.inputs.selection import Request
from mimo_jax.inputs.size import check_counts, check_working_memory
from mimo_jax.problem.types import Problem, cell_by_cell
from mimo_jax.results.store import ResultsFile
from mimo_jax.scenario.keys import SOLVER_KEYS


class SavedProblems:
    """Each point keeps its own numbers and solver, unless a flag overrides them."""

    def __init__(self, file: ResultsFile, request: Request) -> None:
        self._file, self._numbers = file, request.numbers
        scenario, options = file.schema.study
        if "gain" not in file.schema.names:
            raise InputError(f"{file.path} is a sweep's results without its gains; run it again with --save gain")
        file.require_whole()
        file.warn_if_outdated()
        extra = [
            name
            for name in (*request.numbers, *request.choices)
            if name not in (*file.schema.problem, "weight", *SOLVER_KEYS)
        ]
        extra += [name for name in ("axes", "db") if getattr(request, name)] + ["variable"] * (
            request.variable not in (None, "gain")
        )
        extra += ["first_cell"] * (request.first_cell is not None)
        for name, text in request.variables.items():
            if name in (*file.schema.problem, "weight"):
                raise InputError(f"{name}: {text!r} is not a number, and a sweep's results have no variables to name")
            extra.append(name)
        if extra:
            raise InputError(
                f"--{extra[0].replace('_', '-')} does not apply to a sweep's results, which describe their own gains"
            )
        cells, users = (max(scenario.values(name)) for name in ("cells", "users"))
        check_counts("gain", len(options.trial_range), cells * users, antennas=1)
        starts = request.choices.get("starts") or max(scenario.values("starts"))
        check_working_memory(0, 16 * (cells * users) ** 2, cells * users, starts, exact=False)
        self.batch = (*scenario.shape, len(options.trial_range))
        self.batch_names = (*scenario.axes, "trial")
        self.cell = list(cell_by_cell(cells, users))
        self.notes = [f"Gains of a sweep: {math.prod(self.batch):,} problems, {cells} cells, {cells * users} users."]

    def __iter__(self) -> Iterator[Piece]:
        schema = self._file.schema
        scenario, options = schema.study
        names = tuple(name for name in ("status", "gain", "self_interference", "beta") if name in schema.names)
        for index, point in scenario.points():
            fields: dict = {name: values[index] for name, values in schema.problem.items()} | self._numbers
            for block in self._file.blocks(index, names, options.trial_range):
                # Trials without a meaning have no gains, and stay INVALID.
                rows = np.flatnonzero(np.isfinite(block.data["gain"]).all((1, 2)))
                arrays: dict = {name: block.data[name][rows] for name in names[1:]}
                if rows.size:
                    problem = Problem(cell=cell_by_cell(point["cells"], point["users"]), **arrays, **fields)
                    where = (*index, block.first - options.trial_range.start + rows)
                    yield Piece(where, problem, choices={name: point[name] for name in SOLVER_KEYS})
