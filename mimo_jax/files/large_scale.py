"""Telling a file of a cell-free network's large-scale gains, [ap, user], from one of gains or channels."""

from mimo_jax.core.errors import InputError
from mimo_jax.files.axes import Names, translate_axis
from mimo_jax.files.formats.stored import Stored
from mimo_jax.files.request import FileRequest
from mimo_jax.files.variables import Variables, simplify_name

TRAINING = ("pilot", "pilots", "antennas", "pilot_power")
"""The fields that say how the channels are estimated, which only large-scale gains need."""
AP_COSTS = ("ap_circuit_power", "ap_traffic_power", "sleep_power")
"""The fields that hold a value for each access point of any cell-free network."""


def _names_links(axes: Names | None) -> bool:
    return set(axes or ()) - {"trial"} == {"bs", "user"}


def _name_axes(beta: Stored, pilot: tuple[int, ...]) -> Names:
    """Return the axes by the file's names for them, or else by the shape of the users' pilots, if it allows one way."""
    named = tuple(translate_axis(dim, channels=True) for dim in beta.dims)
    if _names_links(named) and len(set(named)) == len(named):
        return named
    orders: list[Names] = [("bs", "user"), ("user", "bs"), ("trial", "bs", "user"), ("bs", "user", "trial")]
    long, fitting = [size for size in pilot if size > 1], []
    for order in (each for each in orders if len(each) == len(beta.shape)):
        by_user = [size for size, name in zip(beta.shape, order, strict=True) if name != "bs" and size > 1]
        if long in (by_user, [beta.shape[order.index("user")]]):
            fitting.append(order)
    if len(fitting) != 1:
        raise InputError(
            f"the axes of {beta.name}, of shape {beta.shape}, are ambiguous; name them in order, as in --axes ap,user "
            "or --axes trial,ap,user"
        )
    return fitting[0]


def find_large_scale(variables: Variables, request: FileRequest) -> tuple[Stored | None, Names] | None:
    """Return None unless the main array holds large-scale gains, and then its axes, with the array if it is known.

    Without named axes, it does so if it is called beta and the pilots are described too.
    """
    if request.axes and not _names_links(request.axes):
        return None
    has_training = any(request.gives(name) or variables.find(name, "") for name in ("pilot", "pilot_power"))
    if not request.axes and (
        not has_training or any(variables.find(name, "") for name in ("gain", "estimate", "channel"))
    ):
        return None
    beta = variables.require(request.variable) if request.variable else variables.find("beta", "")
    if request.axes:
        return beta, request.axes
    if beta is None or simplify_name(beta.name) != "beta":
        return None
    if "pilot" in request.numbers:
        return beta, _name_axes(beta, request.numbers["pilot"].shape)
    pilot = variables.require(request.variables["pilot"]) if "pilot" in request.variables else variables.find("pilot")
    return beta, _name_axes(beta, pilot.shape if pilot else ())
