"""Statistics of results, and their summaries and tables. No JAX."""
