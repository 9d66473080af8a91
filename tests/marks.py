"""Leaves some cases of a parametrized test to `make test-all`."""

import pytest


def slow_cases(*cases):
    """The cases, marked `slow`. A tuple holds one value for each of the test's parameters."""
    return [pytest.param(*(case if isinstance(case, tuple) else [case]), marks=pytest.mark.slow) for case in cases]
