"""The layouts of the field's channel generators, as names of axes."""

from typing import NamedTuple

from mimo_jax.core.errors import InputError
from mimo_jax.files.formats.stored import Stored


class Generator(NamedTuple):
    axes: str
    """Our names for the axes of one array, where the stations transmit."""
    indices: str
    """Our names for the indices of lists or cell arrays that hold such arrays."""
    description: str


GENERATORS = {
    "sionna": Generator(
        "trial user user_antenna bs antenna symbol subcarrier",
        "trial",
        "batch, rx, rx antenna, tx, tx antenna, symbol, subcarrier. Without a batch axis, add one with h[None]",
    ),
    "deepmimo": Generator(
        "user user_antenna antenna subcarrier",
        "bs",
        "user, rx antenna, tx antenna, subcarrier, or a list with one such array for each station. Name any further "
        "axis beside it, as in --axes bs,deepmimo or --axes deepmimo,snapshot",
    ),
    "quadriga": Generator(
        "user_antenna antenna subcarrier snapshot",
        "user bs",
        "rx antenna, tx antenna, subcarrier, snapshot, in a cell array over receivers and transmitters. Name any "
        "further axis beside it, as in --axes user,bs,quadriga",
    ),
}
_SIONNA_UPLINK = "trial bs antenna user user_antenna symbol subcarrier"


def _list_axes(name: str, links: set[str]) -> list[str]:
    """Return the axes of one array. Only Sionna turns its arrays round for the uplink."""
    if name != "sionna" or "uplink" not in links:
        return GENERATORS[name].axes.split()
    if len(links) > 1:
        raise InputError(
            "with --axes sionna the link says whether the stations are rx or tx, so it cannot be swept; if they are "
            f"tx, give --axes {GENERATORS[name].axes.replace(' ', ',')} and --convention Hx"
        )
    return _SIONNA_UPLINK.split()


def expand_generator(array: Stored, given: tuple[str, ...], links: set[str], with_cell: bool) -> tuple[str, ...]:
    """Return the array's axes, where `given` names a generator and perhaps further axes before or after its own.

    A cell array of one row lists users, as a loop in MATLAB makes it, unless `with_cell` says that there are stations
    to choose among.
    """
    place, name = next((place, name) for place, name in enumerate(given) if name in GENERATORS)
    before, own, after = given[:place], _list_axes(name, links), given[place + 1 :]
    indices = [axis for axis in GENERATORS[name].indices.split() if axis not in before]
    if name == "quadriga" and array.outer == 1 and array.is_row and with_cell:
        indices = ["bs"]
    axes = (*before, *indices[: max(array.outer - len(before), 0)], *own, *after)
    # MATLAB drops trailing axes of length 1, and so QuaDRiGa's arrays lack them wherever they are held.
    is_cut = (array.matlab or name == "quadriga") and not after and "antenna" in axes[: len(array.shape)]
    if len(axes) != len(array.shape) and not (is_cut and len(axes) > len(array.shape)):
        raise InputError(f"{array.name} has shape {array.shape}, but --axes {name} is {GENERATORS[name].description}")
    return axes[: len(array.shape)]
