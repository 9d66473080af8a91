"""Comparisons of results and summaries from two runs, which never took the same time."""

import xarray as xr


def without_times(dataset):
    return dataset.drop_vars([name for name in dataset.data_vars if name.startswith("solve_seconds")])


def assert_same_results(first, second, **tolerances):
    assert set(first.data_vars) == set(second.data_vars)
    xr.testing.assert_allclose(without_times(first), without_times(second), **tolerances)
