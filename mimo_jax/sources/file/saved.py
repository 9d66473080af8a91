"""The problems of a sweep that was run with `save = gain`."""

import math
import tomllib
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import tomli_w

from mimo_jax.channel.cell_free.config import make_radio
from mimo_jax.channel.cell_free.power_model import compute_ap_costs
from mimo_jax.core.errors import InputError
from mimo_jax.core.limits import PROGRAM_BYTES, check_memory
from mimo_jax.files.request import FileRequest
from mimo_jax.files.variables import spell_flag
from mimo_jax.files.watch import FileWatch
from mimo_jax.phy.cell_free.clusters import Clusters
from mimo_jax.problem.access_points import read_access_point_costs
from mimo_jax.problem.types import AXES, UNKNOWN_TRUTH, Problem, label_equal_cells
from mimo_jax.scenario.custom import ChannelTraits
from mimo_jax.scenario.given import GivenProblems, GivenTrials
from mimo_jax.scenario.keys import KEYS, SOLVER_KEYS
from mimo_jax.scenario.point import Point
from mimo_jax.scenario.scenario import Index, Scenario, to_label
from mimo_jax.sources.file.notes import describe_lists
from mimo_jax.store.allocation_export import Allocations
from mimo_jax.store.migration import charges_each_link, warn_if_outdated
from mimo_jax.store.reading import ResultsFile

_ARRAYS = ("gain", "self_interference", "beta", "constraint_matrix", "serves")


def _describe_lacking(scenario: Scenario) -> str | None:
    """Return what else a sweep's problems consist of, where one number a point does not describe it."""
    if scenario.changes_problem:
        return "the other fields of your own problems"
    if any(scenario.values("sleep")):
        return "the beams of the access points that slept"
    limited = any(point.limits_antennas for _, point in scenario.points())
    return "each antenna's share of the streams" if limited else None


def _build_problem(point: Point, arrays: dict[str, Any], each_ap: Any) -> Problem:
    """Return the problems of a point's fields and datasets. A sweep saves its design's gains, and not the true ones.

    `each_ap` holds the costs of an access point, or is None where the saved `traffic_power` includes the fronthaul.
    """
    matrix, serves = arrays.pop("constraint_matrix", None), arrays.pop("serves", None)
    uplink = point.link == "uplink"  # where each user has a budget of its own
    arrays["truth"] = UNKNOWN_TRUTH
    if not point.is_cell_free:
        return Problem(cell=None if uplink else label_equal_cells(point.cells, point.users), **arrays)
    if serves is not None:
        exponent: Any = np.full(serves.shape[:-3], make_radio(point).exponent) if point.shares_streams else None
        arrays["clusters"] = Clusters(serves[..., 0, :], exponent)
        if each_ap is not None:
            arrays["ap_costs"] = read_access_point_costs(np.nan_to_num(serves[..., 0, :]), *each_ap)
    # A trial that could not be drawn has no gains, and its limits need only be well formed.
    return Problem(constraint_matrix=None if uplink else np.nan_to_num(matrix, nan=1), **arrays)


def _select_solver_keys(point: Point) -> dict[str, Any]:
    """Return the solver's keys that have an effect at this point, and differ from their defaults."""
    read = [key for key in map(KEYS.__getitem__, SOLVER_KEYS) if key.needs is None or key.needs.holds(point)]
    return {key.name: point[key.name] for key in read if point[key.name] != key.default}


class _Problems(NamedTuple):
    problem: Problem

    def trials(self, settings: Mapping[str, Any]) -> GivenProblems:
        return GivenProblems(self.problem)


class _PointTrials(GivenTrials):
    """The saved problems of one point of a sweep."""

    traits = ChannelTraits(bound="none", has_truth=False)

    def __init__(self, sweep: "SavedSweep", index: Index, point: Point) -> None:
        self._sweep, self._index, self._point = sweep, index, point
        self.name, self.count = sweep.watch.path.name, sweep.batch[-1]
        self.cells, self.users = point.cells, point.users
        self.rows = list(label_equal_cells(self.cells, self.users))
        self.trial_bytes = 64 * len(self.rows) ** 2

    def fingerprint(self) -> str:
        return self._sweep.watch.compute_hash()[:32]

    def read(self, trials: range) -> _Problems:
        return _Problems(self._sweep.watch.guard(self._sweep.read_problems, self._index, self._point, trials))


