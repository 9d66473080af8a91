"""From channel vectors to gains: precoders, error balls and bounds. Pure JAX."""
