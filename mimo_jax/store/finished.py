"""Recognising an output that already holds the results which a command would write."""

import contextlib
from pathlib import Path

from mimo_jax.core.errors import InputError
from mimo_jax.store.files import open_hdf5
from mimo_jax.store.reading import ResultsFile
from mimo_jax.store.schema import Schema

_FACTS = ("scenario", "seed", "trials", "shard", "precision", "draw_version", "model_version", "solver_fingerprints")


def holds_results(path: Path, schema: Schema) -> bool:
    """Return whether the file is whole, and has just the trials and the datasets of the schema."""
    with contextlib.suppress(InputError), contextlib.closing(ResultsFile(path)) as results, open_hdf5(path) as file:
        results.require_whole()
        wanted = schema.attributes
        return results.schema.names == schema.names and all(file.attrs.get(x) == wanted.get(x) for x in _FACTS)
    return False
