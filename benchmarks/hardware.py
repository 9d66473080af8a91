"""What impaired hardware costs a sweep, beside ideal hardware, on a small and a large network of each kind."""

import functools

import mimo_jax as mj
from benchmarks.harness import in_turns, report

IMPAIRED = {"station_evm": 0.05, "user_evm": 0.05, "converter_bits": 4}
_SMALL, _LARGE = {"cells": 3, "users": 5, "antennas": 100}, {"cells": 7, "users": 10, "antennas": 200}
_HARDENED = {"rate_model": "hardening", "estimator": "mmse", "precoder": "rzf"}
_FEW_APS = {"access_points": 25, "users": 10, "pilots": 5, "area_side": 500}


def _compare(networks: dict[str, tuple[str | None, dict, int]], share: float) -> None:
    """Time each network, given as its preset, its keys and its trials, of which this share is run."""
    for name, (preset, keys, trials) in networks.items():
        trials = max(round(trials * share), 1)
        run = functools.partial(mj.sweep, preset, **keys, trials=trials, starts=1, progress=False)
        ideal, impaired = in_turns(run, functools.partial(run, **IMPAIRED), rounds=2) / trials
        report(f"an impaired trial: {name}", f"{impaired * 1e3:.3g} ms", f"{impaired / ideal:.1f}× an ideal one")


def hardware(share: float = 1) -> None:
    networks: dict = {
        "3 × 5 users, M = 100, triangle": (None, _SMALL, 1024),
        "7 × 10 users, M = 200, triangle": (None, _LARGE, 64),
        "3 × 5 users, M = 100, quantile": (None, _SMALL | {"estimator": "mmse"}, 512),
    }
    _compare(networks, share)


def hardware_hardening(share: float = 1) -> None:
    networks: dict = {
        "3 × 5 users, M = 100, hardening": (None, _SMALL | _HARDENED, 16),
        "7 × 10 users, M = 200, hardening": (None, _LARGE | _HARDENED, 2),
    }
    _compare(networks, share)


def hardware_cell_free(share: float = 1) -> None:
    _compare({"25 APs, 10 users": ("cell-free", _FEW_APS, 16), "100 APs, 40 users": ("cell-free", {}, 1)}, share)
