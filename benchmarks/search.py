"""How near the default search comes to the best known values on many families of problems, and what it costs."""

import dataclasses
import functools
import os
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

import mimo_jax as mj
from benchmarks.harness import in_turns, report

Family = tuple[mj.Problem, str]
RIVALS = (1, 4)
"""The counts of starts that the search must not lose to."""


def _draw_rayleigh(rng: np.random.Generator, count: int, links: int, own_gain: float = 1) -> np.ndarray:
    return rng.exponential(size=(count, links, links)) * (1 + (own_gain - 1) * np.eye(links))


def _draw_device_pairs(rng: np.random.Generator, count: int, links: int, side: float) -> np.ndarray:
    """Return the gains of links 5 to 65 m long, scattered over a square, with Rayleigh fading."""
    sender = rng.uniform(0, side, (count, links)) + 1j * rng.uniform(0, side, (count, links))
    receiver = sender + rng.uniform(5, 65, (count, links)) * np.exp(2j * np.pi * rng.random((count, links)))
    return (1 + abs(receiver[..., None] - sender[:, None])) ** -3.5 * rng.exponential(size=(count, links, links))


def make_families(count: int = 256, seed: int = 100) -> dict[str, Callable[[], Family]]:
    """Return functions that make each family. The search was not tuned on this seed."""
    rng = np.random.default_rng(seed)

    def links(gain: np.ndarray, objective: str = "sum-rate", **fields: object) -> Callable[[], Family]:
        return lambda: (mj.Problem(gain=gain, max_power=1, **fields), objective)

    def cells(trials: int = count, **keys: object) -> Callable[[], Family]:
        return lambda: (mj.draw(trials=trials, seed=seed, **keys), "efficiency")

    def any_snr() -> np.ndarray:
        return 10 ** rng.uniform(-5, 1, (count, 1))

    rayleigh, few = functools.partial(_draw_rayleigh, rng, count), max(count // 8, 2)
    weight, limits = rng.uniform(0.2, 1, (count, 10)), rng.uniform(0.05, 1, (count, 4, 10)) ** 2
    return {
        "2 links, tight targets": links(rayleigh(2, 3), noise=any_snr(), min_rate=0.5),
        "10 links, -10 to 50 dB, weights": links(rayleigh(10), noise=any_snr(), weight=weight),
        "10 links, overlapping limits": links(rayleigh(10, 5), noise=any_snr(), constraint_matrix=limits),
        "10 links, efficiency, loose targets": links(
            rayleigh(10, 3), "efficiency", noise=any_snr(), circuit_power=1, min_rate=0.02
        ),
        "50 links, 10 dB": links(_draw_rayleigh(rng, few, 50), noise=0.1),
        "50 device pairs": links(_draw_device_pairs(rng, few, 50, 330), noise=1e-10),
        "200 device pairs": links(_draw_device_pairs(rng, few // 2, 200, 700), noise=1e-10),
        "default scenario": cells(),
        "default, 14 kbit/s": cells(min_rate=14e3),
        "default, no floor": cells(min_rate=0),
        "uplink, 14 kbit/s": cells(link="uplink", min_rate=14e3),
        "70 users, no floor": cells(few, layout="hex", cells=7, users=10, min_rate=0),
        "exact, no floor": cells(count // 2, users=3, antennas=16, uncertainty=0.05, bound="exact", min_rate=0),
        "quantile, no floor": cells(count // 2, users=3, antennas=16, estimator="mmse", bound="quantile", min_rate=0),
    }


def read_families(folder: Path) -> Iterator[tuple[str, Family, np.ndarray]]:
    """Yield the families of the reference data, with their best known values."""
    for path in sorted((folder / "search").glob("*.npz")):
        fields = dict(np.load(path))
        objective, best, _ = (fields.pop(name) for name in ("objective", "best_value", "best_power"))
        yield path.stem, (mj.Problem(**fields), str(objective)), best


def _judge(name: str, family: Family, known: np.ndarray | None = None) -> None:
    """Report shares of the best known: that of the reference data, or else of 64 starts and of the search itself."""
    counts = ("auto", *RIVALS) if known is not None else ("auto", *RIVALS, 64)
    values = {starts: mj.solve(*family, starts=starts).objective_value for starts in counts}
    best = np.fmax.reduce([*values.values()]) if known is None else known
    shares = {starts: (value / best)[~np.isnan(best)] for starts, value in values.items()}
    found, rivals = shares["auto"], ", ".join(f"{shares[starts].mean():.4f}" for starts in RIVALS)
    detail = f"worst {found.min():.3f}, {(found < 0.99).mean():.1%} over 1% short; {RIVALS} starts: {rivals}"
    report(name, f"{found.mean():.4f}", f"{detail}, worst of one {shares[1].min():.2f}")


def search_quality(count: int = 256) -> None:
    if folder := os.environ.get("MIMO_JAX_REFERENCE_DATA"):
        for name, family, known in read_families(Path(folder)):
            _judge(name, family, known)
    for name, make in make_families(count).items():
        _judge(name, make())


def search_time(gains: int = 2_000_000) -> None:
    for cells, users, layout in ((3, 5, "line"), (7, 10, "hex"), (19, 10, "hex")):
        trials = max(gains // (cells * users) ** 2, 2)
        drawn = mj.draw(cells=cells, users=users, layout=layout, trials=trials)
        for min_rate in (100e3, 14e3, 0):
            problem = dataclasses.replace(drawn, min_rate=min_rate)
            one, auto = in_turns(*(functools.partial(mj.solve, problem, starts=n) for n in (1, "auto")), rounds=5)
            name = f"{cells * users} users, {min_rate / 1e3:g} kbit/s: auto over one start"
            report(name, f"{auto / one:.1f}×", f"{1e6 * auto / trials:,.0f} and {1e6 * one / trials:,.0f} µs a problem")
