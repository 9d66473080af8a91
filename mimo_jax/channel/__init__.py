"""Random networks: layouts, fading and estimation. Pure JAX."""
