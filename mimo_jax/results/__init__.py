"""The results file, its summary and its plots. Knows no JAX."""
