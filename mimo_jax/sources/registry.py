"""Which source a point's trials come from."""

from mimo_jax.scenario.custom import Custom
from mimo_jax.scenario.point import Point
from mimo_jax.sources.base import TrialSource
from mimo_jax.sources.cell_free import CellFreeSource
from mimo_jax.sources.cellular import CellularSource
from mimo_jax.sources.function import FunctionSource
from mimo_jax.sources.given import GivenSource


def find_source(point: Point) -> TrialSource:
    if isinstance(point.channel, Custom):
        return GivenSource() if point.channel.is_given else FunctionSource()
    return CellFreeSource() if point.is_cell_free else CellularSource()
