"""Putting solvers to work on a batch of problems: `solve`, `evaluate` and `explain`, and their derivatives."""
