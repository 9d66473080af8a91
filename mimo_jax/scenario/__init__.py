"""Scenario keys, units, presets and statuses. Knows no JAX."""