class SavedSweep:
    """The problems in a sweep's results. Each point keeps its own numbers and solver, unless a flag overrides them."""

    def __init__(self, watch: FileWatch, file: ResultsFile, request: FileRequest) -> None:
        self.watch, self._file, self._numbers, self._choices = watch, file, request.numbers, request.choices
        self.watches = [watch]
        scenario, options = file.schema.study
        if "gain" not in file.schema.names:
            raise InputError(f"{file.path} is a sweep's results without its gains; run it again with --save gain")
        if lacking := _describe_lacking(scenario):
            raise InputError(
                f"{file.path} holds the gains but not {lacking}, so its problems cannot be rebuilt from it; "
                "to solve them another way, run the sweep again from this file with the new keys"
            )
        file.require_whole()
        warn_if_outdated(file.schema.provenance, (point for _, point in scenario.points()), file.path)
        self._refuse_misfits(request)
        self._scenario, self._first = scenario, options.trial_range.start
        self._names = tuple(name for name in _ARRAYS if name in file.schema.names)
        cells, users = (max(scenario.values(name)) for name in ("cells", "users"))
        self._charges_links = charges_each_link(file.schema.provenance)
        self.batch = (*scenario.shape, len(options.trial_range))
        self.batch_names = (*scenario.axes, "trial")
        self.cell = list(label_equal_cells(cells, users))
        self.notes = [
            f"Gains of a sweep: {math.prod(self.batch):,} problems, {cells} cells, {cells * users} users.",
            *describe_lists(request),
        ]
        points = [point for _, point in scenario.points() if point.is_cell_free and point.processing == "distributed"]
        if any(point.power_control == "per-link" for point in points):
            self.notes.append("They hold the access points' shares or weights that the sweep chose, which stay fixed.")

    def _refuse_misfits(self, request: FileRequest) -> None:
        """Refuse the flags that would have no effect on gains that are already made."""
        schema, path = self._file.schema, self._file.path
        scenario = schema.study.scenario
        fields = [*schema.problem, "weight"]
        if "uplink" in scenario.values("link"):
            fields.append("user_max_power")
        for name in request.variables.keys() & fields:
            text = request.variables[name]
            raise InputError(f"{name}: {text!r} is not a number, and a sweep's results have no variables to name")
        misfits = [name for name in (*request.numbers, *request.choices) if name not in (*fields, *SOLVER_KEYS)]
        misfits += [*request.reading_flags, *request.variables]
        misfits += [name for name in ("trials", "seed") if getattr(request, name) is not None]
        if request.noise_per_hertz:
            raise InputError(f"the bandwidth in {path} may be less than its whole band, so give the noise as a power")
        if request.variable not in (None, "gain"):
            misfits.append("variable")
        for name in misfits:
            raise InputError(f"{spell_flag(name)} does not apply to a sweep's results, which describe their own gains")
        if "fractional_exponent" in request.choices and any(point.shares_streams for _, point in scenario.points()):
            raise InputError(f"the gains in {path} rest on its fractional_exponent; run the sweep again to change it")

    def _collect_fields(self, index: Index, point: Point) -> dict[str, Any]:
        """Return the fields that hold one number for the whole point, or that a flag sets."""
        fields = {name: values[index] for name, values in self._file.schema.problem.items()}
        fields |= {"weight": point.weight} | self._numbers
        each_user = fields.pop("user_max_power", None)
        if point.link == "uplink" and each_user is not None:
            fields["max_power"] = each_user
        return fields

    def read_problems(self, index: Index, point: Point, trials: range) -> Problem:
        """Return some problems of one point, counted from the first trial that the file holds."""
        numbers = range(self._first + trials.start, self._first + trials.stop)
        blocks = list(self._file.blocks(index, self._names, numbers))
        arrays = {name: np.concatenate([block.data[name] for block in blocks]) for name in self._names}
        each_ap = compute_ap_costs(point) if self._charges_links else None
        return _build_problem(point, arrays | self._collect_fields(index, point), each_ap)

    def list_points(self) -> list[tuple[GivenTrials, dict[str, Any]] | None]:
        """Return each point's trials and the keys of its solver, or None for a point that has no meaning."""
        points: list = []
        for index, point in self._scenario.points():
            keys = _select_solver_keys(point.replace(**self._choices)) | self._choices
            points.append(None if index in self._scenario.meaningless else (_PointTrials(self, index, point), keys))
        return points

    def find_origins(self, trials: range) -> dict[str, np.ndarray]:
        return {}

    def describe(self, allocations: Allocations) -> None:
        """Record what makes the new allocations results of the same points."""
        self.watch.check_contents()
        scenario = self._scenario
        changed = {name: x.tolist() for name, x in self._numbers.items() if name in KEYS and not x.ndim}
        changed |= {name: to_label(x) for name, x in self._choices.items()}
        keys = tomllib.loads(scenario.to_toml()) | {name: x for name, x in changed.items() if name not in scenario.axes}
        allocations.attributes |= {
            "sweep": tomli_w.dumps(keys),
            "in_dbm": " ".join(name for name, setting in scenario.settings.items() if setting.in_dbm),
            "overridden": " and ".join(name for name in scenario.axes if name in (*self._numbers, *self._choices)),
        }

    def load_problems(self) -> Problem:
        """Return all the problems in one batch, whose axes are the swept keys and then the trial."""
        scenario, points = self._scenario, list(self._scenario.points())
        kinds = ["cells", "users", "link"]
        if any(point.is_cell_free for _, point in points):
            kinds += ["layout", "access_points", "processing", "fractional_exponent"]
        for name in kinds:
            if len(scenario.values(name)) > 1:
                raise InputError(f"{self._file.path} sweeps {name}, so its problems differ in kind and are no batch")
        size = 16 * math.prod(self.batch) * len(self.cell) ** 2
        check_memory(PROGRAM_BYTES + size, "`mimo-jax solve` reads it in parts")
        arrays: dict = {name: self.watch.guard(self._file.read, name) for name in self._names}
        each = [self._collect_fields(index, point) for index, point in points]
        for name in each[0]:
            values = np.array([fields[name] for fields in each])
            missing = (1,) * (2 + len(AXES[name]) - values.ndim)
            arrays[name] = values.reshape(*scenario.shape, *missing, *values.shape[1:])
        costs = np.transpose([compute_ap_costs(point) for _, point in points]).reshape(-1, *scenario.shape, 1, 1)
        return _build_problem(points[0][1], arrays, costs if self._charges_links else None)
