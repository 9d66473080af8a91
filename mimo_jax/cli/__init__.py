"""The mimo-jax command."""
