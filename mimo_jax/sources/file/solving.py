"""Solving a file's problems piece by piece, and collecting all that `mimo-jax solve` writes."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import tomli_w

from mimo_jax.allocation.api import evaluate
from mimo_jax.core.errors import InputError
from mimo_jax.core.status import Status
from mimo_jax.problem.interference.registry import is_affine
from mimo_jax.problem.types import AXES, Problem, Solution
from mimo_jax.scenario.keys import KEYS, SOLVER_KEYS
from mimo_jax.sources.file.allocation_file import Allocation
from mimo_jax.sources.file.making import Piece
from mimo_jax.sources.file.problems import FileProblems
from mimo_jax.sources.file.saved import SavedProblems
from mimo_jax.store.digest import AT_BUDGET, digest

_FIRST = ("power", "rate", "sum_rate", "energy_efficiency", "status", "iterations", "kkt_residual", "floor_scale")


def _true_rate(piece: Piece, power: Any) -> np.ndarray:
    # A trial without beams has NaN powers, so it gets NaN rates from any gains.
    gain, spread = (np.nan_to_num(np.asarray(x)) for x in (piece.true_gain, piece.problem.self_interference))
    true = dataclasses.replace(piece.problem, gain=gain, self_interference=spread, uncertainty_set=None)
    return np.asarray(evaluate(true, power).rate)


def _columns(piece: Piece, solution: Solution, choices: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """Later columns come last, so that programs can go on reading the older ones by position."""
    values = {name: np.asarray(getattr(solution, name)) for name in _FIRST}
    if piece.true_gain is not None:
        values["true_rate"] = _true_rate(piece, solution.power)
    later = ["objective_value", "sinr", "consumed_power"]
    later += ["admitted"] * (choices.get("when_infeasible") == "admit") + ["upper_bound"] * bool(choices.get("certify"))
    values |= {name: np.asarray(getattr(solution, name)) for name in later}
    return {name: array.view(np.uint8) if array.dtype == bool else array for name, array in values.items()}


def _gains(piece: Piece) -> dict[str, np.ndarray]:
    if piece.padded or not is_affine(piece.problem):
        raise InputError("--save gain cannot go with the bounds exact and quantile, whose rates follow from no gains")
    return {name: np.asarray(getattr(piece.problem, name)) for name in ("gain", "self_interference")}


def _digests(problem: Problem, values: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """What a summary could not find without the problems' floors, weights and limits."""
    count = math.prod(problem.batch_shape)

    def flat(array: Any) -> np.ndarray:
        return np.reshape(array, (count, 1, -1) if np.ndim(array) > len(problem.batch_shape) else count)

    point = {name: flat(getattr(problem, name)) for name in ("min_rate", "weight", "traffic_power")}
    found = digest({name: flat(array) for name, array in values.items()}, point, "float64")
    matrix = np.equal.outer(np.unique(problem.cell), problem.cell) if problem.cell else problem.constraint_matrix
    load = np.einsum("...cs,...s->...c", np.asarray(matrix), values["power"])
    share = np.where(np.isnan(values["sum_rate"]), np.nan, (load >= AT_BUDGET * problem.max_power).mean(-1))
    return {name: array.reshape(problem.batch_shape) for name, array in found.items()} | {"at_budget_share": share}


def _common_values(problem: Problem) -> set[tuple[str, float]]:
    """The keys that have one value in all these problems, with that value."""
    arrays = {name: np.asarray(getattr(problem, name)) for name in AXES if name in KEYS and name != "max_power"}
    return {(name, float(x.flat[0])) for name, x in arrays.items() if x.min() == x.max()}


def allocate(
    problems: FileProblems | SavedProblems,
    choices: Mapping[str, Any],
    with_gains: bool,
    on_infeasible: Callable[[tuple[int, ...], Problem], None],
) -> Allocation:
    """Solve every problem. `on_infeasible` is called once, with the place and the problem of the first such trial."""
    allocation = Allocation(problems.batch, problems.batch_names, problems.cell)
    common, explained = None, False
    # As in a sweep, a file's gains are the true ones. Those that a sweep saved are only its design's.
    gains_are_true = isinstance(problems, FileProblems) and not problems.selection.layout.channels
    for piece in problems:
        gains = _gains(piece) if with_gains else {}
        solution = piece.solve({name: choices[name] for name in SOLVER_KEYS if name in choices})
        values = _columns(piece, solution, piece.choices | dict(choices))
        true = {"true_rate": values["rate"]} if gains_are_true else {}
        allocation.put(piece.where, values | gains, _digests(piece.problem, values | true))
        common = _common_values(piece.problem) if common is None else common & _common_values(piece.problem)
        if not explained and (infeasible := np.argwhere(solution.status == Status.INFEASIBLE)).shape[0]:
            inside, explained = tuple(infeasible[0].tolist()), True
            on_infeasible(piece.place_of(inside), piece.problem[inside])
    if isinstance(problems, SavedProblems):
        allocation.attributes |= problems.attributes
    else:
        allocation.attributes["settings"] = tomli_w.dumps(dict(choices) | dict(sorted(common or ())))
        allocation.attributes["rates_are_true"] = int(gains_are_true)
    return allocation
