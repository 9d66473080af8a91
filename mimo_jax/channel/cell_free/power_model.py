"""The link budget and the power model of a cell-free network: every field of its problem that is not drawn."""

from mimo_jax.channel.cellular.power_model import compute_link_budget
from mimo_jax.scenario.point import Point


def compute_ap_costs(point: Point) -> tuple[float, float, float]:
    """Return what one AP takes: in W while it is awake, in J for each bit that it carries, and in W while it sleeps.

    With N antennas, its circuits and its fronthaul link draw fixed_power + N·antenna_power + fronthaul_power, and
    each antenna's converters come on top.
    """
    antenna = point.antenna_power + point.converter_power
    circuits = point.fixed_power + point.antennas * antenna + point.fronthaul_power
    return circuits, point.fronthaul_traffic_power, point.sleep_power


def compute_budget(point: Point) -> dict[str, float]:
    """Return `compute_link_budget` for a cell-free network, whose circuits are those of all APs and users."""
    return compute_link_budget(point, point.access_points * compute_ap_costs(point)[0] + point.users * point.user_power)
