"""The first release kept `InputError` here and did not export it, so programs import it from here."""

from mimo_jax.core.errors import InputError, ModelWarning

__all__ = ["InputError", "ModelWarning"]
