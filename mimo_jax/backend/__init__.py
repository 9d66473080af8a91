"""Kernels, drivers and devices: all that knows XLA. The mathematics above it is written once, for both back ends."""
