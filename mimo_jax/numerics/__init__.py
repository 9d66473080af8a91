"""Numerical methods that know nothing of wireless networks."""
