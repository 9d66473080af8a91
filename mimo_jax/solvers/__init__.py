"""How a problem is solved. A solver imports `base`, `initialization` and `feasibility`, and no other solver."""
