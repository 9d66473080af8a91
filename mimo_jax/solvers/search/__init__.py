"""Searches beyond one local optimum: over users who are switched on, over boxes, and over users to admit."""
