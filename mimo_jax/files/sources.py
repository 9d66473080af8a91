"""All the arrays that a request refers to: those of the main file or in memory, and fields from further files."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from mimo_jax.core.errors import InputError, format_names
from mimo_jax.files.formats.containers import add_variable
from mimo_jax.files.formats.in_memory import describe_value, hold_arrays
from mimo_jax.files.formats.opening import open_arrays
from mimo_jax.files.formats.stored import Contents, Stored
from mimo_jax.files.request import FileRequest, split_file_name
from mimo_jax.files.units import find_unit
from mimo_jax.files.variables import Variables, spell_flag
from mimo_jax.files.watch import FileWatch


class Sources(NamedTuple):
    name: str
    contents: Contents
    """A field from elsewhere is in here under the text by which the request names it."""
    watches: list[FileWatch]
    """One for each file, with the main one first."""


def _pick_array(contents: Contents, field: str, variable: str, path: str) -> Stored:
    """Return the variable that the user names, or else the one that is called as the field is, or else the only one."""
    variables = Variables(contents)
    if array := variables.require(variable) if variable else variables.find(field):
        return array
    if len(arrays := variables.list_arrays()) == 1:
        return arrays[0]
    if not arrays:
        raise InputError(f"{path} holds no array of numbers")
    names = [array.name for array in arrays]
    raise InputError(f"{path} holds several arrays; pick one, as in {path}:{names[0]}, from {format_names(names)}")


@contextlib.contextmanager
def open_sources(source: Path | Any, request: FileRequest) -> Iterator[Sources]:
    """Open a file or take arrays in memory, and open each file that a field names."""
    with contextlib.ExitStack() as stack:
        watches = [FileWatch(source)] if isinstance(source, Path) else []
        contents = stack.enter_context(open_arrays(watches[0])) if watches else hold_arrays(source)
        for field, value in request.lists.items():
            add_variable(contents, request.variables[field], describe_value(value))
        for field, text in request.variables.items():
            if text in contents.arrays or not (named := split_file_name(text)):
                continue
            try:
                watches.append(FileWatch(Path(named[0]).expanduser()))
                other = stack.enter_context(open_arrays(watches[-1], is_square=False))
                array = _pick_array(other, field, named[1], named[0])
            except InputError as error:
                raise InputError(f"{spell_flag(field)}: {error}") from None
            contents.add(text, array._replace(units=find_unit(array), parts=(), owner=""))
            contents.notes.extend(f"{named[0]}: {note}" for note in other.notes)
        yield Sources(source.name if isinstance(source, Path) else "array", contents, watches)
