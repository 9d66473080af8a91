"""Refusing a user's own problems that lack what a point needs, if possible before anything is computed."""

from collections.abc import Collection, Iterable
from typing import Any

import numpy as np

from mimo_jax.allocation.options import Options, make_options
from mimo_jax.core.errors import InputError
from mimo_jax.problem.types import Problem
from mimo_jax.scenario.keys import SOLVER_KEYS
from mimo_jax.scenario.point import Point
from mimo_jax.sources.registry import find_source


def refuse_lacking(point: Point, options: Options, datasets: Collection[str], beta: Any, circuit_power: Any) -> None:
    """Refuse problems whose `beta` or `circuit_power` will not do. Only a user's own can lack them."""
    if beta is None and ("beta" in datasets or options.solver.needs_large_scale):
        raise InputError("save = beta and solver = fractional need large-scale gains, but these trials have no beta")
    if options.solver.optimizes and options.objective.pays_for_power and (np.asarray(circuit_power) == 0).any():
        raise InputError(
            f"circuit_power must be above 0 for objective = {point.objective}, or the best power tends to 0"
        )


def _summarize(point: Point, names: Iterable[str]) -> tuple:
    """Return the point's choices among these keys, and of their numbers only whether they are 0 or missing."""
    values = map(point.get, names)
    return tuple(value == 0 if isinstance(value, float) else str(value) for value in values)


def preview_points(points: Iterable[Point], datasets: Collection[str]) -> None:
    """Make the first given trial's problem at each kind of point, so that a missing setting stops no run half-way."""
    problems: dict[tuple, Problem | None] = {}
    judged = set()
    for point in points:
        if not point.has_own_channel:
            continue
        making = point.channel, point.stated, _summarize(point, point.traits.reads)
        if making not in problems:
            problems[making] = find_source(point).preview(point)
        problem, kind = problems[making], (making, _summarize(point, (*SOLVER_KEYS, "circuit_power")))
        # A transform may supply what is lacking.
        if problem is not None and "transform" not in point.custom_values and kind not in judged:
            judged.add(kind)
            circuit_power = point.circuit_power if "circuit_power" in point.stated else problem.circuit_power
            refuse_lacking(point, make_options(point), datasets, problem.beta, circuit_power)
