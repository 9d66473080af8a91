"""The built-in cell-free networks as a source of trials."""

from collections.abc import Hashable

from mimo_jax.channel.cell_free import config, power_model
from mimo_jax.scenario.point import Point
from mimo_jax.scenario.task import Task
from mimo_jax.sources import cell_free_draws
from mimo_jax.sources.base import Cost, Trials, TrialSource
from mimo_jax.sources.fields import simplify, simplify_task, spread_each


class CellFreeSource(TrialSource):
    def draw(self, task: Task, extras: set[str]) -> Trials:
        problem, datasets = cell_free_draws.draw_task(simplify_task(task), extras)
        return Trials(spread_each(task, problem), datasets)

    def estimate_cost(self, point: Point, datasets: tuple[str, ...], gpu: bool) -> Cost:
        size, seconds = cell_free_draws.estimate_bytes(point, gpu), cell_free_draws.estimate_seconds(point)
        return Cost(size, seconds, limits=point.access_points, holds_all_draws=False)

    def identify_model(self, point: Point, datasets: tuple[str, ...]) -> Hashable:
        return config.make_model(point), point.power_control

    def list_paddable(self, point: Point, datasets: tuple[str, ...]) -> tuple[str, ...]:
        return ("users", "access_points") if point.is_impaired else ("users", "antennas", "access_points")

    def identify_drops(self, point: Point) -> Hashable:
        return config.make_geometry(point), point.users, point.antennas, point.access_points

    def identify_beams(self, point: Point) -> tuple:
        return config.make_radio(simplify(point))

    def compute_fields(self, point: Point) -> dict[str, float]:
        return power_model.compute_budget(simplify(point))
