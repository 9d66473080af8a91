"""Telling which of a file's variables is which, and which are not used."""

import itertools
import re
from collections.abc import Collection, Iterable, Iterator

import numpy as np

from mimo_jax.core.errors import InputError, format_names, is_slip, make_unknown_error
from mimo_jax.files.axes import Names, is_axis_name, names_channels
from mimo_jax.files.formats.containers import stack_arrays
from mimo_jax.files.formats.stored import Contents, Stored
from mimo_jax.scenario.key import squeeze

_PARTS = [
    (r"(?i)(.*?)[_./]?real(?:_?part)?", r"(?i)(.*?)[_./]?imag(?:inary)?(?:_?part)?"),
    (r"(?i)(.*?)[_./]?re", r"(?i)(.*?)[_./]?im"),
    (r"(?i)real_?(.+)", r"(?i)imag_?(.+)"),
    (r"(?i)re_?(.+)", r"(?i)im_?(.+)"),
    (r"(?i)(.+?)[_./]?r", r"(?i)(.+?)[_./]?i"),
]
# What the field's papers and programs call these, as names are compared.
_USUAL_NAMES = {
    "noise": "sigma2 sigmasq sigma n0 noisevar noisevariance noisepower pn",
    "max_power": "pmax ptot ptotal pt ptx budget powerbudget powermax txpower totalpower rhodl",
    "min_rate": "rmin ratemin ratefloor floor qos targetrate",
    "circuit_power": "pc pcircuit pcirc pfix fixedpower staticpower",
    "bandwidth": "b bw",
    "weight": "w priority",
    "cell": "cellid cellindex servingcell servingbs association assoc",
    "snr_gap": "gap gamma",
    "amplifier_efficiency": "eta paefficiency",
    "error_bound": "r2 radius epsilon",
    "channel": "htrue",
    "constraint_matrix": "a constraint constraints",
    "serves": "d cluster clusters",
    "error_variance": "errorvar sigmae sigmae2",
    "beams": "precoder precoders beamformer beamformers",
}


def simplify_name(name: str) -> str:
    """Return a variable's name without its struct or group, in the form in which names are compared."""
    return squeeze(re.split(r"[./]", name)[-1])


def spell_flag(name: str) -> str:
    """Return the command's flag for a field."""
    return "--" + name.replace("_", "-")


def _join_parts(name: str, real: Stored, imaginary: Stored) -> Stored:
    def read(where: tuple) -> np.ndarray:
        values = real.read(where).astype(complex)
        values.imag = imaginary.read(where)
        return values

    held, parts = real.held + imaginary.held + imaginary.loaded, (real.name, imaginary.name)
    indexing = real.indexing and real.indexing.replace(re.split(r"[./]", real.name)[-1], name.split(".")[-1])
    return real._replace(name=name, is_complex=True, read=read, held=held, indexing=indexing, origin=None, parts=parts)


def _are_parts(real: Stored, imaginary: Stored) -> bool:
    alike = (real.shape, real.dims) == (imaginary.shape, imaginary.dims)
    return alike and not real.is_complex and not imaginary.is_complex


def _find_pairs(arrays: dict[str, Stored]) -> Iterator[Stored]:
    """Yield the complex arrays whose parts have names such as `H_re` and `H_im`."""
    for patterns in _PARTS:
        reals, imaginaries = (
            {match[1]: array for name, array in arrays.items() if (match := re.fullmatch(pattern, name))}
            for pattern in patterns
        )
        for stem, real in reals.items():
            if stem in imaginaries and stem not in arrays and _are_parts(real, imaginaries[stem]):
                yield _join_parts(stem or "array", real, imaginaries[stem])


def _drop_aliases(arrays: Iterable[Stored]) -> list[Stored]:
    """Return each array once, under the shortest of the names that links give it."""
    kept: dict[object, Stored] = {}
    for array in arrays:
        key = array.origin or array.name
        if key not in kept or len(array.name) < len(kept[key].name):
            kept[key] = array
    return list(kept.values())


def _lies_with(name: str, other: str) -> bool:
    """Return whether `name` is in a struct or a group that holds `other` too, or is an attribute of `other`."""
    parents = re.split(r"[./]", name)[:-1]
    return re.split(r"[./]", other)[: len(parents)] == parents


