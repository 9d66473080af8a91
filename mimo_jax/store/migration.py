"""The one migration, by which a results file of format 1 is read as one of format 2. It never changes the file.

The two formats lay out their datasets alike. Format 1 differs in these ways:

- Its scenario leaves out keys that have the defaults in `format_1.toml`. With a user's channels it holds only the keys
  that were set.
- Its `snr_gap = auto` is the paper's constant.
- It may lack `model_version`, and some of the digests.
- Its `true_rate` is always there, so it counts as having the true channels.
"""

import functools
import tomllib
from collections.abc import Iterable, Mapping
from importlib import resources
from typing import TYPE_CHECKING, Any

import tomli_w

from mimo_jax.core.errors import warn
from mimo_jax.scenario.custom import is_label

if TYPE_CHECKING:
    import xarray as xr

FORMAT_VERSION = 2
_LAST_MODEL_OF_FORMAT_1 = 2


@functools.cache
def _read_defaults() -> dict[str, dict[str, Any]]:
    return tomllib.loads(resources.files("mimo_jax.store").joinpath("format_1.toml").read_text("utf-8"))


def _as_list(value: Any) -> list:
    return value if isinstance(value, list) else [value]


def _list_values(table: Mapping[str, Any], name: str) -> list:
    """Return every value that a scenario of format 1 gives to a key, in its schemes or outside them."""
    outside = table.get(name, _read_defaults()["keys"][name])
    schemes = table.get("schemes", {}).values() or [{}]
    return [value for scheme in schemes for value in _as_list(scheme.get(name, outside))]


def _find_omitted_keys(table: Mapping[str, Any]) -> dict[str, Any]:
    """Return the keys that a scenario of format 1 leaves out, with the values that they had."""
    tables = _read_defaults()
    defaults = dict(tables["keys"])
    if _as_list(table.get("layout")) == ["cell-free"]:
        defaults |= tables["cell-free"]
    asks_for_ball = not table.keys().isdisjoint(("uncertainty", "uncertainty_scale", "bound"))
    if _as_list(table.get("rate_model")) == ["hardening"] and not asks_for_ball:
        defaults |= tables["hardening"]
    return {name: value for name, value in defaults.items() if name not in table}


def _rename_gap(keys: dict[str, Any]) -> None:
    if keys.get("snr_gap") == "auto":
        keys["snr_gap"] = "paper"
    elif keys.get("snr_gap") == ["auto"]:  # format 1 cannot sweep the word together with numbers
        keys["snr_gap"] = ["paper"]


def migrate_scenario(text: str) -> str:
    """Return the TOML of a scenario of format 1 with every key spelled out, so that no default of today applies."""
    table = tomllib.loads(text)
    omitted = _find_omitted_keys(table)
    for keys in (table, omitted, *table.get("schemes", {}).values()):
        _rename_gap(keys)
    channels = _list_values(table, "channel")
    if not any(map(is_label, channels)):
        return tomli_w.dumps(table | omitted)
    if all(map(is_label, channels)) and "uncertainty" in omitted:
        omitted["uncertainty"] = 0.0  # a user's channels had no error ball unless it was asked for
    # A key that counted as set would replace a field of the user's problems.
    return tomli_w.dumps(table | omitted | {"unstated": list(omitted)})


def _has_fault_of_model_1(point: Mapping[str, Any]) -> bool:
    return point["interference"] != "all" and point["pilot_reuse"] > 1


def migrate_attributes(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """Return the root attributes of a results file as format 2 has them. Those of format 2 are returned as they are."""
    if attributes.get("format_version") != 1:
        return dict(attributes)
    table = tomllib.loads(attributes["scenario"])
    extreme = {
        "interference": max(_list_values(table, "interference"), key=lambda streams: streams != "all"),
        "pilot_reuse": max(_list_values(table, "pilot_reuse")),
    }
    # Model versions 1 and 2 agree wherever the first has no fault, and their shards then merge.
    model_version = 1 if _has_fault_of_model_1(extreme) else _LAST_MODEL_OF_FORMAT_1
    migrated = {"format_version": FORMAT_VERSION, "scenario": migrate_scenario(attributes["scenario"])}
    return dict(attributes) | migrated | {"model_version": attributes.get("model_version", model_version)}


def migrate_results(results: "xr.Dataset") -> "xr.Dataset":
    """Return the dataset with the attributes of format 2. It shares its values with `results`."""
    if results.attrs.get("format_version") != 1 or "scenario" not in results.attrs:
        return results
    return results.assign_attrs(migrate_attributes(results.attrs))


def may_lack_digests(attributes: Mapping[str, Any]) -> bool:
    """Whether the trials were computed by a release that stored fewer digests. Summaries leave out what is absent."""
    return attributes["model_version"] <= _LAST_MODEL_OF_FORMAT_1


def charges_each_link(attributes: Mapping[str, Any]) -> bool:
    """Whether the fronthaul was charged link by link. Before, `traffic_power` held it for a cluster of mean size."""
    return attributes["model_version"] > _LAST_MODEL_OF_FORMAT_1


def is_same_fingerprint(first: str, second: str) -> bool:
    """Whether two fingerprints agree. In format 1, what follows the dash differs between versions of Python."""
    return first.partition("-")[0] == second.partition("-")[0]


def warn_if_outdated(
    attributes: Mapping[str, Any], points: Iterable[Mapping[str, Any]], name: object = "these results"
) -> None:
    """Warn if the results have model version 1, and any of `points` is one at which that model is wrong."""
    if attributes.get("model_version") == 1 and (count := sum(map(_has_fault_of_model_1, points))):
        warn(
            f"{count:,} point(s) of {name} are wrong: model version 1 left out streams that share no pilot where "
            "interference is not all and pilot_reuse > 1. Compute them anew"
        )
