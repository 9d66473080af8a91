"""Where a sweep's trials come from: a built-in network, a user's function, arrays or a file."""
