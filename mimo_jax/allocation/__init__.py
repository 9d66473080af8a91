"""The allocation problem and its solvers. Pure JAX."""