class Variables:
    """A file's arrays, found by the names of fields or by the names that the user gives."""

    def __init__(self, contents: Contents) -> None:
        self._unusable = contents.unusable
        self._labels = {name for name, array in contents.arrays.items() if array.dims == (name.split("/")[-1],)}
        self._labels |= {name for name in contents.unusable if name.split("/")[-1] in contents.labels}
        self._arrays = contents.arrays | {array.name: array for array in _find_pairs(contents.arrays)}

    def find(self, name: str, beside: str | None = None) -> Stored | None:
        """Return the variable called `name`, in any case, or the only field of a struct or a group that is.

        `beside` is the main array's name. Then only the attributes of that array and of its groups count, and of
        several variables the one that lies with it is taken.
        """

        def matches(candidate: str) -> bool:
            # The coordinates of an axis called cell are no list of the users' cells.
            if candidate in self._labels and is_axis_name(name):
                return False
            return candidate == name or simplify_name(candidate) == squeeze(name)

        def applies(array: Stored) -> bool:
            if beside is None or not array.owner:
                return True
            return f"{beside}/".startswith(f"{array.owner}/") and name not in ("channel", "beams")

        if name in self._arrays and matches(name):
            return self._arrays[name]
        found = _drop_aliases(
            array for candidate, array in self._arrays.items() if matches(candidate) and applies(array)
        )
        if beside and len(found) > 1:
            found = [array for array in found if _lies_with(array.name, beside)] or found
        if len(found) > 1:
            raise InputError(
                f"the file has several variables for {name}: {format_names([array.name for array in found])}"
            )
        if not found and (useless := next(filter(matches, self._unusable), None)):
            raise InputError(f"{useless} is {self._unusable[useless]}")
        return found[0] if found else None

    def require(self, text: str) -> Stored:
        """Return the variable that the user names, as in `H`, `data{bs}.channel`, or `A,B`.

        Two real arrays are the parts of a complex one. Complex arrays, one for each station, make a list.
        """
        name = text if text in self._arrays else re.sub(r"[{(][^\d{}()]*[})]", "", text).strip().lstrip("/")
        if array := self._arrays.get(name) or self.find(name):
            return array
        if "," not in name:
            raise make_unknown_error("variable", text, self._arrays)
        arrays = list(map(self.require, name.split(",")))
        if len(arrays) > 2 or all(array.is_complex for array in arrays):
            stack = stack_arrays((len(arrays),), arrays, f"[{name}][#]")
            return stack._replace(name=name, parts=tuple(array.name for array in arrays))
        real, imaginary = arrays
        if not _are_parts(real, imaginary):
            raise InputError(f"{real.name} and {imaginary.name} must be real and of one shape to be an array's parts")
        return _join_parts(name, real, imaginary)

    def list_arrays(self) -> list[Stored]:
        """Return each array once, without attributes, labels and the parts of complex ones."""
        parts = {part for array in self._arrays.values() for part in array.parts} | self._labels
        return _drop_aliases(array for name, array in self._arrays.items() if name not in parts and not array.owner)

    def find_main(self, axes: Names | None, fields: Iterable[str], taken: Collection[Stored]) -> Stored:
        """Return the gains or the estimates, among the arrays that are neither one of `fields` nor `taken`."""
        named = [array for name in ("gain", "estimate") if (array := self.find(name, beside=""))]
        others = {squeeze(name) for name in fields} - {"channel"}
        gone = {part for array in (*self._arrays.values(), *taken) for part in array.parts}
        gone |= {array.name for array in taken} | self._labels
        gone |= {name for name, array in self._arrays.items() if array.owner}
        origins = {
            array.origin for array in self._arrays.values() if array.name in gone or simplify_name(array.name) in others
        }
        arrays = _drop_aliases(
            array
            for name, array in self._arrays.items()
            if simplify_name(name) not in others and name not in gone and array.origin not in origins - {None}
        )
        candidates = named or [array for array in arrays if sum(size > 1 for size in array.shape) > 1]
        if not named and names_channels(axes):
            candidates = [array for array in candidates if array.is_complex] or candidates
        candidates = [array for array in candidates if not array.padded] or candidates
        # A number left over is not the gains of a file whose matrices cannot be read.
        if not candidates and not any(re.search("element|link|unreadable", what) for what in self._unusable.values()):
            candidates = arrays
        if len(candidates) == 1:
            return candidates[0]
        if not candidates:
            reasons = "".join(f"; {name} is {what}" for name, what in list(self._unusable.items())[:20])
            raise InputError(f"the file holds no array of gains or channels{reasons}")
        choices = format_names([f"{array.name} {array.shape}" for array in candidates])
        message = f"the file holds several arrays; pick one with --variable: {choices}"
        if any(itertools.starmap(_are_parts, itertools.pairwise(candidates))):
            message += ". For real and imaginary parts, give --variable REAL,IMAGINARY"
        elif all(array.is_complex for array in candidates):
            message += ". For one array a station, list them all, as in --variable H1,H2"
        raise InputError(message)

    def list_unused(self, used: Collection[Stored]) -> list[str]:
        """Return the names of all the variables that are not `used`, but for the labels of axes."""
        names = {name for array in used for name in (array.name, *array.parts)} | self._labels
        origins = {self._arrays[name].origin for name in names if name in self._arrays} - {None}
        left = [name for name, array in self._arrays.items() if array.origin not in origins and not array.parts]
        return [name for name in (*left, *self._unusable) if name not in names]


def guess_field(name: str, fields: Iterable[str]) -> str | None:
    """Return the field that a variable of this name is likely to hold."""
    word = re.sub(r"(?<=.)(db[mw]?|[kmg]?hz|[km]?bps|watts?|lin|linear)$", "", simplify_name(name))
    for field in sorted(fields, key=lambda field: squeeze(field) != word):
        plain = squeeze(field)
        usual = _USUAL_NAMES.get(field, "").split()
        if word in usual or word.removesuffix("w") in usual or is_slip(word, plain):
            return field
        if plain in word and field not in ("cell", "channel", "serves"):
            return field
    return None
