"""python -m benchmarks [GROUP,...]: each group runs in a process of its own, pinned to its cores."""

import importlib
import os
import sys
import warnings

from benchmarks.harness import start

# group → (module, cores)
GROUPS = {
    **dict.fromkeys(("solver", "whole_sweep", "exact", "textbook"), ("speed", 1)),
    **dict.fromkeys(("first_run", "second_process", "long_sweeps", "summary"), ("release", 2)),
    **dict.fromkeys(("certify_small", "certify_medium", "certify_large", "certify_paper"), ("optimum", 1)),
    **dict.fromkeys(("search_quality", "search_time"), ("search", 1)),
    **dict.fromkeys(("calls", "quantile_solve", "one_start", "cell_free_wmmse"), ("release", 1)),
    "public": ("public", 1),
    **dict.fromkeys(("numba_wmmse", "numba_restarts"), ("compiled", 1)),
    "growth": ("scaling", 1),
    "stages": ("stages", 1),
    **dict.fromkeys(("limits", "admission"), ("limits", 1)),
    "own": ("own", 1),
    "quantile": ("outage", 1),
    "outage": ("outage", 2),
    "cell_free": ("cell_free", 1),
    **dict.fromkeys(("links", "links_shared_pilots", "links_alone", "links_max_min"), ("links", 1)),
    **dict.fromkeys(("hardware", "hardware_hardening", "hardware_cell_free"), ("hardware", 1)),
    **dict.fromkeys(("beams", "beams_exact", "beams_sum_rate", "beams_growth"), ("beams", 1)),
    **dict.fromkeys(("sleep", "sleep_large", "sleep_per_stream", "sleep_min_power"), ("sleep", 1)),
    "host": ("host", 2),
    "useful": ("useful", 2),
    **dict.fromkeys(("cores", "size", "ten_million", "dask"), ("scaling", 2)),
    **dict.fromkeys(("convergence", "optimality"), ("quality", 2)),
}
DEFAULT = "solver,numba_wmmse,numba_restarts,whole_sweep,cores,first_run,second_process,long_sweeps"


def main() -> None:
    if sys.argv[1:2] == ["--here"]:
        warnings.simplefilter("ignore", importlib.import_module("mimo_jax").ModelWarning)
        getattr(importlib.import_module(f"benchmarks.{GROUPS[sys.argv[2]][0]}"), sys.argv[2])()
        return
    chosen = ",".join(sys.argv[1:]) or DEFAULT
    groups = list(GROUPS) if chosen == "all" else chosen.split(",")
    if not set(groups) <= GROUPS.keys():
        sys.exit(f"choose all, or from {', '.join(GROUPS)}")
    for group in groups:
        print(f"\n{group} ({GROUPS[group][1]} core(s))", flush=True)
        threads = {"OPENBLAS_NUM_THREADS": "1"} if GROUPS[group][1] == 1 else {}
        if start(["-m", "benchmarks", "--here", group], GROUPS[group][1], env=os.environ | threads).wait():
            sys.exit(1)


if __name__ == "__main__":
    main()
