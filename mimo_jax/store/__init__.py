"""The results file: its schema, and writing, resuming, merging, migrating and exporting it. No JAX."""
