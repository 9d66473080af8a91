"""The limits within which a rate is a guarantee. They stand apart so that checking a scenario needs no JAX."""

LARGEST_OUTAGE = 0.5
"""A rate that is missed more often than not is no guarantee."""
LEAST_DRAWS = 20
"""The hardening bound needs this many fading draws. With n of them, a variance is too small by the share 1/n."""
