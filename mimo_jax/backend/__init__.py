"""All that knows XLA or a device. The mathematics above it is written once, for both back ends."""
