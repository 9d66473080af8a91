"""Errors, statuses and the names of choices, which every other package shares. No JAX."""
