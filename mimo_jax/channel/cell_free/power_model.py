"""The link budget and the power model of a cell-free network: every field of its problem that is not drawn."""

from mimo_jax.channel.cellular.power_model import compute_link_budget
from mimo_jax.scenario.point import Point


def compute_budget(point: Point) -> dict[str, float]:
    """Return `compute_link_budget` for a cell-free network.

    With L APs of N antennas and K users, the circuits and the fronthaul links draw

        L·(fixed_power + N·antenna_power + fronthaul_power) + K·user_power

    A user's data also crosses the fronthaul of each AP in its cluster. An AP serves one user on each pilot in use, so
    a cluster has L·min(pilots, K)/K APs on average, apart from the few masters that this rule alone would leave out.
    """
    aps, users = point.access_points, point.users
    each_ap = point.fixed_power + point.antennas * point.antenna_power + point.fronthaul_power
    cluster = max(aps * min(point.pilots, users) / users, 1)
    budget = compute_link_budget(point, aps * each_ap + users * point.user_power)
    return budget | {"traffic_power": point.traffic_power + cluster * point.fronthaul_traffic_power}
