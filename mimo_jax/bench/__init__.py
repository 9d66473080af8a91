"""`mimo-jax bench`: checks that the GPU and the CPU agree on this machine, and times both."""
