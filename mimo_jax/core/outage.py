"""The range of `outage` under `bound = quantile`. It stands apart so that checking a scenario needs no JAX."""

LARGEST_OUTAGE = 0.5
"""A rate that is missed more often than not is no guarantee."""
