"""The built-in cellular networks as a source of trials."""

from collections.abc import Hashable

from mimo_jax.channel.cellular import config, cost, power_model
from mimo_jax.channel.cellular.observation import plan_batches
from mimo_jax.functions.calling import join_points
from mimo_jax.scenario.custom import Custom
from mimo_jax.scenario.point import Point
from mimo_jax.scenario.task import Task
from mimo_jax.sources import vectors
from mimo_jax.sources.base import Cost, Trials, TrialSource
from mimo_jax.sources.by_point import (
    SharedResults,
    add_needed_extras,
    count_vector_bytes,
    make_trials,
    stores_vectors,
)
from mimo_jax.sources.cellular_draws import draw_task
from mimo_jax.sources.fields import simplify, simplify_task, spread_each

_VECTOR_COPIES = 8
"""Drawing a trial's channel vectors holds about this many copies of them at once."""


def _needs_vectors(point: Point, datasets: tuple[str, ...]) -> bool:
    """Return whether the problems are made from whole vectors: for a user's precoder, or one draw's distortion.

    Optimal beams need them if they are stored, or if the antennas differ by their limits or their fading.
    """
    if point.optimizes_beams:
        return stores_vectors(datasets) or point.limits_antennas or point.fading != "iid"
    return isinstance(point.precoder, Custom) or (point.is_impaired and point.rate_model == "instantaneous")


def _draws_vectors(point: Point, datasets: tuple[str, ...]) -> bool:
    """Return whether whole vectors are drawn. Otherwise independent fading draws only their inner products."""
    return _needs_vectors(point, datasets) or stores_vectors(datasets)


class CellularSource(TrialSource):
    def draw(self, task: Task, extras: set[str]) -> Trials:
        keep = stores_vectors(task.names)
        if not self.list_paddable(task.point, task.names):
            task = task._replace(room=None)
        if _needs_vectors(task.point, task.names):
            extras = add_needed_extras(task.point, extras)
            parts = [make_trials(*pair, extras) for pair in self._observe(task, keep, "balls" in extras)]
            return join_points(parts, task.shape[0], task.precision)
        problem, position = draw_task(simplify_task(task), extras)
        datasets = {"position": position}
        if keep:
            stored = [vectors.collect_vectors(part.point, x.vectors) for part, x in self._observe(task, keep, False)]
            datasets |= join_points(stored, task.shape[0])
        return Trials(spread_each(task, problem), datasets)

    def _observe(self, task: Task, keep: bool, balls: bool) -> list[tuple[Task, vectors.Observed]]:
        shared = SharedResults(lambda part: vectors.observe_built_in(part, keep, balls), self.identify_beams)
        return [(part, shared.find(part)[0]) for part in task.by_point()]

    def estimate_cost(self, point: Point, datasets: tuple[str, ...], gpu: bool) -> Cost:
        model = config.make_model(simplify(point))
        projected = Cost(
            cost.estimate_bytes(model),
            cost.estimate_seconds(model),
            kept_bytes=cost.estimate_covariance_bytes(model),
            limits=point.cells * (point.antennas + 1) if point.limits_antennas else 0,
            numbers_a_gain=cost.count_draws(model) * max(model.antennas, 1),
            holds_all_draws=False,
            holds_shared_draws=not model.antennas,
            stations=point.cells if model.antennas else 1,
        )
        if point.optimizes_beams:
            kept_bytes, seconds = cost.estimate_beam_search(model, point.antennas * _draws_vectors(point, datasets))
            projected = projected._replace(
                kept_bytes=projected.kept_bytes + kept_bytes, core_seconds=projected.core_seconds + seconds
            )
        if not _draws_vectors(point, datasets):
            return projected
        size, draws = count_vector_bytes(point), plan_batches(model)[1] if model.realizations else 1
        if isinstance(point.beamformer, Custom) and point.fading == "local-scattering":  # it sees every covariance
            draws = max(draws, point.antennas // 2)
        return projected._replace(
            draw_bytes=max(projected.draw_bytes, _VECTOR_COPIES * draws * size),
            core_seconds=max(projected.core_seconds, cost.estimate_seconds(model._replace(precoder="rzf"))),
            numbers_a_gain=max(2 * model.realizations, 1) * point.antennas,
            holds_all_draws=True,
            stations=1,
        )

    def identify_model(self, point: Point, datasets: tuple[str, ...]) -> Hashable:
        antennas = point.antennas if _draws_vectors(point, datasets) else None
        return config.make_model(simplify(point)), point.precoder, antennas

    def list_paddable(self, point: Point, datasets: tuple[str, ...]) -> tuple[str, ...]:
        if _draws_vectors(point, datasets) or point.limits_antennas or point.is_impaired or point.optimizes_beams:
            return ()
        return ("users",) if point.fading == "iid" else ("users", "antennas")

    def identify_drops(self, point: Point) -> Hashable:
        return config.make_geometry(point), None if point.fading == "iid" else point.antennas

    def identify_beams(self, point: Point) -> tuple:
        return config.make_radio(simplify(point))

    def compute_fields(self, point: Point) -> dict[str, float]:
        return power_model.compute_budget(simplify(point))
