"""The problems of a sweep that was run with `save = gain`."""

import math
import tomllib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import tomli_w

from mimo_jax.channel.cell_free.config import radio_of
from mimo_jax.core.errors import InputError
from mimo_jax.core.limits import PROGRAM_BYTES, check_memory
from mimo_jax.files.request import Request
from mimo_jax.phy.cell_free.clusters import Clusters
from mimo_jax.problem.types import AXES, Problem, cell_by_cell
from mimo_jax.scenario.cell_free import is_cell_free, shares_streams
from mimo_jax.scenario.keys import KEYS, SOLVER_KEYS
from mimo_jax.scenario.link_checks import limits_antennas
from mimo_jax.scenario.scenario import Index, Scenario
from mimo_jax.sources.file.making import Piece
from mimo_jax.sources.file.notes import notes_on_lists
from mimo_jax.sources.file.size import check_counts, check_working_memory
from mimo_jax.store.reading import ResultsFile

_ARRAYS = ("gain", "self_interference", "beta", "constraint_matrix", "serves")


def _lacking(scenario: Scenario) -> str | None:
    """What else a sweep's problems consist of, where one number a point does not describe it."""
    if scenario.changes_problem:
        return "the other fields of your own problems"
    limited = any(limits_antennas(point) for _, point in scenario.points())
    return "each antenna's share of the streams" if limited else None


def _problem(point: Mapping[str, Any], arrays: dict[str, Any]) -> Problem:
    """`arrays` holds the point's fields and datasets. On the uplink each user has a budget of its own."""
    matrix, serves, uplink = (
        arrays.pop("constraint_matrix", None),
        arrays.pop("serves", None),
        point["link"] == "uplink",
    )
    if not is_cell_free(point):
        return Problem(cell=None if uplink else cell_by_cell(point["cells"], point["users"]), **arrays)
    if serves is not None:
        exponent: Any = np.full(serves.shape[:-3], radio_of(point).exponent) if shares_streams(point) else None
        arrays["clusters"] = Clusters(serves[..., 0, :], exponent)
    # A trial that could not be drawn has no gains, and its limits need only be well formed.
    return Problem(constraint_matrix=None if uplink else np.nan_to_num(matrix, nan=1), **arrays)


class SavedProblems:
    """Each point keeps its own numbers and solver, unless a flag overrides them."""

    def __init__(self, file: ResultsFile, request: Request) -> None:
        self._file, self._numbers, self._choices = file, request.numbers, request.choices
        scenario, options = file.schema.study
        if "gain" not in file.schema.names:
            raise InputError(f"{file.path} is a sweep's results without its gains; run it again with --save gain")
        if lacking := _lacking(scenario):
            raise InputError(
                f"{file.path} holds the gains but not {lacking}, so its problems cannot be rebuilt from it; "
                "to solve them another way, run the sweep again from this file with the new keys"
            )
        file.require_whole()
        file.warn_if_outdated()
        fields = (*file.schema.problem, "weight", *["user_max_power"] * ("uplink" in scenario.values("link")))
        extra = [name for name in (*request.numbers, *request.choices) if name not in (*fields, *SOLVER_KEYS)]
        extra += [name for name in ("axes", "db") if getattr(request, name)] + ["variable"] * (
            request.variable not in (None, "gain")
        )
        extra += ["first_cell"] * (request.first_cell is not None)
        for name, text in request.variables.items():
            if name in fields:
                raise InputError(f"{name}: {text!r} is not a number, and a sweep's results have no variables to name")
            extra.append(name)
        if extra:
            raise InputError(
                f"--{extra[0].replace('_', '-')} does not apply to a sweep's results, which describe their own gains"
            )
        cells, users = (max(scenario.values(name)) for name in ("cells", "users"))
        if "fractional_exponent" in request.choices and any(shares_streams(x) for _, x in scenario.points()):
            raise InputError(
                f"the gains in {file.path} rest on its fractional_exponent; run the sweep again to change it"
            )
        check_counts("gain", len(options.trial_range), cells * users, antennas=1)
        starts = request.values("starts") if "starts" in request.choices else scenario.values("starts")
        check_working_memory(0, 16 * (cells * users) ** 2, cells * users, starts, exact=False)
        self.batch = (*scenario.shape, len(options.trial_range))
        self.batch_names = (*scenario.axes, "trial")
        self.cell = list(cell_by_cell(cells, users))
        self.notes = [
            f"Gains of a sweep: {math.prod(self.batch):,} problems, {cells} cells, {cells * users} users.",
            *notes_on_lists(request),
        ]

    @property
    def attributes(self) -> dict[str, str]:
        """Those by which the new allocations are read as results of the same points."""
        scenario = self._file.schema.study.scenario
        changed = {name: x.tolist() for name, x in self._numbers.items() if name in KEYS and not x.ndim} | self._choices
        keys = tomllib.loads(scenario.to_toml()) | {name: x for name, x in changed.items() if name not in scenario.axes}
        return {
            "sweep": tomli_w.dumps(keys),
            "in_dbm": " ".join(name for name, setting in scenario.settings.items() if setting.in_dbm),
            "overridden": " and ".join(name for name in scenario.axes if name in (*self._numbers, *self._choices)),
        }

    def _fields(self, index: Index, point: Mapping[str, Any]) -> dict[str, Any]:
        fields = {name: values[index] for name, values in self._file.schema.problem.items()}
        fields |= {"weight": point["weight"]} | self._numbers
        each_user = fields.pop("user_max_power", None)
        return fields | ({"max_power": each_user} if point["link"] == "uplink" and each_user is not None else {})

    def __iter__(self) -> Iterator[Piece]:
        schema = self._file.schema
        scenario, options = schema.study
        names = tuple(name for name in ("status", *_ARRAYS) if name in schema.names)
        for index, point in scenario.points():
            fields = self._fields(index, point)
            for block in self._file.blocks(index, names, options.trial_range):
                # Trials without a meaning have no gains, and stay INVALID.
                rows = np.flatnonzero(np.isfinite(block.data["gain"]).all((1, 2)))
                arrays: dict = {name: block.data[name][rows] for name in names[1:]}
                if rows.size:
                    problem = _problem(point, arrays | fields)
                    where = (*index, block.first - options.trial_range.start + rows)
                    choices = {name: point[name] for name in SOLVER_KEYS if point[name] != KEYS[name].default}
                    yield Piece(where, problem, choices=choices)

    def whole(self) -> Problem:
        """All the problems in one batch, whose axes are the swept keys and then the trial."""
        schema, users = self._file.schema, len(self.cell)
        scenario = schema.study.scenario
        points = list(scenario.points())
        of_clusters = ("layout", "access_points", "processing", "fractional_exponent")
        for name in ("cells", "users", "link", *(of_clusters if any(is_cell_free(x) for _, x in points) else ())):
            if len(scenario.values(name)) > 1:
                raise InputError(f"{self._file.path} sweeps {name}, so its problems differ in kind and are no batch")
        check_memory(PROGRAM_BYTES + 16 * math.prod(self.batch) * users**2, "`mimo-jax solve` reads it in parts")
        arrays: dict = {name: self._file.read(name) for name in _ARRAYS if name in schema.names}
        each = [self._fields(index, point) for index, point in points]
        for name in each[0]:
            values = np.array([fields[name] for fields in each])
            missing = (1,) * (2 + len(AXES[name]) - values.ndim)
            arrays[name] = values.reshape(*scenario.shape, *missing, *values.shape[1:])
        return _problem(points[0][1], arrays)
