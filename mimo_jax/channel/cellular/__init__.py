"""Cellular networks: drops, fading models and the power model."""
