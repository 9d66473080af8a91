"""The version of mimo-jax, where its own modules can import it."""

__version__ = "0.2.0"
