"""Before a sweep starts: learning what its sources decide, and refusing what cannot go together."""

from typing import Any

from mimo_jax.allocation.options import make_options
from mimo_jax.core.errors import InputError, warn
from mimo_jax.engine.lacking import preview_points
from mimo_jax.scenario.custom import Custom, require_value
from mimo_jax.scenario.key import Stage
from mimo_jax.scenario.keys import ALL_KEYS, CUSTOM_KEYS, KEYS, SOLVER_KEYS
from mimo_jax.scenario.review import review_scenario
from mimo_jax.scenario.scenario import Scenario
from mimo_jax.scenario.settings import Setting
from mimo_jax.scenario.study import Study
from mimo_jax.sources.by_point import stores_vectors
from mimo_jax.sources.registry import find_source
from mimo_jax.store.variables import VARIABLES, size_dimensions


def prepare_study(study: Study) -> Study:
    """Return the study, checked, and with the sizes of the user's own channels wherever the user has not set them."""
    _check_names(study)
    study, keys = _inspect_sources(study)
    review_scenario(study.scenario)
    if keys is not None:
        _review_unread(study.scenario, keys)
    _check_points(study)
    return study


def _check_names(study: Study) -> None:
    scenario, options = study
    customs = [(name, x) for name in CUSTOM_KEYS for x in scenario.values(name) if isinstance(x, Custom)]
    for name, value in customs:
        require_value(value, name)
    taken = {*VARIABLES, *size_dimensions(1, 1), "trial"} - {"channel"}
    if clashes := sorted(taken & set(scenario.parameters)):
        raise InputError(f"the parameter {clashes[0]} has the name of a dataset or a dimension of results; rename it")
    for name in (name for name in scenario.parameters if name in scenario.axes):
        from mimo_jax.analysis.summary import names_variable  # slow to import, and other runs do without it

        if names_variable(name, scenario.axes):
            raise InputError(f"the parameter {name} has the name of a variable of the summary; rename it")
    if "channel" in scenario.axes and "channel" in options.save:
        raise InputError("save = channel cannot go with a swept channel, as both have one name; make them schemes")
    if scenario.parameters and not customs:
        warn(f"the parameter {scenario.parameters[0]} has no effect here: only your own functions read parameters")


def _inspect_sources(study: Study) -> tuple[Study, set[str] | None]:
    """Return the study with the keys that its sources decide, and the keys that they read, unless some reads all."""
    scenario = study.scenario
    firsts: dict[Any, Any] = {}
    for _, point in scenario.points():
        firsts.setdefault(point.channel, point)
    learnt: dict[str, Any] = {}
    findings = [find_source(point).inspect(study, point) for point in firsts.values()]
    for channel, found in zip(firsts, findings, strict=True):
        sizes = dict(found.sizes)
        are_equal_cells = sizes.get("total_users") == sizes.get("cells", 0) * sizes.get("users", 0)
        if are_equal_cells or not {"cells", "users"}.isdisjoint(scenario.varying):
            sizes.pop("total_users", None)
        odd = [name for name in sizes if learnt.get(name, sizes[name]) != sizes[name]]
        if odd and channel.is_given:
            raise InputError(f"the channels of this sweep differ in {odd[0]}; make them schemes that set it")
        learnt = sizes | learnt
    customs = [channel for channel in firsts if isinstance(channel, Custom)]
    if customs and all(channel.traits.has_vectors for channel in customs):
        # The keys then decide these, and summaries and plots may rely on them.
        learnt |= {name: scenario.values(name)[0] for name in ("bandwidth", "min_rate")}
    unset = {name: value for name, value in learnt.items() if name not in (*scenario.stated, *scenario.varying)}
    settings = {name: Setting((ALL_KEYS[name].parse(x),), False, by_user=False) for name, x in unset.items()}
    keys = [found.keys for found in findings if found.keys is not None]
    # A new scenario even without settings, as the defaults of its keys follow from what the sources have learnt.
    study = study._replace(scenario=scenario.overridden(settings))
    return study, set().union(*keys) if len(keys) == len(findings) else None


def _review_unread(scenario: Scenario, read: set[str]) -> None:
    """Report a key that would change built-in channels, so that it does not seem to have changed the user's."""
    channels = scenario.values("channel")
    readers = ("transform", "precoder", "beamformer")
    has_readers = any(isinstance(x, Custom) for name in readers for x in scenario.values(name))
    if "precoder" not in read and any(isinstance(x, Custom) for x in scenario.values("beamformer")):
        raise InputError(f"a beamformer needs channel vectors without beams, which {channels[0]} does not give")
    read = read | {name for name, key in ALL_KEYS.items() if key.stage >= Stage.PROBLEM}
    typed = {name for name, setting in scenario.settings.items() if setting.by_user} | set(scenario.varying)
    for name in sorted(typed & ALL_KEYS.keys() - read):
        is_default = name in KEYS and scenario.values(name) == (KEYS[name].default,)
        if is_default or (has_readers and name not in ("precoder", "bound", "link")):
            continue
        if all(channel.is_given for channel in channels):
            offered = {x for x in read & ALL_KEYS.keys() if ALL_KEYS[x].stage < Stage.ALLOCATION}
            listed = ", ".join(sorted(offered - {"cells", "users", "antennas"}))
            raise InputError(
                f"{name} cannot change the trials of {channels[0].name}, which take the solver's keys and {listed}"
            )
        warn(f"{name} has no effect here: the channel {channels[0]} does not read it")


def _check_points(study: Study) -> None:
    """Refuse a solver that cannot take its objective, and settings or datasets that some point does not have."""
    scenario, options = study
    points = [point for index, point in scenario.points() if index not in scenario.meaningless]
    for point in {tuple(map(point.get, SOLVER_KEYS)): point for point in points}.values():
        make_options(point)
    if "position" in options.save and scenario.has_own_channel:
        raise InputError("save = position needs a built-in channel, which places its users")
    for point in points if options.save else ():
        if "gain" in options.save and (point.bound == "quantile" or (point.bound, point.link) == ("exact", "downlink")):
            raise InputError(f"save = gain cannot go with bound = {point.bound}, whose gains depend on the powers")
        if stores_vectors(options.save) and point.rate_model == "hardening":
            raise InputError(
                "save = channel and beams store one fading draw a trial, so they cannot go with "
                "rate_model = hardening or layout = cell-free"
            )
    preview_points(points, options.save)
