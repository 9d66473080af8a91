"""A cell-free network with distributed processing in which some access points (APs) sleep.

Each AP makes its beams from its own estimates, so those of the others stay as they are, and only the weights change.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from mimo_jax.backend.drivers import Cost
from mimo_jax.backend.trees import map_batch
from mimo_jax.phy.cell_free.moments import Weights, scale_to_unit
from mimo_jax.phy.cell_free.statistics import replace_zeros
from mimo_jax.phy.uncertainty import squared
from mimo_jax.problem.access_points import AccessPointCosts, read_access_point_costs
from mimo_jax.problem.directions.base import Prices, Response
from mimo_jax.problem.directions.links import Links
from mimo_jax.problem.fields import broadcast_tree
from mimo_jax.problem.types import Problem, replace_unchecked

AwakeSets = Bool[Array, "batch ap"]

_LEAST_WEIGHT = 1e-3


def count_access_points(problem: Problem, sleeps: bool) -> int | None:
    """Return the number of APs if the problem's answer has a value for each: its powers, or whether it is awake."""
    links = problem.directions
    return links.serves.shape[-2] if isinstance(links, Links) and (sleeps or links.link == "downlink") else None


def set_sleep_power(problem: Problem, sleep_power: Any) -> Problem:
    """Return the problem in which a sleeping AP takes this power, [..., ap]. One without `ap_costs` stays as it is."""
    if (costs := problem.ap_costs) is None:
        return problem
    asleep = read_access_point_costs(costs.traffic_power, 0.0, 0.0, sleep_power).sleep_power
    costs = broadcast_tree(costs, len(problem.batch_shape), asleep.shape[:-1])
    return dataclasses.replace(problem, ap_costs=costs._replace(sleep_power=asleep.astype(costs.sleep_power.dtype)))


def charge_awake(problem: Problem, awake: Any) -> Problem:
    """Return a flat batch in which only these APs pay for their circuits and traffic, and the others for sleep."""
    assert problem.ap_costs is not None
    circuits, traffic, asleep = problem.ap_costs
    each = circuits * awake + asleep * ~awake
    # The rest is rounded when it is taken from the whole, which must not make it negative.
    rest = (problem.circuit_power - circuits.sum(1)).clip(0)
    costs = AccessPointCosts(each, traffic * awake[..., None], asleep)
    return replace_unchecked(problem, circuit_power=rest + each.sum(1), ap_costs=costs)


def put_to_sleep(problem: Problem, awake: AwakeSets, weights: Any = None) -> Problem:
    """Return the flat batch with only these APs awake. Free directions may be given `weights` to start from."""
    links = problem.directions
    assert isinstance(links, Links)
    links = links if weights is None else dataclasses.replace(links, fixed_weights=weights)
    links = map_batch(Links.without, links, ~awake)
    return replace_unchecked(charge_awake(problem, awake), **links.freeze(links.start()), directions=links)


def resume_weights(links: Links, weights: Any, awake: Bool[Array, "ap batch"]) -> Any:
    """Return these APs' weights at length 1, with a little of the fixed ones, so that any link can come back."""
    return scale_to_unit((weights + _LEAST_WEIGHT * links.fixed_weights) * awake[:, None])


def split_by_ap(
    links: Links, state: Weights, awake: Bool[Array, " ap"], prices: Any, budget: Float[Array, " _limit"]
) -> tuple[Weights, Float[Array, "ap 2 user"]]:
    """Return a weight for each link of one problem, and each AP's part of each stream's amplitude bᴴu and price uᴴA u.

    A sleeping AP gets the weights that it would take if it woke: its fixed ones, or else the best within its budget.
    """
    slope = links.find_slope(state, prices)
    others = slope.sensitivity * ~jnp.eye(len(slope.price), dtype=bool)
    curvature = slope.diagonal + jax.tree.map(squared, links.moments).price_means(others)
    if not links.is_free:
        entering = links.fixed_weights / jnp.sqrt(replace_zeros(awake @ squared(links.fixed_weights)))
    elif links.link == "uplink":
        entering = slope.gradient / curvature
    else:
        entering = jnp.maximum(slope.gradient, 0) / curvature
        entering /= jnp.sqrt(jnp.maximum(entering**2 @ prices.power / replace_zeros(budget), 1))[:, None]
    weights = jnp.where(awake[:, None], state, entering)
    amplitude, shared = ((weights.conj() * x).real for x in (slope.wanted, slope.wanted - slope.gradient))
    price = jnp.where(awake[:, None], shared, 2 * shared + squared(weights) * curvature)
    return weights, jnp.stack([amplitude, price], 1) / replace_zeros(slope.price)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class HeldDirections:
    """Directions that do not move, as the iteration over directions takes them. Their gains are computed only once."""

    response: Response
    link: str = dataclasses.field(metadata={"static": True})

    cost = Cost.ELIMINATION

    def respond(self, state: None) -> Response:
        return self.response

    def refine(self, state: None, prices: Prices) -> None:
        return None

    def headroom(self, state: None, prices: Prices) -> Array:
        return jnp.ones_like(prices.power)

    def stiffness(self, state: None, prices: Prices, price: Array) -> Array:
        return 2 * price[None]  # a power falls as 1/price, and not as its square
