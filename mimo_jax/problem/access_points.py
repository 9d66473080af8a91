"""What each access point (AP) of a cell-free network consumes."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from mimo_jax.backend.context import is_traced
from mimo_jax.core.errors import refuse_where
from mimo_jax.problem.fields import Array, to_real_array, widen_batch


class AccessPointCosts(NamedTuple):
    """The parts of the consumed power that belong to single APs."""

    circuit_power: Float[Array, "... _ap"]
    """In W. `Problem.circuit_power` includes these, so they matter only to what an AP saves by sleeping."""
    traffic_power: Float[Array, "... _ap _user"]
    """In J/bit, on top of `Problem.traffic_power`. It is 0 where the AP does not carry the user's data."""
    sleep_power: Float[Array, "... _ap"]
    """In W: what an AP takes in place of both while it sleeps."""

    @property
    def energy_per_bit(self) -> Float[Array, "... _user"]:
        """What the fronthaul takes for each bit of a user, over all the links that carry it."""
        return self.traffic_power.sum(-2)

    def merge(self) -> "AccessPointCosts":
        """Return the costs as those of one AP, which is all that a solver needs to know of them."""
        circuits, asleep = (x.sum(-1, keepdims=True) for x in (self.circuit_power, self.sleep_power))
        return AccessPointCosts(circuits, self.energy_per_bit[..., None, :], asleep)


def read_access_point_costs(serves: Any, circuit_power: Any, traffic_power: Any, sleep_power: Any) -> AccessPointCosts:
    """Return the costs of a network with these clusters, from values that broadcast to [..., ap]."""
    given = {"ap_circuit_power": circuit_power, "ap_traffic_power": traffic_power, "sleep_power": sleep_power}
    traced, (*batch, aps, users) = is_traced(serves, given), np.shape(serves)
    values, shape = [], tuple(batch)
    for name, value in given.items():
        values.append(array := to_real_array(name, value, traced))
        shape = widen_batch(shape, name, array.shape, ("ap",), (aps,))
        if not traced:
            refuse_where(~((array >= 0) & (array < np.inf)), name, np.asarray(array), "finite and at least 0")
    xp = jnp if traced else np
    circuits, traffic, asleep = (xp.broadcast_to(x, (*shape, aps)) for x in values)
    return AccessPointCosts(circuits, traffic[..., None] * xp.broadcast_to(serves, (*shape, aps, users)), asleep)


def add_access_point_costs(
    fields: Mapping[str, Any], serves: Any, circuit_power: Any, traffic_power: Any, sleep_power: Any = None
) -> dict[str, Any]:
    """Return the arguments of a `Problem` with the APs' costs, whose circuits add to any `circuit_power` there.

    A cost that is None is 0. If all are, the problem has no `ap_costs`.
    """
    given = circuit_power, traffic_power, sleep_power
    if all(value is None for value in given):
        return dict(fields)
    costs = read_access_point_costs(serves, *(0.0 if value is None else value for value in given))
    rest = to_real_array("circuit_power", fields.get("circuit_power", 0.0), is_traced(costs, dict(fields)))
    widen_batch(costs.circuit_power.shape[:-1], "circuit_power", rest.shape, (), ())
    if not is_traced(rest):
        refuse_where(~(rest >= 0), "circuit_power", np.asarray(rest), "finite and at least 0")
    return {**fields, "ap_costs": costs, "circuit_power": rest + costs.circuit_power.sum(-1)}
