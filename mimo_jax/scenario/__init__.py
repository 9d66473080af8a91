"""What a study asks for: keys, points, presets and run options, and the tasks that it is cut into. No JAX."""
