"""A check's report as text and as a figure."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from mimo_jax.store.files import write_atomically

Row = dict[str, Any]


def passed(report: dict[str, Any]) -> bool:
    """Whether every comparison was made and agrees, and no step failed. A timing may have run out of time."""
    unfinished = any(row["is_comparison"] for row in report["out_of_time"])
    return all(row["agrees"] for row in report["agreement"]) and not report["failed"] and not unfinished


def format_agreement(row: Row) -> str:
    line = f"{row['case']}, {row['precision']} on {row['device']}: {'agrees' if row['agrees'] else 'DISAGREES'}"
    line += f"; the median trial differs by {row['median_difference']:.0e}"
    if "mean_difference" not in row:
        return line
    return (
        f"{line}, the mean by {row['mean_difference']:+.0e}; same verdict on {row['same_verdict_share']:.2%}, "
        f"{row['solved_share']:.2%} solved"
    )


def _compare_with_cpu(row: Row, rows: Sequence[Row]) -> float | None:
    """The speed over the CPU's at the same work, in the CPU's batch that is nearest in size."""
    work = (row["work"].removesuffix(" in place"), row["precision"], "cpu")
    on_cpu = [other for other in rows if (other["work"], other["precision"], other["platform"]) == work]
    nearest = min(on_cpu, key=lambda other: abs(other["batch"] - row["batch"]), default=None)
    return row["trials_per_second"] / nearest["trials_per_second"] if nearest else None


def format_timing(row: Row, rows: Sequence[Row]) -> str:
    ratio, speed = _compare_with_cpu(row, rows), row["trials_per_second"]
    settings = " ".join(f"{name}={value}" for name, value in row.get("driver", {}).items())
    return (
        f"{row['work']:17} {row['precision']:9} {row['batch']:9,} {row['device']:>17} {speed:12,.{2 * (speed < 100)}f} "
        f"{f'{ratio:.2f}' if ratio else '':>7} {row['compile_seconds']:12.1f}  {settings}"
    ).rstrip()


def _describe_machine(report: dict[str, Any]) -> str:
    hardware = report["hardware"]
    gpus = ", ".join(hardware["gpus"]) or "no GPU found, so gpu-driver-on-cpu says nothing of a GPU's speed"
    return f"CPU: {hardware['cpu']}, {hardware['cores']} core(s). GPU: {gpus}."


def as_table(report: dict[str, Any]) -> str:
    lines = [
        _describe_machine(report),
        ", ".join(f"{name} {version}" for name, version in report["versions"].items()),
        "The paper sweep and mj.solve use every core; the other rows use one. A GPU's rows use one card, and its",
        "paper sweep all. The draw and the solvers, from one start, work on the paper's system at M = 100, a = 0.01.",
        "",
        f"{'work':17} {'precision':9} {'batch':>9} {'device':>17} {'trials/s':>12} {'× CPU':>7} {'compile (s)':>12}",
        *(format_timing(row, report["timings"]) for row in report["timings"]),
        "\nAgainst the CPU in float64:",
        *sorted(map(format_agreement, report["agreement"])),
        *(f"FAILED: {row['step']}: {row['error'].strip().splitlines()[-1]}" for row in report["failed"]),
        *(f"Out of time: {row['step']}" for row in report["out_of_time"]),
    ]
    if report["out_of_time"]:
        lines.append("What has been compiled is kept, so a second run gets further. --seconds allows more time.")
    return "\n".join(lines)


def save_figure(report: dict[str, Any], path: Path) -> None:
    """Trials a second on each target: the fast solver against the batch size, and every kind of work beside it."""
    from matplotlib.figure import Figure

    rows = [row for row in report["timings"] if row["precision"] == "float64" and "driver" not in row]
    works = list(dict.fromkeys(row["work"] for row in rows))
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    by_batch, by_work = figure.subplots(1, 2)
    for place, target in enumerate(dict.fromkeys(row["platform"] for row in rows)):
        own = [row for row in rows if row["platform"] == target]
        curve = [(row["batch"], row["trials_per_second"]) for row in own if row["work"] == "fixed-point"]
        if curve:
            by_batch.loglog(*zip(*curve, strict=True), "os"[place] + "-", color=f"C{place}")
        best = {row["work"]: row["trials_per_second"] for row in own}  # the largest batch comes last
        by_work.semilogx(list(best.values()), list(map(works.index, best)), "os"[place], fillstyle="none", label=target)
    by_batch.set(xlabel="Problems in the batch", ylabel="Problems a second", title="fixed-point, 15 users, float64")
    by_work.set(xlabel="Trials a second", title="Each kind of work, float64")
    by_work.set_yticks(range(len(works)), works)
    by_work.invert_yaxis()
    for axes in (by_batch, by_work):
        axes.grid(alpha=0.3)
        axes.tick_params(axis="x", which="minor", labelbottom=False)
        if axes.lines:
            low, high = axes.get_xlim()
            axes.set_xlim(10 ** math.floor(math.log10(low)), 10 ** math.ceil(math.log10(high)))
        else:
            axes.set(xticks=[], yticks=[])
            axes.text(0.5, 0.5, "Not timed: out of time", ha="center", transform=axes.transAxes)
    if rows:
        figure.legend(loc="outside lower center", ncols=2)
    figure.suptitle(_describe_machine(report), fontsize="medium", parse_math=False)
    with write_atomically(path) as draft:
        figure.savefig(draft, format=path.suffix[1:], dpi=150)
