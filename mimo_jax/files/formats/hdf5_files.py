"""The variables of an HDF5 file, whether h5py, netCDF-4, MATLAB or Octave wrote it."""

import contextlib
from pathlib import Path

import h5py

from mimo_jax.core.errors import InputError
from mimo_jax.files.formats.containers import add_variable
from mimo_jax.files.formats.hdf5_arrays import describe_dataset
from mimo_jax.files.formats.matlab_hdf5 import describe_matlab, describe_octave, is_octave
from mimo_jax.files.formats.netcdf import add_attributes, apply_attributes, list_strings
from mimo_jax.files.formats.stored import Contents, Stored, report_damage
from mimo_jax.store.files import open_hdf5


def _strip_groups(path: str) -> str:
    return path.rpartition("/")[2]


def _name_axes(dataset: h5py.Dataset) -> tuple[str, ...]:
    """Return each axis's label, or else the name of its dimension scale."""
    if dataset.is_scale and dataset.ndim == 1:
        return (_strip_groups(dataset.name),)
    return tuple(axis.label or (_strip_groups(axis[0].name) if len(axis) else "") for axis in dataset.dims)


def _add_dataset(contents: Contents, name: str, dataset: h5py.Dataset) -> None:
    if dataset.is_scale:
        if "not a netCDF variable" in "".join(list_strings(dataset.attrs.get("NAME", ""))):
            return
        contents.labels[_strip_groups(name)] = lambda: dataset[()].tolist()
    array = describe_dataset(dataset, matlab=False)
    if isinstance(array, Stored):
        is_netcdf = dataset.file.filename.lower().endswith(".nc") or "_NCProperties" in dataset.file.attrs
        array = apply_attributes(array._replace(dims=_name_axes(dataset)), dataset.attrs, is_netcdf)
    # netCDF renames a variable that has a dimension's name but other dimensions.
    contents.add(name.replace("_nc4_non_coord_", ""), array)
    add_attributes(contents, name, dataset.attrs)


def _add_group(contents: Contents, path: str, group: h5py.Group, matlab: bool, above: frozenset) -> None:
    """Enter every variable under a group. `above` holds the groups that lead to it, where a link may lead back."""
    add_attributes(contents, path, group.attrs)
    for key in group:
        name, link = f"{path}/{key}".lstrip("/"), group.get(key, getlink=True)
        if key.startswith("#"):
            continue
        if isinstance(link, h5py.ExternalLink):
            contents.add(name, f"a link to another file; give {link.filename} itself")
            continue
        try:
            item = group[key]
        except (KeyError, RuntimeError):
            if not isinstance(link, h5py.SoftLink):
                raise
            contents.add(name, f"a link to {link.path}, which the file does not hold")
            continue
        try:
            with report_damage("it"):
                _add_item(contents, name, item, matlab, above)
        except InputError as error:  # which matters only if the variable is needed
            contents.add(name, f"unreadable: {error}")


def _add_item(contents: Contents, name: str, item: h5py.HLObject, matlab: bool, above: frozenset) -> None:
    if is_octave(item):
        add_variable(contents, name, describe_octave(item))
    elif matlab or "MATLAB_class" in item.attrs:
        add_variable(contents, name.replace("/", "."), describe_matlab(item))
    elif isinstance(item, h5py.Dataset):
        _add_dataset(contents, name, item)
    elif isinstance(item, h5py.Group) and item.id not in above:
        _add_group(contents, name, item, matlab, above | {item.id})


def read_hdf5(contents: Contents, path: Path, stack: contextlib.ExitStack) -> None:
    with path.open("rb") as raw:
        from_matlab = raw.read(6) == b"MATLAB"
    root = stack.enter_context(open_hdf5(path))["/"]
    _add_group(contents, "", root, from_matlab, frozenset({root.id}))
